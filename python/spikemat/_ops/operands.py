"""These functions check users' arguments, and convert them to what the primitives take."""

import operator
from functools import lru_cache
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import NDArray

from .pattern import Backend, Pattern
from .units import Argument

AnyArray = jax.Array | NDArray[Any]
PyTree = Any

FLOATS = tuple(np.dtype(t) for t in (jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64))
_INT32, _INT64 = np.dtype(np.int32), np.dtype(np.int64)
_INT32_MAX = np.iinfo(np.int32).max
_BRAINEVENT_BACKENDS = {"numba", "numba_cuda", "warp", "pallas", "triton", "cuda", "cuda_raw"}
_BRAINEVENT_BACKENDS |= {"tvmffi", "jax_raw", "cusparse", "jax_cusparse"}


class HoldsArray(Protocol):
    """What stands for a JAX array, as a Flax `Param` does."""

    def __jax_array__(self) -> jax.Array: ...


def held(value: Argument) -> Argument:
    """The array that a `HoldsArray` stands for. Anything else stays as it is."""
    holds = not isinstance(value, jax.Array) and hasattr(type(value), "__jax_array__")
    return value.__jax_array__() if holds else value


def backend(name: str | None) -> Backend | None:
    if name is None or name in _BRAINEVENT_BACKENDS:
        return None
    if name == "native":
        return "native"
    if name == "jax":
        return "jax"
    raise ValueError(f"backend is {name!r}, expected None, 'native' or 'jax'")


def array(name: str, value: Argument) -> AnyArray:
    """`value` as an array of real numbers, left on the host if it is there."""
    value = held(value)
    try:
        result = value if isinstance(value, jax.Array) else np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        result = jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not an array: {error}") from None
    if _kind(result.dtype) is None:
        raise ValueError(f"{name} has dtype {result.dtype}, expected real numbers")
    return result


@lru_cache
def _kind(dtype: np.dtype) -> type | None:
    """`bool`, `int` or `float` for a type of real numbers. NumPy's kinds leave out JAX's own."""
    kinds = {bool: bool, jnp.integer: int, jnp.floating: float}
    return next((kind for group, kind in kinds.items() if jnp.issubdtype(dtype, group)), None)


def on_host(given: AnyArray, dtype: DTypeLike) -> AnyArray:
    """A NumPy array converted to `dtype`, where `bool` stands for events. JAX's stay as they are.

    A compiled call would first narrow it to 32 bits. That could round a number twice, wrap an
    integer, and silence an event or invent one.
    """
    if not isinstance(given, np.ndarray):
        return given
    return given > 0 if dtype is bool else given.astype(dtype, copy=False)


def expect_shape(
    name: str, value: AnyArray, expected: tuple[int, ...], why: str, *details: object
) -> None:
    """Any `details` fill the braces in `why`, which spares a good call the formatting."""
    if value.shape != expected:
        why = why.format(*details) if details else why
        raise ValueError(f"{name} has shape {value.shape}, expected {expected}: {why}")


def expect_rank(name: str, value: AnyArray, rank: int) -> None:
    if value.ndim != rank:
        raise ValueError(f"{name} has shape {value.shape}, expected a {rank}-D array")


def weights(name: str, value: Argument) -> jax.Array:
    """Weights in one of the four float types. Integers become JAX's default float."""
    given = array(name, value)
    return jnp.asarray(given) if given.dtype in FLOATS else jnp.asarray(given, float_type(given))


def float_type(given: AnyArray) -> np.dtype:
    """The dtype that `weights` gives an array."""
    dtype: DTypeLike = given.dtype
    if dtype not in FLOATS:
        dtype = np.float32 if _kind(given.dtype) is float else np.float64
    return jax.dtypes.canonicalize_dtype(dtype)


def expect_available(dtype: DTypeLike) -> None:
    """Refuses float64 weights that have outlived the `with jax.enable_x64()` that made them."""
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError("float64 weights need jax_enable_x64, without which JAX would round them")


def numbers(given: AnyArray, dtype: DTypeLike) -> jax.Array:
    """An operand or a trace in the `dtype` of the weights."""
    expect_available(dtype)
    return jnp.asarray(given, dtype)


def events(given: AnyArray) -> jax.Array:
    """Events in a type that the kernels read."""
    if isinstance(given, np.ndarray):
        return jnp.asarray(on_host(given, bool))
    if given.dtype in (*FLOATS, np.bool_, np.int32):
        return given
    return given.astype(np.float32) if _kind(given.dtype) is float else given > 0


def matrix_shape(shape: Argument) -> tuple[int, int]:
    try:
        rows, columns = map(operator.index, shape)
    except (TypeError, ValueError):
        rows = columns = -1
    if rows < 0 or columns < 0:
        raise ValueError(f"shape is {shape!r}, expected two integers that are not negative")
    return rows, columns


def batch_shape(shape: Argument) -> tuple[int, ...]:
    """The axes of a batch, from sizes or from one size."""
    try:
        batch = tuple(map(operator.index, shape if np.ndim(shape) else [shape]))
    except TypeError:
        batch = (-1,)
    if min(batch, default=0) < 0:
        raise ValueError(f"batch_shape is {shape!r}, expected integers that are not negative")
    return batch


def coo(row: Argument, col: Argument, shape: Argument) -> Pattern:
    shape = matrix_shape(shape)
    row, col = _indices("row", row, shape[0]), _indices("col", col, shape[1])
    expect_shape("col", col, row.shape, "as many as row")
    return Pattern("coo", shape, _one_dtype(shape, row, col))


def csr(indices: Argument, indptr: Argument, shape: Argument) -> Pattern:
    shape = matrix_shape(shape)
    indices = _indices("indices", indices, shape[1])
    return Pattern("csr", shape, _one_dtype(shape, indices, _indptr(indptr, shape[0], indices)))


def columns(indices: Argument, indptr: Argument, slots: Argument, shape: Argument) -> Pattern:
    shape = matrix_shape(shape)
    indices = _indices("indices", indices, shape[0])
    slots = _indices("weight_indices", slots, indices.size)
    expect_shape("weight_indices", slots, indices.shape, "as many as indices")
    if isinstance(slots, np.ndarray):
        named = np.zeros(slots.size, bool)
        named[slots] = True
        if not named.all():
            twice = np.argmax(np.bincount(slots.astype(np.intp)))
            raise ValueError(f"weight_indices repeats {twice}, expected each weight's slot once")
    arrays = _one_dtype(shape, indices, _indptr(indptr, shape[1], indices), slots)
    return Pattern("columns", shape, arrays)


def _integers(name: str, value: Argument) -> AnyArray:
    given = array(name, value)
    expect_rank(name, given, 1)
    if _kind(given.dtype) is int:
        return given
    if given.size == 0:  # `[]` has no integer dtype
        return np.zeros(0, np.int32)
    raise ValueError(f"{name} has dtype {given.dtype}, expected integers")


def _indices(name: str, value: Argument, limit: int) -> AnyArray:
    given = _integers(name, value)
    if isinstance(given, np.ndarray) and given.size and (given.min() < 0 or given.max() >= limit):
        at = np.argmax((given < 0) | (given >= limit))
        raise ValueError(f"{name}[{at}] is {given[at]}, expected at least 0 and below {limit}")
    return given


def _indptr(value: Argument, groups: int, indices: AnyArray) -> AnyArray:
    given, nnz = _integers("indptr", value), indices.size
    expect_shape("indptr", given, (groups + 1,), "one more than the {} that it delimits", groups)
    if isinstance(given, np.ndarray):
        if given[0] != 0 or given[-1] != nnz:
            raise ValueError(
                f"indptr runs from {given[0]} to {given[-1]}, "
                f"expected 0 to {nnz}, the length of indices"
            )
        if (falls := given[1:] < given[:-1]).any():
            at = np.argmax(falls) + 1
            raise ValueError(f"indptr[{at}] is {given[at]}, expected at least {given[at - 1]}")
    return given


def needs_64_bits(*counts: int) -> bool:
    """Whether there are too many of something, such as neurons or slots, for 32-bit indices."""
    return max(counts) > _INT32_MAX


def _one_dtype(shape: tuple[int, int], first: AnyArray, *rest: AnyArray) -> tuple[Any, ...]:
    """The arrays in the width of the first, which is the longest, so that it is not copied."""
    is_huge = needs_64_bits(*shape, first.size)
    is_wide = is_huge or first.dtype.itemsize == 8
    dtype = jax.dtypes.canonicalize_dtype(_INT64) if is_wide else _INT32
    if is_huge and dtype != _INT64:
        raise ValueError(
            f"shape {shape} with {first.size} entries needs 64-bit indices: set jax_enable_x64"
        )
    return tuple([as_indices(a, dtype) for a in (first, *rest)])


def as_indices(given: AnyArray, dtype: DTypeLike) -> Any:
    """Indices as `dtype`. Padding in a JAX array stays out of range when it is narrowed."""
    if given.dtype == dtype:
        return given
    if isinstance(given, np.ndarray):
        return given.astype(dtype)
    if given.dtype.itemsize > np.dtype(dtype).itemsize:
        given = jnp.clip(given.astype(np.int64), -1, np.iinfo(dtype).max)
    return jnp.asarray(given, dtype)

"""Checking users' arguments and converting them to what the primitives take."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .pattern import Backend, Pattern

AnyArray = jax.Array | NDArray[Any]

FLOATS = tuple(np.dtype(t) for t in (jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64))
_INT32_MAX = np.iinfo(np.int32).max
_BRAINEVENT_BACKENDS = frozenset(
    [
        "numba",
        "numba_cuda",
        "warp",
        "pallas",
        "triton",
        "cuda",
        "cuda_raw",
        "tvmffi",
        "jax_raw",
        "cusparse",
        "jax_cusparse",
    ]
)


def backend(name: str | None) -> Backend | None:
    if name is None or name in _BRAINEVENT_BACKENDS:
        return None
    if name == "native":
        return "native"
    if name == "jax":
        return "jax"
    raise ValueError(f"backend is {name!r}, expected None, 'native' or 'jax'")


def array(name: str, value: Any) -> AnyArray:
    """`value` as an array of real numbers, left on the host if it is there."""
    try:
        result = value if isinstance(value, jax.Array) else np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        result = jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not an array: {error}") from None
    if not any(jnp.issubdtype(result.dtype, kind) for kind in (bool, jnp.integer, jnp.floating)):
        raise ValueError(f"{name} has dtype {result.dtype}, expected real numbers")
    return result


def expect_shape(name: str, value: AnyArray, expected: tuple[int, ...], why: str) -> None:
    if value.shape != expected:
        raise ValueError(f"{name} has shape {value.shape}, expected {expected}: {why}")


def expect_rank(name: str, value: AnyArray, rank: int) -> None:
    if value.ndim != rank:
        raise ValueError(f"{name} has shape {value.shape}, expected a {rank}-D array")


def weights(name: str, value: Any) -> jax.Array:
    """Weights in one of the four float types. Integers become JAX's default float."""
    given = array(name, value)
    if given.dtype in FLOATS:
        return jnp.asarray(given)
    return jnp.asarray(given, np.float32 if jnp.issubdtype(given.dtype, jnp.floating) else float)


def events(given: AnyArray) -> jax.Array:
    """Events in a type that the kernels read."""
    if isinstance(given, np.ndarray):
        # Narrowing to JAX's 32-bit types could silence an event or invent one.
        return jnp.asarray(given > 0)
    if given.dtype in (*FLOATS, np.bool_, np.int32):
        return given
    return given.astype(np.float32) if jnp.issubdtype(given.dtype, jnp.floating) else given > 0


def matrix_shape(shape: Any) -> tuple[int, int]:
    try:
        rows, columns = map(operator.index, shape)
    except (TypeError, ValueError):
        rows = columns = -1
    if min(rows, columns) < 0:
        raise ValueError(f"shape is {shape!r}, expected two integers that are not negative")
    return rows, columns


def coo(row: Any, col: Any, shape: Any) -> Pattern:
    shape = matrix_shape(shape)
    row, col = _indices("row", row, shape[0]), _indices("col", col, shape[1])
    expect_shape("col", col, row.shape, "as many as row")
    return Pattern("coo", shape, _one_dtype(shape, row, col))


def csr(indices: Any, indptr: Any, shape: Any) -> Pattern:
    shape = matrix_shape(shape)
    indices = _indices("indices", indices, shape[1])
    return Pattern("csr", shape, _one_dtype(shape, indices, _indptr(indptr, shape[0], indices)))


def columns(indices: Any, indptr: Any, slots: Any, shape: Any) -> Pattern:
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


def _integers(name: str, value: Any) -> AnyArray:
    given = array(name, value)
    expect_rank(name, given, 1)
    if jnp.issubdtype(given.dtype, jnp.integer):
        return given
    if given.size == 0:  # `[]` has no integer dtype
        return np.zeros(0, np.int32)
    raise ValueError(f"{name} has dtype {given.dtype}, expected integers")


def _indices(name: str, value: Any, limit: int) -> AnyArray:
    given = _integers(name, value)
    if isinstance(given, np.ndarray) and given.size and (given.min() < 0 or given.max() >= limit):
        at = np.argmax((given < 0) | (given >= limit))
        raise ValueError(f"{name}[{at}] is {given[at]}, expected at least 0 and below {limit}")
    return given


def _indptr(value: Any, groups: int, indices: AnyArray) -> AnyArray:
    given, nnz = _integers("indptr", value), indices.size
    expect_shape("indptr", given, (groups + 1,), f"one more than the {groups} that it delimits")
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


def _one_dtype(shape: tuple[int, int], first: AnyArray, *rest: AnyArray) -> tuple[jax.Array, ...]:
    """The arrays in the width of the first, which is the longest, so that it is not copied."""
    wide = jax.dtypes.canonicalize_dtype(np.int64) == np.int64
    largest = max(*shape, first.size)
    if largest > _INT32_MAX and not wide:
        raise ValueError(
            f"shape {shape} with {first.size} entries needs 64-bit indices: set jax_enable_x64"
        )
    dtype = np.int64 if largest > _INT32_MAX or (wide and first.dtype.itemsize == 8) else np.int32
    return tuple(as_indices(a, dtype) for a in (first, *rest))


def as_indices(given: AnyArray, dtype: Any) -> jax.Array:
    """Indices as `dtype`. Padding in a JAX array stays out of range when it is narrowed."""
    if isinstance(given, jax.Array) and given.dtype.itemsize > np.dtype(dtype).itemsize:
        given = jnp.clip(given.astype(np.int64), -1, np.iinfo(dtype).max)
    return jnp.asarray(given, dtype)

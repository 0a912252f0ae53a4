"""These functions move arrays between users, Rust and JAX with few copies and no silent loss."""

from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike, NDArray

from .._ops import guards, operands, units
from .._ops.operands import FLOATS
from .._ops.operands import AnyArray as AnyArray
from .._ops.operands import PyTree as PyTree

Shape = tuple[int, int]
HostArray = NDArray[Any]
A = TypeVar("A", bound=AnyArray)
T = TypeVar("T")

_XLA_ALIGNMENT = 64
_HUGE = 1 << 22
"""From this size on, NumPy asks Linux for huge pages. XLA never does, and on small pages the
scattered reads of a large matrix also wait for the page tables."""


def traced(*values: object) -> bool:
    """Whether any of the values is unknown until a transformed function runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def library(*values: object) -> ModuleType:
    """`jax.numpy` if any of the values is traced, else NumPy, which compiles nothing."""
    return jnp if traced(*values) else np


def is_readable(value: object) -> bool:
    """Whether `value` is an array whose elements this process can look at now."""
    if isinstance(value, jax.Array) and not traced(value):
        return value.is_fully_addressable and not value.is_deleted()
    return isinstance(value, np.ndarray)


def numbers(name: str, value: object) -> AnyArray:
    """`value` as a real array: JAX's if it is traced, else NumPy's."""
    given = unitless(name, value)
    return given if traced(given) else np.asarray(given)


def unitless(name: str, value: object) -> AnyArray:
    """`value` as a real array, left where it is."""
    if (unit := units.split(value)[1]) is not None:
        raise ValueError(f"{name} has unit {unit}, expected plain numbers")
    return operands.array(name, value)


def weight_dtype(requested: DTypeLike | None, given: DTypeLike = float) -> np.dtype:
    """The `requested` dtype, or if that is `None`, the one that JAX has for `given`."""
    if requested is None:
        return np.dtype(jax.dtypes.canonicalize_dtype(given if given in FLOATS else float))
    dtype: np.dtype = np.dtype(requested)
    if dtype not in FLOATS:
        raise ValueError(f"dtype is {dtype}, expected float16, bfloat16, float32 or float64")
    operands.expect_available(dtype)
    return dtype


def has_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(np.int64) == np.int64)


def index_dtype(shape: Shape, slots: int) -> np.dtype:
    """The narrowest type that numbers a matrix's neurons and slots."""
    if not operands.needs_64_bits(*shape, slots):
        return np.dtype(np.int32)
    if not has_x64():
        raise ValueError(
            f"shape {shape} with {slots} entries needs 64-bit indices: set jax_enable_x64"
        )
    return np.dtype(np.int64)


def cast(name: str, values: AnyArray, dtype: np.dtype) -> AnyArray:
    """Rounds to `dtype`. An integer or a NumPy float beyond its range is an error."""
    if not is_float(dtype):
        expect_whole(name, values, dtype)
        return guards.narrowed(name, values, dtype)
    if values.dtype == dtype or not isinstance(values, np.ndarray):
        return values.astype(dtype, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = values.astype(dtype)
        if (infinite := np.isinf(rounded)).any():
            lost = values[infinite & np.isfinite(values)]
            if lost.size:
                raise ValueError(f"{name} holds {lost[0]}, which is too large for {dtype}")
    return rounded


def is_float(dtype: np.dtype) -> bool:
    return dtype in FLOATS or bool(jnp.issubdtype(dtype, jnp.floating))


def expect_whole(name: str, values: AnyArray, dtype: np.dtype) -> None:
    """Raises unless `values` are of the kind that a type of integers or booleans takes."""
    if is_float(values.dtype) or (dtype == np.bool_ and values.dtype != np.bool_):
        kind = "booleans" if dtype == np.bool_ else "integers"
        raise ValueError(f"{name} has dtype {values.dtype}, expected {kind}: the state is {dtype}")


def is_narrow(dtype: np.dtype) -> bool:
    """Whether `dtype` is a 16-bit float, in which a long sum is inaccurate."""
    return dtype in FLOATS and dtype.itemsize == 2


def widened(values: A) -> A:
    """Converts 16-bit floats to float32, in which to add them. Other types stay."""
    return values.astype(np.float32) if is_narrow(values.dtype) else values  # type: ignore[return-value]


def weights(name: str, value: object, dtype: DTypeLike | None) -> jax.Array:
    """Checks and rounds a user's weights, and puts them on the device."""
    given = unitless(name, value)
    return placed(cast(name, given, weight_dtype(dtype, given.dtype)))


def placed(values: AnyArray) -> jax.Array:
    """A user's array on the device, where later changes to a NumPy source cannot reach it."""
    if not isinstance(values, np.ndarray):
        return jnp.asarray(values)
    return adopt(_aligned_copy(values)) if _wants_huge_pages(values) else jnp.array(values)


def apart(tree: T) -> T:
    """Copies each leaf that shares memory with an earlier one, which would prevent donation."""
    leaves, structure = jax.tree.flatten(tree)
    seen = set()
    for k, leaf in enumerate(leaves):
        if isinstance(leaf, jax.Array) and not traced(leaf) and not leaf.is_deleted():
            address = leaf.addressable_data(0).unsafe_buffer_pointer()
            if address in seen:
                with jax.ensure_compile_time_eval():
                    leaves[k] = jnp.copy(leaf)
            seen.add(address)
    return jax.tree.unflatten(structure, leaves)  # type: ignore[no-any-return]


def broadcast(name: str, values: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    try:
        return (jnp.broadcast_to if traced(values) else np.broadcast_to)(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, expected one that broadcasts to {shape}"
        ) from None


def allocate(length: int, dtype: DTypeLike) -> HostArray:
    """An uninitialised array that `adopt` need not copy on the CPU."""
    size = length * np.dtype(dtype).itemsize
    memory = np.empty(size + _XLA_ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _XLA_ALIGNMENT
    aligned: HostArray = memory[start : start + size].view(dtype)
    return aligned


def adopt(array: AnyArray) -> jax.Array:
    """Gives JAX an array that nobody will change. The result is concrete even under `jit`."""
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(adoptable(array))  # type: ignore[no-any-return]


def adoptable(array: HostArray) -> HostArray:
    """`array`, or if it is large and XLA would copy it, a copy that XLA can take as it is."""
    copied = _wants_huge_pages(array) and array.ctypes.data % _XLA_ALIGNMENT
    return _aligned_copy(array) if copied else array


def _wants_huge_pages(array: HostArray) -> bool:
    return array.nbytes >= _HUGE and jax.default_backend() == "cpu"


def _aligned_copy(array: HostArray) -> HostArray:
    copy = allocate(array.size, array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def raw(array: ArrayLike, dtype: DTypeLike | None = None) -> NDArray[np.uint8]:
    """The bytes of an array, as the Rust core takes them."""
    return np.require(np.asarray(array), dtype, ["C", "A"]).reshape(-1).view(np.uint8)


def refuse_array(value: object, dtype: DTypeLike | None, advice: str) -> HostArray:
    """The `__array__` of something that may be far too large to become one unasked."""
    if dtype != np.dtype(object):
        raise TypeError(f"a {type(value).__name__} is not an array: {advice}")
    holder = np.empty((), object)
    holder.fill(value)
    return holder


def expect_concrete(action: str, *values: object) -> None:
    if traced(*values):
        raise TypeError(f"{action} needs concrete arrays: call it outside jit, scan and vmap")

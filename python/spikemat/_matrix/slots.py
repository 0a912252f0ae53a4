"""These functions read and write a state by slot. A negative slot stands for no synapse.

No index that reaches XLA is out of bounds, since `checkify` reports those whatever the mode.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.ordering import readers
from .._ops.guards import to_jax
from . import host
from .host import AnyArray, HostArray


@jax.jit
def gather(data: AnyArray, slots: AnyArray) -> jax.Array:
    """The weights at `slots`, and 0 where there is none."""
    if data.size == 0:
        return jnp.zeros(slots.shape, data.dtype)
    inside = jnp.clip(slots, 0, data.size - 1)
    values = jnp.ravel(data).at[inside].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(inside == slots, values, jnp.zeros_like(values))


def read(data: AnyArray, slots: AnyArray) -> AnyArray:
    """Does `gather`, but in NumPy if nothing is traced, so that a new length compiles nothing."""
    if host.traced(data, slots):
        gathered: jax.Array = gather(to_jax("an operand", data), slots)
        return gathered
    flat, slots = np.asarray(data).reshape(-1), np.asarray(slots)
    values, real = np.zeros(slots.shape, flat.dtype), (slots >= 0) & (slots < flat.size)
    values[real] = flat[slots[real]]
    return values


def moved(data: AnyArray, sources: AnyArray) -> jax.Array:
    """Reads the slots `sources` of a state into a new state, which is on the device."""
    values = read(data, sources)
    return host.adopt(values) if isinstance(values, np.ndarray) else values


def nonzero(mask: jax.Array, size: int) -> jax.Array:
    """The first `size` indices at which `mask` holds, followed by `len(mask)`."""
    counts = jnp.cumsum(mask, dtype=int)
    return jnp.searchsorted(counts, jnp.arange(1, size + 1, dtype=counts.dtype))


def inverse(slots: HostArray) -> HostArray:
    """The inverse of a permutation."""
    sources = np.empty_like(slots)
    sources[slots] = np.arange(slots.size)
    return sources


def padded(array: AnyArray, fill: int) -> HostArray:
    """Flattens an array and pads it to a power of two, so that few lengths are compiled."""
    length = max(16, 1 << (array.size - 1).bit_length())
    return np.concatenate([array.reshape(-1), np.full(length - array.size, fill, array.dtype)])


def first_of_each(slots: AnyArray) -> AnyArray:
    """The slots, with -1 in place of each that has come before."""
    library, flat = host.library(slots), slots.reshape(-1)
    order = library.argsort(flat, stable=True)
    firsts = order[library.searchsorted(flat[order], flat)]
    kept: AnyArray = library.where(firsts == library.arange(flat.size), flat, -1)
    return kept.reshape(slots.shape)


def write(
    data: jax.Array, slots: AnyArray, values: AnyArray, *, distinct: bool = False
) -> jax.Array:
    """`data` with `values` at `slots`. Unless they are `distinct`, a slot's last value counts."""
    if data.size == 0 or slots.size == 0:
        return data
    if not host.traced(slots, values):
        slots, values = padded(np.asarray(slots), -1), padded(np.asarray(values), 0)
    if host.traced(data):
        # Changes nothing, but makes the write wait for the readers of `data`, to need no copy.
        ready = readers(data)
        slots = jnp.where((ready > 0) & (ready < 0), -1, slots)
    return _scatter(data, slots, values, distinct)  # type: ignore[no-any-return]


@partial(jax.jit, static_argnums=3)
def _scatter(data: jax.Array, slots: jax.Array, values: jax.Array, distinct: bool) -> jax.Array:
    flat, slots, values = data.reshape(-1), slots.reshape(-1), values.reshape(-1)
    if slots.size == 1:  # XLA makes one write a slice update, and copies that for a kernel
        slots, values = jnp.append(slots, -1), jnp.append(values, values)
    wanted = slots >= 0
    if not distinct:  # XLA applies repeated indices in no set order
        order = jnp.argsort(slots, stable=True)
        slots, values = slots[order], values[order]
        wanted = (slots >= 0) & (slots != jnp.append(slots[1:], -1))
    # The others repeat a wanted write, or if there is none, give slot 0 the value that it has.
    first = jnp.argmax(wanted)
    slot = jnp.maximum(slots[first], 0)
    value = jnp.where(wanted[first], values[first], flat[slot])
    slots, values = jnp.where(wanted, slots, slot), jnp.where(wanted, values, value)
    return flat.at[slots].set(values, wrap_negative_indices=False).reshape(data.shape)

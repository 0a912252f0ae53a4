"""Reading and writing weights by slot: where they lie in `data`, or a negative number for none."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._ops.ordering import readers
from . import host


def gather(data: Any, slots: Any) -> jax.Array:
    """The weights at `slots`, and 0 where there is none."""
    if data.size == 0:
        return jnp.zeros(slots.shape, data.dtype)
    chosen = jnp.ravel(data).at[slots]
    return chosen.get(mode="fill", fill_value=0, wrap_negative_indices=False)


def read(data: Any, slots: Any) -> Any:
    """`gather`, in NumPy if nothing is traced, where rows of new lengths need no compiling."""
    if host.traced(data, slots):
        return gather(data, slots)
    flat, slots = np.asarray(data).reshape(-1), np.asarray(slots)
    values, real = np.zeros(slots.shape, flat.dtype), (slots >= 0) & (slots < flat.size)
    values[real] = flat[slots[real]]
    return values


def write(data: jax.Array, slots: Any, values: Any, *, distinct: bool = False) -> jax.Array:
    """`data` with `values` at `slots`. Unless they are `distinct`, a slot's last value counts."""
    if data.size == 0 or slots.size == 0:
        return data
    slots, values = slots.reshape(-1), values.reshape(-1)
    if isinstance(slots, np.ndarray) and isinstance(values, np.ndarray):
        # Lengths are rounded up to a power of two, so that few of them are compiled.
        padding = 0, max(16, 1 << (slots.size - 1).bit_length()) - slots.size
        slots, values = np.pad(slots, padding, constant_values=-1), np.pad(values, padding)
    if host.traced(data):
        # Adds 0, but makes the write wait for the readers of `data`, which then needs no copy.
        ready = readers(data)
        slots = slots + ((ready > 0) & (ready < 0))
    return _scatter(data, slots, values, distinct)  # type: ignore[no-any-return]


@partial(jax.jit, static_argnums=3)
def _scatter(data: jax.Array, slots: jax.Array, values: jax.Array, distinct: bool) -> jax.Array:
    wanted = slots >= 0
    if not distinct:  # XLA applies repeated indices in no set order
        order = jnp.argsort(slots, stable=True)
        slots, values = slots[order], values[order]
        wanted = (slots >= 0) & (slots != jnp.append(slots[1:], -1))
    unique = jnp.where(wanted, slots, -1 - jnp.arange(slots.size, dtype=slots.dtype))
    chosen = data.reshape(-1).at[unique]
    flat = chosen.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)
    return flat.reshape(data.shape)

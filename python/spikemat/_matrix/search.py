"""These functions find synapses in compiled code, where the indices are traced.

They never index out of bounds, because `checkify` would report that.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .slots import gather

_THINNING = 16


def nonzero(mask: Array, size: int) -> Array:
    """The first `size` indices at which `mask` holds, followed by `len(mask)`."""
    counts = jnp.cumsum(mask, dtype=int)
    return jnp.searchsorted(counts, jnp.arange(1, size + 1, dtype=counts.dtype))


@partial(jax.jit, static_argnames="is_sorted")
def find(indptr: Array, indices: Array, rows: Array, cols: Array, *, is_sorted: bool) -> Array:
    """The slot of each pair, or -1. All four arrays have one dtype."""
    start, end = gather(indptr, rows), gather(indptr, rows + 1)
    slot = (_bisect if is_sorted else _scan)(indices, start, end, cols)
    return jnp.where(slot < end, slot, -1)


def _bisect(indices: Array, start: Array, end: Array, cols: Array) -> Array:
    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = span
        middle = low + ((high - low) >> 1)
        beyond = (low < high) & (gather(indices, middle) < cols)
        return jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)

    slot = jax.lax.while_loop(lambda span: (span[0] < span[1]).any(), halve, (start, end))[0]
    return jnp.where(gather(indices, slot) == cols, slot, end)


@custom_vmap
def _scan(indices: Array, start: Array, end: Array, cols: Array) -> Array:
    # Only loops read `indices`. XLA could delay any other read, and rewiring would then copy them.
    return _advance(indices, start.ravel(), end.ravel(), cols.ravel()).reshape(start.shape)


@_scan.def_vmap
def _scan_together(
    size: int, batched: list[bool], indices: Array, *searches: Array
) -> tuple[Array, bool]:
    """Runs a batch of searches in one matrix as one call, so that finished ones drop out."""
    searches = tuple(
        x if own else jnp.broadcast_to(x, (size, *x.shape))
        for x, own in zip(searches, batched[1:], strict=True)
    )
    return (jax.vmap(_scan.fun) if batched[0] else _scan)(indices, *searches), True


def _advance(indices: Array, slot: Array, end: Array, cols: Array) -> Array:
    """Steps all searches at once until few are left, and then those alone.

    So a long row holds up only the searches in it, and the work follows the slots that are seen.
    """

    def unfinished(slot: Array) -> Array:
        return (slot < end) & jnp.not_equal(gather(indices, slot), cols)

    few = slot.size // _THINNING
    slot = jax.lax.while_loop(
        lambda slot: unfinished(slot).sum() > few,
        lambda slot: jnp.where(unfinished(slot), slot + 1, slot),
        slot,
    )
    if not few:
        return slot
    rest = jnp.minimum(nonzero(unfinished(slot), few), slot.size - 1)
    return slot.at[rest].set(_advance(indices, slot[rest], end[rest], cols[rest]))

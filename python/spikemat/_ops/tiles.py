"""Visiting the entries of the neurons that fired in XLA's own operations, however many they are.

XLA has no arrays of a length found at run time, but it has loops of such a length. So each neuron's
entries are cut into *tiles* of one width, and a loop takes a fixed number of tiles at a time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_WORD = 32
_NEURONS = 512
_ENTRIES = 4096
"""How many of each a turn of a loop takes at most. With more, more are idle in its last turn."""


def take(array: jax.Array, *indices: Any) -> jax.Array:
    """Elements at indices that are not negative. One that is too large counts as the last."""
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def for_each(
    fired: jax.Array,
    span: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    entries: int,
    visit: Callable[[jax.Array, jax.Array, jax.Array, T], T],
    carry: T,
) -> T:
    """Calls `visit(neurons, entries, real, carry)` until it has seen each entry once.

    `span` gives the first entries of some neurons, and those past their last. `entries` is the
    number of all. `visit` gets a tile in each row, whose entries count only where they are `real`.
    """
    mean = -(-entries // fired.size)
    width = min(32, 1 << (mean // 4).bit_length())
    group = min(_NEURONS, max(8, fired.size // 64))
    tiles = max(2, min(_ENTRIES // width, group * -(-mean // width) // 2))
    words, index = _packed(fired), np.int32 if fired.size < 2**30 else np.int64
    counts = _running(jax.lax.population_count(words).astype(index))

    def some_neurons(turn: jax.Array, carry: T) -> T:
        ranks = turn * group + jnp.arange(group, dtype=index)
        word, rank = _locate(counts, ranks)
        neurons = word * _WORD + _select(take(words, word), rank)
        start, end = span(neurons)
        lengths = jnp.where(ranks < counts[-1], jnp.maximum(end - start, 0), 0)
        ends = _running((lengths + (width - 1)) // width)

        def some_tiles(turn: jax.Array, carry: T) -> T:
            own, tile = _locate(ends, turn * tiles + jnp.arange(tiles, dtype=ends.dtype))
            offsets = (tile * width)[:, None] + jnp.arange(width, dtype=ends.dtype)[None]
            neuron, first, length = (take(a, own)[:, None] for a in (neurons, start, lengths))
            return visit(neuron, first + offsets, offsets < length, carry)

        return _repeat(ends[-1], tiles, some_tiles, carry)

    return _repeat(counts[-1], group, some_neurons, carry)


def _repeat(count: jax.Array, each: int, body: Callable[[jax.Array, T], T], carry: T) -> T:
    turns = (count + (each - 1)) // each
    return jax.lax.fori_loop(jnp.zeros_like(turns), turns, body, carry)  # type: ignore[no-any-return]


def _running(counts: jax.Array) -> jax.Array:
    return jnp.cumulative_sum(counts, dtype=counts.dtype, include_initial=True)


def _locate(starts: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The run that holds each item, and how far in. One past the end is far into the last run."""
    run = jnp.zeros_like(items)
    for bit in reversed(range((starts.size - 2).bit_length())):
        further = jnp.minimum(run + (1 << bit), starts.size - 2)
        run = jnp.where(take(starts, further) <= items, further, run)
    return run, items - take(starts, run)


def _packed(mask: jax.Array) -> jax.Array:
    bits = jnp.pad(mask, (0, -mask.size % _WORD)).reshape(-1, _WORD).astype(np.uint32)
    return (bits << jnp.arange(_WORD, dtype=np.uint32)[None]).sum(axis=1, dtype=np.uint32)


def _select(words: jax.Array, ranks: jax.Array) -> jax.Array:
    """Where each word has the set bit with `ranks` others below it."""
    place = jnp.zeros_like(words)
    for step in 16, 8, 4, 2, 1:
        below = jax.lax.population_count(words << (_WORD - step - place)).astype(ranks.dtype)
        place = jnp.where(below <= ranks, place + step, place)
    return place.astype(ranks.dtype)

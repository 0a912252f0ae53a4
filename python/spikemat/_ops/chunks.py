"""This module visits the entries of chosen rows, columns or bundles with XLA's own operations.

Each of those is a *group*. XLA has no arrays of a length found at run time, but it has loops of
such a length. So each group's entries are cut into *chunks* of one width, and a loop takes a fixed
number of chunks in each iteration.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

T = TypeVar("T")

_WORD = 32
_GROUPS = 512
_ENTRIES = 4096
"""The most groups and entries in one iteration. Higher limits waste more work in the last one."""
_WIDEST = 32
_NARROWEST = 8
"""The least width at which slices gain enough to be worth compiling a second loop."""


def take(array: jax.Array, *indices: ArrayLike) -> jax.Array:
    """Elements at indices that are not negative. One that is too large counts as the last."""
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


class Chunks(NamedTuple):
    """Some chunks of entries, one in each row of these arrays."""

    groups: jax.Array
    entries: jax.Array
    real: jax.Array
    """Which entries are to be visited."""
    whole: bool
    """Whether each chunk lies within its group's entries, or else has no real one.

    Such chunks are read and written as slices, which is quicker. Two may overlap, and then both
    have the same real entries there.
    """

    def read(self, array: jax.Array, at: Sequence[ArrayLike]) -> jax.Array:
        """`array[at]`, for indices whose last are `entries` if the chunks are `whole`."""
        if not self.whole:
            return take(array, *at)
        axes = tuple(range(array.ndim))
        numbers = jax.lax.GatherDimensionNumbers((1,), axes[:-1], axes)
        sizes = (1,) * (array.ndim - 1) + self.entries.shape[1:]
        return jax.lax.gather(array, self._starts(at), numbers, sizes, mode="clip")

    def write(
        self, array: jax.Array, at: Sequence[ArrayLike], wanted: ArrayLike, values: ArrayLike
    ) -> jax.Array:
        """`array` with `values` at those of the indices that are `wanted`, and real."""
        kept = self.real.any(axis=1, keepdims=True) if self.whole else self.real & wanted
        inside = *at[:-1], jnp.where(kept, at[-1], array.shape[-1])
        if not self.whole:
            return array.at[inside].set(values, mode="drop", wrap_negative_indices=False)
        axes = tuple(range(array.ndim))
        numbers = jax.lax.ScatterDimensionNumbers((1,), axes[:-1], axes)
        values = jnp.where(self.real & wanted, values, self.read(array, at))
        return jax.lax.scatter(array, self._starts(inside), values, numbers, mode="drop")

    def _starts(self, at: Sequence[ArrayLike]) -> jax.Array:
        spread = (jnp.broadcast_to(index, self.entries.shape) for index in at)
        return jnp.stack([index[:, 0].astype(self.entries.dtype) for index in spread], axis=1)


def for_each(
    words: jax.Array,
    groups: int,
    span: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    entries: int,
    visit: Callable[[Chunks, T], T],
    carry: T,
    *,
    slices: bool,
) -> T:
    """Calls `visit(chunks, carry)`, so that each entry of the chosen groups is real in one call.

    `words` has a bit for each of the `groups`. `span` gives the first entries of some groups, and
    those past their last. `entries` is the number of all. Only a visitor that takes `slices` gets
    chunks that are whole.
    """
    mean = -(-entries // groups)
    width = min(_WIDEST, 1 << (mean // 4).bit_length())
    at_once = min(_GROUPS, max(8, groups // 64))
    count = max(2, min(_ENTRIES // width, at_once * -(-mean // width) // 2))
    index = np.int32 if groups < 2**30 else np.int64
    counts = _prefix_sums(jax.lax.population_count(words).astype(index))

    def some_groups(step: jax.Array, carry: T) -> T:
        ranks = step * at_once + jnp.arange(at_once, dtype=index)
        word, rank = locate(counts, ranks)
        chosen = word * _WORD + _select(take(words, word), rank)
        start, end = span(chosen)
        lengths = jnp.where(ranks < counts[-1], jnp.maximum(end - start, 0), 0)
        if slices and width >= _NARROWEST:
            carry = cover(chosen, start, jnp.where(lengths >= width, lengths, 0), carry, True)
            lengths = jnp.where(lengths < width, lengths, 0)
        return cover(chosen, start, lengths, carry, False)

    def cover(chosen: jax.Array, start: jax.Array, lengths: jax.Array, carry: T, whole: bool) -> T:
        ends = _prefix_sums((lengths + (width - 1)) // width)
        chunks, lanes = (jnp.arange(n, dtype=ends.dtype) for n in (count, width))

        def some_chunks(step: jax.Array, carry: T) -> T:
            owner, chunk = locate(ends, step * count + chunks)
            group, first, length = (take(a, owner)[:, None] for a in (chosen, start, lengths))
            begin = (chunk * width)[:, None]
            # A group's last whole chunk reaches back into the one before. If that was visited in
            # the previous iteration, so were those entries.
            offsets = (jnp.minimum(begin, length - width) if whole else begin) + lanes[None]
            real = offsets < length
            if whole:
                real = (begin < length) & ((offsets >= begin) | (chunks > 0)[:, None])
            return visit(Chunks(group, first + offsets, real, whole), carry)

        return _repeat(ends[-1], count, some_chunks, carry)

    return _repeat(counts[-1], at_once, some_groups, carry)


def _repeat(count: jax.Array, each: int, body: Callable[[jax.Array, T], T], carry: T) -> T:
    steps = (count + (each - 1)) // each
    return jax.lax.fori_loop(jnp.zeros_like(steps), steps, body, carry)  # type: ignore[no-any-return]


def _prefix_sums(counts: jax.Array) -> jax.Array:
    return jnp.cumulative_sum(counts, dtype=counts.dtype, include_initial=True)


def locate(starts: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The run that holds each item, and its offset there. The last run holds all beyond the end."""
    run = jnp.zeros_like(items)
    for bit in reversed(range((starts.size - 2).bit_length())):
        further = jnp.minimum(run + (1 << bit), starts.size - 2)
        run = jnp.where(take(starts, further) <= items, further, run)
    return run, items - take(starts, run)


def packed(mask: jax.Array) -> jax.Array:
    """A mask as a bitset of 32-bit words."""
    bits = jnp.pad(mask, (0, -mask.size % _WORD)).reshape(-1, _WORD).astype(np.uint32)
    return (bits << jnp.arange(_WORD, dtype=np.uint32)[None]).sum(axis=1, dtype=np.uint32)


def _select(words: jax.Array, ranks: jax.Array) -> jax.Array:
    """The position in each word of the set bit that has `ranks` other set bits below it."""
    place = jnp.zeros_like(words)
    for step in 16, 8, 4, 2, 1:
        below = jax.lax.population_count(words << (_WORD - step - place)).astype(ranks.dtype)
        place = jnp.where(below <= ranks, place + step, place)
    return place.astype(ranks.dtype)

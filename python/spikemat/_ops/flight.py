"""This primitive moves the spikes that are in flight on by a step.

A *bundle* is the synapses of one neuron that share a delay. A spike in flight knows the next of its
neuron's bundles, and the time when it gets there. Time has 16 bits and wraps, but no wait is longer
than 65,535. A step also sets a bit in `arrived` for each bundle that it reaches.

The array `cursors` holds the spikes in one of two forms, and every backend takes both.

- **Buffers.** Each neuron has a count, and then a *cursor* for each of its spikes, from the oldest
  on: the rank of the next bundle among the neuron's in the high 16 bits, and the time in the low.
  A neuron fires at most once in a step, so one more cursor than its longest delay is always enough.
  `soonest` has the time of each neuron's next arrival, or an earlier one. A new queue has this
  form, as do those of a GPU, of plain XLA and of checkpoints.
- **A list**, if the top bit of the first word is set. The CPU keeps the spikes so if they fit,
  since a step then reads little else. The rest of that word is the length. Two more words follow,
  and then four arrays with an element for each of the list's `places`. The first has each spike's
  next bundle, or all ones in a gap, and the low 16 bits of the second have its time. The older
  spikes come first. `src/cpu/queue/list.rs` describes the rest, which only it reads.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import batching

from . import ffi
from .cause import Arrays
from .pattern import Backend
from .plain import either
from .primitive import Axes, aligned, array_like, batch_by_loop, bind, define

LONGEST = 0xFFFF
"""The longest delay, in steps."""
_LISTED, _HEADER, _BLOCK = np.uint32(1 << 31), 3, 64
"""As in src/calls.rs."""


class _Advance(NamedTuple):
    """What the primitive knows at trace time."""

    backend: Backend | None


OPERANDS, RESULTS, _BATCHED = 8, 4, 5
"""The operands are `cursors`, `soonest`, `arrived`, `now` and the spikes, which have the axes of
the batch, and then the bundles' `delays`, `firsts` and `rooms`.

The results are the first three, and a *notice* of the bundles that were reached. It spares the
CPU's other kernels the search through the bits, and holds nothing if its first word is 0."""


def advance(operands: Arrays, backend: Backend | None) -> Arrays:
    results: Arrays = bind(advance_p, *operands, spec=_Advance(backend))
    return results


def notice_size(words: int) -> int:
    """With more arrivals than fit, searching so many `words` of bits takes little for each."""
    return 2 + words // 4


def places(cursors: int, neurons: int) -> int:
    """How many spikes the list of a queue can hold."""
    return _BLOCK * min(neurons, max(0, cursors - _HEADER) // (4 * _BLOCK))


def result_types(*operands: ShapedArray, spec: _Advance | None = None) -> Sequence[ShapedArray]:
    cursors, soonest, arrived = operands[:3]
    shape = *arrived.shape[:-1], notice_size(arrived.shape[-1])
    notice = array_like(cursors, shape, np.uint32, cursors.sharding.spec[:-1])
    return cursors, soonest, arrived, notice


def _native(*values: jax.Array, spec: _Advance, platform: str) -> Arrays:
    results, (cursors, soonest, *_) = result_types(*map(jax.typeof, values)), values
    if platform == "cpu":
        return ffi.call("advance", platform, results, values, in_place=3)
    copies = 8 * math.prod(cursors.shape[:-1]) * places(cursors.shape[-1], soonest.shape[-1])
    scratch = ffi.Scratch(spare=[copies])
    new = ffi.call("advance", platform, results[:3], values, in_place=3, scratch=scratch)
    return *new, jnp.zeros_like(cursors, shape=results[3].shape)


def in_buffers(cursors: jax.Array, firsts: jax.Array, buffers: jax.Array) -> jax.Array:
    """One sample's cursors in the form of buffers, whichever form they have."""
    neurons = firsts.size - 1
    size = places(cursors.size, neurons)

    def from_list() -> jax.Array:
        bundle, due = cursors[_HEADER : _HEADER + 2 * size].reshape(2, size)
        place, starts = jnp.arange(size, dtype=np.uint32), firsts.astype(np.uint32)
        is_spike = (place < cursors[0] - _LISTED) & (bundle < starts[-1])
        neuron = jnp.where(is_spike, jnp.searchsorted(starts, bundle, side="right") - 1, neurons)
        cursor = (bundle - starts[neuron]) << 16 | due & LONGEST
        neuron, cursor = jax.lax.sort((neuron, cursor), is_stable=True, num_keys=1)
        older = place.astype(buffers.dtype) - jnp.searchsorted(neuron, neuron).astype(buffers.dtype)
        counts = jnp.zeros_like(cursors).at[buffers[neuron]].add(1, mode="drop")
        return counts.at[buffers[neuron] + 1 + older].set(cursor, mode="drop")

    return either(size > 0 and cursors[0] >= _LISTED, from_list, lambda: cursors)


def _plain(*values: jax.Array, spec: _Advance) -> Arrays:
    """The step as arithmetic on every element of every buffer."""
    cursors, soonest, arrived, now, fired, delays, firsts, buffers = values
    if now.ndim:
        return jax.vmap(lambda *own: _plain(*own, *values[_BATCHED:], spec=spec))(
            *values[:_BATCHED]
        )
    arrived, notice = (
        jnp.zeros_like(cursors, shape=n) for n in (arrived.size, notice_size(arrived.size))
    )
    if delays.size == 0:
        return cursors, soonest, arrived, notice
    cursors = in_buffers(cursors, firsts, buffers)
    cells, heads = jnp.arange(cursors.size, dtype=buffers.dtype), buffers[:-1]
    time = now.astype(np.uint32)
    owner = jnp.searchsorted(buffers, cells, side="right") - 1
    first, end, place = firsts[owner], firsts[owner + 1], (cells - buffers[owner]).astype(np.uint32)

    def delay(bundle: jax.Array) -> jax.Array:
        return delays.at[bundle].get(mode="clip").astype(np.uint32)

    fired &= firsts[1:] > firsts[:-1]
    count = cursors[heads] + fired.astype(np.uint32)
    new, live = fired[owner] & (place == count[owner]), (place > 0) & (place <= count[owner])
    rank = jnp.where(new, 0, cursors >> 16)
    wait = jnp.where(new, delay(first), (cursors - time) & LONGEST)
    bundle, due = first + rank.astype(first.dtype), live & (wait == 0)
    bits = due.astype(np.uint32) << (bundle % 32).astype(np.uint32)
    arrived = arrived.at[bundle // 32].add(bits, mode="drop")

    ends = due & (bundle + 1 == end)
    wait = jnp.where(due, (delay(bundle + 1) - delay(bundle)) & LONGEST, wait)
    cursors = (rank + due.astype(np.uint32)) << 16 | (time + wait) & LONGEST
    waits = jnp.where(live & ~ends, wait, LONGEST)
    least = jnp.full_like(count, LONGEST).at[owner].min(waits)
    leaves = jnp.roll(ends, -1)[heads]  # The oldest spike is the one that ends.
    cursors = jnp.where(leaves[owner], jnp.roll(cursors, -1), cursors)
    cursors = cursors.at[heads].set(count - leaves.astype(np.uint32))
    return cursors, (time + least).astype(np.uint16), arrived, notice


def _batch(values: Arrays, axes: Axes, *, spec: _Advance) -> tuple[Arrays, Axes]:
    if any(axis is not None for axis in axes[_BATCHED:]):
        return batch_by_loop(advance_p, values, axes, spec=spec)
    batch = aligned(values[:_BATCHED], axes[:_BATCHED])
    return bind(advance_p, *batch, *values[_BATCHED:], spec=spec), [0] * RESULTS


advance_p = define("advance", result_types, _plain, _native, multiple_results=True)
batching.primitive_batchers[advance_p] = _batch

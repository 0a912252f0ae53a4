"""A queue holds the spikes that are in flight in a matrix with delays. This module makes and checks
queues, and defines the primitive that moves one on by a step.

A *bundle* is the synapses of one neuron that share a delay. A spike in flight is a *cursor* on the
next of its neuron's bundles: that bundle's rank among them in the high 16 bits, and the time when
the spike gets there in the low 16. Time wraps, but no wait is longer than 65,535.

Each neuron has a buffer of its own: a count, and then its cursors from the oldest on. It fires at
most once in a step, so one more cursor than its longest delay is always enough. A step compares the
time with each neuron's `soonest` arrival, and reads only the buffers that have work.

Pickles and pytree key paths hold the names of these classes and their fields, so those stay.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import batching
from jax.typing import DTypeLike

from . import ffi, operands, plain, units
from .cause import Arrays, sum_type
from .events import Events, unwrap
from .pattern import Backend
from .primitive import Axes, aligned, array_like, batch_by_loop, bind, define
from .ring import write
from .surrogate import without_derivative

LONGEST = 0xFFFF
"""The longest delay, in steps."""
_LOST = (
    "the spikes have a derivative, which a queue of booleans would lose: "
    "make it with queue(dtype=float), or pass them through stop_gradient"
)


class Timing(NamedTuple):
    """What is known of a matrix's delays at trace time."""

    neurons: int
    bundles: int
    longest: int
    room: int
    """The total size of the neurons' buffers."""
    signature: int
    """A checksum of the synapses and their delays, which tells whose a queue is."""

    @property
    def words(self) -> int:
        """The words that hold a bit for each bundle. The CPU reads them in pairs."""
        return 2 * -(-self.bundles // 64)

    @property
    def ring(self) -> int:
        """The steps in a ring. A power of two keeps its turn when time wraps."""
        return 1 << self.longest.bit_length()


class Bundles(NamedTuple):
    """The arrays of a matrix's bundles, which are sorted by neuron and then by delay."""

    indptr: jax.Array
    """Where each starts among the slots, and the last one ends."""
    delays: jax.Array
    firsts: jax.Array
    """Each neuron's first bundle, and the end of the last one's."""
    rooms: jax.Array
    """Where each neuron's buffer starts among the cursors, and the last one ends."""


class Flight(NamedTuple):
    """The spikes on their way."""

    cursors: jax.Array
    """The buffers of all the neurons, end to end."""
    soonest: jax.Array
    """When each neuron's next spike arrives."""
    arrived: jax.Array
    """A bit for each bundle that a spike reached in the last step."""


class Slopes(NamedTuple):
    """What gives delayed spikes a derivative."""

    ring: jax.Array
    """The spikes of each recent step. Only their derivatives are ever read."""
    gate: Flight
    """The neurons under the gate, which travel as the spikes do."""
    ungated: jax.Array
    """For how many more steps a spike that had no gate may arrive."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Queue:
    """The spikes in flight in a matrix with delays.

    `W.queue()` makes an empty one, and `advance` and `deliver` return it a step later. It is a
    pytree, for a `scan` to carry, whose arrays all start with the axes of the batch. It serves only
    matrices with the synapses and delays of `W`. Its attributes are not public.
    """

    now: jax.Array
    spikes: Flight
    slopes: Slopes | None
    timing: Timing = field(metadata={"static": True})
    devices: int | None = field(default=None, metadata={"static": True})
    """For a sharded matrix, the length of a first axis, along which each device has a copy."""

    def __repr__(self) -> str:
        batch = np.shape(self.now)[self.devices is not None :]
        return f"Queue(neurons={self.timing.neurons}, batch_shape={batch})"


def empty(
    timing: Timing, batch_shape: int | Sequence[int], dtype: DTypeLike, weights: DTypeLike
) -> Queue:
    """A queue with nothing in flight, for spikes of `dtype` and weights of the type `weights`."""
    batch = operands.batch_shape(batch_shape)
    if np.dtype(dtype) not in (np.bool_, *operands.FLOATS):
        raise ValueError(f"dtype is {np.dtype(dtype)}, expected bool or a float type")
    if timing.room > np.iinfo(np.int32).max:
        size = f"{4 * timing.room / 1e9:.0f} GB"
        raise MemoryError(f"a queue for delays of up to {timing.longest} steps would take {size}")

    def zeros(kind: DTypeLike, *shape: int) -> jax.Array:
        return jnp.zeros((*batch, *shape), kind)

    def flight() -> Flight:
        arrived = zeros(np.uint32, timing.words)
        return Flight(zeros(np.uint32, timing.room), zeros(np.uint16, timing.neurons), arrived)

    if np.dtype(dtype) == np.bool_:
        return Queue(zeros(np.uint16), flight(), None, timing)
    ring = zeros(sum_type(weights), timing.ring, timing.neurons)
    return Queue(zeros(np.uint16), flight(), Slopes(ring, flight(), zeros(np.int32)), timing)


def check(queue: object, timing: Timing, devices: int | None = None) -> tuple[int, ...]:
    """The batch shape of a queue, which must be for a matrix of this timing on these devices."""
    if not isinstance(queue, Queue):
        raise TypeError(f"queue is a {type(queue).__name__}, expected one from W.queue()")
    if queue.timing != timing:
        raise ValueError(
            f"the queue belongs to another matrix, {_difference(queue.timing, timing)}: "
            "make one with this one's queue()"
        )
    if queue.devices != devices:
        its, own = (f"sharded {n} ways" if n else "not sharded" for n in (queue.devices, devices))
        raise ValueError(f"the queue belongs to a matrix that is {its}, but this one is {own}")
    return tuple(queue.now.shape[devices is not None :])


def _difference(its: Timing, own: Timing) -> str:
    if its.neurons != own.neurons:
        return f"with {its.neurons} rows and not {own.neurons}"
    if its.longest != own.longest:
        return f"whose longest delay is {its.longest} and not {own.longest}"
    return "with other synapses or delays"


def not_events(numbers: operands.AnyArray) -> ValueError:
    """The error for numbers that were given as the spikes to delay."""
    return ValueError(
        f"spikes has dtype {numbers.dtype}, expected booleans or sm.events(spikes). A delay "
        "carries no value: of events, each number above 0 arrives as 1, and the values are lost"
    )


def checked_spikes(
    spikes: units.Argument, queue: Queue, timing: Timing, devices: int | None
) -> Events:
    """Events, or bare booleans, as `push` takes them. It checks the queue too."""
    batch, (x, gate) = check(queue, timing, devices), unwrap(spikes)
    x = operands.array("spikes", units.split(x)[0])
    if not isinstance(spikes, Events) and x.dtype != np.bool_:
        raise not_events(x)
    why = "the queue's batch shape, and one for each row"
    operands.expect_shape("spikes", x, (*batch, queue.timing.neurons), why)
    return Events(operands.on_host(x, bool), gate)


def push(queue: Queue, events: Events, bundles: Bundles, backend: Backend | None = None) -> Queue:
    """The queue a step later, which has taken in `events`."""
    x, gate, now = operands.events(events.spikes), events.grad_where, queue.now + np.uint16(1)
    is_float, spec = jnp.issubdtype(x.dtype, jnp.floating), _Advance(queue.timing, backend)

    def advance(flight: Flight, fired: jax.Array) -> Flight:
        matrix = bundles.delays, bundles.firsts, bundles.rooms
        return Flight(*bind(advance_p, *flight[:2], now, fired, *matrix, spec=spec))

    if (slopes := queue.slopes) is None:
        x = without_derivative(x, _LOST) if is_float else x
    else:
        ring, ungated = slopes.ring, jnp.maximum(slopes.ungated - 1, 0)
        values = x.astype(ring.dtype)
        if gate is not None and is_float:
            values = jnp.where(gate, values, jax.lax.stop_gradient(values))
        else:
            gate = jnp.zeros_like(x, bool)
            ungated = jnp.full_like(ungated, queue.timing.longest + 1) if is_float else ungated
        ring = write(ring, values, now.astype(np.int32) % queue.timing.ring, backend)
        slopes = Slopes(ring, advance(slopes.gate, gate), ungated)
    spikes = advance(queue.spikes, plain.fired(x))
    return replace(queue, now=now, spikes=spikes, slopes=slopes)


class _Advance(NamedTuple):
    """What the primitive knows at trace time."""

    timing: Timing
    backend: Backend | None


_BATCHED = 4
"""The operands are `cursors`, `soonest`, `now` and the spikes, which have the axes of the batch,
and then the bundles' `delays`, `firsts` and `rooms`. The results are a `Flight`."""


def _result(
    cursors: ShapedArray, soonest: ShapedArray, now: ShapedArray, *_: ShapedArray, spec: _Advance
) -> Sequence[ShapedArray]:
    shape, partitions = (*now.shape, spec.timing.words), cursors.sharding.spec[:-1]
    return cursors, soonest, array_like(cursors, shape, np.uint32, partitions)


def _native(*values: jax.Array, spec: _Advance, platform: str) -> Arrays:
    results = _result(*map(jax.typeof, values), spec=spec)
    return ffi.call("advance", platform, results, values, in_place=2)


def _plain(*values: jax.Array, spec: _Advance) -> Arrays:
    """The step as arithmetic on every element of every buffer."""
    cursors, soonest, now, fired, delays, firsts, buffers = values
    if now.ndim:
        return jax.vmap(lambda *own: _plain(*own, *values[_BATCHED:], spec=spec))(
            *values[:_BATCHED]
        )
    arrived = jnp.zeros_like(cursors, shape=spec.timing.words)
    if spec.timing.bundles == 0:
        return cursors, soonest, arrived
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
    return cursors, (time + least).astype(np.uint16), arrived


def _batch(values: Arrays, axes: Axes, *, spec: _Advance) -> tuple[Arrays, Axes]:
    if any(axis is not None for axis in axes[_BATCHED:]):
        return batch_by_loop(advance_p, values, axes, spec=spec)
    batch = aligned(values[:_BATCHED], axes[:_BATCHED])
    return bind(advance_p, *batch, *values[_BATCHED:], spec=spec), [0] * 3


advance_p = define("advance", _result, _plain, _native, multiple_results=True)
batching.primitive_batchers[advance_p] = _batch

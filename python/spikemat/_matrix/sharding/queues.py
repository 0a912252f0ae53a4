"""Delays on several devices.

Each device moves its own copy of the queue on, along a first axis that its shard takes for a batch
of one. So, as without delays, only the spikes of the present step travel.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax

from ..._jax.ordering import readers
from ..._ops import operands
from ..._ops.eager import fused
from ..._ops.events import Events
from ..._ops.queue import Queue
from ..host import AnyArray
from . import shards

if TYPE_CHECKING:
    from ..delayed import DelayedMatrix
    from .matrix import ShardedMatrix


def collect(queue: Queue) -> Queue:
    """One copy on the host, of a queue that may have several."""
    if queue.devices is None:
        return queue
    copies: Queue = shards.fetch(queue, queue.devices)
    return replace(jax.tree.map(lambda array: array[0, 0], copies), devices=None)  # type: ignore[no-any-return]


@fused()
def deliver(matrix: "ShardedMatrix", queue: Queue, spikes: Events) -> tuple[Queue, jax.Array]:
    queue = advance(matrix, queue, spikes)
    return queue, receive(matrix, queue, state=0)


@fused()
def advance(matrix: "ShardedMatrix", queue: Queue, spikes: Events) -> Queue:
    placement = matrix._placement
    whole = jax.tree.map(lambda x: placement.lay(operands.events(x), [None] * x.ndim), spikes)
    return placement.each(_advance, [matrix._holding(), queue], [whole])


@fused()
def receive(matrix: "ShardedMatrix", queue: Queue, *, state: int) -> jax.Array:
    received = matrix._placement.each(_receive, [matrix._holding(matrix._state(state)), queue], [])
    return matrix._placement.merge(received, received.ndim - 2)


@fused()
def on_arrival(
    matrix: "ShardedMatrix", queue: Queue, trace: AnyArray, limits: object, *, state: int
) -> jax.Array:
    """A state's values after `update_on_arrival`."""
    values, placement = matrix._state(state), matrix._placement
    own = placement.split(operands.numbers(trace, values.dtype), 0)
    stacks = matrix._holding(values), queue, own, readers(values, (placement.devices,))
    return placement.each(_on_arrival, stacks, [limits])


def _advance(shard: "DelayedMatrix", queue: Queue, spikes: Events) -> Queue:
    return shard._advance(queue, jax.tree.map(lambda x: x[None], spikes))


def _receive(shard: "DelayedMatrix", queue: Queue) -> jax.Array:
    return shard._receive(queue, state=0)


def _on_arrival(
    shard: "DelayedMatrix", queue: Queue, trace: jax.Array, after: jax.Array, limits: Any
) -> jax.Array:
    return shard._on_arrival(queue, trace, limits, after[0], state=0)

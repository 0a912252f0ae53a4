"""Delays on several devices.

Each device moves its own copy of the queue on, along a first axis that its block takes for a batch
of one. So, as without delays, only the spikes of the present step travel.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from ..._jax.ordering import readers
from ..._ops import operands
from ..._ops.eager import fused
from ..._ops.events import Events
from ..._ops.queue import Queue
from . import blocks
from .placement import Placement


def spread(queue: Queue, placement: Placement) -> Queue:
    """A copy for each device."""
    copies = placement.each(_copy, [], [queue])
    return replace(copies, devices=placement.devices)  # type: ignore[no-any-return]


def collect(queue: Queue) -> Queue:
    """One copy on the host, of a queue that may have several."""
    if queue.devices is None:
        return queue
    copies: Queue = blocks.fetch(queue, queue.devices)
    return replace(jax.tree.map(lambda array: array[0, 0], copies), devices=None)  # type: ignore[no-any-return]


@fused()
def deliver(stack: Any, queue: Queue, spikes: Events, *, placement: Placement) -> tuple[Queue, Any]:
    whole = jax.tree.map(lambda x: placement.lay(operands.events(x), [None] * x.ndim), spikes)
    queue, received = placement.each(_deliver, [stack, queue], [whole])
    return queue, placement.merge(received, received.ndim - 2)


@fused()
def on_arrival(stack: Any, queue: Queue, trace: Any, limits: Any, *, placement: Placement) -> Any:
    """The weights after `update_on_arrival`."""
    trace = placement.split(operands.numbers(trace, stack.dtype), 0)
    after = readers(stack._state(0), (placement.devices,))
    return placement.each(_on_arrival, [stack, queue, trace, after], [limits])


def _copy(queue: Queue) -> Any:
    return jax.tree.map(lambda array: jnp.expand_dims(array, 0), queue)


def _deliver(block: Any, queue: Queue, spikes: Events) -> Any:
    return block._deliver(queue, jax.tree.map(lambda x: x[None], spikes))


def _on_arrival(block: Any, queue: Queue, trace: Any, after: Any, limits: Any) -> Any:
    return block._on_arrival(queue, trace, limits, after[0])

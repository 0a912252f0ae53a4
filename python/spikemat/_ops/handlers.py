"""The operands of the delays' handlers, in the order in which `src/xla/delays.rs` takes them.

Each is an array, or its type.
"""

from typing import Any, NamedTuple


class Advance(NamedTuple):
    """The first four have the axes of the batch, and the first two change in place."""

    cursors: Any
    soonest: Any
    now: Any
    spikes: Any
    delays: Any
    firsts: Any
    rooms: Any


class Arrivals(NamedTuple):
    """One of the first three is the result. An update has its bounds in place of the ring."""

    weights: Any
    ring: Any
    outputs: Any
    arrived: Any
    now: Any
    indices: Any
    indptr: Any
    delays: Any
    firsts: Any

    @classmethod
    def among(cls, operands: Any) -> "Arrivals":
        """Those of a call. Any after them only order it among others."""
        return cls(*operands[: len(cls._fields)])

"""What makes a rule run on a synapse: a spike of one of its neurons, or one that arrives there.

A cause is what is known of that at trace time. Its `events` are the arrays that change from step to
step, and its `arrays` are those of the matrix.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from . import arrivals, chunks, plain
from .chunks import take
from .pattern import Spec


class Slots(NamedTuple):
    """For each slot, its neurons and its spike. A float spike has a derivative."""

    rows: jax.Array
    cols: jax.Array
    spikes: jax.Array


class Groups(NamedTuple):
    """Runs of entries, of which a step visits the whole or nothing."""

    fired: jax.Array
    """A bit for each."""
    size: int
    span: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    locate: Callable[[chunks.Chunks], tuple[Any, Any, tuple[Any, ...]]]
    """The rows and the columns of some entries, and where in a state they lie."""


class Firing(NamedTuple):
    """The rows that fire, or the columns. The events are their spikes."""

    spec: Spec

    @property
    def shape(self) -> tuple[int, int]:
        return self.spec.shape

    @property
    def by_row(self) -> bool:
        return self.spec.transpose

    def route(self, events: Any, arrays: Sequence[Any]) -> tuple[str, Sequence[Any]]:
        """The kernel's route, and its operands."""
        route, arrays = self.spec.route(arrays)
        return ("indexed", (events, *arrays[2:])) if route == "both" else (route, (events, *arrays))

    def has_groups(self, arrays: Sequence[Any]) -> bool:
        return self.spec.route(arrays)[0] not in ("pull", "list")

    def slots(self, events: Any, arrays: Sequence[Any]) -> Slots:
        rows, cols = plain.coordinates(self.spec, arrays)
        neurons = rows if self.spec.transpose else cols
        return Slots(rows, cols, take(events, jnp.maximum(neurons, 0)))

    def groups(self, events: Any, arrays: Sequence[Any]) -> Groups:
        spec, (route, arrays) = self.spec, self.spec.route(arrays)
        indices, indptr, *slots = (arrays[2:] if route == "both" else arrays) or (None, None)

        def span(neurons: jax.Array) -> tuple[jax.Array, jax.Array]:
            if indptr is None:
                return jnp.zeros_like(neurons), jnp.full_like(neurons, spec.outputs)
            return take(indptr, neurons), take(indptr, neurons + 1)

        def locate(some: chunks.Chunks) -> tuple[Any, Any, tuple[Any, ...]]:
            entries = some.entries
            partners = entries if indices is None else some.read(indices, [entries])
            neurons = jnp.broadcast_to(some.groups, entries.shape).astype(partners.dtype)
            rows, cols = (neurons, partners) if spec.transpose else (partners, neurons)
            if indices is None:
                return rows, cols, (rows, cols)
            return rows, cols, (take(slots[0], entries) if slots else entries,)

        return Groups(chunks.packed(plain.fired(events)), spec.inputs, span, locate)


class Arrival(NamedTuple):
    """The bundles that spikes reach. The events are the ring and the `Moment` of a queue."""

    spec: arrivals.Spec

    @property
    def shape(self) -> tuple[int, int]:
        return self.spec.timing.neurons, self.spec.columns

    @property
    def by_row(self) -> bool:
        return True

    def route(self, events: Any, arrays: arrivals.Arrays) -> tuple[str, Sequence[Any]]:
        return "arrival", (events[1].fired, arrays.indices, arrays.indptr, arrays.firsts)

    def has_groups(self, arrays: arrivals.Arrays) -> bool:
        return True

    def slots(self, events: Any, arrays: arrivals.Arrays) -> Slots:
        ring, moment = events
        by_row = Spec("csr", self.shape, True, True, 0, None)
        rows, cols = plain.coordinates(by_row, (arrays.indices, take(arrays.indptr, arrays.firsts)))
        ones = jnp.ones_like(ring, shape=self.spec.columns)
        spikes = arrivals.per_synapse(ring, ones, moment, arrays, self.spec)
        return Slots(rows, cols, spikes if ring.size else spikes > 0)

    def groups(self, events: Any, arrays: arrivals.Arrays) -> Groups:
        def span(bundles: jax.Array) -> tuple[jax.Array, jax.Array]:
            return take(arrays.indptr, bundles), take(arrays.indptr, bundles + 1)

        def locate(some: chunks.Chunks) -> tuple[Any, Any, tuple[Any, ...]]:
            cols = some.read(arrays.indices, [some.entries])
            rows = chunks.locate(arrays.firsts, some.groups.astype(cols.dtype))[0]
            return jnp.broadcast_to(rows, cols.shape), cols, (some.entries,)

        return Groups(events[1].fired, self.spec.timing.bundles, span, locate)


Cause = Firing | Arrival

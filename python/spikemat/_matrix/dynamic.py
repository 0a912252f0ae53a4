"""The matrix that gains and loses synapses."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._ops import operands
from .._ops.rewire import FREE, NO_SLOT, rewire
from . import checkpoint, checks, host
from .abstract import not_a_matrix
from .base import Matrix
from .changes import Changes
from .host import Shape
from .layout import Slotted
from .slots import moved, padded, write
from .sparse import CompressedMatrix

_MOST_DROPPED = np.iinfo(np.int32).max


class DynamicMatrix(CompressedMatrix):
    """A connection matrix whose rows have spare slots, so that it can be rewired under `jit`.

    `data` and `indices` have an element for each slot. A spare slot has the index -1, and its
    weight counts for nothing. Assigning to an absent element inserts it. There is no column
    index, so `W @ events(s)`, `update_on_post` and `apply_on_post` visit every slot.
    """

    _layout: Slotted
    _dropped: jax.Array
    _CHILDREN = (*Matrix._CHILDREN, "_dropped")

    @classmethod
    def from_sparse(cls, matrix: Matrix, spare: Any = None) -> Self:
        """The synapses of `matrix`, with `spare` free slots in each row.

        `spare` is one number or one for each row; by default a quarter of the mean row length,
        and at least 4. No row gets more slots than there are columns.
        """
        if not isinstance(matrix, Matrix):
            raise not_a_matrix(matrix)
        source = matrix.to_sparse(column_access=False)
        layout, sources = Slotted.from_rows(source._layout, _room(spare, source), grow=False)
        data, dropped = moved(source._state(0), sources), host.adopt(np.zeros((), np.int32))
        return cls._assemble((data,), layout, dropped)._named_as(matrix)

    @property
    def spare(self) -> jax.Array:
        """The number of free slots in each row."""
        return self._layout.spare()

    @property
    def dropped(self) -> jax.Array:
        """How many insertions found their row full under `jit`, since `reserve` was last called."""
        return self._dropped

    @property
    def T(self) -> Self:
        return self.from_sparse(self.to_sparse(column_access=False).T)

    def _submatrix(self, rows: Any, cols: Any) -> Self:
        return self.from_sparse(self.to_sparse(column_access=False)._submatrix(rows, cols))

    def reserve(self, spare: Any) -> Changes:
        """Gives each row `spare` free slots, and resets `dropped`. It does not work under `jit`.

        Returns where the synapses went.
        """
        data = self._unbatched(0)
        layout, sources = Slotted.from_rows(self._layout, _room(spare, self), grow=False)
        self._rebind(0, moved(data, sources))._layout = layout
        self._dropped = host.adopt(np.zeros((), np.int32))
        return Changes(sources[:0], sources, data.shape)

    def insert(self, rows: Any, cols: Any, weights: Any, *, where: Any = True) -> Changes:
        """Makes the synapses `(rows[k], cols[k])`, or overwrites their weights, in order.

        The arguments broadcast, and pairs for which `where` is false are skipped. Outside `jit`
        full rows grow, which changes the length of `data`. Inside, an insertion into a full row
        is counted in `dropped`, and a traced pair outside the matrix is padding.

        Returns the slots that changed, for an optimiser's state or a trace to `follow`.
        """
        shape = self._unbatched(0).shape
        rows, cols = checks.requests(rows, cols, where, self.shape)
        values = self._values(self._plain("weights", weights, 0), rows.shape, 0)
        matrix, sources = self, None
        layout, slots = matrix._rewire(rows, cols, remove=False)
        if host.traced(slots):
            full = jnp.count_nonzero(slots == NO_SLOT).astype(np.int32)
            self._dropped += jnp.minimum(full, _MOST_DROPPED - self._dropped)
        elif (unserved := slots == NO_SLOT).any():
            matrix, sources = self._grown(layout, np.asarray(rows).reshape(-1)[unserved])
            layout, slots = matrix._rewire(rows, cols, remove=False)
        self._rebind(0, write(matrix._state(0), slots, values))._layout = layout
        return _changes(slots, rows.shape, sources, shape)

    def remove(self, rows: Any, cols: Any, *, where: Any = True) -> Changes:
        """Removes the synapses `(rows[k], cols[k])`. The arguments are those of `insert`.

        An absent synapse is a `ValueError`, or under `jit`, where that is not known, is skipped.
        """
        data = self._unbatched(0)
        rows, cols = checks.requests(rows, cols, where, self.shape)
        if not host.traced(self._layout, rows):
            checks.expect_present((self._layout.find(rows, cols) >= 0) | (rows < 0), rows, cols)
        layout, slots = self._rewire(rows, cols, remove=True)
        zeros = np.zeros(slots.shape, data.dtype)
        self._rebind(0, write(data, slots, zeros, distinct=True))._layout = layout
        return _changes(slots, rows.shape, None, data.shape)

    def _rewire(self, rows: Any, cols: Any, *, remove: bool) -> tuple[Slotted, Any]:
        known = not host.traced(self._layout, rows)
        requests = (padded(ends, -1) if known else ends.reshape(-1) for ends in (rows, cols))
        indices, slots = rewire(
            self.indices, self.indptr, *requests, shape=self.shape, remove=remove
        )
        own = host.numbers("slots", slots)[: rows.size]
        return replace(self._layout, indices=indices), own

    def _grown(self, filled: Slotted, unserved: host.HostArray) -> tuple[Self, host.HostArray]:
        """A copy in the layout `filled`, with room for each of `unserved`, and where from."""
        room = np.bincount(unserved, minlength=self.shape[0])
        layout, sources = Slotted.from_rows(filled, room, grow=True)
        return self._in(layout, [moved(self._state(0), sources)]), sources

    def _set_elements(self, rows: Any, cols: Any, value: Any, state: int) -> None:
        self.insert(rows, cols, value)

    def _set_all(self, value: Any, state: int) -> None:
        super()._set_all(value, state)
        self._rebind(0, jnp.where(self.indices == FREE, 0, self._state(0)))

    def _pad(self, columns: int, *, first: bool) -> Self:
        block = super()._pad(columns, first=first)
        return block if first else block._replace(_dropped=np.zeros((), np.int32))

    def _concatenate(self, columns: int) -> Self:
        dropped = np.array(min(int(self._dropped.sum()), _MOST_DROPPED), np.int32)
        return super()._concatenate(columns)._replace(_dropped=dropped)

    def _stored(self) -> tuple[dict[str, Any], dict[str, jax.Array]]:
        return {"dropped": int(self._dropped)}, super()._stored()[1]

    @classmethod
    def _restore(cls, shape: Shape, meta: Mapping[str, Any], arrays: checkpoint.Arrays) -> Self:
        indptr, indices = checkpoint.rows(arrays, shape, spare_slots=True)
        layout = Slotted(shape, host.adopt(indices), host.adopt(indptr))
        dropped = min(checks.count("dropped", meta.get("dropped", 0)), _MOST_DROPPED)
        counter = host.adopt(np.array(dropped, np.int32))
        return cls._assemble(checkpoint.states(arrays, layout), layout, counter)


def _changes(
    slots: Any, requests: tuple[int, ...], sources: Any, shape: tuple[int, ...]
) -> Changes:
    return Changes(host.library(slots).maximum(slots, NO_SLOT).reshape(requests), sources, shape)


def _room(spare: Any, matrix: Matrix) -> host.HostArray:
    host.expect_concrete("changing the room in a matrix's rows", spare, matrix._layout)
    if spare is None:
        spare = max(4, matrix.nnz // max(1, 4 * matrix.shape[0]))
    given = np.asarray(host.numbers("spare", spare))
    if not np.issubdtype(given.dtype, np.integer) or (given < 0).any():
        raise ValueError(f"spare is {spare!r}, expected integers that are not negative")
    if given.ndim:
        operands.expect_shape("spare", given, matrix.shape[:1], "one for each row, or one for all")
    return given

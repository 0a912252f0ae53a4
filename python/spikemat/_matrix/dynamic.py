"""`DynamicMatrix` keeps spare slots in its rows, so that it can gain and lose synapses."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._ops.rewire import FREE, NO_SLOT, Change, rewire
from . import checks, host
from .abstract import not_a_matrix
from .base import Matrix
from .changes import Changes
from .host import AnyArray, HostArray
from .layout import Compressed, Layout, Slotted
from .sharding.rewiring import ShardedRewirableMatrix
from .slots import moved, padded, write
from .states import States
from .stored import CompressedMatrix

_MOST_DROPPED = np.iinfo(np.int32).max


class ShardedDynamicMatrix(ShardedRewirableMatrix):
    _stack: "DynamicMatrix"

    @property
    def dropped(self) -> jax.Array:
        """How many insertions found their row of their shard full, up to 2³¹ − 1."""
        each = self._stack.dropped
        high, low = (each >> 16).sum(), (each & 0xFFFF).sum()  # A plain sum could wrap.
        return jnp.where(high + (low >> 16) < 1 << 15, (high << 16) + low, _MOST_DROPPED)


class DynamicMatrix(Matrix, CompressedMatrix):
    """A connection matrix whose rows have spare slots, so that it can be rewired under `jit`.

    `data` and `indices` have an element for each slot. A spare slot has the index -1, and its
    weight counts for nothing. Assigning to an absent element inserts it. There is no column
    index, so `W @ events(s)`, `update_on_post` and `apply_on_post` visit every slot.
    """

    _layout: Slotted
    _dropped: jax.Array
    _CHILDREN = (*Matrix._CHILDREN, "_dropped")
    _SHARDED = ShardedDynamicMatrix

    @classmethod
    def _of(cls, states: States, layout: Layout, unit: object = None) -> Self:
        return cls._assemble(states, layout, None)._replace(_unit=unit)._count_dropped(0)

    def _count_dropped(self, count: int) -> Self:
        self._dropped = host.adopt(np.array(min(count, _MOST_DROPPED), np.int32))
        return self

    @classmethod
    def from_sparse(cls, matrix: Matrix, spare: ArrayLike | None = None) -> Self:
        """Gives the rows of a matrix spare slots.

        Args:
            matrix: Its named states stay. Numbered ones are dropped, with a warning.
            spare: The free slots of each row, or one number for all; by default a quarter of the
                mean row length, and at least 4. No row gets more slots than there are columns.

        Returns:
            A matrix of the same synapses.

        Raises:
            TypeError: The matrix has delays, or is sharded or procedural.
        """
        if not isinstance(matrix, Matrix):
            raise not_a_matrix(matrix)
        source = matrix._unnumbered("a DynamicMatrix takes named ones, from with_states")
        source = source._in_layout(*source._layout.fixed(column_access=False))
        dynamic = cls._of(source._states, source._layout, source._unit)._named_as(matrix)
        dynamic._repack(dynamic._layout, spare)
        return dynamic

    @property
    def spare(self) -> jax.Array:
        """The number of free slots in each row."""
        return self._layout.spare()

    @property
    def dropped(self) -> jax.Array:
        """How many insertions found their row full under `jit`, since `reserve` was last called."""
        return self._dropped

    def reserve(self, spare: ArrayLike) -> Changes:
        """Sets each row's spare slots anew, and resets `dropped`. It does not work under `jit`.

        Args:
            spare: The free slots of each row, or one number for all.

        Returns:
            A record of where the synapses went, for other arrays to `follow`.
        """
        shape, sources = self._unstacked()._data_shape, self._repack(self._layout, spare)
        self._count_dropped(0)
        return Changes(sources[:0], sources, shape)

    def _repack(self, rows: Compressed, spare: ArrayLike | None, grow: bool = False) -> HostArray:
        """Moves this very matrix to `rows` with `spare` slots, and says where each came from."""
        layout, sources = Slotted.from_rows(rows, spare, grow=grow)
        self._store(self._in_layout(layout, lambda values: moved(values, sources))._states)
        self._layout = layout
        return sources

    def insert(
        self,
        rows: ArrayLike,
        cols: ArrayLike,
        weights: ArrayLike,
        *,
        where: ArrayLike = True,
        overwrite: bool = True,
    ) -> Changes:
        """Makes synapses, with their named states at 0, or overwrites their weights, in order.

        Outside `jit` full rows grow, which changes the length of `data`. Inside, an insertion into
        a full row is counted in `dropped`.

        Args:
            rows, cols: The pairs. They broadcast together with the other arguments.
            weights: One for each pair.
            where: Booleans. A pair for which it is false is skipped.
            overwrite: If false, a pair that has a synapse is skipped too, so its states stay, and
                so does what follows the record. Of a pair that is repeated, the first then counts.

        Returns:
            A record of the slots that changed, for an optimiser's state or a trace to `follow`.

        Raises:
            IndexError: A pair is outside the matrix. One that is traced is skipped as padding.
        """
        shape = self._unbatched(0).shape
        rows, cols = checks.requests(rows, cols, where, self.shape)
        values = self._values(self._without_unit("weights", weights, 0), rows.shape, 0)
        action: Change = "insert" if checks.flag("overwrite", overwrite) else "insert_new"
        existed = (
            self._layout.find(rows, cols) >= 0 if overwrite and len(self._states) > 1 else None
        )
        (layout, slots), sources = self._rewire(rows, cols, action), None
        if host.traced(slots):
            full = jnp.count_nonzero(slots == NO_SLOT).astype(np.int32)
            self._dropped += jnp.minimum(full, _MOST_DROPPED - self._dropped)
        elif (unserved := slots == NO_SLOT).any():
            if not overwrite:  # A second attempt would skip what the first has made, so undo that.
                layout, unserved = self._layout, slots >= NO_SLOT
            needed = np.bincount(np.asarray(rows).reshape(-1)[unserved], minlength=self.shape[0])
            sources = self._repack(layout, needed, grow=True)
            layout, slots = self._rewire(rows, cols, action)
        self._rebind(0, write(self._state(0), slots, values, distinct=not overwrite))
        self._layout = layout
        if existed is None:
            self._clear(slots)
        else:
            self._clear(host.library(existed, slots).where(existed.reshape(-1), -1, slots))
        return _changes(slots, rows.shape, sources, shape)

    def remove(self, rows: ArrayLike, cols: ArrayLike, *, where: ArrayLike = True) -> Changes:
        """Removes synapses.

        Args:
            rows, cols, where: As in `insert`.

        Returns:
            A record of the slots that changed, for an optimiser's state or a trace to `follow`.

        Raises:
            ValueError: A synapse is absent. Under `jit`, where that is not known, it is skipped.
        """
        data = self._unbatched(0)
        rows, cols = checks.requests(rows, cols, where, self.shape)
        if not host.traced(self._layout, rows):
            checks.expect_present((self._layout.find(rows, cols) >= 0) | (rows < 0), rows, cols)
        layout, slots = self._rewire(rows, cols, "remove")
        zeros = np.zeros(slots.shape, data.dtype)
        self._rebind(0, write(data, slots, zeros, distinct=True))._layout = layout
        self._clear(slots)
        return _changes(slots, rows.shape, None, data.shape)

    def prune(self, mask: ArrayLike) -> Changes:
        """Removes the synapses that a mask selects, in one pass over the slots and with no search.

        Args:
            mask: Booleans like `data`. Those of spare slots count for nothing.

        Returns:
            A record as from `remove`, whose `slots` are like `data`.

        Raises:
            ValueError: The mask is not boolean, or has another shape.
        """
        gone = checks.mask(mask, self._unbatched(0).shape) & (self.indices != FREE)
        # Otherwise XLA works it out again for each state, and copies the old indices to do so.
        gone = jax.lax.optimization_barrier(gone)
        self._layout = replace(self._layout, indices=jnp.where(gone, FREE, self.indices))
        return self._prune(gone)

    def _rewire(self, rows: AnyArray, cols: AnyArray, action: Change) -> tuple[Slotted, AnyArray]:
        known = not host.traced(self._layout, rows)
        requests: Any = (padded(ends, -1) if known else ends.reshape(-1) for ends in (rows, cols))
        indices, slots = rewire(
            self.indices, self.indptr, *requests, shape=self.shape, action=action
        )
        own = host.numbers("slots", slots)[: rows.size]
        return replace(self._layout, indices=indices), own

    def _set_elements(self, rows: AnyArray, cols: AnyArray, value: ArrayLike, state: int) -> None:
        if state:
            super()._set_elements(rows, cols, value, state)
        else:
            self.insert(rows, cols, value)

    def _set_all(self, value: ArrayLike, state: int) -> None:
        super()._set_all(value, state)
        values = self._state(state)
        self._rebind(state, jnp.where(self.indices == FREE, jnp.zeros_like(values), values))

    def _pad(self, columns: int, *, first: bool) -> Self:
        shard = super()._pad(columns, first=first)
        return shard if first else shard._count_dropped(0)

    def _concatenate(self, columns: int) -> Self:
        return super()._concatenate(columns)._count_dropped(int(self._dropped.sum()))


def _changes(
    slots: AnyArray, requests: tuple[int, ...], sources: HostArray | None, shape: tuple[int, ...]
) -> Changes:
    return Changes(host.library(slots).maximum(slots, NO_SLOT).reshape(requests), sources, shape)

"""Where a matrix keeps each synapse, apart from the values. A layout is an immutable pytree."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._core import matrix as core
from .._ops.pattern import Pattern
from .._ops.rewire import FREE
from . import host, search
from .host import HostArray, Shape
from .slots import gather, read

Values = Sequence[Any]
"""Arrays on the host, each with a value for every slot."""


@dataclass(frozen=True, eq=False)
class Layout(ABC):
    shape: Shape = field(metadata={"static": True})
    complete: ClassVar[bool] = False
    """Whether every pair is a synapse."""

    @property
    @abstractmethod
    def data_shape(self) -> tuple[int, ...]:
        """The shape of an array with a value for each slot."""

    @property
    def stacked(self) -> bool:
        """Whether the arrays have further axes, as those that `vmap` and `scan` return do."""
        return False

    def count(self) -> Any:
        """The number of synapses, in each member if it is `stacked`."""
        return self.shape[0] * self.shape[1] if self.complete else self.data_shape[-1]

    @abstractmethod
    def pattern(self) -> Pattern:
        """The layout as the operators take it."""

    @abstractmethod
    def find(self, rows: Any, cols: Any) -> Any:
        """The slots of pairs that lie within the shape; -1 where there is no synapse."""

    @abstractmethod
    def line(self, axis: int, neuron: Any) -> tuple[Any, Any]:
        """The partners of a row (`axis` 0) or a column, ascending, and their slots.

        Where their number is not known until run time, they are followed by padding, whose
        partner is one past the last neuron and whose slot is -1.
        """

    @abstractmethod
    def host_csr(self) -> tuple[HostArray, HostArray, HostArray | slice]:
        """The sorted `indptr` and `indices` of the synapses, and their slots."""

    @abstractmethod
    def to_dense(self, data: jax.Array) -> jax.Array: ...

    # These three work on the host, and move `values` along with their synapses.

    @abstractmethod
    def take_columns(self, values: Values, start: int, stop: int) -> tuple[Self, Values]:
        """The columns from `start` up to `stop`, numbered from 0."""

    @abstractmethod
    def pad(self, values: Values, columns: int) -> tuple[Self, Values]:
        """With empty columns at the end, to make `columns` in all."""

    @abstractmethod
    def concatenate(self, values: Values, columns: int) -> tuple[Self, Values]:
        """Puts blocks side by side, and keeps the first `columns`.

        Every array, here and in `values`, has a first axis for the blocks. Those of indices may
        end in padding, which is `FREE`.
        """


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dense(Layout):
    """Every pair, in row-major order."""

    complete: ClassVar[bool] = True

    @property
    def data_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def _dtype(self) -> np.dtype[Any]:
        return host.index_dtype(self.shape, self.shape[0] * self.shape[1])

    def pattern(self) -> Pattern:
        return Pattern("dense", self.shape, ())

    def find(self, rows: Any, cols: Any) -> Any:
        return rows.astype(self._dtype) * self.shape[1] + cols.astype(self._dtype)

    def line(self, axis: int, neuron: Any) -> tuple[Any, Any]:
        partners = np.arange(self.shape[1 - axis])
        return partners, self.find(partners, neuron) if axis else self.find(neuron, partners)

    def host_csr(self) -> tuple[HostArray, HostArray, HostArray | slice]:
        rows, columns = self.shape
        indptr = np.arange(rows + 1, dtype=self._dtype) * columns
        return indptr, np.tile(np.arange(columns, dtype=self._dtype), rows), slice(None)

    def to_dense(self, data: jax.Array) -> jax.Array:
        return data

    def take_columns(self, values: Values, start: int, stop: int) -> tuple[Self, Values]:
        return type(self)((self.shape[0], stop - start)), [v[:, start:stop] for v in values]

    def pad(self, values: Values, columns: int) -> tuple[Self, Values]:
        if added := columns - self.shape[1]:
            values = [np.pad(v, ((0, 0), (0, added))) for v in values]
        return type(self)((self.shape[0], columns)), values

    def concatenate(self, values: Values, columns: int) -> tuple[Self, Values]:
        return type(self)((self.shape[0], columns)), [np.hstack(v)[:, :columns] for v in values]


@dataclass(frozen=True, eq=False)
class Compressed(Layout):
    """Compressed rows. None has more slots than there are columns."""

    indices: jax.Array
    indptr: jax.Array
    is_sorted: ClassVar[bool]

    @property
    def data_shape(self) -> tuple[int, ...]:
        return self.indices.shape

    @property
    def stacked(self) -> bool:
        return self.indices.ndim != 1

    @property
    def wide(self) -> bool:
        return bool(self.indices.dtype == np.int64)

    def pattern(self) -> Pattern:
        return Pattern("csr", self.shape, (self.indices, self.indptr))

    def rows(self) -> jax.Array:
        """The row of each slot."""
        starts = (
            jnp.zeros_like(self.indices, shape=self.indices.size + 1).at[self.indptr[1:]].add(1)
        )
        return jnp.cumsum(starts[:-1], dtype=starts.dtype)

    def find(self, rows: Any, cols: Any) -> Any:
        arrays, dtype = (self.indptr, self.indices, rows, cols), self.indices.dtype
        if not host.traced(arrays):
            found = core.find([host.raw(a, dtype) for a in arrays], self.is_sorted, self.wide)
            return found.view(dtype).reshape(rows.shape)
        return search.find(*(a.astype(dtype) for a in arrays), is_sorted=self.is_sorted)

    def line(self, axis: int, neuron: Any) -> tuple[Any, Any]:
        length, neuron = self.shape[1 - axis], neuron.astype(self.indices.dtype)
        if axis == 0:
            return _group(self.indices, self.indptr, neuron, length, self.is_sorted)
        if not host.traced(self, neuron):
            found = np.flatnonzero(np.asarray(self.indices) == neuron)
            return np.searchsorted(np.asarray(self.indptr), found, side="right") - 1, found
        slots = search.nonzero(self.indices == neuron, min(length, self.indices.size))
        # Padding lies past the last slot, and so in the row past the last.
        rows = jnp.searchsorted(self.indptr, slots.astype(self.indptr.dtype), side="right") - 1
        return rows, jnp.where(slots < self.indices.size, slots, -1)

    def to_dense(self, data: jax.Array) -> jax.Array:
        dense = jnp.zeros(self.shape, data.dtype)
        if dense.size == 0:
            return dense
        pairs = dense.at[self.rows(), jnp.maximum(self.indices, 0)]
        return pairs.add(jnp.where(self.indices == FREE, 0, data), wrap_negative_indices=False)

    def take_columns(self, values: Values, start: int, stop: int) -> tuple[Self, Values]:
        indices = np.asarray(self.indices)
        kept = np.flatnonzero((indices >= start) & (indices < stop))
        indptr = np.searchsorted(kept, np.asarray(self.indptr))
        values = [v[kept] for v in values]
        return self._with_rows(stop - start, indptr, indices[kept] - start, values)

    def pad(self, values: Values, columns: int) -> tuple[Self, Values]:
        return replace(self, shape=(self.shape[0], columns)), values

    def concatenate(self, values: Values, columns: int) -> tuple[Self, Values]:
        indptr, indices, slots = join_rows(self.indptr, self.indices, self.shape[1])
        return self._with_rows(columns, indptr, indices, [v[slots] for v in values])

    @abstractmethod
    def _with_rows(
        self, columns: int, indptr: HostArray, indices: HostArray, values: Values
    ) -> tuple[Self, Values]:
        """A layout like this one, or like its blocks, of other rows with no spare slots."""


def join_rows(indptr: Any, indices: Any, width: int) -> tuple[HostArray, HostArray, Any]:
    """The rows of blocks of `width` columns, side by side, and each synapse's block and slot."""
    blocks, slots = np.nonzero(indices != FREE)
    ends = enumerate(indptr[:, 1:])
    rows = np.concatenate([np.searchsorted(end, slots[blocks == k], "right") for k, end in ends])
    order = np.argsort(rows, kind="stable")
    blocks, slots = blocks[order], slots[order]
    starts = np.searchsorted(rows[order], np.arange(indptr.shape[1]))
    return starts, indices[blocks, slots] + blocks * width, (blocks, slots)


def _group(
    indices: jax.Array, indptr: jax.Array, group: Any, length: int, is_sorted: bool
) -> tuple[Any, Any]:
    """`Layout.line` for one of the groups that `indptr` delimits."""
    if not host.traced(indices, indptr, group):
        start, end = np.asarray(indptr)[group : group + 2]
        known = np.asarray(indices)[start:end]
        order = np.argsort(known)[np.count_nonzero(known == FREE) :]
        return known[order], start + order
    slots = indptr[group] + jnp.arange(min(length, indices.size), dtype=indices.dtype)
    partners = gather(indices, slots)
    real = (slots < indptr[group + 1]) & (partners != FREE)
    line = jnp.where(real, partners, length), jnp.where(real, slots, -1)
    return line if is_sorted else jax.lax.sort_key_val(*line)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Fixed(Compressed):
    """Sorted rows with a synapse in every slot."""

    columns: tuple[jax.Array, ...]
    """The `indices`, `indptr` and `slots` of the column index, or nothing."""
    is_sorted: ClassVar[bool] = True

    @classmethod
    def from_host(
        cls, shape: Shape, indptr: HostArray, indices: HostArray, column_access: bool
    ) -> Self:
        """Takes over valid, sorted arrays."""
        dtype = host.index_dtype(shape, indices.size)
        arrays = (host.adopt(a.astype(dtype, copy=False)) for a in (indices, indptr))
        return cls(shape, next(arrays), next(arrays), ()).with_columns(column_access)

    def with_columns(self, wanted: bool) -> Self:
        if wanted == bool(self.columns):
            return self
        return replace(self, columns=self._columns() if wanted else ())

    def _columns(self) -> tuple[jax.Array, ...]:
        dtype, nnz = self.indices.dtype, self.indices.size
        if host.traced(self):
            order = jnp.argsort(self.indices, stable=True).astype(dtype)
            starts = jnp.searchsorted(
                self.indices[order], jnp.arange(self.shape[1] + 1, dtype=dtype)
            )
            return self.rows()[order], starts.astype(dtype), order
        indptr, rows, slots = (host.allocate(n, dtype) for n in (self.shape[1] + 1, nnz, nnz))
        out = [host.raw(array) for array in (indptr, rows, slots)]
        core.index_columns(self.shape, *self._raw(), out, self.wide)
        return host.adopt(rows), host.adopt(indptr), host.adopt(slots)

    def _raw(self) -> tuple[HostArray, HostArray]:
        return host.raw(self.indptr), host.raw(self.indices)

    def transpose(self) -> tuple[Self, jax.Array]:
        """The layout of the transpose, and the slot here of each of its slots."""
        rows, indptr, slots = self.columns or self._columns()
        columns: tuple[jax.Array, ...] = ()
        if self.columns:
            with jax.ensure_compile_time_eval():
                numbers = jnp.arange(slots.size, dtype=slots.dtype)
                inverse = numbers.at[slots].set(numbers, unique_indices=True)
            columns = self.indices, self.indptr, inverse
        return type(self)(self.shape[::-1], rows, indptr, columns), slots

    def pattern(self) -> Pattern:
        if not self.columns:
            return super().pattern()
        return Pattern("indexed", self.shape, (self.indices, self.indptr, *self.columns))

    def line(self, axis: int, neuron: Any) -> tuple[Any, Any]:
        if axis == 0 or not self.columns:
            return super().line(axis, neuron)
        indices, indptr, slots = self.columns
        rows, entries = _group(indices, indptr, neuron, self.shape[0], is_sorted=True)
        return rows, read(slots, entries) - (entries < 0).astype(slots.dtype)

    def host_csr(self) -> tuple[HostArray, HostArray, HostArray | slice]:
        return np.asarray(self.indptr), np.asarray(self.indices), slice(None)

    def pad(self, values: Values, columns: int) -> tuple[Self, Values]:
        padded = super().pad(values, columns)[0]
        if not self.columns:
            return padded, values
        rows, indptr, slots = self.columns
        longer: Any = np.pad(indptr, (0, columns - self.shape[1]), "edge")
        return replace(padded, columns=(rows, longer, slots)), values

    def _with_rows(
        self, columns: int, indptr: HostArray, indices: HostArray, values: Values
    ) -> tuple[Self, Values]:
        return self.from_host((self.shape[0], columns), indptr, indices, bool(self.columns)), values


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Slotted(Compressed):
    """Rows in any order, among spare slots whose column is `FREE`."""

    is_sorted: ClassVar[bool] = False

    @classmethod
    def from_rows(cls, rows: Compressed, room: Any, *, grow: bool) -> tuple[Self, HostArray]:
        """The synapses of `rows` with `room` for more, and the slot from which each slot came."""
        indptr, indices, sources = _repack(rows, room, grow)
        return cls(rows.shape, host.adopt(indices), host.adopt(indptr)), sources

    def host_csr(self) -> tuple[HostArray, HostArray, HostArray | slice]:
        return _repack(self, 0, grow=False)

    def count(self) -> Any:
        if host.traced(self):
            return jnp.count_nonzero(self.indices != FREE, axis=-1)
        used = np.asarray(self.indices) != FREE
        return used.sum(axis=-1) if self.stacked else int(np.count_nonzero(used))

    def spare(self) -> jax.Array:
        """The number of free slots in each row."""
        before = jnp.cumulative_sum(self.indices == FREE, axis=-1, include_initial=True)
        return jnp.diff(jnp.take_along_axis(before, self.indptr, -1, mode="clip"))

    def _with_rows(
        self, columns: int, indptr: HostArray, indices: HostArray, values: Values
    ) -> tuple[Self, Values]:
        # New synapses may all fall to any one block, so each gets all of a row's spare slots.
        spare = np.atleast_2d(self.spare())
        rows = replace(self, shape=(self.shape[0], columns), indices=indices, indptr=indptr)  # type: ignore[arg-type]
        layout, sources = self.from_rows(rows, spare.sum(axis=0) // len(spare), grow=False)
        return layout, [read(v, sources) for v in values]


def _repack(rows: Compressed, room: Any, grow: bool) -> tuple[HostArray, HostArray, HostArray]:
    host.expect_concrete("changing the room in a matrix's rows", rows, room)
    room = np.broadcast_to(room, rows.shape[:1]).astype(np.uintp)
    most = rows.indices.size + int(np.minimum(room, rows.shape[1]).sum())
    if grow:
        most = 2 * most + 4 * rows.shape[0]
    # Without 64-bit indices the core finds out whether so many slots are really needed.
    wide = jax.dtypes.canonicalize_dtype(np.int64) == np.int64
    dtype = host.index_dtype(rows.shape, most if wide else 0)
    arrays = [host.raw(rows.indptr, dtype), host.raw(rows.indices, dtype)]
    indptr, indices, sources = core.repack(rows.shape, arrays, room, grow, dtype == np.int64)
    return indptr.view(dtype), indices.view(dtype), sources.view(dtype)

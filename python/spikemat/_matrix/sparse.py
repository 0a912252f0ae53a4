"""Matrices of fixed structure."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._core import matrix as core
from .._ops import foreign, operands, units
from .._ops.events import multiply
from . import checkpoint, host
from .base import Matrix
from .host import HostArray, Shape
from .layout import Fixed
from .one_weight import OneWeight
from .rows import InFixedRows, InRows
from .slots import gather, moved


class CompressedMatrix(Matrix, InRows):
    """A matrix in compressed rows."""

    def to_sparse(self, *, state: int = 0, column_access: bool = True) -> "SparseMatrix":
        """The present synapses as a `SparseMatrix`."""
        return SparseMatrix._from_matrix(self, state, column_access)

    def _merge(self, other: Any) -> Any:
        if not isinstance(other, Matrix):
            return super()._merge(other)
        if other._layout.complete:
            return other._merge(self)
        by_column = any(getattr(matrix, "column_access", False) for matrix in (self, other))
        return SparseMatrix._joined([(self, 0, 0), (other, 0, 0)], self.shape, by_column)

    def _stored(self) -> tuple[dict[str, Any], dict[str, jax.Array]]:
        return {}, {"indptr": self.indptr, "indices": self.indices}


class FixedMatrix(CompressedMatrix, InFixedRows):
    """A matrix whose synapses are settled, and sorted by row and then by column."""

    _layout: Fixed

    @property
    def T(self) -> Self:
        states = self._all_states()
        layout, sources = self._layout.transpose()
        flipped = self._assemble(tuple(gather(state, sources) for state in states), layout)
        return flipped._replace(_unit=self._unit)

    def _submatrix(self, rows: Any, cols: Any) -> Self:
        import scipy.sparse  # here, because it is slow to import

        states = self._all_states()
        host.expect_concrete("slicing a sparse matrix", self._layout, rows, cols)
        indptr, indices, _ = self._layout.host_csr()
        numbered = np.arange(1, indices.size + 1, dtype=indptr.dtype), indices, indptr
        part = scipy.sparse.csr_array(numbered, self.shape)[rows][:, cols].sorted_indices()
        layout = Fixed.from_host(part.shape, part.indptr, part.indices, self.column_access)
        sliced = self._assemble(tuple(moved(values, part.data - 1) for values in states), layout)
        return sliced._replace(_unit=self._unit)

    def _stored(self) -> tuple[dict[str, Any], dict[str, jax.Array]]:
        return {"column_access": self.column_access}, super()._stored()[1]


class SparseMatrix(FixedMatrix):
    """A connection matrix of fixed structure: CSR, and by default a column index.

    The constructors take entries in any order, sort them and add duplicates, so `data` is not in
    the order given: `rows` and `indices` tell whose each weight is. A stored 0 is a synapse. With
    `dtype=None` the weights keep their float type, as far as JAX has it: float64 becomes float32
    unless `jax_enable_x64` is set. `column_access=False` halves the memory, but `W @ events(s)`
    and `update_on_post` then visit every synapse.
    """

    @classmethod
    def from_coo(
        cls,
        data: Any,
        row: Any,
        col: Any,
        shape: Shape,
        *,
        dtype: Any = None,
        column_access: bool = True,
    ) -> Self:
        """From the weight, row and column of each entry. `data` may be one weight for all."""
        shape, row, col = checked_coordinates(shape, row, col)
        return cls._compress(shape, row, col, data, dtype, column_access, grouped=False)

    @classmethod
    def from_csr(
        cls,
        data: Any,
        indices: Any,
        indptr: Any,
        shape: Shape,
        *,
        dtype: Any = None,
        column_access: bool = True,
    ) -> Self:
        """From compressed rows. `data` may be one weight for all."""
        shape = operands.matrix_shape(shape)
        indices = _indices("indices", indices, shape[1])
        indptr = _indices("indptr", indptr, indices.size + 1)
        return cls._compress(shape, indptr, indices, data, dtype, column_access, grouped=True)

    @classmethod
    def from_scipy(cls, matrix: Any, *, dtype: Any = None, column_access: bool = True) -> Self:
        """From a SciPy sparse array or matrix of any format."""
        foreign.refuse_matrix(matrix)
        if not hasattr(matrix, "tocoo"):
            raise TypeError(f"matrix is a {type(matrix).__name__}, expected a SciPy sparse array")
        options = {"dtype": dtype, "column_access": column_access}
        shape = operands.matrix_shape(matrix.shape)
        if matrix.format == "csr":
            return cls.from_csr(matrix.data, matrix.indices, matrix.indptr, shape, **options)
        coo = matrix.tocoo()
        return cls.from_coo(coo.data, coo.row, coo.col, shape, **options)

    @classmethod
    def from_brainevent(cls, matrix: Any, *, dtype: Any = None, column_access: bool = True) -> Self:
        """From any of brainevent's matrices, with its unit. Generated synapses become stored."""
        if not foreign.is_matrix(matrix):
            raise TypeError(f"matrix is a {type(matrix).__name__}, expected one of brainevent's")
        csr, options = matrix.tocsr(), {"dtype": dtype, "column_access": column_access}
        return cls.from_csr(csr.data, csr.indices, csr.indptr, csr.shape, **options)

    @classmethod
    def from_dense(cls, array: Any, *, dtype: Any = None, column_access: bool = True) -> Self:
        """With a synapse for each element of a 2-D array that is not 0."""
        host.expect_concrete("finding the synapses of an array", array)
        array, unit = units.split(array)
        array = host.numbers("array", array)
        operands.expect_rank("array", array, 2)
        row, col = np.nonzero(array)
        options = {"dtype": dtype, "column_access": column_access}
        return cls.from_coo(units.attach(array[row, col], unit), row, col, array.shape, **options)

    @classmethod
    def _joined(
        cls, parts: Sequence[tuple[Matrix, int, int]], shape: Shape, column_access: bool
    ) -> Self:
        """The sum of matrices with no unit, each with its first row and first column."""
        rows, cols, weights = zip(*(matrix._coordinates() for matrix, *_ in parts), strict=True)
        row = np.concatenate([own + part[1] for own, part in zip(rows, parts, strict=True)])
        col = np.concatenate(
            [own + np.int64(part[2]) for own, part in zip(cols, parts, strict=True)]
        )
        dtype = reduce(jnp.promote_types, (own.dtype for own in weights))
        data = host.library(weights).concatenate([own.astype(dtype) for own in weights])
        return cls.from_coo(data, row, col, shape, column_access=column_access)

    @classmethod
    def _compress(
        cls,
        shape: Shape,
        rows: HostArray,
        cols: HostArray,
        data: Any,
        dtype: Any,
        column_access: bool,
        *,
        grouped: bool,
    ) -> Self:
        """From checked indices. If `grouped`, `rows` is an `indptr`."""
        data, unit = units.split(data)
        data = host.numbers("data", data)
        dtype, index = host.weight_dtype(dtype, data.dtype), host.index_dtype(shape, cols.size)
        if data.shape not in ((), (1,)):
            operands.expect_shape("data", data, cols.shape, "one for each entry, or one for all")
        data = host.cast("data", data, dtype)
        known = np.broadcast_to(np.zeros((), dtype) if host.traced(data) else data, cols.shape)
        arrays = [host.raw(rows, index), host.raw(cols, index), host.raw(known)]
        indptr, indices, sums = core.compress(shape, arrays, grouped, dtype.name, index == np.int64)
        # One after the other, so that each original is freed before the next copy is made.
        indices = host.adoptable(indices)
        sums = host.adoptable(sums)
        matrix = cls._from_canonical(
            shape,
            indptr.view(index),
            indices.view(index),
            sums.view(dtype),
            column_access=column_access,
        )
        if not host.traced(data):
            added = matrix.nnz < cols.size
            if added and np.isinf(sums.view(dtype)).any() and not np.isinf(data).any():
                raise ValueError(f"duplicate entries add up to more than {dtype} can hold")
            return matrix._replace(_unit=unit)
        if grouped:
            rows = np.repeat(np.arange(shape[0]), np.diff(rows.astype(index)))
        wide = host.widened(data)
        total = jnp.zeros(matrix.nnz, wide.dtype).at[matrix._layout.find(rows, cols)].add(wide)
        return matrix.with_data(units.attach(total.astype(dtype), unit))

    @classmethod
    def _from_canonical(
        cls,
        shape: Shape,
        indptr: HostArray,
        indices: HostArray,
        data: HostArray,
        *,
        column_access: bool,
        name: str | None = None,
        comments: Iterable[str] = (),
    ) -> Self:
        """Takes over valid, sorted arrays, which nobody may change afterwards."""
        weights = host.adopt(host.cast("data", data, host.weight_dtype(None, data.dtype)))
        layout = Fixed.from_host(operands.matrix_shape(shape), indptr, indices, bool(column_access))
        matrix = cls._assemble((weights,), layout)
        matrix.name, matrix.comments = name, tuple(comments)
        return matrix

    @classmethod
    def _from_matrix(cls, source: Matrix, state: int, column_access: bool) -> Self:
        data, layout = source._unbatched(state), source._layout
        if not isinstance(layout, Fixed):
            host.expect_concrete("fixing the structure", layout)
            indptr, indices, slots = layout.host_csr()
            data = data.reshape(-1)[slots]
            layout = Fixed.from_host(source.shape, indptr, indices, column_access=False)
        matrix = cls._assemble((data,), layout.with_columns(bool(column_access)))._named_as(source)
        return matrix._replace(_unit=None) if state else matrix

    @classmethod
    def _restore(cls, shape: Shape, meta: Mapping[str, Any], arrays: checkpoint.Arrays) -> Self:
        layout, data = checkpoint.fixed(shape, meta, arrays), checkpoint.array(arrays, "data")
        if data.shape == ():
            host.weight_dtype(data.dtype)
            return cls._assemble((OneWeight(host.adopt(data.reshape(1))),), layout)
        return cls._assemble(checkpoint.states(arrays, layout), layout)

    # One weight for all

    def with_one_weight(self, weight: Any) -> Self:
        """The same synapses with one weight for all, which is stored once and has a gradient.

        Products and scaling by a number keep it so. `data` and whatever reads it expand it on each
        call, and whatever makes weights differ gives a matrix with one for each synapse again.
        """
        weight, unit = units.split(weight)
        given = operands.array("weight", weight)
        operands.expect_shape("weight", given, (), "one number")
        one = OneWeight(host.weights("weight", given.reshape(1), self.dtype))
        return self._replace(_states=(one,), _unit=unit)

    @property
    def weight(self) -> jax.Array | None:
        """The weight that `with_one_weight` gave, or `None` if each synapse has its own."""
        return self._public(self._one.value[..., 0], 0) if self._one else None

    @property
    def _one(self) -> Any:
        state: Any = self._states[0]
        return state if isinstance(state, OneWeight) else None

    @property
    def dtype(self) -> np.dtype[Any]:
        return (self._one.value if self._one else self._state(0)).dtype

    @property
    def T(self) -> Self:
        if not self._one:
            return super().T
        return self._assemble(self._states, self._single.transpose()[0])._replace(_unit=self._unit)

    def __repr__(self) -> str:
        if not self._one:
            return super().__repr__()
        value, dtype = self._one.value, getattr(self._one.value, "dtype", None)
        known = host.is_readable(value) and value.shape == (1,) and host.is_readable(self.indices)
        facts = f"nnz={self.nnz}, weight={np.asarray(value)[0]!s}" if known else "one weight"
        unit = "" if self._unit is None else f", unit={self._unit}"
        return f"{type(self).__name__}(shape={self.shape}, {facts}, dtype={dtype}{unit})"

    def _state(self, state: int) -> jax.Array:
        values = super()._state(state)
        return self._one.per_slot(self.indices) if self._one else values

    def _saved_states(self) -> tuple[jax.Array, ...]:
        return (self._only_weight().reshape(()),) if self._one else super()._saved_states()

    def _only_weight(self) -> Any:
        if self._layout.stacked or self._one.value.shape != (1,):
            self._refuse_stack()
        return self._one.value

    def _multiply(self, operand: Any, *, left: bool) -> Any:
        if not self._one:
            return super()._multiply(operand, left=left)
        return multiply(self._layout.pattern(), self._only_weight(), operand, left=left)

    def _take_columns(self, start: int, stop: int) -> Self:
        if not self._one:
            return super()._take_columns(start, stop)
        return self._in(self._single.take_columns([], start, stop)[0], self._states)

    def _concatenate(self, columns: int) -> Self:
        if not self._one:
            return super()._concatenate(columns)
        weights = self._one.value
        if (weights == weights[0]).all():
            return self._in(self._layout.concatenate([], columns)[0], [OneWeight(weights[0])])
        each = np.broadcast_to(weights, self.indices.shape)
        return self._in(*self._layout.concatenate([each], columns))


def checked_coordinates(shape: Any, row: Any, col: Any) -> tuple[Shape, HostArray, HostArray]:
    """A shape, and the row and column of each entry within it."""
    shape = operands.matrix_shape(shape)
    row, col = _indices("row", row, shape[0]), _indices("col", col, shape[1])
    operands.expect_shape("col", col, row.shape, "as many as row")
    return shape, row, col


def _indices(name: str, value: Any, limit: int) -> HostArray:
    """Indices below `limit`, checked before they are narrowed."""
    host.expect_concrete(f"building a structure from {name}", value)
    return np.asarray(operands._indices(name, host.numbers(name, value), limit))

"""`SparseMatrix` is the usual matrix, whose synapses are fixed and lie in compressed rows."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from .._core import matrix as core
from .._ops import foreign, operands, units
from . import host
from .base import Matrix
from .host import AnyArray, HostArray, Shape
from .layout import Fixed
from .one_weight import OneWeight
from .slots import inverse
from .stored import FixedMatrix


class SparseMatrix(Matrix, FixedMatrix):
    """A connection matrix of fixed structure: CSR, and by default a column index.

    The constructors take entries in any order, sort them and add duplicates, so `data` is not in
    the order given: `rows` and `indices` tell whose each weight is. A stored 0 is a synapse.
    """

    @classmethod
    def from_coo(
        cls,
        data: ArrayLike,
        row: ArrayLike,
        col: ArrayLike,
        shape: Shape,
        *,
        dtype: DTypeLike | None = None,
        column_access: bool = True,
        states: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Makes a matrix of a list of entries.

        Args:
            data: The weight of each entry, or one for all. It may be traced.
            row, col: The presynaptic and the postsynaptic neuron of each entry.
            shape: The numbers of rows and columns.
            dtype: A float type. By default the weights keep theirs, as far as JAX has it: float64
                becomes float32 unless `jax_enable_x64` is set.
            column_access: `False` halves the memory, but `W @ events(s)` and `update_on_post` then
                visit every synapse.
            states: Named states as for `with_states`, but in the order of the entries.

        Returns:
            The matrix.

        Raises:
            ValueError: An index is out of range, a length is wrong, or entries with states repeat a
                pair.
        """
        shape, row, col = checked_coordinates(shape, row, col)
        matrix = cls._compress(shape, row, col, data, dtype, column_access, grouped=False)
        if not any_states(states):
            return matrix
        slots = np.asarray(matrix._layout.find(row, col))
        if matrix.nnz < slots.size:
            twice = np.argmax(np.bincount(slots)[slots])
            raise ValueError(
                f"the pair ({row[twice]}, {col[twice]}) is repeated, and entries with states "
                "cannot add: a DelayedMatrix keeps them apart"
            )
        return matrix._with_entries(states, inverse(slots))

    @classmethod
    def from_csr(
        cls,
        data: ArrayLike,
        indices: ArrayLike,
        indptr: ArrayLike,
        shape: Shape,
        *,
        dtype: DTypeLike | None = None,
        column_access: bool = True,
    ) -> Self:
        """Makes a matrix of compressed rows.

        Args:
            data: The weight of each entry, or one for all.
            indices: The column of each entry.
            indptr: Where each row starts in `indices`, and the last one ends.
            shape, dtype, column_access: As in `from_coo`.

        Returns:
            The matrix.
        """
        shape = operands.matrix_shape(shape)
        indices = _indices("indices", indices, shape[1])
        indptr = _indices("indptr", indptr, indices.size + 1)
        return cls._compress(shape, indptr, indices, data, dtype, column_access, grouped=True)

    @classmethod
    def from_scipy(
        cls, matrix: units.Argument, *, dtype: DTypeLike | None = None, column_access: bool = True
    ) -> Self:
        """Copies a matrix of SciPy's.

        Args:
            matrix: A sparse array or matrix of any format.
            dtype, column_access: As in `from_coo`.

        Returns:
            The matrix.
        """
        foreign.refuse_matrix(matrix)
        if not hasattr(matrix, "tocoo"):
            raise TypeError(f"matrix is a {type(matrix).__name__}, expected a SciPy sparse array")
        options: dict[str, Any] = {"dtype": dtype, "column_access": column_access}
        shape = operands.matrix_shape(matrix.shape)
        if matrix.format == "csr":
            return cls.from_csr(matrix.data, matrix.indices, matrix.indptr, shape, **options)
        coo = matrix.tocoo()
        return cls.from_coo(coo.data, coo.row, coo.col, shape, **options)

    @classmethod
    def from_brainevent(
        cls, matrix: units.Argument, *, dtype: DTypeLike | None = None, column_access: bool = True
    ) -> Self:
        """Copies a matrix of brainevent's, with its unit. Generated synapses become stored.

        Args:
            matrix: One of any class.
            dtype, column_access: As in `from_coo`.

        Returns:
            The matrix.
        """
        if not foreign.is_matrix(matrix):
            raise TypeError(f"matrix is a {type(matrix).__name__}, expected one of brainevent's")
        csr = matrix.tocsr()
        return cls.from_csr(
            csr.data, csr.indices, csr.indptr, csr.shape, dtype=dtype, column_access=column_access
        )

    @classmethod
    def from_dense(
        cls, array: ArrayLike, *, dtype: DTypeLike | None = None, column_access: bool = True
    ) -> Self:
        """Makes a synapse for each element that is not 0.

        Args:
            array: Of shape `(rows, columns)`, and not traced.
            dtype, column_access: As in `from_coo`.

        Returns:
            The matrix.
        """
        host.expect_concrete("finding the synapses of an array", array)
        array, unit = units.split(array)
        given = host.numbers("array", array)
        operands.expect_rank("array", given, 2)
        row, col = np.nonzero(given)
        data, shape = units.attach(given[row, col], unit), operands.matrix_shape(given.shape)
        return cls.from_coo(data, row, col, shape, dtype=dtype, column_access=column_access)

    @classmethod
    def _joined(
        cls,
        parts: Sequence[tuple[Matrix, int, int]],
        shape: Shape,
        column_access: bool,
        names: Sequence[str] = (),
    ) -> Self:
        """Adds up matrices that have no unit, each placed at a given first row and first column.

        If they do not overlap, it can keep the states of some `names`.
        """
        rows, cols, values = [], [], []
        for matrix, top, left in parts:
            host.expect_concrete("joining matrices that have different synapses", matrix._layout)
            indptr, indices, slots = matrix._unstacked()._layout.host_csr()
            rows.append(np.repeat(top + np.arange(matrix.shape[0]), np.diff(indptr)))
            cols.append(indices + np.int64(left))
            own = (host.numbers(name, matrix._state(name)) for name in ("weight", *names))
            values.append([state.reshape(-1)[slots] for state in own])

        def join(*arrays: AnyArray) -> ArrayLike:
            dtype = reduce(jnp.promote_types, (array.dtype for array in arrays))
            return host.library(arrays).concatenate([array.astype(dtype) for array in arrays])  # type: ignore[no-any-return]

        (data, *rest), row, col = map(join, *values), np.concatenate(rows), np.concatenate(cols)
        states = dict(zip(names, rest, strict=True))
        return cls.from_coo(data, row, col, shape, column_access=column_access, states=states)

    @classmethod
    def _compress(
        cls,
        shape: Shape,
        rows: HostArray,
        cols: HostArray,
        data: ArrayLike,
        dtype: DTypeLike | None,
        column_access: bool,
        *,
        grouped: bool,
    ) -> Self:
        """Sorts checked entries, and adds duplicates. If `grouped`, `rows` is an `indptr`."""
        data, unit = checked_weights(data, dtype, cols.size)
        dtype, index = data.dtype, host.index_dtype(shape, cols.size)
        known = np.broadcast_to(np.zeros((), dtype) if host.traced(data) else data, cols.shape)
        arrays = [host.raw(rows, index), host.raw(cols, index), host.raw(known)]
        indptr, indices, sums = core.compress(shape, arrays, grouped, dtype.name, index == np.int64)
        # One after the other, so that each original is freed before the next copy is made.
        indices = host.adoptable(indices)
        sums = host.adoptable(sums)
        canonical = indptr.view(index), indices.view(index), sums.view(dtype)
        matrix = cls._from_canonical(shape, *canonical, column_access=column_access)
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
    ) -> Self:
        """Takes over valid, sorted arrays, which nobody may change afterwards."""
        weights = host.adopt(host.cast("data", data, host.weight_dtype(None, data.dtype)))
        layout = Fixed.from_host(operands.matrix_shape(shape), indptr, indices, bool(column_access))
        return cls._assemble((weights,), layout)

    def with_one_weight(self, weight: ArrayLike) -> Self:
        """The same synapses with one weight for all, which is stored once and has a gradient.

        Products and scaling by a number keep it so. `data` and whatever reads it expand it on each
        call, and whatever makes weights differ gives a matrix with one for each synapse again.

        Args:
            weight: One number.

        Returns:
            A matrix that shares the other arrays.
        """
        weight, unit = units.split(weight)
        given = operands.array("weight", weight)
        operands.expect_shape("weight", given, (), "one number")
        one = OneWeight(host.weights("weight", given.reshape(1), self.dtype))
        return self._replace(_unit=unit)._rebind(0, one)

    @property
    def weight(self) -> jax.Array | None:
        """The weight that `with_one_weight` gave, or `None` if each synapse has its own."""
        return self._with_unit(self._one_weight.value[..., 0], 0) if self._one_weight else None


def checked_coordinates(
    shape: Shape, row: ArrayLike, col: ArrayLike
) -> tuple[Shape, HostArray, HostArray]:
    """A shape, and the row and column of each entry within it."""
    shape = operands.matrix_shape(shape)
    row, col = _indices("row", row, shape[0]), _indices("col", col, shape[1])
    operands.expect_shape("col", col, row.shape, "as many as row")
    return shape, row, col


def checked_weights(
    data: ArrayLike, dtype: DTypeLike | None, entries: int
) -> tuple[AnyArray, units.Unit]:
    """The weight of each entry, or one for all, in the matrix's type; and their unit."""
    data, unit = units.split(data)
    given = host.numbers("data", data)
    dtype = host.weight_dtype(dtype, given.dtype)
    if given.shape not in ((), (1,)):
        operands.expect_shape("data", given, (entries,), "one for each entry, or one for all")
    return host.cast("data", given, dtype), unit


def any_states(states: object) -> TypeGuard[Mapping[str, ArrayLike]]:
    if not isinstance(states, Mapping | None):
        raise TypeError(f"states is a {type(states).__name__}, expected a dict of names and values")
    return bool(states)


def _indices(name: str, value: ArrayLike, limit: int) -> HostArray:
    """Indices below `limit`, checked before they are narrowed."""
    host.expect_concrete(f"building a structure from {name}", value)
    return np.asarray(operands._indices(name, host.numbers(name, value), limit))

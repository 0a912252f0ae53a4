"""The matrix with every pair."""

from collections.abc import Mapping
from typing import Any, Self

import jax

from .._ops import operands, units
from . import checkpoint, checks, host
from .base import Matrix
from .changes import Changes
from .host import Shape
from .layout import Dense
from .slots import write
from .sparse import SparseMatrix
from .vector import ConnectionVector, DenseVector


class DenseMatrix(Matrix):
    """A connection matrix with a synapse for every pair, whose `data` is a 2-D array.

    Its products with `events` and its updates visit only the rows or columns that fired.
    """

    def __init__(self, array: Any, *, dtype: Any = None) -> None:
        array, self._unit = units.split(array)
        data = host.weights("array", array, dtype)
        operands.expect_rank("array", data, 2)
        self._states, self._layout = (data,), Dense((data.shape[0], data.shape[1]))

    @property
    def T(self) -> Self:
        return type(self)(self._public(self._unbatched(0).T, 0))

    def _submatrix(self, rows: Any, cols: Any) -> Self:
        return type(self)(self._public(self._unbatched(0)[rows][:, cols], 0))

    def _merge(self, other: Any) -> Any:
        if not isinstance(other, Matrix):
            return super()._merge(other)
        return type(self)(self._unbatched(0) + other.to_dense())

    def to_sparse(self, *, state: int = 0, column_access: bool = True) -> SparseMatrix:
        """The present synapses as a `SparseMatrix`."""
        return SparseMatrix._from_matrix(self, state, column_access)

    def insert(self, rows: Any, cols: Any, weights: Any, *, where: Any = True) -> Changes:
        """Sets weights, with the arguments of `DynamicMatrix.insert`."""
        data = self._unbatched(0)
        rows, cols = checks.requests(rows, cols, where, self.shape)
        slots = host.library(rows).where(rows >= 0, self._layout.find(rows, cols), -1)
        values = self._values(self._plain("weights", weights, 0), rows.shape, 0)
        self._rebind(0, write(data, slots, values))
        return Changes(slots, None, data.shape)

    def remove(self, rows: Any, cols: Any, *, where: Any = True) -> Changes:
        """Sets weights to 0, with the arguments of `DynamicMatrix.remove`."""
        return self.insert(rows, cols, 0, where=where)

    def _vector(self, values: Any, partners: Any, length: int) -> ConnectionVector:
        return DenseVector(values)

    def _stored(self) -> tuple[dict[str, Any], dict[str, jax.Array]]:
        return {}, {}

    @classmethod
    def _restore(cls, shape: Shape, meta: Mapping[str, Any], arrays: checkpoint.Arrays) -> Self:
        return cls._assemble(checkpoint.states(arrays, Dense(shape)), Dense(shape))

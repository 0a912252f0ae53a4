"""The construction stage."""

import secrets
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Self, overload

import numpy as np

from .._core import matrix as core
from .._ops import operands
from . import block, checks, host
from .base import Matrix
from .block import Block, Neurons
from .dense import DenseMatrix
from .dynamic import DynamicMatrix
from .host import HostArray, Shape
from .sparse import SparseMatrix
from .vector import SparseVector

PerPair = float | Callable[[HostArray, HostArray], Any]


class MatrixBuilder:
    """A connection matrix under construction: cheap to edit, until `build` freezes it.

    The `connect_*` methods add synapses from `source` to `target`, and overwrite those that are
    there already. Each is a `range`, a `slice`, or `None` for all neurons. A weight or probability
    is a number, or a function of arrays `i` and `j`, counted from the start of the ranges, which
    is called for many pairs at a time. `self_connections=False` leaves the diagonal alone. A `seed`
    gives the same network at any thread count, and independent ones in blocks that do not overlap.

    A subscript takes indices, arrays of them, or slices. Assigning to elements makes synapses,
    even of weight 0. Assigning to slices replaces their synapses with the stored entries of a
    sparse value, or the nonzero elements of a dense one. `del` removes synapses. A call that fails
    changes nothing.
    """

    def __init__(self, shape: Shape, *, dtype: Any = None) -> None:
        self._shape, self._dtype = operands.matrix_shape(shape), host.weight_dtype(dtype)
        host.index_dtype(self._shape, 0)
        self._core = core.Builder(self._shape, bool(self._dtype == np.float64))

    @property
    def shape(self) -> Shape:
        return self._shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._dtype

    @property
    def nnz(self) -> int:
        """The number of synapses."""
        return self._core.nnz()

    def __repr__(self) -> str:
        return f"MatrixBuilder(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return host.refuse_array(self, dtype, "use build().to_dense()")

    def __getstate__(self) -> tuple[Any, ...]:
        return self.shape, self.dtype, self._core.read(Block.of(None, None, self.shape))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, synapses = state
        MatrixBuilder.__init__(self, shape, dtype=dtype)
        self._write(Block.of(None, None, shape), synapses, replace=True)

    def connect_random(
        self,
        source: Neurons = None,
        target: Neurons = None,
        *,
        p: PerPair | None = None,
        in_degree: int | None = None,
        weight: PerPair = 1.0,
        seed: int | None = None,
        self_connections: bool = True,
    ) -> Self:
        """Connects each pair with probability `p`, or `in_degree` sources to each target.

        The cost follows the synapses made, unless `p` is a function, which sees every pair.
        Without a `seed`, each call gives another network.
        """
        where = Block.of(source, target, self.shape, self_connections)
        seed = secrets.randbits(63) if seed is None else checks.count("seed", seed)
        if (p is None) == (in_degree is None):
            raise ValueError("give either p or in_degree")
        if p is None:
            count = checks.count("in_degree", in_degree)
            return self._connect(where, weight, "fixed_in_degree", count, seed)
        probability = partial(_probabilities, p, where) if callable(p) else _number("p", p)
        return self._connect(where, weight, "random", probability, seed)

    def connect_full(
        self,
        source: Neurons = None,
        target: Neurons = None,
        *,
        weight: PerPair = 1.0,
        self_connections: bool = True,
    ) -> Self:
        """Connects every pair."""
        return self._connect(Block.of(source, target, self.shape, self_connections), weight, "full")

    def connect_one_to_one(
        self, source: Neurons = None, target: Neurons = None, *, weight: PerPair = 1.0
    ) -> Self:
        """Connects each source to the target at the same place in a range of the same length."""
        return self._connect(Block.of(source, target, self.shape), weight, "one_to_one")

    def connect_from_sparse(
        self, matrix: Any, source: Neurons = None, target: Neurons = None
    ) -> Self:
        """Copies the synapses of a spikemat or SciPy matrix to ranges of its shape."""
        if not block.is_sparse(matrix):
            raise TypeError(f"matrix is a {type(matrix).__name__}, expected a sparse matrix")
        where = Block.of(source, target, self.shape)
        self._write(where, block.synapses(matrix, where.shape), replace=False)
        return self

    def _connect(
        self, where: Block, weight: PerPair, rule: str, parameter: Any = None, seed: int = 0
    ) -> Self:
        def weights(function: Any, i: HostArray, j: HostArray) -> HostArray:
            return self._weights("weight", function(i, j), i.shape)

        if callable(weight):
            self._core.connect(where, (rule, parameter, seed), partial(weights, weight))
        else:
            constant = self._weights("weight", _number("weight", weight), ()).item()
            self._core.connect(where, (rule, parameter, seed), constant)
        return self

    def _weights(self, name: str, value: Any, shape: tuple[int, ...]) -> HostArray:
        """Rounded weights, as the core takes them."""
        host.expect_concrete("editing a MatrixBuilder", value)
        rounded = host.cast(name, host.numbers(name, value), self.dtype)
        return _flat(host.broadcast(name, rounded, shape), np.float64)

    def _write(self, where: Block, synapses: block.Synapses, *, replace: bool) -> None:
        rows, cols, values = synapses
        weights = self._weights("the value", values, rows.shape)
        self._core.write(where, (_flat(rows), _flat(cols), weights), replace)

    def has_synapse(self, rows: Any, cols: Any) -> Any:
        """Whether there is a synapse from each of `rows` to the matching one of `cols`."""
        return self._elements(rows, cols)[1]

    def _pairs(self, rows: Any, cols: Any) -> tuple[HostArray, ...]:
        host.expect_concrete("indexing a MatrixBuilder", rows, cols)
        return checks.pairs(rows, cols, self.shape)

    def _elements(self, rows: Any, cols: Any) -> tuple[Any, Any]:
        rows, cols = self._pairs(rows, cols)
        weights, present = self._core.get(_flat(rows), _flat(cols))
        return weights.astype(self.dtype).reshape(rows.shape)[()], present.reshape(rows.shape)[()]

    def __getitem__(self, key: Any) -> Any:
        """Elements; a row or a column as a `SparseVector`; a block as a SciPy `csr_array`."""
        rows, cols, slices = _parse(key)
        if not slices:
            return self._elements(rows, cols)[0]
        where = Block.at(rows, cols, self.shape)
        i, j, weights = self._core.read(where)
        if slices == 1:
            length = where.shape[0] * where.shape[1]
            return SparseVector._of(weights.astype(self.dtype), i + j, length)
        import scipy.sparse  # here, because it is slow to import

        return scipy.sparse.csr_array((weights.astype(self._core_dtype), (i, j)), where.shape)

    def __setitem__(self, key: Any, value: Any) -> None:
        rows, cols, slices = _parse(key)
        if slices:
            where = Block.at(rows, cols, self.shape)
            self._write(where, block.synapses(value, where.shape, slices == 1), replace=True)
        else:
            rows, cols = self._pairs(rows, cols)
            self._core.set(_flat(rows), _flat(cols), self._weights("the value", value, rows.shape))

    def __delitem__(self, key: Any) -> None:
        rows, cols, slices = _parse(key)
        if slices:
            self[key] = 0
        else:
            rows, cols = self._pairs(rows, cols)
            checks.expect_present(self.has_synapse(rows, cols), rows, cols)
            self._core.discard(_flat(rows), _flat(cols))

    @property
    def _core_dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64 if self.dtype == np.float64 else np.float32)

    @overload
    def build(
        self, structure: Literal["sparse"] = ..., *, column_access: bool | None = ...
    ) -> SparseMatrix: ...
    @overload
    def build(self, structure: Literal["dense"]) -> DenseMatrix: ...
    @overload
    def build(self, structure: Literal["dynamic"], *, spare: Any = ...) -> DynamicMatrix: ...

    def build(
        self, structure: str = "sparse", *, column_access: bool | None = None, spare: Any = None
    ) -> Matrix:
        """A matrix of the present synapses, which later edits do not affect.

        A `"sparse"` one has a column index unless `column_access=False`. A `"dynamic"` one has
        `spare` free slots in each row, as in `DynamicMatrix.from_sparse`.
        """
        if structure not in ("sparse", "dense", "dynamic"):
            raise ValueError(f"structure is {structure!r}, expected 'sparse', 'dense' or 'dynamic'")
        if column_access is not None and structure != "sparse":
            raise ValueError(f"column_access is for a sparse matrix, not a {structure} one")
        if spare is not None and structure != "dynamic":
            raise ValueError(f"spare is for a dynamic matrix, not a {structure} one")
        if structure == "sparse":
            return self._sparse(column_access is None or column_access)
        rows = self._sparse(column_access=False)
        if structure == "dense":
            return DenseMatrix(rows.to_dense())
        return DynamicMatrix.from_sparse(rows, spare)

    def _sparse(self, column_access: bool) -> SparseMatrix:
        nnz = self.nnz
        index = host.index_dtype(self.shape, nnz)
        indptr, indices = host.allocate(self.shape[0] + 1, index), host.allocate(nnz, index)
        data = host.allocate(nnz, self._core_dtype)
        self._core.write_csr([host.raw(a) for a in (indptr, indices, data)], index == np.int64)
        data = data.astype(self.dtype, copy=False)
        return SparseMatrix._from_canonical(
            self.shape, indptr, indices, data, column_access=column_access
        )


def _parse(key: Any) -> tuple[Any, Any, int]:
    """The rows and columns of a subscript, and how many of the two are ranges."""
    parts = key if isinstance(key, tuple) else (key, slice(None))
    if len(parts) != 2:
        raise IndexError(f"there are {len(parts)} indices, expected a row and a column")
    if any(part is None for part in parts):
        raise IndexError("an index is None, expected integers or a slice")
    return parts[0], parts[1], sum(isinstance(part, slice | range) for part in parts)


def _flat(array: Any, dtype: Any = np.int64) -> HostArray:
    return np.ascontiguousarray(array, dtype).reshape(-1)


def _number(name: str, value: Any) -> float:
    host.expect_concrete("editing a MatrixBuilder", value)
    given = host.numbers(name, value)
    operands.expect_shape(name, given, (), "one number, or a function of i and j")
    return float(given)


def _probabilities(p: Any, where: Block, first: int, end: int) -> HostArray:
    """`p` for the rows of a block from `first` to `end`."""
    i, j = np.meshgrid(np.arange(first, end), np.arange(where.shape[1]), indexing="ij")
    given = host.broadcast("p", host.numbers("p", p(i.ravel(), j.ravel())), (i.size,))
    return _flat(given, np.float64).reshape(i.shape)

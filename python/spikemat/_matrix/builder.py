"""`MatrixBuilder` checks a user's edits, and hands them to the builder of the Rust core."""

import secrets
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Self, overload

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from .._core import matrix as core
from .._ops import operands
from .._ops.cause import sum_type
from .._ops.units import Argument
from . import block, checks, host
from .base import Index, Matrix, Subscript
from .block import MatrixBlock, NeuronSet, Space
from .delayed import DelayedMatrix, checked_delays
from .dense import DenseMatrix
from .dynamic import DynamicMatrix
from .host import HostArray, Shape
from .sparse import SparseMatrix
from .vector import SparseVector

OfPairs = Callable[[HostArray, HostArray], ArrayLike]
PerPair = float | OfPairs
PerDistance = float | Callable[[HostArray], ArrayLike]
_Pickled = tuple[Shape, np.dtype, block.SynapseList]


class MatrixBuilder:
    """A connection matrix under construction: cheap to edit, until `build` freezes it.

    The `connect_*` methods add synapses from `source` to `target`, and overwrite those that are
    there already. Each is a `range`, a `slice`, an array of different indices, a mask, or `None`
    for all neurons. A weight, delay or probability is a number, or a function of arrays `i` and
    `j`, counted within `source` and `target`, which is called for many pairs at a time. A delay is
    a whole number of steps, up to 65,535. `self_connections=False` leaves the diagonal alone. A
    `seed` gives the same network at any thread count, and independent ones in blocks that do not
    overlap.

    A subscript takes indices, arrays of them, or slices. Assigning to elements makes synapses,
    even of weight 0. Assigning to slices replaces their synapses with the stored entries of a
    sparse value, or the nonzero elements of a dense one. `del` removes synapses. A call that fails
    changes nothing. A pair that is assigned to keeps its delay, unless the value is a
    `DelayedMatrix`. One that has synapses of several delays reads as their sum, and assigning to it
    keeps only the shortest, with a warning.

    Args:
        shape: The numbers of sources and of targets.
        dtype: The weights' float type, by default JAX's.
    """

    def __init__(self, shape: Shape, *, dtype: DTypeLike | None = None) -> None:
        self._shape, self._dtype = operands.matrix_shape(shape), host.weight_dtype(dtype)
        host.index_dtype(self._shape, 0)
        self._core = core.Builder(self._shape, bool(self._dtype == np.float64))

    @property
    def shape(self) -> Shape:
        """The numbers of sources and of targets."""
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        """The type of the weights."""
        return self._dtype

    @property
    def nnz(self) -> int:
        """The number of synapses."""
        return self._core.nnz()

    def __repr__(self) -> str:
        return f"MatrixBuilder(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> HostArray:
        return host.refuse_array(self, dtype, "use build().to_dense()")

    def __getstate__(self) -> _Pickled:
        synapses = self._core.read(MatrixBlock.of(None, None, self.shape).bounds)
        delays = [self._core.delays()] if self._core.has_delays() else []
        return self.shape, self.dtype, (*synapses, *delays)

    def __setstate__(self, state: _Pickled) -> None:
        shape, dtype, synapses = state
        MatrixBuilder.__init__(self, shape, dtype=dtype)
        self._write(MatrixBlock.of(None, None, shape), synapses, replace=True)

    def connect_random(
        self,
        source: NeuronSet = None,
        target: NeuronSet = None,
        *,
        p: PerPair | None = None,
        in_degree: int | None = None,
        out_degree: int | None = None,
        total: int | None = None,
        weight: PerPair = 1.0,
        delay: PerPair = 0,
        seed: int | None = None,
        self_connections: bool = True,
    ) -> Self:
        """Connects at random, by one of `p`, `in_degree`, `out_degree` and `total`.

        The cost follows the synapses made, unless `p` is a function, which sees every pair.

        Args:
            source, target: The neurons; by default all.
            p: The probability of each pair.
            in_degree: How many different sources each target gets.
            out_degree: How many different targets each source gets.
            total: How many pairs to draw with replacement, as NEST's `fixed_total_number` does.
                Each has a weight and a delay, and those with the same pair and delay add.
            weight, delay: Numbers, or functions of `i` and `j`.
            seed: Without one, each call gives another network.
            self_connections: Whether a neuron may connect to itself.

        Returns:
            This builder.
        """
        where = MatrixBlock.of(source, target, self.shape, self_connections)
        rules = {"p": p, "in_degree": in_degree, "out_degree": out_degree, "total": total}
        given = [name for name, value in rules.items() if value is not None]
        if len(given) != 1:
            raise ValueError("give either p or in_degree or out_degree or total")
        parameter: float | Callable[[int, int], HostArray]
        if p is None:
            rule, parameter = f"fixed_{given[0]}", checks.count(given[0], rules[given[0]])
        elif callable(p):
            rule, parameter = "random", partial(_probabilities, p, where)
        else:
            rule, parameter = "random", _number("p", p)
        values = _of_ranks(weight, where), _of_ranks(delay, where)
        return self._connect(where, *values, rule, parameter, _seed(seed))

    def connect_by_distance(
        self,
        source: NeuronSet = None,
        target: NeuronSet = None,
        *,
        source_positions: ArrayLike,
        target_positions: ArrayLike,
        radius: float,
        p: PerDistance = 1.0,
        weight: PerDistance = 1.0,
        delay: PerDistance = 0,
        period: ArrayLike | None = None,
        seed: int | None = None,
        self_connections: bool = True,
    ) -> Self:
        """Connects pairs that are near each other. The cost follows the pairs within `radius`.

        Args:
            source, target: The neurons; by default all.
            source_positions, target_positions: One to three coordinates for each of those neurons.
            radius: The greatest distance of a pair, inclusive.
            p, weight, delay: Numbers, or functions of an array of distances.
            period: Wraps the coordinates: one for all axes, or one for each. An infinite one does
                not.
            seed, self_connections: As in `connect_random`.

        Returns:
            This builder.
        """
        where = MatrixBlock.of(source, target, self.shape, self_connections)
        space = Space.of(where, source_positions, target_positions, period)
        reach = _number("radius", radius, "one number")
        if not reach >= 0:
            raise ValueError(f"radius is {radius}, expected at least 0")

        def of_ranks(value: PerDistance) -> PerPair:
            return (lambda i, j: value(space.distance(i, j))) if callable(value) else value

        sources, targets, periods = space.in_three_dimensions()
        near = sources, targets, reach, periods, _checked("p", of_ranks(p), _floats)
        return self._connect(where, of_ranks(weight), of_ranks(delay), "near", near, _seed(seed))

    def connect_full(
        self,
        source: NeuronSet = None,
        target: NeuronSet = None,
        *,
        weight: PerPair = 1.0,
        delay: PerPair = 0,
        self_connections: bool = True,
    ) -> Self:
        """Connects every pair.

        Args:
            source, target, weight, delay, self_connections: As in `connect_random`.

        Returns:
            This builder.
        """
        where = MatrixBlock.of(source, target, self.shape, self_connections)
        return self._connect(where, _of_ranks(weight, where), _of_ranks(delay, where), "full")

    def connect_one_to_one(
        self,
        source: NeuronSet = None,
        target: NeuronSet = None,
        *,
        weight: PerPair = 1.0,
        delay: PerPair = 0,
    ) -> Self:
        """Connects each source to the target at the same place among as many.

        Args:
            source, target, weight, delay: As in `connect_random`.

        Returns:
            This builder.
        """
        where = MatrixBlock.of(source, target, self.shape)
        values = _of_ranks(weight, where), _of_ranks(delay, where)
        sources, targets = where.shape
        if sources != targets or (where.source.order is None and where.target.order is None):
            return self._connect(where, *values, "one_to_one")
        partners = where.target.ranks(where.source.as_given(np.arange(sources)))
        return self._connect(where, *values, "partners", _flat(partners))

    def connect_from_sparse(
        self,
        matrix: Argument,
        source: NeuronSet = None,
        target: NeuronSet = None,
        *,
        delay: PerPair = 0,
    ) -> Self:
        """Copies the synapses of a matrix. Further states are dropped, with a warning.

        Args:
            matrix: A spikemat or SciPy matrix.
            source, target: As many neurons as it has rows and columns; by default all.
            delay: A number, or a function of `i` and `j`. It is added to those of a
                `DelayedMatrix`.

        Returns:
            This builder.
        """
        if not block.is_sparse(matrix):
            raise TypeError(f"matrix is a {type(matrix).__name__}, expected a sparse matrix")
        where = MatrixBlock.of(source, target, self.shape)
        rows, cols, weights, *delays = block.synapses(matrix, where.shape)
        more = _checked("delay", delay, _delays)
        more = more(_flat(rows), _flat(cols)) if callable(more) else more
        if np.any(more):
            delays = [sum(delays, np.asarray(more, np.int32))]
        ranks = where.source.ranks(rows), where.target.ranks(cols)
        self._write(where, (*ranks, weights, *delays), replace=False)
        return self

    def _connect(
        self,
        where: MatrixBlock,
        weight: PerPair,
        delay: PerPair,
        rule: str,
        parameter: object = None,
        seed: int = 0,
    ) -> Self:
        """Runs one of the core's rules. A `weight` or `delay` that is a function takes ranks."""
        values = _checked("weight", weight, self._weights), _checked("delay", delay, _delays)
        self._core.connect(where.bounds, (rule, parameter, seed), *values)
        return self

    def _weights(self, name: str, value: ArrayLike, shape: tuple[int, ...]) -> HostArray:
        """Rounded weights, as the core takes them."""
        host.expect_concrete("editing a MatrixBuilder", value)
        rounded = host.cast(name, host.numbers(name, value), self.dtype)
        return _flat(host.broadcast(name, rounded, shape), np.float64)

    def _write(self, where: MatrixBlock, synapses: block.SynapseList, *, replace: bool) -> None:
        rows, cols, values, *given = synapses
        delays = _delays("delay", given[0], rows.shape) if given else None
        weights = self._weights("the value", values, rows.shape)
        self._core.write(where.bounds, (_flat(rows), _flat(cols), weights), delays, replace)

    def has_synapse(self, rows: ArrayLike, cols: ArrayLike) -> HostArray:
        """Tests pairs.

        Args:
            rows, cols: Integers, or arrays of them that broadcast together.

        Returns:
            For each pair, whether it has a synapse.
        """
        return self._elements(rows, cols)[1]

    def _pairs(self, rows: Index, cols: Index) -> tuple[HostArray, ...]:
        host.expect_concrete("indexing a MatrixBuilder", rows, cols)
        return tuple(map(np.asarray, checks.pairs(rows, cols, self.shape)))

    def _elements(self, rows: Index, cols: Index) -> tuple[HostArray, HostArray]:
        rows, cols = self._pairs(rows, cols)
        weights, present = self._core.get(_flat(rows), _flat(cols))
        return weights.astype(self.dtype).reshape(rows.shape)[()], present.reshape(rows.shape)[()]

    def __getitem__(self, key: Subscript) -> Any:
        """Elements; a row or a column as a `SparseVector`; a block as a SciPy `csr_array`."""
        rows, cols, slices = _parse(key)
        if not slices:
            return self._elements(rows, cols)[0]
        where = MatrixBlock.at(rows, cols, self.shape)
        i, j, weights = self._core.read(where.bounds)
        if slices == 1:
            length = where.shape[0] * where.shape[1]
            indices, starts = np.unique(i + j, return_index=True)
            sums = np.add.reduceat(weights, starts)
            return SparseVector._of(sums.astype(self.dtype), indices, length)
        import scipy.sparse  # here, because it is slow to import

        return scipy.sparse.csr_array((weights.astype(sum_type(self.dtype)), (i, j)), where.shape)

    def __setitem__(self, key: Subscript, value: Argument) -> None:
        rows, cols, slices = _parse(key)
        if slices:
            where = MatrixBlock.at(rows, cols, self.shape)
            synapses = block.synapses(value, where.shape, slices == 1)
            if len(synapses) == 3:
                kept = self._kept_delays(where.source.at(synapses[0]), where.target.at(synapses[1]))
                synapses = (*synapses, kept) if kept.any() else synapses
            self._write(where, synapses, replace=True)
        else:
            rows, cols = self._pairs(rows, cols)
            weights = self._weights("the value", value, rows.shape)
            self._kept_delays(rows, cols)
            self._core.set(_flat(rows), _flat(cols), weights)

    def _kept_delays(self, rows: HostArray, cols: HostArray) -> HostArray:
        """The delay that each pair has once it is assigned to. Warns if that loses others."""
        shortest, several = self._core.shortest_delays(_flat(rows), _flat(cols))
        if several:
            warnings.warn(
                f"{several} of the pairs assigned to have synapses of several delays, and keep "
                "only the shortest: scale the matrix of build('delayed') instead",
                stacklevel=3,
            )
        return shortest

    def __delitem__(self, key: Subscript) -> None:
        rows, cols, slices = _parse(key)
        if slices:
            self[key] = 0
        else:
            rows, cols = self._pairs(rows, cols)
            checks.expect_present(self.has_synapse(rows, cols), rows, cols)
            self._core.discard(_flat(rows), _flat(cols))

    @overload
    def build(
        self, structure: Literal["sparse"] = ..., *, column_access: bool | None = ...
    ) -> SparseMatrix: ...
    @overload
    def build(self, structure: Literal["dense"]) -> DenseMatrix: ...
    @overload
    def build(
        self, structure: Literal["dynamic"], *, spare: ArrayLike | None = ...
    ) -> DynamicMatrix: ...
    @overload
    def build(
        self, structure: Literal["delayed"], *, column_access: bool | None = ...
    ) -> DelayedMatrix: ...

    def build(
        self,
        structure: str = "sparse",
        *,
        column_access: bool | None = None,
        spare: ArrayLike | None = None,
    ) -> Matrix | DelayedMatrix:
        """Makes a matrix of the present synapses, which later edits do not affect.

        Args:
            structure: `"sparse"`, `"dense"`, `"dynamic"` or `"delayed"`. All but the last drop
                delays, with a warning, and add the synapses of each pair.
            column_access: Whether a sparse or delayed matrix gets a column index, as it does by
                default.
            spare: The free slots in the rows of a dynamic one, as in `DynamicMatrix.from_sparse`.

        Returns:
            A matrix of that class.
        """
        if structure not in ("sparse", "dense", "dynamic", "delayed"):
            raise ValueError(
                f"structure is {structure!r}, expected 'sparse', 'dense', 'dynamic' or 'delayed'"
            )
        if column_access is not None and structure not in ("sparse", "delayed"):
            raise ValueError(f"column_access is for a sparse matrix, not a {structure} one")
        if spare is not None and structure != "dynamic":
            raise ValueError(f"spare is for a dynamic matrix, not a {structure} one")
        column_access = column_access is None or column_access
        if structure == "delayed":
            delays = host.allocate(self.nnz, np.uint16)
            return DelayedMatrix._from_sorted(
                self.shape, *self._csr(delays), delays, column_access=column_access
            )
        if structure == "sparse":
            return self._sparse(column_access)
        rows = self._sparse(column_access=False)
        if structure == "dense":
            return DenseMatrix(rows.to_dense())
        return DynamicMatrix.from_sparse(rows, spare)

    def _sparse(self, column_access: bool) -> SparseMatrix:
        indptr, indices, data = self._csr()
        if not self._core.has_delays():
            return SparseMatrix._from_canonical(
                self.shape, indptr, indices, data, column_access=column_access
            )
        warnings.warn("the delays are dropped: build('delayed') keeps them", stacklevel=3)
        return SparseMatrix.from_csr(data, indices, indptr, self.shape, column_access=column_access)

    def _csr(self, delays: HostArray | None = None) -> tuple[HostArray, HostArray, HostArray]:
        """`indptr`, `indices` and `data`. If there are `delays` to fill, they order each row."""
        nnz = self.nnz
        index = host.index_dtype(self.shape, nnz)
        indptr, indices = host.allocate(self.shape[0] + 1, index), host.allocate(nnz, index)
        data = host.allocate(nnz, sum_type(self.dtype))
        out = [host.raw(array) for array in (indptr, indices, data)]
        self._core.write_csr(out, None if delays is None else host.raw(delays), index == np.int64)
        data = np.asarray(host.cast("a sum of repeated synapses", data, self.dtype))
        return indptr, indices, data


def _parse(key: Subscript) -> tuple[Index, Index, int]:
    """The rows and columns of a subscript, and how many of the two are ranges."""
    parts = key if isinstance(key, tuple) else (key, slice(None))
    if len(parts) != 2:
        raise IndexError(f"there are {len(parts)} indices, expected a row and a column")
    if any(part is None for part in parts):
        raise IndexError("an index is None, expected integers or a slice")
    return parts[0], parts[1], sum(isinstance(part, slice | range) for part in parts)


def _flat(array: ArrayLike, dtype: DTypeLike = np.int64) -> HostArray:
    return np.ascontiguousarray(array, dtype).reshape(-1)


def _seed(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else checks.count("seed", seed)


def _number(name: str, value: ArrayLike, expected: str = "one number, or a function") -> float:
    host.expect_concrete("editing a MatrixBuilder", value)
    given = host.numbers(name, value)
    operands.expect_shape(name, given, (), expected)
    return float(given)


def _of_ranks(value: PerPair, where: MatrixBlock) -> PerPair:
    """Makes a user's function take ranks, by which the core counts. A number stays as it is."""
    if not callable(value):
        return value
    return lambda i, j: value(where.source.as_given(i), where.target.as_given(j))


def _checked(name: str, value: PerPair, check: Callable[..., HostArray]) -> Any:
    """Passes a number, or each result of a function, through `check(name, values, shape)`."""
    if callable(value):
        return lambda i, j: check(name, value(i, j), i.shape)
    _number(name, value)
    return check(name, value, ()).item()


def _floats(name: str, value: ArrayLike, shape: tuple[int, ...]) -> HostArray:
    return _flat(host.broadcast(name, host.numbers(name, value), shape), np.float64)


def _delays(name: str, value: ArrayLike, shape: tuple[int, ...]) -> HostArray:
    return _flat(host.broadcast(name, checked_delays(name, value), shape), np.uint16)


def _probabilities(p: OfPairs, where: MatrixBlock, first: int, end: int) -> HostArray:
    """`p` for the rows of a block from `first` to `end`."""
    i, j = np.meshgrid(np.arange(first, end), np.arange(where.shape[1]), indexing="ij")
    given = p(where.source.as_given(i.ravel()), where.target.as_given(j.ravel()))
    return _floats("p", given, (i.size,)).reshape(i.shape)

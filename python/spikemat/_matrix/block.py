"""These types tell a `MatrixBuilder` which block of its matrix to edit, and with which synapses."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._ops import foreign, operands
from .._ops.units import Argument
from . import checks, host
from .base import Index, Matrix
from .delayed import DelayedMatrix
from .host import HostArray, Shape
from .vector import SparseVector

NeuronSet = range | slice | Sequence[int] | HostArray | jax.Array | None
Sorted = tuple[int, int] | HostArray
"""The ends of a range of neurons, or an ascending list of them."""
SynapseList = tuple[HostArray, ...]
"""Arrays of rows, columns, weights and perhaps delays. Only with delays may a pair repeat."""


class Population(NamedTuple):
    """Some neurons in ascending order, as Rust takes them. A neuron's place in it is its *rank*."""

    neurons: Sorted
    order: HostArray | None = None
    """For each rank of a list, where the user's array has that neuron."""

    @classmethod
    def of(cls, name: str, given: NeuronSet, shape: Shape, axis: int) -> Self:
        if given is None or (isinstance(given, range | slice) and given.step in (None, 1)):
            return cls(_ends(given, shape, axis))
        if isinstance(given, slice):
            _ends(slice(given.start, None), shape, axis), _ends(slice(given.stop), shape, axis)
            given = range(*given.indices(shape[axis]))
        host.expect_concrete("editing a MatrixBuilder", given)
        listed = np.asarray(given)
        if listed.ndim != 1:
            raise TypeError(
                f"{name} is {given!r}, expected a range, a slice, a 1-D array of indices or None"
            )
        if listed.dtype == np.bool_:
            operands.expect_shape(name, listed, (shape[axis],), "a mask of all the neurons")
            listed = np.flatnonzero(listed)
        listed = np.asarray(checks.neurons(listed, shape, axis, wrap=not isinstance(given, range)))
        neurons, order, counts = np.unique(listed, return_index=True, return_counts=True)
        if neurons.size < listed.size:
            raise ValueError(f"{name} has neuron {neurons[counts > 1][0]} more than once")
        return cls(neurons, order)

    @property
    def size(self) -> int:
        neurons = self.neurons
        return neurons[1] - neurons[0] if isinstance(neurons, tuple) else neurons.size

    def at(self, ranks: HostArray) -> HostArray:
        """The neurons that have these ranks."""
        neurons = self.neurons
        return np.int64(neurons[0]) + ranks if isinstance(neurons, tuple) else neurons[ranks]

    def as_given(self, ranks: HostArray) -> HostArray:
        """Where the neurons of these ranks stand in the user's list."""
        return ranks if self.order is None else self.order[ranks]

    def ranks(self, given: HostArray) -> HostArray:
        """The inverse of `as_given`."""
        return given if self.order is None else np.argsort(self.order)[given]


class MatrixBlock(NamedTuple):
    source: Population
    target: Population
    self_connections: bool = True

    @classmethod
    def of(
        cls, source: NeuronSet, target: NeuronSet, shape: Shape, self_connections: bool = True
    ) -> Self:
        sides = Population.of("source", source, shape, 0), Population.of("target", target, shape, 1)
        return cls(*sides, bool(self_connections))

    @classmethod
    def at(cls, rows: Index, cols: Index, shape: Shape) -> Self:
        """The block of a subscript, where one index stands for a range of one."""
        return cls(Population(_ends(rows, shape, 0)), Population(_ends(cols, shape, 1)))

    @property
    def shape(self) -> Shape:
        return self.source.size, self.target.size

    @property
    def bounds(self) -> tuple[Sorted, Sorted, bool]:
        """The block as the core takes it."""
        return self.source.neurons, self.target.neurons, self.self_connections


class Space(NamedTuple):
    """The positions of a block's neurons, for `MatrixBuilder.connect_by_distance`."""

    sources: HostArray
    """A row of coordinates for each source, by rank."""
    targets: HostArray
    period: HostArray
    """For each axis; infinite where it does not wrap."""

    @classmethod
    def of(
        cls, where: MatrixBlock, sources: ArrayLike, targets: ArrayLike, period: Argument
    ) -> Self:
        host.expect_concrete("editing a MatrixBuilder", sources, targets, period)
        sources = _positions("source_positions", sources, where.source)
        targets = _positions("target_positions", targets, where.target)
        axes = sources.shape[1]
        if targets.shape[1] != axes:
            raise ValueError(
                f"source_positions has {axes} dimensions, and target_positions {targets.shape[1]}"
            )
        given = host.numbers("period", np.inf if period is None else period)
        periods = np.array(host.broadcast("period", given, (axes,)), np.float64)
        if not (periods > 0).all():
            raise ValueError(f"period is {period}, expected numbers above 0")
        return cls(sources, targets, periods)

    def distance(self, i: HostArray, j: HostArray) -> HostArray:
        """Between the sources and targets of these ranks, rounded as in the core's search."""
        squares = np.zeros(i.shape)
        for sources, targets, period in zip(
            self.sources.T, self.targets.T, self.period, strict=True
        ):
            apart = np.fmod(np.abs(sources[i] - targets[j]), period)
            squares += np.minimum(apart, period - apart) ** 2
        return np.sqrt(squares)

    def in_three_dimensions(self) -> tuple[HostArray, HostArray, list[float]]:
        more = (0, 3 - self.period.size)
        sources, targets = (np.pad(positions, ((0, 0), more)) for positions in self[:2])
        return sources, targets, np.pad(self.period, more, constant_values=np.inf).tolist()


def _positions(name: str, value: ArrayLike, population: Population) -> HostArray:
    given = np.array(host.numbers(name, value), np.float64, order="C")
    positions = given[:, None] if given.ndim == 1 else given
    if positions.shape not in [(population.size, axes) for axes in (1, 2, 3)]:
        raise ValueError(
            f"{name} has shape {given.shape}, "
            f"expected one to three coordinates for each of {population.size} neurons"
        )
    if not np.isfinite(positions).all():
        raise ValueError(f"{name} holds {given[~np.isfinite(given)][0]}, expected finite numbers")
    return positions if population.order is None else positions[population.order]


def _ends(neurons: Index | None, shape: Shape, axis: int) -> tuple[int, int]:
    """The ends of a range, a slice or one index. A slice that is too long is not shortened."""
    count = shape[axis]
    if neurons is None:
        return 0, count
    if not isinstance(neurons, range | slice):
        index = int(checks.neuron(neurons, shape, axis))
        return index, index + 1

    def end(given: int | None, default: int) -> int:
        index = default if given is None else int(checks.integers("the end of a slice", given))
        return index + count if index < 0 and isinstance(neurons, slice) else index

    start, stop = end(neurons.start, 0), end(neurons.stop, count)
    if neurons.step not in (None, 1) or not 0 <= start <= stop <= count:
        raise IndexError(
            f"the {checks.AXES[axis]}s are {neurons}, "
            f"expected consecutive ones within a matrix of shape {shape}"
        )
    return start, stop


def is_sparse(value: object) -> bool:
    foreign.refuse_matrix(value)
    return isinstance(value, Matrix | DelayedMatrix) or hasattr(value, "tocoo")


def synapses(value: Argument, shape: Shape, line: bool = False) -> SynapseList:
    """The stored entries of a sparse `value`, or the elements of a dense one that are not 0.

    They are for a block of `shape`. If that is a `line`, a row or a column, `value` is a vector.
    """
    host.expect_concrete("editing a MatrixBuilder", value)
    if is_sparse(value):
        return _stored(value, shape)
    expected = (shape[0] * shape[1],) if line else shape
    if isinstance(value, SparseVector):
        if (len(value),) != expected:
            raise ValueError(f"the vector has length {len(value)}, expected shape {expected}")
        indices = np.asarray(value.indices)
        real = indices < len(value)
        rows, cols = np.divmod(indices[real], max(shape[1], 1))
        return rows, cols, np.asarray(value.values)[real]
    given = host.numbers("the value", value)
    dense = np.asarray(host.broadcast("the value", given, expected)).reshape(shape)
    # Clearing a block must not cost as much as it has pairs.
    rows, cols = np.nonzero(dense if given.any() else dense[:0])
    return rows, cols, dense[rows, cols]


def _stored(matrix: Argument, shape: Shape) -> SynapseList:
    operands.expect_shape("the matrix", matrix, shape, "that of the block")
    if isinstance(matrix, Matrix | DelayedMatrix) and len(matrix._states) > 1:
        warnings.warn("a MatrixBuilder has no states: all but the weight are dropped", stacklevel=4)
    if isinstance(matrix, Matrix):
        indptr, cols, data = matrix._host_csr()
        return np.repeat(np.arange(shape[0]), np.diff(indptr)), cols, data
    if isinstance(matrix, DelayedMatrix):
        return tuple(map(np.asarray, (matrix.rows, matrix.indices, matrix.data, matrix.delays)))
    coo = matrix.tocoo(copy=True)
    coo.data = host.numbers("the matrix", coo.data).astype(np.float64)  # in which no sum wraps
    coo.sum_duplicates()
    return coo.row, coo.col, coo.data

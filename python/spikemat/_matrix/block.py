"""Ranges of neurons, and the synapses that a user gives for the block between two of them."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._ops import operands
from . import checks, host
from .base import Matrix
from .host import HostArray, Shape
from .vector import SparseVector

Neurons = range | slice | None
Synapses = tuple[HostArray, HostArray, HostArray]
"""Rows, columns and weights. No pair is there twice."""


class Block(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int
    self_connections: bool

    @classmethod
    def of(cls, source: Any, target: Any, shape: Shape, self_connections: bool = True) -> Self:
        for name, neurons in ("source", source), ("target", target):
            if not isinstance(neurons, Neurons):
                raise TypeError(f"{name} is {neurons!r}, expected a range, a slice or None")
        return cls(*_ends(source, shape, 0), *_ends(target, shape, 1), bool(self_connections))

    @classmethod
    def at(cls, rows: Any, cols: Any, shape: Shape) -> Self:
        """The block of a subscript, where one index stands for a range of one."""
        return cls(*_ends(rows, shape, 0), *_ends(cols, shape, 1), True)

    @property
    def shape(self) -> Shape:
        return self.bottom - self.top, self.right - self.left


def _ends(neurons: Any, shape: Shape, axis: int) -> tuple[int, int]:
    """The ends of a range, a slice or one index. A slice that is too long is not shortened."""
    count = shape[axis]
    if neurons is None:
        return 0, count
    if not isinstance(neurons, range | slice):
        index = int(checks.neuron(neurons, shape, axis))
        return index, index + 1

    def end(given: Any, default: int) -> int:
        index = default if given is None else int(checks.integers("the end of a slice", given))
        return index + count if index < 0 and isinstance(neurons, slice) else index

    start, stop = end(neurons.start, 0), end(neurons.stop, count)
    if neurons.step not in (None, 1) or not 0 <= start <= stop <= count:
        raise IndexError(
            f"the {checks.AXES[axis]}s are {neurons}, "
            f"expected consecutive ones within a matrix of shape {shape}"
        )
    return start, stop


def is_sparse(value: Any) -> bool:
    return isinstance(value, Matrix) or hasattr(value, "tocoo")


def synapses(value: Any, shape: Shape, line: bool = False) -> Synapses:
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
    dense = host.broadcast("the value", given, expected).reshape(shape)
    # Clearing a block must not cost as much as it has pairs.
    rows, cols = np.nonzero(dense if given.any() else dense[:0])
    return rows, cols, dense[rows, cols]


def _stored(matrix: Any, shape: Shape) -> Synapses:
    operands.expect_shape("the matrix", matrix, shape, "that of the block")
    if isinstance(matrix, Matrix):
        indptr, cols, data = matrix._host_csr()
        return np.repeat(np.arange(shape[0]), np.diff(indptr)), cols, data
    coo = matrix.tocoo(copy=True)
    coo.data = host.numbers("the matrix", coo.data).astype(np.float64)  # in which no sum wraps
    coo.sum_duplicates()
    return coo.row, coo.col, coo.data

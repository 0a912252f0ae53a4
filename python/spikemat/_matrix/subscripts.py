"""Reading and writing elements, rows and columns."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._ops.guards import guard
from . import checks, host
from .host import AnyArray
from .layout import Selection
from .slots import read, write
from .vector import ConnectionVector, DenseVector, SparseVector

if TYPE_CHECKING:
    from .base import Matrix

Index = ArrayLike | slice
Key = Index | tuple[Index, ...]

_ALL = slice(None)


def get(matrix: "Matrix", key: Key) -> "AnyArray | ConnectionVector | Matrix":
    rows, cols, state = _parse(matrix, key)
    if rows is _ALL and cols is _ALL:
        return matrix._public(matrix._state(state), state)
    data = matrix._unbatched(state)
    if not isinstance(rows, slice) and not isinstance(cols, slice):
        return matrix._public(read(data, matrix.find(rows, cols))[()], state)
    ends = _selection(rows, matrix.shape, 0), _selection(cols, matrix.shape, 1)
    for axis, end in enumerate(ends):
        if not isinstance(end, slice) and end.ndim == 0:
            return get_line(matrix, axis, end, state, ends[1 - axis])
    source = matrix._only(state) if isinstance(key, tuple) and len(key) == 3 else matrix._expanded()
    return source._derived(*source._layout.select(*ends))


def assign(matrix: "Matrix", key: Key, value: ArrayLike) -> None:
    rows, cols, state = _parse(matrix, key)
    matrix._unbatched(state)
    if any(isinstance(end, slice) and end is not _ALL for end in (rows, cols)):
        raise IndexError("the only slice that can be assigned to is ':'; use arrays of indices")
    if rows is _ALL and cols is _ALL:
        matrix._set_all(value, state)
    elif rows is _ALL or cols is _ALL:
        set_line(matrix, int(rows is _ALL), cols if rows is _ALL else rows, value, state)
    else:
        matrix._set_elements(*checks.pairs(rows, cols, matrix.shape), value, state)


def get_line(
    matrix: "Matrix", axis: int, neuron: Index, state: int, part: Selection = _ALL
) -> ConnectionVector:
    if state == 0:
        matrix._expect_no_unit(f"reading a {checks.AXES[axis]} as a vector")
    line = _line(matrix, axis, neuron, state)[0]
    if part is _ALL:
        return line
    present = line._like(np.ones(line.values.shape, bool)).to_dense().values[part]
    partners = DenseVector(present).to_sparse().indices
    return _vector(matrix, read(line.to_dense().values[part], partners), partners, present.size)


def set_line(matrix: "Matrix", axis: int, neuron: Index, values: ArrayLike, state: int) -> None:
    line, slots = _line(matrix, axis, neuron, state)
    each = matrix._values(
        line._align(matrix._magnitude("the value", values, state)), slots.shape, state
    )
    matrix._rebind(state, write(matrix._state(state), slots, each, distinct=True))


def set_elements(
    matrix: "Matrix", rows: AnyArray, cols: AnyArray, value: ArrayLike, state: int
) -> None:
    """Writes to synapses that must be there."""
    values = matrix._values(matrix._magnitude("the value", value, state), rows.shape, state)
    slots = matrix._layout.find(rows, cols)
    advice = f", and a {type(matrix).__name__} cannot gain one"
    advice += " by a state other than its weight" * bool(state)
    if host.traced(slots):
        message = f"an assignment is to a pair that has no synapse{advice}"
        slots = guard((slots >= 0).all(), slots, message)
    else:
        checks.expect_present(slots >= 0, rows, cols, advice)
    matrix._rebind(state, write(matrix._state(state), slots, values))


def _line(
    matrix: "Matrix", axis: int, neuron: Index, state: int
) -> tuple[ConnectionVector, AnyArray]:
    data = matrix._unbatched(state)
    partners, slots = matrix._layout.line(axis, checks.neuron(neuron, matrix.shape, axis))
    return _vector(matrix, read(data, slots), partners, matrix.shape[1 - axis]), slots


def _vector(matrix: "Matrix", values: AnyArray, at: AnyArray, length: int) -> ConnectionVector:
    return DenseVector(values) if matrix._layout.complete else SparseVector._of(values, at, length)


def _parse(matrix: "Matrix", key: Key) -> tuple[Index, Index, int]:
    """The rows, columns and state of a subscript, with `_ALL` for `:`."""
    parts = key if isinstance(key, tuple) else (key,)
    if not 1 <= len(parts) <= 3:
        raise IndexError(f"there are {len(parts)} indices, expected a row, a column and a state")
    completed = [*parts, *[_ALL, 0][len(parts) - 1 :]]
    rows, cols, state = (_ALL if isinstance(p, slice) and p == _ALL else p for p in completed)
    if isinstance(state, slice):
        raise IndexError("the state is a slice, expected one integer or name")
    return rows, cols, matrix._number(state)  # type: ignore[arg-type, return-value]


def _selection(index: Index, shape: host.Shape, axis: int) -> Selection:
    """A slice as it is, and one neuron, a list of them or a mask as checked indices."""
    if isinstance(index, slice):
        return index
    name = f"the {checks.AXES[axis]} index"
    listed = isinstance(index, list) or getattr(index, "ndim", 0) == 1
    if listed and (mask := host.numbers(name, index)).dtype == np.bool_:
        host.expect_concrete("selecting by a mask", mask)
        if mask.shape != (shape[axis],):
            raise IndexError(f"{name} is a mask of shape {mask.shape}, expected ({shape[axis]},)")
        return np.flatnonzero(mask)
    neurons: AnyArray = checks.neurons(index, shape, axis)
    if neurons.ndim > 1:
        raise IndexError(f"{name} has shape {neurons.shape}, expected at most one axis")
    return neurons

"""Elements, rows and columns."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from . import checks, host
from .slots import read, write
from .stored import StoredMatrix
from .vector import ConnectionVector, DenseVector, SparseVector

_ALL = slice(None)


class Subscripts(StoredMatrix):
    """Reading and writing by index, for a layout with at most one synapse for a pair."""

    def find(self, rows: Any, cols: Any) -> Any:
        """Where each pair's weight lies in `data`, flattened, or -1 if there is no synapse."""
        return self._single.find(*checks.pairs(rows, cols, self.shape))[()]

    def has_synapse(self, rows: Any, cols: Any) -> Any:
        """Whether there is a synapse from each of `rows` to the matching one of `cols`."""
        return self.find(rows, cols) >= 0

    def get_row(self, i: Any, *, state: int = 0) -> ConnectionVector:
        """The synapses from neuron `i`: `W[i, :]`."""
        return self._get_line(0, i, state)

    def get_col(self, j: Any, *, state: int = 0) -> ConnectionVector:
        """The synapses onto neuron `j`: `W[:, j]`."""
        return self._get_line(1, j, state)

    def set_row(self, i: Any, values: Any, *, state: int = 0) -> None:
        """Sets the synapses from neuron `i`, and adds none: `W[i, :] = values`.

        `values` is a number, a vector with an element for each column, or a sparse vector with
        the indices of the row.
        """
        self._set_line(0, i, values, state)

    def set_col(self, j: Any, values: Any, *, state: int = 0) -> None:
        """`set_row` for the synapses onto neuron `j`: `W[:, j] = values`."""
        self._set_line(1, j, values, state)

    def _vector(self, values: Any, partners: Any, length: int) -> ConnectionVector:
        return SparseVector._of(values, partners, length)

    def _line(self, axis: int, neuron: Any, state: int) -> tuple[ConnectionVector, Any]:
        data = self._unbatched(state)
        partners, slots = self._layout.line(axis, checks.neuron(neuron, self.shape, axis))
        return self._vector(read(data, slots), partners, self.shape[1 - axis]), slots

    def _get_line(self, axis: int, neuron: Any, state: int, part: slice = _ALL) -> ConnectionVector:
        if state == 0:
            self._expect_no_unit(f"reading a {checks.AXES[axis]} as a vector")
        line = self._line(axis, neuron, state)[0]
        if part == _ALL:
            return line
        present = line._like(np.ones(line.values.shape, bool)).to_dense().values[part]
        partners = DenseVector(present).to_sparse().indices
        return self._vector(read(line.to_dense().values[part], partners), partners, present.size)

    @abstractmethod
    def _submatrix(self, rows: Any, cols: Any) -> Self:
        """The matrix of some rows and columns, each a slice or a vector of checked indices."""

    def _set_line(self, axis: int, neuron: Any, values: Any, state: int) -> None:
        line, slots = self._line(axis, neuron, state)
        values = self._values(
            line._align(self._plain("the value", values, state)), slots.shape, state
        )
        self._rebind(state, write(self._state(state), slots, values, distinct=True))

    def _set_elements(self, rows: Any, cols: Any, value: Any, state: int) -> None:
        value = self._plain("the value", value, state)
        values, slots = self._values(value, rows.shape, state), self._layout.find(rows, cols)
        advice = f", and a {type(self).__name__} cannot gain one"
        if host.traced(slots):
            message = f"an assignment is to a pair that has no synapse{advice}"
            slots = checks.guard((slots >= 0).all(), slots, message)
        else:
            checks.expect_present(slots >= 0, rows, cols, advice)
        self._rebind(state, write(self._state(state), slots, values))

    def __getitem__(self, key: Any) -> Any:
        rows, cols, state = _parse(key)
        if rows is _ALL and cols is _ALL:
            return self._public(self._state(state), state)
        data = self._unbatched(state)
        if not isinstance(rows, slice) and not isinstance(cols, slice):
            return self._public(
                read(data, self._layout.find(*checks.pairs(rows, cols, self.shape)))[()], state
            )
        ends = _selection(rows, self.shape, 0), _selection(cols, self.shape, 1)
        for axis, end in enumerate(ends):
            if not isinstance(end, slice) and end.ndim == 0:
                return self._get_line(axis, end, state, ends[1 - axis])
        part: Any = self._submatrix(*ends)
        return part.state(state) if self._has_states and len(_parts(key)) == 3 else part

    def __setitem__(self, key: Any, value: Any) -> None:
        rows, cols, state = _parse(key)
        self._unbatched(state)
        if any(isinstance(end, slice) and end is not _ALL for end in (rows, cols)):
            raise IndexError("the only slice that can be assigned to is ':'; use arrays of indices")
        if rows is _ALL and cols is _ALL:
            self._set_all(value, state)
        elif rows is _ALL:
            self.set_col(cols, value, state=state)
        elif cols is _ALL:
            self.set_row(rows, value, state=state)
        else:
            rows, cols = checks.pairs(rows, cols, self.shape)
            self._set_elements(rows, cols, value, state)

    def __iter__(self) -> Iterator[ConnectionVector]:
        return map(self.get_row, range(self.shape[0]))


def _parts(key: Any) -> Sequence[Any]:
    return key if isinstance(key, tuple) else (key,)


def _parse(key: Any) -> tuple[Any, Any, int]:
    """The rows, columns and state of a subscript, with `_ALL` for `:`."""
    parts = _parts(key)
    if not 1 <= len(parts) <= 3:
        raise IndexError(f"there are {len(parts)} indices, expected a row, a column and a state")
    completed: list[Any] = [*parts, *[_ALL, 0][len(parts) - 1 :]]
    rows, cols, state = (_ALL if isinstance(p, slice) and p == _ALL else p for p in completed)
    if isinstance(state, slice):
        raise IndexError("the state is a slice, expected one integer")
    return rows, cols, state


def _selection(index: Any, shape: host.Shape, axis: int) -> Any:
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
    if (neurons := checks.neurons(index, shape, axis)).ndim > 1:
        raise IndexError(f"{name} has shape {neurons.shape}, expected at most one axis")
    return neurons

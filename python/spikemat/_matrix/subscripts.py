"""Elements, rows and columns."""

from collections.abc import Iterator, Sequence
from typing import Any

from . import checks, host
from .slots import read, write
from .stored import StoredMatrix
from .vector import ConnectionVector, SparseVector


class Subscripts(StoredMatrix):
    """Reading and writing by index, for a layout with at most one synapse for a pair."""

    def has_synapse(self, rows: Any, cols: Any) -> Any:
        """Whether there is a synapse from each of `rows` to the matching one of `cols`."""
        return self._single.find(*checks.pairs(rows, cols, self.shape)) >= 0

    def get_row(self, i: Any, *, state: int = 0) -> ConnectionVector:
        """The synapses from neuron `i`: `W[i, :]`."""
        return self._line(0, i, state)[0]

    def get_col(self, j: Any, *, state: int = 0) -> ConnectionVector:
        """The synapses onto neuron `j`: `W[:, j]`."""
        return self._line(1, j, state)[0]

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

    def _set_line(self, axis: int, neuron: Any, values: Any, state: int) -> None:
        line, slots = self._line(axis, neuron, state)
        values = self._values(line._align(values), slots.shape, state)
        self._rebind(state, write(self._state(state), slots, values, distinct=True))

    def _set_elements(self, rows: Any, cols: Any, value: Any, state: int) -> None:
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
        if rows is _ALL:
            return self._state(state) if cols is _ALL else self.get_col(cols, state=state)
        if cols is _ALL:
            return self.get_row(rows, state=state)
        data = self._unbatched(state)
        return read(data, self._layout.find(*checks.pairs(rows, cols, self.shape)))[()]

    def __setitem__(self, key: Any, value: Any) -> None:
        rows, cols, state = _parse(key)
        self._unbatched(state)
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


_ALL = slice(None)


def _parse(key: Any) -> tuple[Any, Any, int]:
    """The rows, columns and state of a subscript, with `_ALL` for `:`."""
    parts: Sequence[Any] = key if isinstance(key, tuple) else (key,)
    if not 1 <= len(parts) <= 3:
        raise IndexError(f"there are {len(parts)} indices, expected a row, a column and a state")
    if any(isinstance(part, slice) and part != _ALL for part in parts):
        raise IndexError("the only slice that a matrix takes is ':'; use arrays of indices")
    completed: list[Any] = [*parts, *[_ALL, 0][len(parts) - 1 :]]
    rows, cols, state = completed
    return (
        _ALL if isinstance(rows, slice) else rows,
        _ALL if isinstance(cols, slice) else cols,
        state,
    )

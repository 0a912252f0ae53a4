"""`Matrix` adds subscripts and the transpose to stored matrices with one synapse a pair at most."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._ops.guards import guard
from . import checks, host
from .changes import Changes, Pruned
from .host import AnyArray
from .layout import Dense, Layout, Move, Selection
from .plastic import PlasticMatrix
from .slots import read, write
from .states import StateKey
from .stored import StoredMatrix
from .vector import ConnectionVector, DenseVector, SparseVector

Index = ArrayLike | slice
Subscript = Index | tuple[Index, ...]

_ALL = slice(None)


class Matrix(StoredMatrix):
    """A connection matrix. Rows are presynaptic neurons, columns postsynaptic.

    A matrix is a pytree. Assignment and the `set_*` methods rebind its arrays: copies are
    unaffected, and a jitted function must return the matrix that it changed. Other methods return
    a new matrix. A `state` is given by its name or its number, and 0 is the weight.
    """

    @property
    def T(self) -> Self:
        """The transpose. It copies all the states, which `W @ events(s)` does not."""
        return self._new_in_layout(*self._unstacked()._layout.transpose())

    def _new_in_layout(self, layout: Layout, move: Move) -> Self:
        """A matrix with these states in another layout. As a new connection, it has no name."""
        return self._of(self._in_layout(layout, move)._states, layout, self._unit)

    def find(self, rows: ArrayLike, cols: ArrayLike) -> AnyArray:
        """Looks up pairs.

        Args:
            rows, cols: Integers, or arrays of them that broadcast together.

        Returns:
            Where each pair's weight lies in `data`, flattened, or -1 if there is no synapse.

        Raises:
            IndexError: An index is out of range.
        """
        return self._single._layout.find(*checks.pairs(rows, cols, self.shape))[()]

    def has_synapse(self, rows: ArrayLike, cols: ArrayLike) -> AnyArray:
        """Tests pairs.

        Args:
            rows, cols: Integers, or arrays of them that broadcast together.

        Returns:
            For each pair, whether it has a synapse.
        """
        return self.find(rows, cols) >= 0

    def get_row(self, i: ArrayLike, *, state: StateKey = 0) -> ConnectionVector:
        """The synapses from one neuron: `W[i, :]`.

        Args:
            i: The neuron.
            state: The name or number of the state to read.

        Returns:
            A `SparseVector`, or from a `DenseMatrix` a `DenseVector`.
        """
        return self._get_line(0, i, self._state_number(state))

    def get_col(self, j: ArrayLike, *, state: StateKey = 0) -> ConnectionVector:
        """The synapses onto one neuron: `W[:, j]`.

        Args:
            j: The neuron.
            state: The name or number of the state to read.

        Returns:
            A vector, as from `get_row`.
        """
        return self._get_line(1, j, self._state_number(state))

    def set_row(self, i: ArrayLike, values: ArrayLike, *, state: StateKey = 0) -> None:
        """Sets the synapses from one neuron, and adds none: `W[i, :] = values`.

        Args:
            i: The neuron.
            values: A number, a vector with an element for each column, or a sparse vector with the
                indices of the row.
            state: The name or number of the state to write.
        """
        self._set_line(0, i, values, self._state_number(state))

    def set_col(self, j: ArrayLike, values: ArrayLike, *, state: StateKey = 0) -> None:
        """Sets the synapses onto one neuron, and adds none: `W[:, j] = values`.

        Args:
            j: The neuron.
            values, state: As in `set_row`, with an element for each row.
        """
        self._set_line(1, j, values, self._state_number(state))

    def __getitem__(self, key: Subscript) -> Any:
        rows, cols, state = self._parse(key)
        if rows is _ALL and cols is _ALL:
            return self._with_unit(self._state(state), state)
        data = self._unbatched(state)
        if not isinstance(rows, slice) and not isinstance(cols, slice):
            return self._with_unit(read(data, self.find(rows, cols))[()], state)
        ends = _selection(rows, self.shape, 0), _selection(cols, self.shape, 1)
        for axis, end in enumerate(ends):
            if not isinstance(end, slice) and end.ndim == 0:
                return self._get_line(axis, end, state, ends[1 - axis])
        has_state = isinstance(key, tuple) and len(key) == 3
        source = self._only_state(state) if has_state else self._replace()._rebind(0, data)
        return source._new_in_layout(*source._layout.select(*ends))

    def __setitem__(self, key: Subscript, value: ArrayLike) -> None:
        rows, cols, state = self._parse(key)
        self._unbatched(state)
        if any(isinstance(end, slice) and end is not _ALL for end in (rows, cols)):
            raise IndexError("the only slice that can be assigned to is ':'; use arrays of indices")
        if rows is _ALL and cols is _ALL:
            self._set_all(value, state)
        elif rows is _ALL or cols is _ALL:
            self._set_line(int(rows is _ALL), cols if rows is _ALL else rows, value, state)
        else:
            self._set_elements(*checks.pairs(rows, cols, self.shape), value, state)

    def __iter__(self) -> Iterator[ConnectionVector]:
        return map(self.get_row, range(self.shape[0]))

    def _get_line(
        self, axis: int, neuron: Index, state: int, part: Selection = _ALL
    ) -> ConnectionVector:
        """A row (`axis` 0) or a column, or a `part` of one."""
        if state == 0:
            self._expect_no_unit(f"reading a {checks.AXES[axis]} as a vector")
        line = self._line(axis, neuron, state)[0]
        if part is _ALL:
            return line
        present = line._like(np.ones(line.values.shape, bool)).to_dense().values[part]
        partners = DenseVector(present).to_sparse().indices
        return self._vector(read(line.to_dense().values[part], partners), partners, present.size)

    def _set_line(self, axis: int, neuron: Index, values: ArrayLike, state: int) -> None:
        line, slots = self._line(axis, neuron, state)
        aligned = line._align(self._without_unit("the value", values, state))
        each = self._values(aligned, slots.shape, state)
        self._rebind(state, write(self._state(state), slots, each, distinct=True))

    def _set_elements(self, rows: AnyArray, cols: AnyArray, value: ArrayLike, state: int) -> None:
        """Writes to synapses that must be there."""
        values = self._values(self._without_unit("the value", value, state), rows.shape, state)
        slots = self._layout.find(rows, cols)
        advice = f", and a {type(self).__name__} cannot gain one"
        advice += " by a state other than its weight" * bool(state)
        if host.traced(slots):
            message = f"an assignment is to a pair that has no synapse{advice}"
            slots = guard((slots >= 0).all(), slots, message)
        else:
            checks.expect_present(slots >= 0, rows, cols, advice)
        self._rebind(state, write(self._state(state), slots, values))

    def _line(self, axis: int, neuron: Index, state: int) -> tuple[ConnectionVector, AnyArray]:
        data = self._unbatched(state)
        partners, slots = self._layout.line(axis, checks.neuron(neuron, self.shape, axis))
        return self._vector(read(data, slots), partners, self.shape[1 - axis]), slots

    def _vector(self, values: AnyArray, at: AnyArray, length: int) -> ConnectionVector:
        if isinstance(self._layout, Dense):
            return DenseVector(values)
        return SparseVector._of(values, at, length)

    def _parse(self, key: Subscript) -> tuple[Index, Index, int]:
        """The rows, columns and state of a subscript, with `_ALL` for `:`."""
        parts = key if isinstance(key, tuple) else (key,)
        if not 1 <= len(parts) <= 3:
            raise IndexError(
                f"there are {len(parts)} indices, expected a row, a column and a state"
            )
        completed = [*parts, *[_ALL, 0][len(parts) - 1 :]]
        rows, cols, state = (_ALL if isinstance(p, slice) and p == _ALL else p for p in completed)
        if isinstance(state, slice):
            raise IndexError("the state is a slice, expected one integer or name")
        return rows, cols, self._state_number(state)  # type: ignore[arg-type, return-value]

    def _clear(self, slots: AnyArray) -> None:
        """Sets all the states but the weight to 0 in some slots."""
        for k in range(1, len(self._states)):
            zeros = np.zeros(slots.shape, self._state(k).dtype)
            self._rebind(k, write(self._state(k), slots, zeros, distinct=True))

    def _prune(self, gone: AnyArray) -> Changes:
        """Sets every state to 0 in the slots of a mask like `data`."""
        changes = Pruned.of(jnp.asarray(gone))
        for k in range(len(self._states)):
            values = self._unbatched(k)
            self._rebind(k, changes._follow(values, np.zeros((), values.dtype)))
        return changes

    def _merge(self, other: PlasticMatrix) -> PlasticMatrix:
        if not isinstance(other, Matrix):
            return super()._merge(other)
        for matrix in self, other:
            if isinstance(matrix._layout, Dense):
                return matrix._of((self.to_dense() + other.to_dense(),), matrix._layout)
        from .sparse import SparseMatrix  # here, because that class extends this one

        by_column = any(matrix._pattern().layout == "indexed" for matrix in (self, other))
        return SparseMatrix._joined([(self, 0, 0), (other, 0, 0)], self.shape, by_column)


def _selection(index: Index, shape: host.Shape, axis: int) -> Selection:
    """Turns one neuron, a list of them or a mask into checked indices. A slice stays as it is."""
    if isinstance(index, slice):
        return index
    name = f"the {checks.AXES[axis]} index"
    listed = isinstance(index, list) or getattr(index, "ndim", 0) == 1
    if listed and (mask := host.numbers(name, index)).dtype == np.bool_:
        host.expect_concrete("selecting by a mask", mask)
        if mask.shape != (shape[axis],):
            raise IndexError(f"{name} is a mask of shape {mask.shape}, expected ({shape[axis]},)")
        return np.flatnonzero(mask)
    neurons = checks.neurons(index, shape, axis)
    if neurons.ndim > 1:
        raise IndexError(f"{name} has shape {neurons.shape}, expected at most one axis")
    return neurons

"""The public base of the stored matrices with at most one synapse for a pair."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from . import checks, subscripts
from .host import AnyArray
from .layout import Layout, Move
from .plastic import PlasticMatrix
from .slots import write
from .states import State
from .stored import StoredMatrix
from .vector import ConnectionVector


class Matrix(StoredMatrix):
    """A connection matrix. Rows are presynaptic neurons, columns postsynaptic.

    A matrix is a pytree. Assignment and the `set_*` methods rebind its arrays: copies are
    unaffected, and a jitted function must return the matrix that it changed. Other methods return
    a new matrix. A `state` is given by its name or its number, and 0 is the weight.
    """

    @property
    def T(self) -> Self:
        """The transpose. It copies all the states, which `W @ events(s)` does not."""
        return self._derived(*self._unstacked()._layout.transpose())

    def _derived(self, layout: Layout, move: Move) -> Self:
        """`_carried`, to a matrix that is another connection."""
        return self._of(self._carried(layout, move)._states, layout, self._unit)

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

    def get_row(self, i: ArrayLike, *, state: State = 0) -> ConnectionVector:
        """The synapses from one neuron: `W[i, :]`.

        Args:
            i: The neuron.
            state: The name or number of the state to read.

        Returns:
            A `SparseVector`, or from a `DenseMatrix` a `DenseVector`.
        """
        return subscripts.get_line(self, 0, i, self._number(state))

    def get_col(self, j: ArrayLike, *, state: State = 0) -> ConnectionVector:
        """The synapses onto one neuron: `W[:, j]`.

        Args:
            j: The neuron.
            state: The name or number of the state to read.

        Returns:
            A vector, as from `get_row`.
        """
        return subscripts.get_line(self, 1, j, self._number(state))

    def set_row(self, i: ArrayLike, values: ArrayLike, *, state: State = 0) -> None:
        """Sets the synapses from one neuron, and adds none: `W[i, :] = values`.

        Args:
            i: The neuron.
            values: A number, a vector with an element for each column, or a sparse vector with the
                indices of the row.
            state: The name or number of the state to write.
        """
        subscripts.set_line(self, 0, i, values, self._number(state))

    def set_col(self, j: ArrayLike, values: ArrayLike, *, state: State = 0) -> None:
        """Sets the synapses onto one neuron, and adds none: `W[:, j] = values`.

        Args:
            j: The neuron.
            values, state: As in `set_row`, with an element for each row.
        """
        subscripts.set_line(self, 1, j, values, self._number(state))

    def __getitem__(self, key: subscripts.Key) -> Any:
        return subscripts.get(self, key)

    def __setitem__(self, key: subscripts.Key, value: ArrayLike) -> None:
        subscripts.assign(self, key, value)

    def __iter__(self) -> Iterator[ConnectionVector]:
        return map(self.get_row, range(self.shape[0]))

    def _set_elements(self, rows: AnyArray, cols: AnyArray, value: ArrayLike, state: int) -> None:
        subscripts.set_elements(self, rows, cols, value, state)

    def _clear(self, slots: AnyArray) -> None:
        """Sets all the states but the weight to 0 in some slots."""
        for k in range(1, len(self._states)):
            zeros = np.zeros(slots.shape, self._state(k).dtype)
            self._rebind(k, write(self._state(k), slots, zeros, distinct=True))

    def _merge(self, other: PlasticMatrix) -> PlasticMatrix:
        if not isinstance(other, Matrix):
            return super()._merge(other)
        for matrix in self, other:
            if matrix._layout.complete:
                return matrix._of((self.to_dense() + other.to_dense(),), matrix._layout)
        by_column = any(matrix._pattern().layout == "indexed" for matrix in (self, other))
        return self._SPARSE._joined([(self, 0, 0), (other, 0, 0)], self.shape, by_column)

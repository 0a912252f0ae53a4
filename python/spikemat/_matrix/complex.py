"""`ComplexMatrix` is Auryn's matrix with several numbered states for each synapse."""

from typing import Self

import jax.numpy as jnp

from . import checks, host, states
from .abstract import not_a_matrix
from .base import Matrix
from .plastic import StateVectors
from .sharding.stored import ShardedStoredMatrix
from .sparse import SparseMatrix
from .states import StateKey
from .stored import FixedMatrix


class ShardedComplexMatrix(ShardedStoredMatrix):
    _stack: "ComplexMatrix"
    _NUMBERED = True

    def state(self, state: StateKey) -> ShardedStoredMatrix:
        """One state of a sharded `ComplexMatrix`, as a matrix.

        Args:
            state: Its number or name.

        Returns:
            A sharded matrix that shares these arrays.
        """
        unit = None if self._state_number(state) else self._unit
        return ShardedStoredMatrix(self._stack.state(state), self._placement)._replace(_unit=unit)


class ComplexMatrix(Matrix, FixedMatrix, StateVectors):
    """A connection matrix of fixed structure with several states for each synapse, as in Auryn.

    State 0 is the weight: it is `data`, and what `@` transmits. Each state is an array of its own,
    so changing one copies no other. `W[i, j, k]` is state `k` of a synapse, and the methods for
    rows, columns and plasticity take `state=k`.
    """

    _NUMBERED = True
    _SHARDED = ShardedComplexMatrix

    @classmethod
    def from_sparse(cls, matrix: Matrix, num_states: int) -> Self:
        """Gives a matrix numbered states.

        Args:
            matrix: Its weights become state 0, and its named states stay.
            num_states: How many, with the weight. The others start at 0.

        Returns:
            A matrix of the same synapses.

        Raises:
            TypeError: The matrix has delays, or is sharded or procedural.
        """
        if not isinstance(matrix, Matrix):
            raise not_a_matrix(matrix)
        by_column = not isinstance(matrix, FixedMatrix) or matrix.column_access
        source = matrix._unnumbered("with_num_states keeps them")._as_sparse(by_column)
        single = cls._of(source._states, source._layout, source._unit)
        return single._named_as(matrix).with_num_states(num_states)

    @property
    def num_states(self) -> int:
        """How many numbered states there are, with the weight."""
        return 1 + len(states.further_numbered(self._states))

    def with_num_states(self, num_states: int) -> Self:
        """Drops the last numbered states, or adds some at 0.

        Args:
            num_states: How many to have, with the weight.

        Returns:
            A matrix that shares the other arrays.
        """
        count, old = checks.count("num_states", num_states, least=1), states.by_name(self._states)
        numbered = {
            name: old[name] if name in old else jnp.zeros_like(self._state(0))
            for name in map(states.numbered, range(count))
        }
        return self._replace(_states=states.pack(numbered | states.only_named(self._states)))

    def state(self, state: StateKey) -> SparseMatrix:
        """One state as a matrix, as in `events(s) @ W.state(1)`.

        Args:
            state: Its number or name.

        Returns:
            A `SparseMatrix` that shares these arrays.
        """
        values, unit = self._state(state), None if self._state_number(state) else self._unit
        values = values if host.is_float(values.dtype) else values.astype(float)
        return SparseMatrix._of((values,), self._layout, unit)._named_as(self)

    _only_state = state  # type: ignore[assignment]

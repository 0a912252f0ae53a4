"""The matrix with several values for each synapse."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp

from . import checkpoint, checks
from .abstract import not_a_matrix
from .base import Matrix
from .host import Shape
from .sparse import FixedMatrix, SparseMatrix


class ComplexMatrix(FixedMatrix):
    """A connection matrix of fixed structure with several states for each synapse, as in Auryn.

    State 0 is the weight: it is `data`, and what `@` transmits. Each state is an array of its own,
    so changing one copies no other. `W[i, j, k]` is state `k` of a synapse, and the methods for
    rows, columns and plasticity take `state=k`.
    """

    @classmethod
    def from_sparse(cls, matrix: Matrix, num_states: int) -> Self:
        """The synapses of `matrix`, with its weights as state 0 and the other states at 0."""
        if not isinstance(matrix, Matrix):
            raise not_a_matrix(matrix)
        source = matrix if isinstance(matrix, FixedMatrix) else matrix.to_sparse()
        single = cls._assemble((source._unbatched(0),), source._layout)
        return single._named_as(matrix).with_num_states(num_states)

    @property
    def num_states(self) -> int:
        return len(self._states)

    @property
    def _has_states(self) -> bool:
        return True

    def with_num_states(self, num_states: int) -> Self:
        """The matrix with its last states dropped, or with new ones at 0."""
        kept = self._states[: checks.count("num_states", num_states, least=1)]
        added = (jnp.zeros_like(self._state(0)) for _ in range(num_states - len(kept)))
        return self._assemble((*kept, *added), self._layout)._named_as(self)

    def get_state_vector(self, state: int) -> jax.Array:
        """One state of every synapse, in the order of `data`."""
        return self._public(self._state(state), state)  # type: ignore[no-any-return]

    def set_state_vector(self, state: int, values: Any) -> None:
        """Sets one state of every synapse, from an array like `data` or from one number."""
        self._set_all(values, state)

    def state(self, state: int) -> SparseMatrix:
        """One state as a matrix that shares these arrays: `events(s) @ W.state(1)`."""
        matrix = SparseMatrix._assemble((self._state(state),), self._layout)._named_as(self)
        return matrix._replace(_unit=None) if state else matrix

    def _stored(self) -> tuple[dict[str, Any], dict[str, jax.Array]]:
        meta, arrays = super()._stored()
        return meta | {"num_states": self.num_states}, arrays

    @classmethod
    def _restore(cls, shape: Shape, meta: Mapping[str, Any], arrays: checkpoint.Arrays) -> Self:
        count = checks.count("num_states", meta.get("num_states"), least=1)
        layout = checkpoint.fixed(shape, meta, arrays)
        return cls._assemble(checkpoint.states(arrays, layout, count), layout)

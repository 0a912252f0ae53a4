"""The public base of the stored matrices with at most one synapse for a pair."""

from abc import abstractmethod
from typing import Any, Self

from .checkpoint import Checkpoints
from .conversions import Conversions
from .subscripts import Subscripts


class Matrix(Subscripts, Conversions, Checkpoints):
    """A connection matrix. Rows are presynaptic neurons, columns postsynaptic.

    A matrix is a pytree. Assignment and the `set_*` methods rebind its arrays: copies are
    unaffected, and a jitted function must return the matrix that it changed. Other methods return
    a new matrix. Only a `ComplexMatrix` has a `state` other than 0.
    """

    @property
    @abstractmethod
    def T(self) -> Self:
        """The transpose. It copies the weights, which `W @ events(s)` does not."""

    @abstractmethod
    def to_sparse(self, *, state: int = 0, column_access: bool = True) -> Any:
        """The present synapses as a `SparseMatrix`."""

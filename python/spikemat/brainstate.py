"""A connection module for models written with brainstate or BrainPy, which needs brainstate."""

import copy
from typing import Any

try:
    import brainstate
except ModuleNotFoundError as error:
    raise ImportError("spikemat.brainstate needs brainstate: pip install brainstate") from error

from ._matrix.abstract import AbstractMatrix, not_a_matrix
from ._matrix.plastic import PlasticMatrix
from ._ops.events import events

__all__ = ["Connection"]


class Connection(brainstate.nn.Module):  # type: ignore[misc]
    """Sends spikes through a matrix: `events(spikes) @ matrix`. It serves as a projection's `comm`.

    The state `weight` holds the matrix's `data`, with its unit, or is `None` if that stores no
    weights. The synapses are fixed.

    Args:
        matrix: Any spikemat matrix that has no delays.
        param_type: The class of the state `weight`.

    Raises:
        TypeError: `matrix` is no spikemat matrix.
    """

    def __init__(self, matrix: Any, *, param_type: Any = brainstate.ParamState) -> None:
        if not issubclass(type(matrix), AbstractMatrix):
            raise not_a_matrix(matrix)
        super().__init__()
        self.in_size, self.out_size = matrix.shape
        self.weight = param_type(matrix.data) if isinstance(matrix, PlasticMatrix) else None
        self._synapses = _Opaque(copy.copy(matrix))

    @property
    def matrix(self) -> Any:
        """The matrix with the present weights."""
        synapses = self._synapses.matrix
        return synapses if self.weight is None else synapses.with_data(self.weight.value)

    def update(self, spikes: Any) -> Any:
        """Transmits one step's spikes.

        Args:
            spikes: Booleans, numbers or events, of shape `(..., rows)`.

        Returns:
            What the targets receive, of shape `(..., columns)`.
        """
        return events(spikes) @ self.matrix


class _Opaque:
    """Keeps brainstate from taking a matrix apart as it does other pytrees."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

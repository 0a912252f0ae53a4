"""`DenseMatrix` stores a weight for every pair of neurons."""

from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from .._ops import operands, units
from . import checks, host
from .base import Matrix
from .changes import Changes
from .layout import Dense
from .sharding.rewiring import ShardedRewirableMatrix
from .slots import first_of_each, read, write


class DenseMatrix(Matrix):
    """A connection matrix with a synapse for every pair, whose `data` is a 2-D array.

    Its products with `events` and its updates visit only the rows or columns that fired.

    Args:
        array: The weights, of shape `(rows, columns)`.
        dtype: A float type; by default that of `array`, as far as JAX has it.
    """

    _SHARDED = ShardedRewirableMatrix

    def __init__(self, array: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        array, self._unit = units.split(array)
        data = host.weights("array", array, dtype)
        operands.expect_rank("array", data, 2)
        self._states, self._layout = (data,), Dense((data.shape[0], data.shape[1]))

    def insert(
        self,
        rows: ArrayLike,
        cols: ArrayLike,
        weights: ArrayLike,
        *,
        where: ArrayLike = True,
        overwrite: bool = True,
    ) -> Changes:
        """Sets weights, so that code which rewires runs on this class too.

        Args:
            rows, cols, weights, where: As in `DynamicMatrix.insert`.
            overwrite: As there. A weight of 0, which is what `remove` leaves, counts as no synapse.

        Returns:
            A record of the slots that changed.
        """
        data = self._unbatched(0)
        rows, cols = checks.requests(rows, cols, where, self.shape)
        slots = host.library(rows).where(rows >= 0, self._layout.find(rows, cols), -1)
        values = self._values(self._without_unit("weights", weights, 0), rows.shape, 0)
        if not checks.flag("overwrite", overwrite):
            vacant = host.library(data, slots).where(read(data, slots) == 0, slots, -1)
            slots = first_of_each(vacant)
        self._rebind(0, write(data, slots, values, distinct=not overwrite))
        return Changes(slots, None, data.shape)

    def remove(self, rows: ArrayLike, cols: ArrayLike, *, where: ArrayLike = True) -> Changes:
        """Sets weights, and the other states of those pairs, to 0.

        Args:
            rows, cols, where: As in `DynamicMatrix.remove`.

        Returns:
            A record of the slots that changed.
        """
        changes = self.insert(rows, cols, 0, where=where)
        self._clear(changes.slots)
        return changes

    def prune(self, mask: ArrayLike) -> Changes:
        """Sets the weights that a mask selects, and the other states of those pairs, to 0.

        Args:
            mask: As in `DynamicMatrix.prune`.

        Returns:
            A record of the slots that changed.
        """
        return self._prune(checks.mask(mask, self._unbatched(0).shape))

"""The public function `block` joins a grid of matrices into one sparse matrix."""

from collections.abc import Sequence

import numpy as np

from . import checks, states
from .base import Matrix
from .sparse import SparseMatrix

__all__ = ["block"]


def block(blocks: Sequence[Sequence[Matrix | None]], *, column_access: bool = True) -> SparseMatrix:
    """Joins a grid of matrices, as in `block([[EE, EI], [IE, None]])`.

    Args:
        blocks: A list of rows of matrices, whose weights may be traced. `None` has no synapses.
        column_access: Whether to build the column index.

    Returns:
        A `SparseMatrix`, with the named states that all the matrices have. Other states are
        dropped, with a warning.

    Raises:
        ValueError: The shapes do not fit together.
    """
    if not isinstance(blocks, list | tuple) or not all(isinstance(r, list | tuple) for r in blocks):
        raise TypeError("blocks is not a list of lists, as in [[EE, EI], [IE, None]]")
    if len(lengths := {len(row) for row in blocks}) != 1 or 0 in lengths:
        raise ValueError(f"the rows have {sorted(lengths)} blocks, expected as many in each, not 0")
    given = {(i, j): m for i, row in enumerate(blocks) for j, m in enumerate(row) if m is not None}
    sizes = np.full(len(blocks), -1), np.full(len(blocks[0]), -1)
    for at, matrix in given.items():
        if not isinstance(matrix, Matrix):
            raise TypeError(f"block {at} is a {type(matrix).__name__}, expected a Matrix or None")
        for name, known, k, size in zip(checks.AXES, sizes, at, matrix.shape, strict=True):
            if known[k] not in (-1, size):
                raise ValueError(f"block {at} has {size} {name}s, expected {known[k]}")
            known[k] = size
    for name, known in zip(checks.AXES, sizes, strict=True):
        if (known < 0).any():
            raise ValueError(f"{name} {known.argmin()} of blocks is all None, so it has no size")
    tops, lefts = (np.append(0, np.cumsum(known)) for known in sizes)
    unit = next(iter(given.values()))._unit
    parts = [(matrix._in_unit(unit), tops[i], lefts[j]) for (i, j), matrix in given.items()]
    each = [states.names(matrix._states)[1:] for matrix in given.values()]
    kept = [n for n in each[0] if not states.is_numbered(n) and all(n in own for own in each)]
    lost = dict.fromkeys(name for own in each for name in own if name not in kept)
    states.warn_of_loss(list(lost), "block keeps the named states that all its matrices have")
    whole = SparseMatrix._joined(parts, (tops[-1], lefts[-1]), column_access, kept)
    return whole._replace(_unit=unit)

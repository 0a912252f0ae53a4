"""The arrays of a matrix that a snapshot needs, whatever its class, sharded or not."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from .._matrix import Matrix
from .._matrix.layout import Compressed, Slotted
from .._ops.rewire import FREE
from .._sharding import ShardedMatrix, blocks

AnyMatrix: TypeAlias = Matrix | ShardedMatrix
M = TypeVar("M", bound=AnyMatrix)


class Arrays(NamedTuple):
    """A row may be in any order, and have spare slots."""

    data: Any
    rows: tuple[Any, Any] | None
    """`indptr` and `indices`, unless the matrix is dense."""


def arrays(matrix: AnyMatrix, state: int) -> Arrays:
    if isinstance(matrix, ShardedMatrix):
        data, layout = matrix.get_state_vector(state), matrix._stack._layout
    elif isinstance(matrix, Matrix):
        data, layout = matrix._unbatched(state), matrix._layout
    else:
        raise TypeError(f"matrix is a {type(matrix).__name__}, expected a spikemat matrix")
    return Arrays(data, (layout.indptr, layout.indices) if isinstance(layout, Compressed) else None)


def block_count(matrix: AnyMatrix) -> int:
    return matrix._placement.devices if isinstance(matrix, ShardedMatrix) else 1


def on_host(given: Arrays, count: int, columns: int) -> Arrays:
    """NumPy arrays of the whole, from those of `count` blocks of columns.

    Unlike `unshard` it runs nothing on a device, which would wait for the code that is recording.
    """
    if count == 1:
        whole: Arrays = jax.tree.map(np.asarray, given)
        return whole
    data, rows = jax.tree.map(lambda array: blocks.fetch(array, count), given)
    if rows is None:
        return Arrays(np.concatenate(data, axis=1)[:, :columns], None)
    indptr, indices = rows
    block, slot = np.nonzero(indices != FREE)
    row = np.concatenate(
        [np.searchsorted(indptr[k], slot[block == k], "right") - 1 for k in range(count)]
    )
    order = np.argsort(row, kind="stable")
    block, slot = block[order], slot[order]
    starts = np.searchsorted(row[order], np.arange(indptr.shape[1]))
    return Arrays(data[block, slot], (starts, indices[block, slot] + block * -(-columns // count)))


def is_rewirable(matrix: AnyMatrix) -> bool:
    stack = matrix._stack if isinstance(matrix, ShardedMatrix) else matrix
    return isinstance(stack._layout, Slotted)


def with_arrays(matrix: M, state: int, data: jax.Array, indices: jax.Array | None = None) -> M:
    """A copy of `matrix` with the same values in other arrays."""
    result: Any = copy.copy(matrix)
    if isinstance(matrix, ShardedMatrix):
        result._stack = with_arrays(matrix._stack, state, data, indices)
    else:
        result._rebind(state, data)
        if indices is not None:
            result._layout = replace(result._layout, indices=indices)
    return result  # type: ignore[no-any-return]

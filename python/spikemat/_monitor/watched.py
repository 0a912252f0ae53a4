"""These functions take the arrays that a snapshot needs from any matrix, sharded or not."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from .._matrix import StoredMatrix
from .._matrix.abstract import not_a_matrix
from .._matrix.layout import Compressed, join_rows
from .._matrix.sharding import ShardedMatrix
from .._matrix.sharding.placement import fetch
from .._matrix.sharding.stored import ShardedStoredMatrix
from .._matrix.states import StateKey

Watchable: TypeAlias = StoredMatrix | ShardedMatrix
M = TypeVar("M", bound=Watchable)


class SynapseArrays(NamedTuple):
    """One state of a matrix, and its rows, which may be unsorted and have spare slots."""

    data: Any
    rows: tuple[Any, Any] | None
    """`indptr` and `indices`, unless the matrix is dense."""


def arrays(matrix: Watchable, state: StateKey) -> SynapseArrays:
    if isinstance(matrix, ShardedStoredMatrix):
        data, layout = matrix._state(state), matrix._layout
    elif isinstance(matrix, StoredMatrix):
        data, layout = matrix._unbatched(state), matrix._layout
    elif isinstance(matrix, ShardedMatrix):
        raise matrix._lacks("data")
    else:
        raise not_a_matrix(matrix)
    rows = (layout.indptr, layout.indices) if isinstance(layout, Compressed) else None
    return SynapseArrays(data, rows)


def shard_count(matrix: Watchable) -> int:
    return matrix._placement.devices if isinstance(matrix, ShardedMatrix) else 1


def on_host(given: SynapseArrays, count: int, columns: int) -> SynapseArrays:
    """NumPy arrays of the whole, from those of `count` shards of columns.

    Unlike `unshard` it runs nothing on a device, which would wait for the code that is recording.
    """
    if count == 1:
        whole: SynapseArrays = jax.tree.map(np.asarray, given)
        return whole
    data, rows = fetch(given, count)
    if rows is None:
        return SynapseArrays(np.concatenate(data, axis=1)[:, :columns], None)
    indptr, indices, slots = join_rows(rows[0], rows[1], -(-columns // count))
    return SynapseArrays(data[slots], (indptr, indices))


def with_arrays(matrix: M, state: StateKey, data: jax.Array, indices: jax.Array | None = None) -> M:
    """A copy of `matrix` with the same values in other arrays."""
    result: Any = copy.copy(matrix)
    result._rebind(matrix._state_number(state), data)
    if indices is not None:
        result._layout = replace(result._layout, indices=indices)
    return result  # type: ignore[no-any-return]

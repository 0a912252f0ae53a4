"""Loading a matrix straight onto the devices that it is split over."""

from typing import Any

from jax.sharding import Mesh

from .._matrix import ShardedMatrix
from .parts import read_columns, read_shape


def load_sharded(
    path: Any, mesh: Mesh, axis: str, *, dtype: Any = None, column_access: bool | None = None
) -> ShardedMatrix:
    """Loads a wmat file, a list of per-rank files or a checkpoint, split as by `W.shard`.

    Each process keeps only the columns of its own devices, and never holds the whole matrix.
    `dtype` and `column_access` are by default as stored, or as for `read_wmat`.
    """

    def block_of(start: int, stop: int) -> Any:
        return read_columns(path, start, stop, dtype=dtype, column_access=column_access)

    return ShardedMatrix._from_blocks(block_of, read_shape(path)[1], mesh, axis)

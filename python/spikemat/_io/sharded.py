"""Loading a matrix straight onto the devices that it is split over."""

from typing import Any

from jax.sharding import Mesh

from .._matrix import ShardedMatrix
from .parts import read_columns, read_shape


def load_sharded(
    path: Any, mesh: Mesh, axis: str, *, dtype: Any = None, column_access: bool | None = None
) -> ShardedMatrix:
    """Loads a matrix straight onto its devices. Each process keeps only the columns of its own.

    Args:
        path: A wmat file, a list of per-rank files, or a checkpoint.
        mesh, axis: As in `W.shard`.
        dtype, column_access: By default as stored, or as for `read_wmat`.

    Returns:
        The matrix, split as by `W.shard`.

    Raises:
        ValueError: The contents are invalid.
        OSError: A file cannot be read.
    """

    def shard_of(start: int, stop: int) -> Any:
        return read_columns(path, start, stop, dtype=dtype, column_access=column_access)

    return ShardedMatrix._from_shards(shard_of, read_shape(path)[1], mesh, axis)

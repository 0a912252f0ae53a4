"""`load_sharded` reads the columns of each device from a file, and never holds the others."""

import operator
import os
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._core import io as core
from .._formats import unpack
from .._formats.wmat import sources
from .._matrix import ShardedMatrix
from .._matrix.host import Shape
from . import checkpoint, files, wmat
from .files import Path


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
    shard_of = partial(read_columns, path, dtype=dtype, column_access=column_access)
    return ShardedMatrix._from_shards(shard_of, read_shape(path)[1], mesh, axis)


def _is_checkpoint(given: list[Any]) -> bool:
    """Whether it is one checkpoint. A pipe counts as a wmat, since looking would consume it."""
    if len(given) != 1 or not files.is_path(given[0]) or not os.path.isfile(given[0]):
        return False
    with unpack.opened(given[0]) as found:
        return found.kind == "checkpoint"


def read_shape(path: Path | Iterable[Path]) -> Shape:
    """The shape of a wmat, of a list of ranks' wmat files or of a checkpoint, from the header."""
    given = files.listed(path)
    if _is_checkpoint(given):
        return checkpoint.Checkpoint(given[0]).shape
    with sources([files.path(given[0])]) as (first,):
        return core.wmat_header(first)[0]


def read_columns(
    path: Path | Iterable[Path],
    start: int,
    stop: int,
    *,
    dtype: Any = None,
    column_access: bool | None = None,
) -> Any:
    """The columns from `start` up to `stop`, numbered from 0, of a file that `read_shape` takes.

    The whole file is checked as it streams by, but only these columns and a few numbers for each
    row are held. A checkpoint gives its own class with every state. The rows of a `DynamicMatrix`
    keep their spare slots, up to one slot for each column. An option that is `None` is as the file
    has it, or else as in `read_wmat`.
    """
    columns = start, stop = operator.index(start), operator.index(stop)
    if not 0 <= start <= stop:
        raise ValueError(f"the columns are {start}..{stop}, expected a range that ascends from 0")
    if _is_checkpoint(given := files.listed(path)):
        return checkpoint.read(given[0], dtype=dtype, column_access=column_access, columns=columns)
    return wmat.read(
        given,
        dtype=np.float32 if dtype is None else dtype,
        column_access=column_access is None or column_access,
        columns=columns,
    )

"""Opening a matrix file of any format, which its first bytes tell."""

import operator
import os
from collections.abc import Iterable
from typing import Any, Literal, TypeAlias

import numpy as np

from .._core import io as core
from .._matrix import Matrix
from .._matrix.host import Shape
from . import checkpoint, files, npz, wmat
from .files import File, Path, Progress

Format: TypeAlias = Literal["wmat", "checkpoint", "npz"]


def detect(given: list[Any]) -> Format:
    """The format of a list of files. Looking at a pipe would consume it, so that is a wmat."""
    if len(given) != 1 or not files.is_path(given[0]) or not os.path.isfile(given[0]):
        return "wmat"
    with open(given[0], "rb") as file:
        start = file.read(9)
    if start[4:] == b"\0\0\0\0{":
        return "checkpoint"
    return "npz" if start.startswith(b"PK\3\4") else "wmat"


def read_any(
    path: File | Iterable[File],
    *,
    dtype: Any = None,
    column_access: bool | None = None,
    allow_truncated: bool = False,
    columns: tuple[int, int] | None = None,
    progress: Progress = None,
) -> Matrix:
    """Reads a wmat, a list of ranks' wmat files, a checkpoint or SciPy's npz.

    An option that is `None` is as the file has it, or else as in `read_wmat`.
    """
    given = files.listed(path)
    kind, indexed = detect(given), column_access is None or column_access
    if kind == "checkpoint":
        return checkpoint.read(
            given[0], dtype=dtype, column_access=column_access, columns=columns, progress=progress
        )
    if kind == "npz" and columns is None:
        return npz.read(given[0], dtype=dtype, column_access=indexed)
    return wmat.read(
        given,
        dtype=np.float32 if dtype is None else dtype,
        column_access=indexed,
        allow_truncated=allow_truncated,
        columns=columns,
        progress=progress,
    )


def read_shape(path: Path | Iterable[Path]) -> Shape:
    """The shape of a wmat, of a list of ranks' wmat files or of a checkpoint, from the header."""
    given = files.listed(path)
    if detect(given) == "checkpoint":
        return checkpoint.Checkpoint(given[0]).shape
    return core.wmat_header(files.path(given[0]))[0]


def read_columns(
    path: Path | Iterable[Path],
    start: int,
    stop: int,
    *,
    dtype: Any = None,
    column_access: bool | None = None,
) -> Matrix:
    """The columns from `start` up to `stop`, numbered from 0, of a file that `read_shape` takes.

    The whole file is checked as it streams by, but only these columns and a few numbers for each
    row are held. A checkpoint gives its own class with every state. The rows of a `DynamicMatrix`
    keep their spare slots, up to one slot for each column.
    """
    start, stop = operator.index(start), operator.index(stop)
    if not 0 <= start <= stop:
        raise ValueError(f"the columns are {start}..{stop}, expected a range that ascends from 0")
    return read_any(path, dtype=dtype, column_access=column_access, columns=(start, stop))

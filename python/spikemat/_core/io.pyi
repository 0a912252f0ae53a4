from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

_Path: TypeAlias = str | PathLike[str]
_Bytes: TypeAlias = NDArray[np.uint8]
_Progress: TypeAlias = Callable[[int], object] | None
_Source: TypeAlias = _Path | tuple[str, Callable[[], bytes | None]]
_Sink: TypeAlias = _Path | tuple[str, Callable[[bytes], object]]
_Array: TypeAlias = tuple[str, str, Sequence[int]]

class _Contents(TypedDict):
    shape: tuple[int, int]
    arrays: list[_Bytes]
    wide: bool
    name: str | None
    comments: list[str]
    warnings: list[str]

def read_wmat(
    files: Sequence[_Source],
    dtype: str,
    may_widen_and_column_access: tuple[bool, bool],
    allow_truncated: bool,
    columns: tuple[int, int] | None,
    progress: _Progress,
    /,
) -> _Contents: ...
def wmat_header(file: _Source) -> tuple[tuple[int, int], int | None]: ...
def write_wmat(
    file: _Sink,
    shape: tuple[int, int],
    arrays: Sequence[_Bytes],
    dtype: str,
    wide: bool,
    info: tuple[str | None, Sequence[str]],
    progress: _Progress,
) -> None: ...
def read_table(
    file: _Source,
    dialect: tuple[
        int, str | None, str | None, str, Sequence[str], bool, Sequence[tuple[int, str]]
    ],
    double: bool,
    progress: _Progress,
) -> tuple[list[_Bytes], list[tuple[int, int, bytes]], list[bool]]: ...
def group_rows(count: int, arrays: Sequence[_Bytes], double: bool, wide: bool) -> _Bytes: ...
def write_table(
    file: _Sink,
    header: str,
    columns: Sequence[tuple[str, _Bytes, Sequence[str] | None]],
    count: int,
    separator: str,
    progress: _Progress,
) -> None: ...
def read_series_index(path: _Path) -> list[tuple[float, Path]]: ...
def write_bytes(path: _Path, bytes: _Bytes) -> None: ...
def summarise_values(values: _Bytes, dtype: str) -> str: ...
def save_checkpoint(
    path: _Path,
    kind: str,
    matrix: str,
    arrays: Sequence[tuple[_Array, _Bytes]],
    progress: _Progress,
    /,
) -> None: ...

class Checkpoint:
    def __init__(self, path: _Path) -> None: ...
    def description(self) -> tuple[str, str]: ...
    def arrays(self) -> list[_Array]: ...
    def read(self, name: str, runs: _Bytes, out: _Bytes, progress: _Progress) -> None: ...
    def find_columns(
        self, indptr: NDArray[np.int64], start: int, stop: int, count: int
    ) -> list[_Bytes]: ...

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

_Path: TypeAlias = str | PathLike[str]
_Bytes: TypeAlias = NDArray[np.uint8]
_Progress: TypeAlias = Callable[[int], object] | None

class _Contents(TypedDict):
    shape: tuple[int, int]
    arrays: list[_Bytes]
    wide: bool
    name: str | None
    comments: list[str]
    warnings: list[str]

def read_wmat(
    files: Sequence[_Path | tuple[str, Callable[[], bytes]]],
    dtype: str,
    may_widen: bool,
    allow_truncated: bool,
    columns: tuple[int, int] | None,
    progress: _Progress,
) -> _Contents: ...
def wmat_shape(path: _Path) -> tuple[int, int]: ...
def write_wmat(
    file: _Path | tuple[str, Callable[[bytes], object]],
    shape: tuple[int, int],
    arrays: Sequence[_Bytes],
    dtype: str,
    wide: bool,
    info: tuple[str | None, Sequence[str]],
    progress: _Progress,
) -> None: ...
def is_series_index(path: _Path) -> bool: ...
def read_series_index(path: _Path) -> list[tuple[float, Path]]: ...

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Bytes: TypeAlias = NDArray[np.uint8]
_Shape: TypeAlias = tuple[int, int]

def check(
    shape: _Shape, indptr: _Bytes, indices: _Bytes, spare_slots: bool, wide: bool
) -> None: ...
def compress(
    shape: _Shape, arrays: Sequence[_Bytes], grouped: bool, dtype: str, wide: bool
) -> list[_Bytes]: ...
def find(arrays: Sequence[_Bytes], sorted: bool, wide: bool) -> _Bytes: ...
def index_columns(
    shape: _Shape, indptr: _Bytes, indices: _Bytes, out: Sequence[_Bytes], wide: bool
) -> None: ...
def repack(
    shape: _Shape, arrays: Sequence[_Bytes], room: NDArray[np.uintp], grow: bool, wide: bool
) -> list[_Bytes]: ...

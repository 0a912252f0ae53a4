from collections.abc import Callable, Sequence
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
def free_memory() -> float: ...
def index_columns(
    shape: _Shape, indptr: _Bytes, indices: _Bytes, out: Sequence[_Bytes], wide: bool
) -> None: ...
def repack(
    shape: _Shape, arrays: Sequence[_Bytes], room: NDArray[np.uintp], grow: bool, wide: bool
) -> list[_Bytes]: ...

_Network: TypeAlias = tuple[tuple[int, int, int], list[int], int]

def count_drawn(parts: _Network, lengths: NDArray[np.int64]) -> None: ...
def list_drawn(
    parts: _Network,
    lengths: NDArray[np.int64],
    indices: NDArray[np.int32],
    normals: NDArray[np.float32],
) -> None: ...

_Indices: TypeAlias = NDArray[np.int64]
_Weights: TypeAlias = NDArray[np.float64]
_Delays: TypeAlias = NDArray[np.uint16]
_Neurons: TypeAlias = tuple[int, int] | _Indices
_Bounds: TypeAlias = tuple[_Neurons, _Neurons, bool]

class Builder:
    def __init__(self, shape: _Shape, double: bool) -> None: ...
    def nnz(self) -> int: ...
    def has_delays(self) -> bool: ...
    def delays(self) -> _Delays: ...
    def get(self, rows: _Indices, cols: _Indices) -> tuple[_Weights, NDArray[np.bool_]]: ...
    def set(self, rows: _Indices, cols: _Indices, weights: _Weights) -> None: ...
    def discard(self, rows: _Indices, cols: _Indices) -> None: ...
    def read(self, bounds: _Bounds) -> tuple[_Indices, _Indices, _Weights]: ...
    def write(
        self,
        bounds: _Bounds,
        synapses: tuple[_Indices, _Indices, _Weights],
        delays: _Delays | None,
        replace: bool,
    ) -> None: ...
    def connect(
        self,
        bounds: _Bounds,
        rule: tuple[str, object, int],
        weight: float | Callable[[_Indices, _Indices], _Weights],
        delay: int | Callable[[_Indices, _Indices], _Delays],
    ) -> None: ...
    def write_csr(self, out: Sequence[_Bytes], delays: _Bytes | None, wide: bool) -> None: ...

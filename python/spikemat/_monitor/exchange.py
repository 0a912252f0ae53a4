"""This module converts times and weights for the Rust core, and its snapshots to matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import monitor as core
from .._matrix import SparseMatrix, host
from .._matrix.host import HostArray, Shape
from .watched import SynapseArrays


def milliseconds(name: str, time: Any) -> int:
    """The whole milliseconds that `time` has reached."""
    return core.milliseconds(name, float(np.asarray(one_time(name, time))))


def one_time(name: str, time: Any) -> Any:
    given = host.numbers(name, time)
    if given.shape != () or given.dtype == np.bool_:
        raise ValueError(f"{name} is {given.dtype} of shape {given.shape}, expected one number")
    return given


class CoreTypes(NamedTuple):
    """Whether the core holds 64-bit weights and 64-bit indices, or 32-bit ones."""

    double: bool
    wide: bool

    @property
    def weight(self) -> np.dtype[Any]:
        return np.dtype(np.float64 if self.double else np.float32)

    @property
    def integer(self) -> np.dtype[Any]:
        return np.dtype(np.int64 if self.wide else np.int32)

    @classmethod
    def holding(cls, shape: Shape, dtype: Any, synapses: int) -> "CoreTypes":
        double = jax.dtypes.canonicalize_dtype(dtype) == np.float64 or not host.is_float(dtype)
        return cls(bool(double), bool(host.index_dtype(shape, synapses) == np.int64))

    def encode(
        self, shape: Shape, arrays: SynapseArrays
    ) -> tuple[Shape, HostArray, list[HostArray] | None]:
        data, rows = arrays
        if data.dtype.itemsize > self.weight.itemsize:
            raise ValueError(f"the weights are {data.dtype}, but the monitor holds {self.weight}")
        structure = None if rows is None else [host.raw(array, self.integer) for array in rows]
        return shape, host.raw(data, self.weight), structure

    def decode(self, shape: Shape, arrays: Sequence[HostArray]) -> SparseMatrix:
        indptr, indices, data = arrays
        csr = indptr.view(self.integer), indices.view(self.integer), data.view(self.weight)
        return SparseMatrix._from_canonical(shape, *csr, column_access=False)

"""Validating the arrays of a checkpoint."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._core import matrix as core
from .._ops import operands
from . import host
from .host import HostArray, Shape
from .layout import Fixed, Layout

Arrays = Mapping[str, HostArray]


def state_name(state: int) -> str:
    return f"state{state}" if state else "data"


def array(arrays: Arrays, name: str) -> HostArray:
    if name not in arrays:
        raise ValueError(f"the array {name!r} is missing")
    return arrays[name]


def states(arrays: Arrays, layout: Layout, count: int = 1) -> tuple[jax.Array, ...]:
    def state(name: str) -> jax.Array:
        values = array(arrays, name)
        operands.expect_shape(name, values, layout.data_shape, "one value for each entry")
        host.weight_dtype(values.dtype)
        return host.adopt(values)

    return tuple(state(state_name(k)) for k in range(count))


def rows(arrays: Arrays, shape: Shape, *, spare_slots: bool) -> tuple[HostArray, HostArray]:
    """Valid `indptr` and `indices`, in the index type of a matrix of their size."""
    indptr, indices = array(arrays, "indptr"), array(arrays, "indices")
    for name, given in ("indptr", indptr), ("indices", indices):
        operands.expect_rank(name, given, 1)
        if given.dtype not in (np.int32, np.int64):
            raise ValueError(f"{name} has dtype {given.dtype}, expected int32 or int64")
    dtype = host.index_dtype(shape, indices.size)
    common = np.result_type(dtype, indptr, indices)
    raw = host.raw(indptr, common), host.raw(indices, common)
    core.check(shape, *raw, spare_slots, bool(common == np.int64))
    return indptr.astype(dtype, copy=False), indices.astype(dtype, copy=False)


def fixed(shape: Shape, meta: Mapping[str, Any], arrays: Arrays) -> Fixed:
    column_access = meta.get("column_access", True)
    if not isinstance(column_access, bool):
        raise ValueError(f"column_access is {column_access!r}, expected true or false")
    return Fixed.from_host(shape, *rows(arrays, shape, spare_slots=False), column_access)

"""From a matrix to the values and arrays of a checkpoint, and back with every check."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from .._core import matrix as core
from .._ops import operands
from . import host
from .host import HostArray, Shape
from .layout import Fixed, Layout
from .stored import StoredMatrix

Arrays = Mapping[str, HostArray]


class Checkpoints(StoredMatrix):
    """A class gives `_stored` and `_restore`, which the functions below help to write."""

    def _to_checkpoint(self) -> tuple[dict[str, Any], dict[str, HostArray]]:
        """JSON values and arrays from which `_from_checkpoint` makes the same matrix."""
        host.expect_concrete("saving a matrix", self)
        self._expect_no_unit("saving the matrix")
        meta, arrays = self._stored()
        meta |= {"shape": list(self.shape), "name": self.name, "comments": list(self.comments)}
        arrays |= {state_name(k): state for k, state in enumerate(self._saved_states())}
        return meta, {name: np.asarray(array) for name, array in arrays.items()}

    @classmethod
    def _from_checkpoint(cls, meta: Mapping[str, Any], arrays: Arrays) -> Self:
        """Takes over the arrays. Raises `ValueError` unless they make a valid matrix."""
        name, comments = labels(meta)
        matrix = cls._restore(operands.matrix_shape(meta.get("shape")), meta, arrays)
        if unknown := arrays.keys() - matrix._to_checkpoint()[1].keys():
            raise ValueError(f"a {cls.__name__} has no array {min(unknown)!r}")
        matrix.name, matrix.comments = name, comments
        return matrix

    def _saved_states(self) -> tuple[jax.Array, ...]:
        return self._all_states()

    @abstractmethod
    def _stored(self) -> tuple[dict[str, Any], dict[str, jax.Array]]:
        """What a checkpoint holds besides the shape, the name and the states."""

    @classmethod
    @abstractmethod
    def _restore(cls, shape: Shape, meta: Mapping[str, Any], arrays: Arrays) -> Self: ...


def labels(meta: Mapping[str, Any]) -> tuple[str | None, tuple[str, ...]]:
    """The name and the comments."""
    name, comments = meta.get("name"), meta.get("comments", [])
    if not (name is None or isinstance(name, str)):
        raise ValueError(f"name is {name!r}, expected text")
    if not (isinstance(comments, list | tuple) and all(isinstance(c, str) for c in comments)):
        raise ValueError(f"comments is {comments!r}, expected lines of text")
    return name, tuple(comments)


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


def column_access(meta: Mapping[str, Any]) -> bool:
    wanted = meta.get("column_access", True)
    if not isinstance(wanted, bool):
        raise ValueError(f"column_access is {wanted!r}, expected true or false")
    return wanted


def fixed(shape: Shape, meta: Mapping[str, Any], arrays: Arrays) -> Fixed:
    wanted = column_access(meta)
    return Fixed.from_host(shape, *rows(arrays, shape, spare_slots=False), wanted)

"""These functions turn a matrix into a checkpoint's JSON values and arrays, and back."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._matrix import (
    ComplexMatrix,
    DelayedMatrix,
    DenseMatrix,
    DynamicMatrix,
    ProceduralMatrix,
    SparseMatrix,
    StoredMatrix,
    checks,
    host,
    states,
)
from .._matrix.delayed_layout import Delayed
from .._matrix.host import HostArray, Shape
from .._matrix.layout import Dense, Fixed, Layout, Slotted
from .._matrix.one_weight import OneWeight
from .._ops import operands
from . import files

Savable = StoredMatrix | ProceduralMatrix

# The keys are part of the format, so they must outlive any renaming of a class.
CLASSES: dict[str, type[Savable]] = {
    "SparseMatrix": SparseMatrix,
    "DenseMatrix": DenseMatrix,
    "DynamicMatrix": DynamicMatrix,
    "ComplexMatrix": ComplexMatrix,
    "DelayedMatrix": DelayedMatrix,
    "ProceduralMatrix": ProceduralMatrix,
}
_LAYOUTS: dict[type[StoredMatrix], type[Layout]] = {
    DenseMatrix: Dense,
    DynamicMatrix: Slotted,
    DelayedMatrix: Delayed,
}
NAMED = "state."
"""What the tensors of named states start with."""


def to_arrays(matrix: Savable) -> tuple[dict[str, Any], dict[str, HostArray]]:
    host.expect_concrete("saving a matrix", matrix)
    matrix._expect_no_unit("saving the matrix")
    name, comments = files.labels(matrix.name, matrix.comments)
    meta: dict[str, Any] = {"shape": list(matrix.shape), "name": name, "comments": comments}
    if isinstance(matrix, ProceduralMatrix):
        weights = matrix._known("saving a matrix")[0]
        return meta | {"p": matrix.p, "seed": matrix.seed}, {"data": weights}
    own, structure = matrix._unstacked()._layout.to_arrays()
    if isinstance(matrix, ComplexMatrix):
        meta["num_states"] = matrix.num_states
    if isinstance(matrix, DynamicMatrix):
        meta["dropped"] = int(matrix.dropped)
    if named := states.only_named(matrix._states):
        meta["states"] = list(named)
    values = {
        _tensor(name): one.value.reshape(())
        if isinstance(one, OneWeight)
        else matrix._unbatched(name)
        for name, one in states.by_name(matrix._states).items()
    }
    return {**meta, **own}, {key: np.asarray(a) for key, a in {**structure, **values}.items()}


def from_arrays(
    cls: type[Savable], meta: Mapping[str, Any], arrays: Mapping[str, HostArray]
) -> Savable:
    """Takes over the arrays. Raises `ValueError` unless they make a valid matrix."""
    name, comments = meta.get("name"), meta.get("comments", [])
    if not (name is None or isinstance(name, str)):
        raise ValueError(f"name is {name!r}, expected text")
    if not (isinstance(comments, list | tuple) and all(isinstance(c, str) for c in comments)):
        raise ValueError(f"comments is {comments!r}, expected lines of text")
    shape = operands.matrix_shape(meta.get("shape"))
    matrix: Savable
    try:
        if issubclass(cls, ProceduralMatrix):
            matrix = cls._restored(shape, meta.get("p"), meta.get("seed"), arrays["data"])
        else:
            matrix = _stored(cls, shape, meta, arrays)
    except KeyError as missing:
        raise ValueError(f"the array {missing} is missing") from None
    if unknown := arrays.keys() - to_arrays(matrix)[1].keys():
        raise ValueError(f"a {cls.__name__} has no array {min(unknown)!r}")
    matrix.name, matrix.comments = name, tuple(comments)
    return matrix


def _stored(
    cls: type[StoredMatrix], shape: Shape, meta: Mapping[str, Any], arrays: Mapping[str, HostArray]
) -> StoredMatrix:
    count = checks.count("num_states", meta.get("num_states"), least=1) if cls._NUMBERED else 1
    layout = _LAYOUTS.get(cls, Fixed).from_arrays(shape, meta, arrays)

    named = meta.get("states", [])
    if not isinstance(named, list) or len({*map(states.check_name, named)}) < len(named):
        raise ValueError(f"states is {named!r}, expected different names")

    def state(name: str) -> jax.Array | OneWeight:
        values = arrays[tensor := _tensor(name)]
        if states.is_numbered(name) or host.is_float(values.dtype):
            host.weight_dtype(values.dtype)
        else:
            values = states.typed(name, values, values.dtype)  # type: ignore[assignment]
        if cls is SparseMatrix and name == "weight" and values.shape == ():
            return OneWeight(host.adopt(values.reshape(1)))
        operands.expect_shape(tensor, values, layout.data_shape, "one value for each entry")
        return host.adopt(values)

    names = itertools.chain(map(states.numbered, range(count)), named)
    matrix = cls._of(states.pack({name: state(name) for name in names}), layout)
    if isinstance(matrix, DynamicMatrix):
        matrix._count_dropped(checks.count("dropped", meta.get("dropped", 0)))
    return matrix


def _tensor(state: str) -> str:
    return "data" if state == "weight" else state if states.is_numbered(state) else NAMED + state

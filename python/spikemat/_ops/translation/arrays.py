"""This module translates the primitives that work on the arrays within a rule.

A small array is taken apart into its elements. One in memory is a table, which is read by index.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import numpy as np
from jax.core import ParamDict, ShapedArray

from . import keys, scalars
from .writer import INDEX, Elements, Source, UnsupportedError, Value, Writer, is_float

_LARGEST = 64
"""The most elements of an array that is taken apart."""
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul"}
_REDUCTIONS |= {f"reduce_{name}": name for name in ("max", "min", "and", "or")}


class TableRef(NamedTuple):
    """An array in memory, which is read only where that is needed."""

    source: Source
    shape: tuple[int, ...]
    start: Value | None = None
    """Where it starts in its source, unless it is the whole."""


RuleArray = TableRef | Elements


def each(function: Callable[..., Value], *arrays: np.ndarray | Value) -> Elements:
    """A function of each element of arrays that broadcast."""
    spread = np.broadcast_arrays(*(np.asarray(array, object) for array in arrays))
    results = [function(*elements) for elements in zip(*(x.flat for x in spread), strict=True)]
    return np.array(results, object).reshape(spread[0].shape)


def values(w: Writer, x: RuleArray) -> Elements:
    return _read(w, x, x.shape, x.start) if isinstance(x, TableRef) else x


def times(w: Writer, index: Value, factor: int) -> Value:
    return index if factor == 1 else w.compute("mul", index, w.number(factor, INDEX))


def apply(
    w: Writer, name: str, params: ParamDict, aval: ShapedArray, *given: RuleArray
) -> Sequence[RuleArray]:
    """The results of a primitive, of which the first has the type `aval`."""
    match name, given:
        case "squeeze" | "reshape", [x] if name == "squeeze" or params["dimensions"] is None:
            return [_reshape(w, x, aval.shape)]
        case "dynamic_slice", [x, *starts]:
            return [_slice(w, x, [values(w, start).item() for start in starts], aval.shape)]
        case "gather", [x, indices]:
            return [_gather(w, x, values(w, indices), params, aval)]
        case "slice", [TableRef() as table] if not params["strides"]:
            offset = int(np.ravel_multi_index(params["start_indices"], table.shape))
            return [_box(w, table, aval.shape, _plus(w, table.start, offset))]
    if aval.size > _LARGEST:
        raise UnsupportedError("a large array")
    arrays, shape = [values(w, x) for x in given], aval.shape
    match name, arrays:  # These only move elements.
        case "broadcast_in_dim", [x]:
            axes = params["broadcast_dimensions"]
            others = [axis for axis in range(len(shape)) if axis not in axes]
            return [np.broadcast_to(np.expand_dims(x.transpose(np.argsort(axes)), others), shape)]
        case "transpose", [x]:
            return [x.transpose(params["permutation"])]
        case "rev", [x]:
            return [np.asarray(np.flip(x, params["dimensions"]), object)]
        case "slice", [x]:
            ends = params["start_indices"], params["limit_indices"]
            box = tuple(map(slice, *ends, params["strides"] or [1] * x.ndim))
            return [np.asarray(x[box], object)]
        case "concatenate", _:
            return [np.concatenate(arrays, params["dimension"])]
        case "stack", _:
            return [np.stack(arrays, params["axis"])]
        case "unstack", [x]:
            return [np.asarray(part, object) for part in np.moveaxis(x, params["axis"], 0)]
        case "split", [x]:
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
    return [_calculated(w, name, params, aval, arrays)]


def _calculated(
    w: Writer, name: str, params: ParamDict, aval: ShapedArray, arrays: list[Elements]
) -> Elements:
    # XLA adds up floats of 16 bits in 32.
    wide = np.dtype(np.float32) if is_float(aval.dtype) and aval.dtype.itemsize < 4 else aval.dtype
    widen, narrow = (partial(each, partial(w.convert, dtype=to)) for to in (wide, aval.dtype))

    def total(name: str, terms: Elements) -> Elements:
        return narrow(reduce(partial(each, partial(scalars.compute, w, name)), terms))

    match name, arrays:
        case "iota", []:
            counts = np.indices(aval.shape)[params["dimension"]]
            return each(partial(w.number, dtype=aval.dtype), counts)
        case "dot_general", [x, y] if x.ndim == y.ndim == 1 and not aval.shape:
            if not isinstance(params["precision"], tuple | None):
                raise UnsupportedError("a product by an algorithm that rounds its operands")
            return total("add", each(partial(scalars.compute, w, "mul"), widen(x), widen(y)))
        case _, [x] if name in _REDUCTIONS:
            terms = np.moveaxis(widen(x), params["axes"], range(len(params["axes"])))
            return total(_REDUCTIONS[name], terms.reshape(-1, *aval.shape))
        case _, [_, *_] if name.startswith("random_"):
            return np.array(keys.draw(w, name, aval, *arrays), object).reshape(aval.shape)
        case _, [_, *_] if not any(isinstance(x.flat[0], keys.RandomKey) for x in arrays):
            return each(scalars.function(w, name, params, aval.dtype), *arrays)
    raise UnsupportedError(name)


def _plus(w: Writer, index: Value | None, offset: int) -> Value:
    if index is None:
        return w.number(offset, INDEX)
    return w.compute("add", index, w.number(offset, INDEX)) if offset else index


def _read(w: Writer, table: TableRef, sizes: Sequence[int], start: Value | None) -> Elements:
    """The slice, or *box*, of these `sizes` whose first element lies at `start`."""
    if math.prod(sizes) > _LARGEST:
        raise UnsupportedError("a large array")
    box, source = np.empty(sizes, object), table.source
    for at in np.ndindex(*sizes):
        index = _plus(w, start, int(np.ravel_multi_index(at, table.shape)) if at else 0)
        if keys.is_key(source.dtype):
            words, first = source._replace(dtype=keys.WORD), times(w, index, 2)
            pair = (w.load(words, _plus(w, first, k)) for k in (0, 1))
            box[at] = keys.RandomKey(source.dtype, *pair)
        else:
            box[at] = w.load(source, index)
    return box


def _box(w: Writer, table: TableRef, sizes: Sequence[int], start: Value) -> RuleArray:
    """The box that `_read` gives. If it is contiguous it stays a table, and is not yet read."""
    first = next((axis for axis, size in enumerate(sizes) if size != 1), len(sizes))
    if tuple(sizes[first + 1 :]) == table.shape[first + 1 :]:
        return TableRef(table.source, tuple(sizes), start)
    return _read(w, table, sizes, start)


def _reshape(w: Writer, x: RuleArray, shape: tuple[int, ...]) -> RuleArray:
    if isinstance(x, TableRef):
        return TableRef(x.source, shape, _plus(w, x.start, 0))
    return x.reshape(shape)


def _limits(w: Writer, start: Value, last: int) -> tuple[Value, Value, Value]:
    """0, a box's `start` and the last one at which it fits, in a type that holds all three."""
    start = start if start.dtype.itemsize >= 4 else w.convert(start, INDEX)
    return w.number(0, start.dtype), start, w.number(last, start.dtype)


def _slice(w: Writer, x: RuleArray, starts: Sequence[Value], sizes: Sequence[int]) -> RuleArray:
    """`dynamic_slice`, which moves a box that would stick out."""
    corner = [
        w.convert(scalars.compute(w, "clamp", *_limits(w, start, length - size)), INDEX)
        for start, size, length in zip(starts, sizes, x.shape, strict=True)
    ]
    if isinstance(x, TableRef):
        terms = [times(w, k, math.prod(x.shape[axis + 1 :])) for axis, k in enumerate(corner)]
        terms += [] if terms and x.start is None else [_plus(w, x.start, 0)]
        return _box(w, x, sizes, reduce(partial(w.compute, "add"), terms))
    for axis, (start, size) in enumerate(zip(corner, sizes, strict=True)):
        boxes = [x.take(range(k, k + size), axis) for k in range(x.shape[axis] - size + 1)]
        x = each(partial(scalars.select, w), start, *boxes)
    return x


def _gather(
    w: Writer, x: RuleArray, indices: Elements, params: ParamDict, aval: ShapedArray
) -> RuleArray:
    """A gather of one box."""
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    modes = jax.lax.GatherScatterMode
    if indices.ndim != 1 or numbers.operand_batching_dims:
        raise UnsupportedError("a gather of several boxes")
    given = dict(zip(numbers.start_index_map, indices, strict=True))
    starts = [given.get(axis, w.number(0, INDEX)) for axis in range(len(sizes))]
    box = _reshape(w, _slice(w, x, starts, sizes), aval.shape)
    if params["mode"] in (modes.CLIP, modes.PROMISE_IN_BOUNDS):
        return box
    if params["mode"] != modes.FILL_OR_DROP:
        raise UnsupportedError("a gather in another mode")
    fill = w.number(params["fill_value"], aval.dtype)
    for axis, start in given.items():
        low, start, high = _limits(w, start, x.shape[axis] - sizes[axis])
        inside = w.compute("and", w.compute("le", low, start), w.compute("le", start, high))
        box = each(partial(scalars.select, w), inside, fill, values(w, box))
    return box

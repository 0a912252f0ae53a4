"""The scratch of a CUDA handler, which XLA allocates as one more result of the call."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.core import ShapedArray

from .._core import cuda


class _Shape(NamedTuple):
    """`Shape` in src/cuda/scratch.rs."""

    inputs: int
    outputs: int
    entries: int
    outer: int
    inner: int
    weight_size: int
    binary: bool


def scratch(
    name: str,
    results: Sequence[ShapedArray],
    operands: Sequence[ShapedArray],
    attributes: Mapping[str, Any],
) -> ShapedArray:
    """The buffer that the handler `name` needs for this call."""
    shape, read = None, operands[:0]
    match name, operands:
        case "product", (data, x, *arrays):
            entries = arrays[0].size if arrays else data.size
            shape = _shape(x, results[0], entries, int(attributes["axis"]), attributes["binary"])
        case "sampled", (x, y, *_):
            shape = _shape(x, y, results[0].size, int(attributes["axis"]), attributes["binary"])
        case "update", (weight, spikes, trace, bounds, *_):
            axis, read = spikes.ndim - 1, (trace, bounds)
            shape = _shape(spikes, trace, math.prod(weight.shape[axis:]), axis, True)
        case "rewire", (_, *read):
            pass
    # XLA may pass the buffer that changes in place for another operand too, which is then copied.
    copies = [a.size * a.dtype.itemsize for a in read if a.size == operands[0].size]
    size = cuda.scratch_bytes(shape, copies)
    model: Any = results[0]
    whole = model.sharding.update(spec=(None,))
    buffer: ShapedArray = model.update(shape=(size,), dtype=np.dtype(np.uint8), sharding=whole)
    return buffer


def _shape(x: ShapedArray, y: ShapedArray, entries: int, axis: int, binary: bool) -> _Shape:
    outer, inner = math.prod(x.shape[:axis]), math.prod(x.shape[axis + 1 :])
    return _Shape(x.shape[axis], y.shape[axis], entries, outer, inner, y.dtype.itemsize, binary)

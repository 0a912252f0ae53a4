"""The scratch of a CUDA handler, which XLA allocates as one more result of the call."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.core import ShapedArray

from .._core import cuda
from .handlers import Arrivals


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
    members = int(attributes.get("members", 0))

    def batch(x: ShapedArray, y: ShapedArray, slots: int) -> _Shape:
        x, y = (ShapedArray(array.shape[members:], array.dtype) for array in (x, y))
        return _shape(x, y, slots, int(attributes["axis"]), attributes["binary"])

    def slots(weights: ShapedArray, arrays: Sequence[ShapedArray]) -> int:
        return int(arrays[0].size if arrays else math.prod(weights.shape[members:]))

    shape, read, extra = None, operands[:0], []
    match name, operands:
        case "product", (data, x, *arrays):
            shape = batch(x, results[0], slots(data, arrays))
        case "gated", (data, y, gate, *arrays):
            shape = batch(gate, y, slots(data, arrays))
            extra = [math.prod(gate.shape[members:]) * max(4, y.dtype.itemsize)]
        case "sampled", (_, x, y, *arrays) if attributes["adds"]:
            shape, read = batch(x, y, slots(results[0], arrays)), (x, y)
        case "sampled", (x, y, *arrays):
            shape = batch(x, y, slots(results[0], arrays))
        case "update", (weight, spikes, trace, bounds, *_):
            axis, read = spikes.ndim - 1, (trace, bounds)
            shape = _shape(spikes, trace, math.prod(weight.shape[axis:]), axis, True)
        case "arrivals", _:
            call, task = Arrivals.among(operands), attributes["task"]
            y = results[0] if task == "outputs" else call.outputs
            cells = int(attributes["rows"]) * (call.firsts.size - 1)
            inputs, outputs = call.delays.size if attributes["binary"] else cells, y.shape[-1]
            shape = _Shape(inputs, outputs, call.indices.size, 1, 1, y.dtype.itemsize, True)
            read = [call.weights] * (task == "ring") + [call.ring, call.outputs]
        case "procedural", (_, _, rows, *_):
            extra = [8, 8 * rows.size]
        case "rewire", (_, *read):
            pass
    # XLA may pass the buffer that changes in place for another operand too, which is then copied.
    copies = [a.size * a.dtype.itemsize for a in read if a.size == results[0].size]
    size = cuda.scratch_bytes(shape, copies + extra)
    model: Any = results[0]
    whole = model.sharding.update(spec=(None,))
    buffer: ShapedArray = model.update(shape=(size,), dtype=np.dtype(np.uint8), sharding=whole)
    return buffer


def _shape(x: ShapedArray, y: ShapedArray, entries: int, axis: int, binary: bool) -> _Shape:
    outer, inner = math.prod(x.shape[:axis]), math.prod(x.shape[axis + 1 :])
    return _Shape(x.shape[axis], y.shape[axis], entries, outer, inner, y.dtype.itemsize, binary)

"""Keeping XLA from copying weights that are read and then updated in place.

In `y = events(s) @ W; W = W.update_on_pre(...)` the update does not depend on `y`, so XLA may run
either first, and to be safe it copies the weights twice in every step of a scan. `readers` makes
the missing dependency: a number computed from what has read the weights, for the update to take
as one more operand. Only when a program is lowered can one see those readers.
"""

from functools import reduce
from typing import Any

import jax
import numpy as np
from jax.interpreters import ad, batching, mlir

from . import loops, lowering
from .probe import Internal
from .tracing import Primitive

ORDERING = Internal("order an update after the reads of its weights", "XLA may copy the weights")

# Operations whose results are stored in any case. Asking for that of another, which XLA might
# have fused away, could cost as much as the copy.
_STORING = frozenset(
    [
        "func.call",
        "sdy.manual_computation",
        "stablehlo.case",
        "stablehlo.custom_call",
        "stablehlo.dot_general",
        "stablehlo.dynamic_slice",
        "stablehlo.gather",
        "stablehlo.reduce",
        "stablehlo.slice",
        "stablehlo.while",
    ]
)


def readers(array: jax.Array, shape: tuple[int, ...] = ()) -> Any:
    """A meaningless number that is ready once the earlier readers of `array` have finished.

    For an array that is split over devices, `shape` is `(devices,)`, and each gets its own number.
    """
    if not isinstance(array, jax.core.Tracer):
        return np.zeros(shape, np.float32)
    return readers_p.bind(array, shape=shape)


def _result(array: jax.core.ShapedArray, *, shape: tuple[int, ...]) -> Any:
    sharding = array.sharding.update(spec=jax.P(*array.sharding.spec[: len(shape)]))
    return array.update(shape=shape, dtype=np.dtype(np.float32), weak_type=False, sharding=sharding)


def _lower(context: Any, array: Any, *, shape: tuple[int, ...]) -> list[Any]:
    ready = ORDERING.attempt(lambda: _corners(array, shape))
    return [mlir.ir_constant(np.zeros(shape, np.float32)) if ready is None else ready]


def _corners(array: Any, shape: tuple[int, ...]) -> Any:
    """The sum of one element from each result of each reader so far, if there is any."""
    import jax.extend.mlir.dialects.stablehlo as hlo
    import jax.extend.mlir.ir as ir

    kept, rank = list(shape), len(shape)
    block, float32 = ir.InsertionPoint.current.block, ir.F32Type.get()
    corners = []
    for use in array.uses:
        reader = use.owner.operation
        while reader is not None and reader.block != block:  # a use inside a branch or a loop
            reader = reader.parent if reader.parent.name != "func.func" else None
        if reader is None or reader.name not in _STORING:
            continue
        for result in reader.results:
            if not isinstance(result.type, ir.RankedTensorType) or result.type == array.type:
                continue
            sizes, element = result.type.shape, result.type.element_type
            if sizes[:rank] == kept and 0 not in sizes and not isinstance(element, ir.ComplexType):
                limits = kept + [1] * (len(sizes) - rank)
                corner = hlo.slice(result, [0] * len(sizes), limits, [1] * len(sizes))
                corner = hlo.reshape(ir.RankedTensorType.get(kept, element), corner)
                corners.append(hlo.convert(ir.RankedTensorType.get(kept, float32), corner))
    return reduce(hlo.add, corners) if corners else None


def _jvp(values: Any, _: Any, *, shape: tuple[int, ...]) -> tuple[Any, Any]:
    result = readers_p.bind(*values, shape=shape)
    return result, ad.Zero(jax.typeof(result).to_tangent_aval())


def _batch(values: Any, _: Any, *, shape: tuple[int, ...]) -> tuple[Any, None]:
    # In a batch, the devices' axis is no longer the first.
    return np.zeros(shape, np.float32) if shape else readers_p.bind(*values, shape=shape), None


readers_p = Primitive("spikemat_readers")
readers_p.def_impl(lambda array, *, shape: jax.numpy.zeros(shape, np.float32))
readers_p.def_abstract_eval(_result)
lowering.register_in_caller(readers_p, _lower)
loops.UNWRAPPED.add(readers_p.name)
ad.primitive_jvps[readers_p] = _jvp
batching.primitive_batchers[readers_p] = _batch

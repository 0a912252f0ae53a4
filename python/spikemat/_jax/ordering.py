"""This module keeps XLA from copying weights that are read and then updated in place.

In `y = events(s) @ W; W = W.update_on_pre(...)` the update does not depend on `y`, so XLA may run
either first, and to be safe it copies the weights twice in every step of a scan. `readers` makes
the missing dependency: a token computed from the results of whatever has read the weights, which
the update takes as one more operand. Those readers can be found only while the program is lowered.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from . import loops, lowering
from .probe import Internal
from .tracing import IrValue, Lowered, LoweringContext, Primitive

ORDERING = Internal("order an update after the reads of its weights", "XLA may copy the weights")
_TOKEN = np.dtype(np.float32)

# Operations whose results are stored in any case. Asking for that of another, which XLA might
# have fused away, could cost as much as the copy.
_STORING = {"func.call", "sdy.manual_computation", "stablehlo.case", "stablehlo.while"}
_STORING |= {"stablehlo.custom_call", "stablehlo.dot_general", "stablehlo.reduce"}
_STORING |= {"stablehlo.dynamic_slice", "stablehlo.gather", "stablehlo.slice"}
_RESHAPING = {"stablehlo.broadcast_in_dim", "stablehlo.reshape"}


def readers(array: jax.Array, shape: tuple[int, ...] = ()) -> Any:
    """A token that depends on the earlier reads of `array`: what takes it runs after those.

    It is a float32 of no meaning. For an array that is split over devices, `shape` is `(devices,)`,
    and each device gets its own token.
    """
    if not isinstance(array, jax.core.Tracer):
        return np.zeros(shape, _TOKEN)
    return readers_p.bind(array, shape=shape)


def _result(array: ShapedArray, *, shape: tuple[int, ...]) -> ShapedArray:
    sharding = array.sharding.update(spec=jax.P(*array.sharding.spec[: len(shape)]))
    like: ShapedArray = array.update(shape=shape, dtype=_TOKEN, weak_type=False, sharding=sharding)
    return like


def _lower(context: LoweringContext, array: IrValue, *, shape: tuple[int, ...]) -> Lowered:
    ready = ORDERING.attempt(lambda: _token(array, shape))
    return [mlir.ir_constant(np.zeros(shape, _TOKEN)) if ready is None else ready]


def _token(array: IrValue, shape: tuple[int, ...]) -> IrValue | None:
    """The sum of one element from the results of each reader so far, if there is any."""
    import jax.extend.mlir.dialects.stablehlo as hlo
    import jax.extend.mlir.ir as ir

    kept, rank = list(shape), len(shape)
    block, float32 = ir.InsertionPoint.current.block, ir.F32Type.get()

    def serves(result: Any) -> bool:
        if not isinstance(result.type, ir.RankedTensorType) or result.type == array.type:
            return False
        is_complex = isinstance(result.type.element_type, ir.ComplexType)
        return result.type.shape[:rank] == kept and _size(result) > 0 and not is_complex

    firsts = []
    for use in _uses(array):
        reader = use.owner.operation
        while reader is not None and reader.block != block:  # a use inside a branch or a loop
            reader = reader.parent if reader.parent.name != "func.func" else None
        if reader is None or reader.name not in _STORING:
            continue
        results = list(filter(serves, reader.results))
        if reader.name == "stablehlo.custom_call":
            # One will do. To read a large one would hold up the next call that changes it in place.
            results = sorted(results, key=_size)[:1]
        for result in results:
            sizes, element = result.type.shape, result.type.element_type
            limits = kept + [1] * (len(sizes) - rank)
            first = hlo.slice(result, [0] * len(sizes), limits, [1] * len(sizes))
            first = hlo.reshape(ir.RankedTensorType.get(kept, element), first)
            firsts.append(hlo.convert(ir.RankedTensorType.get(kept, float32), first))
    return reduce(hlo.add, firsts) if firsts else None


def _uses(array: IrValue) -> Iterator[Any]:
    """The uses of an array, under any shape. A batch gives what it shares an axis of length 1."""
    for use in array.uses:
        user = use.owner.operation
        if user.name in _RESHAPING and _size(user.results[0]) == _size(array):
            yield from _uses(user.results[0])
        else:
            yield use


def _size(array: Any) -> int:
    return math.prod(array.type.shape)


def _jvp(values: tuple[jax.Array], _: object, shape: tuple[int, ...]) -> tuple[jax.Array, ad.Zero]:
    result = readers_p.bind(*values, shape=shape)
    return result, ad.Zero(jax.typeof(result).to_tangent_aval())


def _batch(values: tuple[jax.Array], _: object, shape: tuple[int, ...]) -> tuple[ArrayLike, None]:
    # In a batch, the devices' axis is no longer the first.
    return np.zeros(shape, _TOKEN) if shape else readers_p.bind(*values, shape=shape), None


readers_p = Primitive("spikemat_readers")
readers_p.def_impl(lambda array, *, shape: jax.numpy.zeros(shape, _TOKEN))
readers_p.def_abstract_eval(_result)
lowering.register_in_caller(readers_p, _lower)
loops.UNWRAPPED.add(readers_p.name)
ad.primitive_jvps[readers_p] = _jvp
# A token is no function of its array, but JAX cannot know that if the array is a tangent.
ad.primitive_transposes[readers_p] = lambda *_, shape: [None]
batching.primitive_batchers[readers_p] = _batch

"""This module keeps a step of a `scan` the same CUDA graph in every turn of the loop.

If XLA sees that a slice's position follows from the loop's counter, it works the position out on
the host, and copies with a memcpy or hands a custom call that address. It must then update the
step's graph before each launch. So a zero that XLA cannot see through is added to the counter,
which changes no value. The slices of a scan's inputs and outputs are then ordinary kernels.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .probe import Internal
from .program import primitives
from .tracing import ClosedJaxpr, LoweringContext

ONE_GRAPH = Internal("keep a step on a GPU one graph", "XLA may update the graph in every step")
PLATFORMS = {"cuda"}


@contextmanager
def hidden(context: LoweringContext, body: ClosedJaxpr) -> Iterator[None]:
    """Changes the loop that is lowered within, if it is for a GPU and has spikemat's operators."""

    def is_wanted() -> bool:
        on_gpu = PLATFORMS.intersection(context.platforms or context.module_context.platforms)
        return bool(on_gpu) and any(name.startswith("spikemat_") for name in primitives(body))

    def hide() -> None:
        for loop in _loops()[earlier:]:
            _hide_counters(loop)

    earlier = ONE_GRAPH.attempt(lambda: len(_loops()) if is_wanted() else None)
    yield
    if earlier is not None:
        ONE_GRAPH.attempt(hide)


def _loops() -> list[Any]:
    """The loops so far in the block that is being lowered."""
    import jax.extend.mlir.ir as ir

    everything = ir.InsertionPoint.current.block.operations
    return [each for each in everything if each.operation.name == "stablehlo.while"]


def _hide_counters(loop: Any) -> None:
    """Takes any integer that changes from turn to turn for a counter, as `fori_loop`'s is."""
    import jax.extend.mlir.dialects.stablehlo as hlo
    import jax.extend.mlir.ir as ir

    condition, body = (region.blocks[0] for region in loop.regions)
    *_, end = body.operations
    for tested, value, following in zip(
        condition.arguments, body.arguments, end.operands, strict=True
    ):
        kind = value.type
        if str(kind) not in ("tensor<i32>", "tensor<i64>") or following == value:
            continue
        # XLA must still see the loop's own counter rise, or it would ask the device when to stop.
        rise = [following.owner] if list(tested.uses) else []
        uses = [(use.owner, use.operand_number) for use in value.uses if use.owner not in rise]
        # The barrier lies before the loop. XLA would try to evaluate one within it, and fail.
        with ir.InsertionPoint(loop):
            zero = ir.DenseElementsAttr.get_splat(kind, ir.IntegerAttr.get(kind.element_type, 0))
            (opaque,) = hlo.OptimizationBarrierOp([hlo.constant(zero)]).results
        with ir.InsertionPoint.at_block_begin(body):
            unknown = hlo.add(value, opaque)
        for user, k in uses:
            user.operands[k] = unknown

"""This module hooks into `scan`, so that work on the synapses stays in place in its body.

The lowering of `scan` is wrapped, so that its body is rewritten after all differentiation and
batching; `sums.py` says how. On a GPU, `counters.py` also changes the loop around it, and on the
CPU `packing.py` may. A body that has none of spikemat's primitives goes to JAX untouched.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax

from .probe import Internal
from .tracing import IrValue, Lowered, LoweringContext

Adder = Callable[..., jax.Array] | Mapping[int, int]
"""How a call adds to totals in place. It is either a function `(total, *operands, **params)` that
adds the call's one result, or it maps some results to the operands to which they add something."""
ADDERS: dict[str, Callable[..., Adder | None]] = {}
"""For a primitive's name, a function from a call's parameters to its adder, if it has one."""
UNWRAPPED: set[str] = set()
"""Primitives that must be lowered in the body itself, and not in a call that it makes."""

IN_PLACE = Internal(
    "keep gradients and updates in place in a scan", "each step passes over all the synapses"
)
PACKED = Internal("pack a rule's states for a long scan", "a step with many states is slower")


def _packed(
    context: LoweringContext, operands: tuple[IrValue, ...], params: dict[str, Any]
) -> Lowered | None:
    from . import packing

    return packing.lower(context, operands, params, UNWRAPPED)


def _install() -> None:
    from jax._src.interpreters.mlir import _lowerings

    from . import counters, sums

    original = _lowerings[jax.lax.scan_p]

    def lower(context: LoweringContext, *operands: IrValue, **params: Any) -> Lowered:
        body = IN_PLACE.attempt(lambda: sums.rewritten(params["jaxpr"], ADDERS, UNWRAPPED))
        params |= {"jaxpr": body} if body else {}
        if packed := PACKED.attempt(lambda: _packed(context, operands, params)):
            return packed
        with counters.hidden(context, params["jaxpr"]):
            return original.rule(context, *operands, **params)

    _lowerings[jax.lax.scan_p] = dataclasses.replace(original, rule=lower)


IN_PLACE.attempt(_install)

"""This module names the parts of JAX's core that spikemat's primitives need.

It can be imported whatever JAX lacks: the names that only annotate are `Any` at run time.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax

from .probe import Internal

__all__ = ["Primitive", "is_untransformed"]
__all__ += ["ClosedJaxpr", "Effect", "IrValue", "Jaxpr", "Lowered", "LoweringContext"]

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Effect, Jaxpr, Primitive
    from jax.interpreters.mlir import LoweringRuleContext as LoweringContext
    from jax.interpreters.mlir import Value as IrValue
else:
    ClosedJaxpr = Effect = IrValue = Jaxpr = LoweringContext = Any
    Primitive = type(jax.lax.sin_p)  # Its only name is in jax.extend, which promises nothing.

Lowered = Sequence[IrValue]
"""The results of a lowering rule."""

ONE_CALL = Internal("make a call outside jit one program", "each of its operations is a call")


def _probe() -> Callable[[], bool]:
    from jax.extend.core import get_opaque_trace_state

    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return lambda: bool(get_opaque_trace_state() == outside)


is_untransformed: Callable[[], bool] = ONE_CALL.attempt(_probe) or (lambda: False)
"""Whether the caller is known to be outside every transformation, such as `jit` or `grad`."""

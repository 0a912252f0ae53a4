"""What defining and calling a primitive takes from JAX's core."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax

from .probe import Internal

__all__ = ["Primitive", "is_untransformed"]

if TYPE_CHECKING:
    from jax.extend.core import Primitive
else:
    Primitive = type(jax.lax.sin_p)  # Its only name is in jax.extend, which promises nothing.

ONE_CALL = Internal("make a call outside jit one program", "each of its operations is a call")


def _probe() -> Callable[[], bool]:
    from jax.extend.core import get_opaque_trace_state

    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return lambda: bool(get_opaque_trace_state() == outside)


is_untransformed: Callable[[], bool] = ONE_CALL.attempt(_probe) or (lambda: False)
"""Whether the caller is known to be outside every transformation, such as `jit` or `grad`."""

"""This module makes the side effect that keeps `jax.checkpoint` from repeating an operation."""

from functools import cache

import jax
from jax.experimental import io_callback

from .probe import Internal
from .tracing import Effect

UNDER_CHECKPOINT = Internal(
    "record under jax.checkpoint", "record must be called outside the checkpointed function"
)


@cache
def once() -> frozenset[Effect]:
    """The effects to declare. `checkpoint` then stores the results, and does not repeat it."""
    # JAX has no public name for the effect of a callback, which loops and branches allow.
    (io,) = jax.make_jaxpr(lambda: io_callback(lambda: None, None))().effects

    def allowed() -> Effect:
        from jax._src.effects import remat_allowed_effects

        kind: type[Effect] = type("Once", (type(io),), {})
        remat_allowed_effects.add_type(kind)
        return kind()

    return frozenset([UNDER_CHECKPOINT.attempt(allowed) or io])

"""The side effect of an operation that must run once, even under `jax.checkpoint`."""

from functools import cache
from typing import Any

import jax
from jax.experimental import io_callback

from .probe import Internal

UNDER_CHECKPOINT = Internal(
    "record under jax.checkpoint", "record must be called outside the checkpointed function"
)


@cache
def once() -> Any:
    """The effects to declare. `checkpoint` then stores the results, and does not repeat it."""
    # JAX has no public name for the effect of a callback, which loops and branches allow.
    (io,) = jax.make_jaxpr(lambda: io_callback(lambda: None, None))().effects

    def allowed() -> Any:
        from jax._src.effects import remat_allowed_effects

        kind = type("Once", (type(io),), {})
        remat_allowed_effects.add_type(kind)
        return kind()

    return frozenset([UNDER_CHECKPOINT.attempt(allowed, lambda: io)])

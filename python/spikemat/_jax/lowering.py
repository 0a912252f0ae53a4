"""What a lowering rule needs to know of the program around it."""

from collections.abc import Callable
from typing import Any

from jax.interpreters import mlir

from .probe import Internal
from .tracing import Primitive

IN_CALLER = Internal("lower an operation within its caller", "XLA may copy the weights")
KEEP_ALIVE = Internal("tie a monitor to compiled code", "each call of record asks Python")


def device_count(context: Any) -> int | None:
    """Over how many devices XLA spreads the program. It is not known inside a `shard_map`."""
    return getattr(getattr(context.module_context, "axis_context", None), "num_devices", None)


def register_in_caller(
    primitive: Primitive, rule: Callable[..., Any], platform: str | None = None
) -> None:
    """Registers a rule that must see its neighbours, or be seen by them: a cached one is apart."""
    IN_CALLER.attempt(
        lambda: mlir.register_lowering(primitive, rule, platform, cacheable=False),
        lambda: mlir.register_lowering(primitive, rule, platform),
    )


def keep_alive(context: Any, value: Any) -> bool:
    """Makes the compiled program hold `value`, and tells whether it does."""
    return bool(KEEP_ALIVE.attempt(lambda: context.module_context.add_keepalive(value) or True))

"""Registering the Rust handlers with XLA, and calling them."""

from collections.abc import Sequence
from typing import Any

import jax

PLATFORMS: tuple[str, ...] = ()


def call(
    name: str,
    platform: str,
    results: Sequence[jax.core.ShapedArray],
    operands: Sequence[jax.Array],
    *,
    in_place: bool = False,
    **attributes: Any,
) -> Sequence[jax.Array]:
    """Calls a handler. If `in_place`, its first result takes over its first operand's memory."""
    aliases = {0: 0} if in_place else {}
    handler = jax.ffi.ffi_call(f"spikemat_{name}", results, input_output_aliases=aliases)
    return handler(*operands, **attributes)

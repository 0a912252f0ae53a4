"""Registering the Rust handlers with XLA, and calling them."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jaxlib.version

from .._core import xla
from .._jax import registry
from .scratch import scratch

PLATFORMS = ("cpu", "cuda")

_OLDEST_JAXLIB = (0, 10, 2)


def _register() -> None:
    # A handler that XLA rejects would keep JAX's whole CPU backend from starting.
    if jaxlib.version.__version_info__ < _OLDEST_JAXLIB:
        raise ImportError(
            f"spikemat needs jaxlib {'.'.join(map(str, _OLDEST_JAXLIB))} or later, "
            f"but found {jaxlib.version.__version__}: run `pip install --upgrade jax`"
        )
    handlers = xla.handlers()
    if refusal := registry.refusal("spikemat_trial", handlers[0][1]):
        raise ImportError(
            f"jaxlib {jaxlib.version.__version__} is too new for this spikemat, whose kernels use "
            "version 0.3 of XLA's FFI: run `pip install --upgrade spikemat`, or install an "
            f"earlier jax and jaxlib ({refusal})"
        )
    # JAX holds CUDA's handlers until its plugin starts, if it ever does.
    for name, stages, platform in handlers:
        jax.ffi.register_ffi_target(name, stages, platform=platform)


_register()


def call(
    name: str,
    platform: str,
    results: Sequence[jax.core.ShapedArray],
    operands: Sequence[jax.Array],
    *,
    in_place: bool | Mapping[int, int] = False,
    **attributes: Any,
) -> Sequence[jax.Array]:
    """Calls a handler. If `in_place`, its first result takes over its first operand's memory.

    It may also name, for any operands, the result that takes each one over.
    """
    aliases = dict(in_place) if isinstance(in_place, Mapping) else {0: 0} if in_place else {}
    buffers = list(results)
    if platform == "cuda":
        buffers.append(scratch(name, results, [jax.typeof(a) for a in operands], attributes))
    handler = jax.ffi.ffi_call(f"spikemat_{name}", buffers, input_output_aliases=aliases)
    return handler(*operands, **attributes)[: len(results)]


def after(array: jax.Array, *others: Any) -> Any:
    """`array`, stored, and not to be changed in place until the `others` have been computed."""
    handler: Any = jax.ffi.ffi_call(
        "spikemat_after", jax.typeof(array), input_output_aliases={0: 0}
    )
    return handler(array, *others)

"""Registering the Rust handlers with XLA, and calling them."""

from collections.abc import Mapping, Sequence

import jax
import jaxlib.version
import numpy as np

from .._core import xla
from .._jax import registry
from .scratch import Scratch

PLATFORMS = ("cpu", "cuda")
Attribute = str | bool | np.int64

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
    attributes: Mapping[str, Attribute] = {},
    *,
    in_place: int = 0,
    scratch: Scratch | None = None,
) -> Sequence[jax.Array]:
    """Calls a handler. Its first `in_place` results take over the memory of its first operands."""
    buffers, aliases = list(results), {k: k for k in range(in_place)}
    if platform == "cuda":
        buffers.append((scratch or Scratch()).buffer(results[0]))
    handler = jax.ffi.ffi_call(f"spikemat_{name}", buffers, input_output_aliases=aliases)
    return handler(*operands, **attributes)[: len(results)]


def after(array: jax.Array, *others: jax.Array) -> jax.Array:
    """`array`, stored, and not to be changed in place until the `others` have been computed."""
    # On a GPU too it takes no scratch.
    return call("after", "cpu", [jax.typeof(array)], [array, *others], in_place=1)[0]

"""Registering the Rust handlers with XLA, and calling them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jaxlib.version
import numpy as np
from jax.core import ShapedArray

from .._core import cuda, xla
from .._jax import registry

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


class Scratch(NamedTuple):
    """What a CUDA handler keeps in its scratch. It cannot allocate, so that is one more result."""

    sizes: tuple[int, int, int, int, int, int, bool, bool] | None = None
    """For a kernel that follows a route, the fields of `Shape` in src/cuda/scratch.rs."""
    read: Sequence[jax.Array] = ()
    """Operands for which XLA may pass the buffer that changes in place. They are then copied."""
    spare: Sequence[int] = ()
    """The bytes of any other arrays."""


def call(
    name: str,
    platform: str,
    results: Sequence[ShapedArray],
    operands: Sequence[jax.Array],
    attributes: Mapping[str, Attribute] = {},
    *,
    in_place: int | Mapping[int, int] = 0,
    scratch: Scratch | None = None,
) -> Sequence[jax.Array]:
    """Calls a handler. Its first `in_place` results take over the memory of its first operands,
    or else `in_place` maps operands to the results that do so.
    """
    aliases = {k: k for k in range(in_place)} if isinstance(in_place, int) else dict(in_place)
    buffers = list(results)
    if platform == "cuda":
        sizes, read, spare = scratch or Scratch()
        changing = {result.size for result in results[: max(1, len(aliases))]}
        copies = [a.size * a.dtype.itemsize for a in read if a.size in changing]
        shape = (cuda.scratch_bytes(sizes, [*copies, *spare]),)
        sharding = results[0].sharding.update(spec=(None,))
        buffers.append(results[0].update(shape=shape, dtype=np.dtype(np.uint8), sharding=sharding))
    # A handler reads every attribute in each call, and takes these two for 0 if they are missing.
    attributes = {key: x for key, x in attributes.items() if x or key not in ("adds", "members")}
    handler = jax.ffi.ffi_call(f"spikemat_{name}", buffers, input_output_aliases=aliases)
    return handler(*operands, **attributes)[: len(results)]


def after(array: jax.Array, *others: jax.Array) -> jax.Array:
    """`array`, stored, and not to be changed in place until the `others` have been computed."""
    # On a GPU too it takes no scratch.
    return call("after", "cpu", [jax.typeof(array)], [array, *others], in_place=1)[0]

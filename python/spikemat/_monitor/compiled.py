"""Calling a monitor from compiled code.

Each step asks whether a snapshot is `due`, which on the CPU is a look-up in Rust. Only then does a
`cond` hand the matrix to Python. Left at that, XLA would copy the weights at every step, lest the
next in-place update overtake the `cond`; so the weights go on through `after`, which orders them.
They come in through `after` too, which waits for their earlier readers, and keeps XLA from fusing
whatever made them once for the `cond` and once more for the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._core import monitor as core
from .._matrix import host
from .._ops.ordering import readers
from . import watched
from .exchange import SLACK_MS
from .watched import Arrays, M

_FLAG = jax.ShapeDtypeStruct((), np.bool_)


def _register() -> None:
    due, after = core.handlers()
    jax.ffi.register_ffi_target("spikemat_due", due, platform="cpu")
    for platform in ("cpu", "CUDA"):
        jax.ffi.register_ffi_target("spikemat_after", after, platform=platform)


_register()


def tracing() -> bool:
    """Whether operations are being staged out, even those on known values."""
    return host.traced(jnp.negative(0))


def record(key: int, observe: Callable[[Any, Arrays], None], time: Any, matrix: M, state: int) -> M:
    """Stages out `observe(time, arrays)` for the times when monitor `key` is due."""
    # With a flag for each device, the updates of a sharded matrix can wait for it too.
    undone = np.zeros(watched.block_count(matrix), bool)

    def deliver(time: Any, arrays: Arrays) -> Any:
        observe(time, arrays)
        return ~undone

    matrix = watched.map_changeable(lambda a: after_p.bind(a, readers(a)), matrix, state)
    time, sent = jax.lax.stop_gradient((jnp.asarray(time), watched.arrays(matrix, state)))
    due = due_p.bind(_whole(time), key=key)
    done = jax.lax.cond(due, lambda: io_callback(deliver, undone, time, sent), lambda: undone)
    return watched.map_changeable(lambda array: after_p.bind(array, done), matrix, state)


def _whole(time: jax.Array) -> jax.Array:
    """Whole milliseconds, or -1, which is always due, for a time that the host must judge."""
    if jnp.issubdtype(time.dtype, jnp.integer):
        return time.astype(int)
    whole = jnp.floor(time.astype(float) + SLACK_MS)
    return jnp.where(jnp.abs(whole) < 2.0**31, whole, -1).astype(int)


def _on_one_device(context: Any) -> bool:
    return getattr(context.module_context.axis_context, "num_devices", None) == 1


def _ask_host(context: Any, time: Any, *, key: int) -> Any:
    def answer(time: Any) -> np.bool_:
        return np.bool_(core.is_due(key, int(np.asarray(time))))

    return mlir.lower_fun(partial(jax.pure_callback, answer, _FLAG), False)(context, time)


def _ask_rust(context: Any, time: Any, *, key: int) -> Any:
    # Several devices must not ask each for itself: a snapshot in between would make them disagree.
    if not _on_one_device(context):
        return _ask_host(context, time, key=key)
    return jax.ffi.ffi_lowering("spikemat_due")(context, time, key=np.int64(key))


def _pass_on(context: Any, array: Any, *_: Any) -> Any:
    return [array]


def _order(context: Any, array: Any, *earlier: Any) -> Any:
    if not _on_one_device(context):  # XLA would gather a sharded array for the call
        return [array]
    call = jax.ffi.ffi_lowering("spikemat_after", operand_output_aliases={0: 0})
    return call(context, array, *earlier)


def _refuse_vmap(*_: Any, **__: Any) -> NoReturn:
    raise ValueError("a monitor watches one matrix: call record outside vmap, on one of the batch")


due_p = Primitive("spikemat_due")
due_p.def_impl(lambda time, *, key: jnp.bool_(core.is_due(key, int(time))))
due_p.def_abstract_eval(lambda time, *, key: time.update(dtype=_FLAG.dtype, weak_type=False))
mlir.register_lowering(due_p, _ask_host)
mlir.register_lowering(due_p, _ask_rust, "cpu")

after_p = Primitive("spikemat_after")
after_p.def_impl(lambda array, *_: array)
after_p.def_abstract_eval(lambda array, *_: array)
mlir.register_lowering(after_p, _pass_on)
mlir.register_lowering(after_p, _order, "cpu")
mlir.register_lowering(after_p, _order, "cuda")
ad.primitive_jvps[after_p] = lambda values, tangents: (after_p.bind(*values), tangents[0])

batching.primitive_batchers[due_p] = batching.primitive_batchers[after_p] = _refuse_vmap

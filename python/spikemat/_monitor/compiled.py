"""Calling a monitor from compiled code.

On one CPU device, `record` is a single call to Rust, which reads XLA's buffers if a snapshot is
due. Elsewhere each step asks the host, and only if one is due does a `cond` send it the arrays.

XLA would copy the weights at every step, lest the next in-place update overtake the snapshot. So
they go on through a call that aliases them, and that waits for their earlier readers.
"""

import weakref
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._core import monitor as core
from .._jax.ordering import readers
from .._matrix import host
from . import watched
from .exchange import Types
from .watched import Arrays, M


def _register() -> None:
    record, after = core.handlers()
    jax.ffi.register_ffi_target("spikemat_record", record, platform="cpu")
    for platform in ("cpu", "CUDA"):
        jax.ffi.register_ffi_target("spikemat_after", after, platform=platform)


_register()


class Link:
    """How compiled code reaches a monitor: by `key` in Rust, or by the methods.

    JAX's caches keep a link for long. So it keeps the monitor only until that is closed, and only
    if there is a recording: nobody could tell what became of any other that they have let go.
    """

    def __init__(self, monitor: Any, key: int, types: Types, *, stored: bool) -> None:
        self.key, self.types, self.stored = key, types, stored
        self._monitor, self._kept = weakref.ref(monitor), monitor if stored else None

    def release(self) -> None:
        self._kept = None

    def is_due(self, time: Any) -> bool:
        monitor = self._monitor()
        return self.stored if monitor is None else bool(monitor._is_due(time))

    def observe(self, time: Any, arrays: Arrays, blocks: int) -> None:
        if (monitor := self._monitor()) is not None:
            monitor._deliver(time, arrays, blocks)
        elif self.stored:
            raise ValueError("the monitor is closed")


class _Spec(NamedTuple):
    link: Link
    blocks: int
    changeable: int
    """How many of the arrays may later be changed in place."""


def tracing() -> bool:
    """Whether operations are being staged out, even those on known values."""
    return host.traced(jnp.negative(0))


def record(link: Link, time: Any, matrix: M, state: int) -> M:
    data, rows = watched.arrays(matrix, state)
    arrays = [data, *reversed(rows or ())]
    changeable = 2 if watched.is_rewirable(matrix) else 1
    earlier = sum(map(readers, arrays[1:changeable]), readers(data))
    time = jnp.asarray(time)
    if time.dtype not in (np.int32, np.int64, np.float32, np.float64):
        time = time.astype(float)
    spec = _Spec(link, watched.block_count(matrix), changeable)
    results = record_p.bind(time, earlier, *arrays, spec=spec)
    return watched.with_arrays(matrix, state, *results)


def _by_host(time: Any, *arrays: Any, link: Link, blocks: int) -> Any:
    """Shows the arrays to the monitor if it is due, and gives flags that are ready after that."""
    # With a flag for each device, the updates of a sharded matrix can wait for them too.
    undone = np.zeros(blocks, bool)

    def deliver(time: Any, data: Any, *rows: Any) -> Any:
        link.observe(time, Arrays(data, (rows[1], rows[0]) if rows else None), blocks)
        return ~undone

    due = jax.pure_callback(lambda time: np.bool_(link.is_due(time)), np.False_, time)
    return jax.lax.cond(due, lambda: io_callback(deliver, undone, time, *arrays), lambda: undone)


def _lower(platform: str | None, context: Any, *operands: Any, spec: _Spec) -> Any:
    link, blocks, changeable = spec
    (time, earlier, *arrays), (time_type, earlier_type, *types) = operands, context.avals_in
    # XLA would gather a sharded array for a custom call, and make the call on every device.
    devices = getattr(context.module_context.axis_context, "num_devices", None)
    alone = devices == 1 and blocks == 1
    fits = (types[0].dtype == np.float64) == link.types.double
    if (
        alone
        and platform == "cpu"
        and fits
        and all(t.dtype == link.types.integer for t in types[1:])
    ):
        context.module_context.add_keepalive(link)
        aliases = {2 + k: k for k in range(changeable)}
        call = jax.ffi.ffi_lowering(
            "spikemat_record", operand_output_aliases=aliases, has_side_effect=True
        )
        flags = {"compressed": len(arrays) > 1, "stored": link.stored}
        return call(context, *operands, key=np.int64(link.key), **flags)

    done_type = jax.core.ShapedArray((blocks,), np.bool_)
    inner = context.replace(avals_in=[time_type, *types], avals_out=[done_type])
    by_host = partial(_by_host, link=link, blocks=blocks)
    (done,) = mlir.lower_fun(by_host, False)(inner, time, *arrays)
    if not (alone and platform):
        return arrays[:changeable]
    after = jax.ffi.ffi_lowering("spikemat_after", operand_output_aliases={0: 0})
    return [
        after(
            context.replace(avals_in=[kind, done_type, earlier_type], avals_out=[kind]),
            array,
            done,
            earlier,
        )[0]
        for array, kind in zip(arrays[:changeable], types, strict=False)
    ]


@cache
def _effects() -> Any:
    """Those of `io_callback`, for which JAX has no public name."""
    return jax.make_jaxpr(lambda: io_callback(lambda: None, None))().effects


def _result(_: Any, __: Any, *arrays: Any, spec: _Spec) -> Any:
    return arrays[: spec.changeable], _effects()


def _evaluate(*operands: Any, **parameters: Any) -> Any:
    with jax.disable_jit(False):
        return _compiled(*operands, **parameters)


def _jvp(values: Sequence[Any], tangents: Sequence[Any], *, spec: _Spec) -> Any:
    return record_p.bind(*values, spec=spec), tangents[2 : 2 + spec.changeable]


def _refuse_vmap(*_: Any, **__: Any) -> NoReturn:
    raise ValueError("a monitor watches one matrix: call record outside vmap, on one of the batch")


# record(time, earlier, data[, indices, indptr]) gives back the first `changeable` arrays.
record_p = Primitive("spikemat_record")
record_p.multiple_results = True
_compiled = jax.jit(record_p.bind, static_argnames="spec")
record_p.def_impl(_evaluate)
record_p.def_effectful_abstract_eval(_result)
for _platform in (None, "cpu", "cuda"):
    # Not cached, so that `readers` sees the `cond` itself.
    mlir.register_lowering(record_p, partial(_lower, _platform), _platform, cacheable=False)
ad.primitive_jvps[record_p] = _jvp
batching.primitive_batchers[record_p] = _refuse_vmap

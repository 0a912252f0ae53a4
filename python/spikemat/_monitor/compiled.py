"""This module lets compiled code call a monitor.

On one CPU device, `record` is a single call to Rust, which reads XLA's buffers if a snapshot is
due. Elsewhere each step asks the host, and only if one is due does a `cond` send it the arrays.

XLA would copy the weights at every step, so that the next in-place update cannot overtake the
snapshot. To avoid that, they pass through a call that aliases them and waits for earlier readers.
"""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.interpreters import ad, batching, mlir

from .._jax import effects, lowering
from .._jax.ordering import readers
from .._matrix import host
from .._matrix.layout import Slotted
from .._matrix.states import StateKey
from .._ops import ffi
from .._ops.guards import to_jax
from .._ops.primitive import declare
from . import watched
from .exchange import CoreTypes
from .watched import M, SynapseArrays


class Link:
    """How compiled code reaches a monitor: by `key` in Rust, or by the methods.

    JAX's caches keep a link alive for long, so it holds a strong reference only to an open monitor
    that writes a recording. Any other has no visible effect once its user has dropped it.
    """

    def __init__(self, monitor: Any, key: int, types: CoreTypes, *, stored: bool) -> None:
        self.key, self.types, self.stored = key, types, stored
        self._monitor, self._kept = weakref.ref(monitor), monitor if stored else None

    def release(self) -> None:
        self._kept = None

    def is_due(self, time: Any) -> bool:
        monitor = self._monitor()
        return self.stored if monitor is None else bool(monitor._is_due(time))

    def observe(self, time: Any, arrays: SynapseArrays, shards: int) -> None:
        if (monitor := self._monitor()) is not None:
            monitor._deliver(time, arrays, shards)
        elif self.stored:
            raise ValueError("the monitor is closed")


class _Spec(NamedTuple):
    link: Link
    shards: int
    changeable: int
    """How many of the arrays may later be changed in place."""


def tracing() -> bool:
    """Whether operations are being staged out, even those on known values."""
    return host.traced(jnp.negative(0))


def record(link: Link, time: Any, matrix: M, state: StateKey) -> M:
    data, rows = watched.arrays(matrix, state)
    arrays = [data, *reversed(rows or ())]
    changeable = 2 if isinstance(matrix._layout, Slotted) else 1
    earlier = sum(map(readers, arrays[1:changeable]), readers(data))
    time = to_jax("time_ms", time)
    if time.dtype not in (np.int32, np.uint32, np.int64, np.float32, np.float64):
        time = time.astype(float)
    spec = _Spec(link, watched.shard_count(matrix), changeable)
    results = record_p.bind(time, earlier, *arrays, spec=spec)
    return watched.with_arrays(matrix, state, *results)


def _by_host(time: Any, earlier: Any, *arrays: Any, spec: _Spec, alone: bool) -> Any:
    # With a flag for each device, the updates of a sharded matrix can wait for them too.
    link, undone = spec.link, np.zeros(spec.shards, bool)

    def deliver(time: Any, data: Any, *rows: Any) -> Any:
        link.observe(time, SynapseArrays(data, (rows[1], rows[0]) if rows else None), spec.shards)
        return ~undone

    due = jax.pure_callback(lambda time: np.bool_(link.is_due(time)), np.False_, time)
    done = jax.lax.cond(due, lambda: io_callback(deliver, undone, time, *arrays), lambda: undone)
    return [ffi.after(a, done, earlier) if alone else a for a in arrays[: spec.changeable]]


def _by_rust(time: Any, earlier: Any, *arrays: Any, spec: _Spec) -> Any:
    call = jax.ffi.ffi_call(
        "spikemat_record",
        [jax.typeof(array) for array in arrays[: spec.changeable]],
        input_output_aliases={2 + k: k for k in range(spec.changeable)},
        has_side_effect=True,
    )
    flags = {"compressed": len(arrays) > 1, "stored": spec.link.stored}
    return call(time, earlier, *arrays, key=np.int64(spec.link.key), **flags)


def _lower(platform: str | None, context: Any, *operands: Any, spec: _Spec) -> Any:
    link, (data, *rows) = spec.link, context.avals_in[2:]
    # XLA would gather a sharded array for a custom call, and make the call on every device.
    alone = platform is not None and lowering.device_count(context) == 1 and spec.shards == 1
    fits = host.is_float(data.dtype) and (data.dtype == np.float64) == link.types.double
    fits &= all(array.dtype == link.types.integer for array in rows)
    if alone and platform == "cpu" and fits and lowering.keep_alive(context, link):
        function = partial(_by_rust, spec=spec)
    else:
        function = partial(_by_host, spec=spec, alone=alone)
    return mlir.lower_fun(function, True)(context, *operands)


def _result(_: Any, __: Any, *arrays: Any, spec: _Spec) -> Any:
    return arrays[: spec.changeable], effects.once()


def _jvp(values: Sequence[Any], tangents: Sequence[Any], *, spec: _Spec) -> Any:
    return record_p.bind(*values, spec=spec), tangents[2 : 2 + spec.changeable]


def _refuse_vmap(*_: Any, **__: Any) -> NoReturn:
    raise ValueError("a monitor watches one matrix: call record outside vmap, on one of the batch")


# record(time, earlier, data[, indices, indptr]) gives back the first `changeable` arrays.
record_p = declare("record", multiple_results=True)
record_p.def_effectful_abstract_eval(_result)
for _platform in (None, "cpu", "cuda"):
    # So that `readers` sees the `cond` itself.
    lowering.register_in_caller(record_p, partial(_lower, _platform), _platform)
ad.primitive_jvps[record_p] = _jvp
batching.primitive_batchers[record_p] = _refuse_vmap

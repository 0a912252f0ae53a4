"""Exchanging one row of a ring in place. That is a permutation, and so its own transpose."""

from functools import partial
from typing import Any, NamedTuple

import jax
from jax.interpreters import ad, batching

from . import ffi
from .pattern import Backend
from .primitive import aligned, bind, define


class _Spec(NamedTuple):
    backend: Backend | None


def write(ring: jax.Array, row: jax.Array, turn: jax.Array, backend: Backend | None) -> Any:
    """`ring` with `row` at `turn`. All three start with the axes of the batch."""
    return bind(exchange_p, ring, row, turn, spec=_Spec(backend))[0]


def _exchange(ring: Any, row: Any, turn: Any, *, spec: _Spec, platform: str | None = None) -> Any:
    get: Any = partial(jax.lax.dynamic_index_in_dim, keepdims=False)
    put: Any = partial(jax.lax.dynamic_update_index_in_dim, axis=0)
    for _ in turn.shape:
        get, put = jax.vmap(get), jax.vmap(put)
    old = get(ring, turn)
    if platform is not None:  # XLA would otherwise put the read off, and copy the ring for it.
        old = ffi.after(old)
        ring = ffi.after(ring, old)
    return put(ring, row, turn), old


def _jvp(values: Any, tangents: Any, *, spec: _Spec) -> Any:
    moving = map(ad.instantiate_zeros, tangents[:2])
    return bind(exchange_p, *values, spec=spec), bind(exchange_p, *moving, values[2], spec=spec)


def _transpose(cotangents: Any, *values: Any, spec: _Spec) -> Any:
    results = bind(exchange_p, *map(ad.instantiate_zeros, cotangents), values[2], spec=spec)
    return [
        c if ad.is_undefined_primal(v) else None
        for v, c in zip(values, [*results, None], strict=True)
    ]


exchange_p = define(
    "exchange", lambda ring, row, _, spec: (ring, row), _exchange, _exchange, multiple_results=True
)
ad.primitive_jvps[exchange_p] = _jvp
ad.primitive_transposes[exchange_p] = _transpose
batching.primitive_batchers[exchange_p] = lambda values, axes, spec: (
    bind(exchange_p, *aligned(values, axes), spec=spec),
    [0, 0],
)

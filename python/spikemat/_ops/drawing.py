"""These functions draw the synapses of a procedural matrix with XLA's own operations.

A seed must always give the same network, so no bit of their results may change. They compute what
the functions in `src/cpu/drawing.rs` do, and `docs/procedural.md` defines the drawing.
"""

import decimal
import math
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .threefry import threefry

_LOG = 0.7212215, 0.18257241, 0.047077898, 0.056537416, -0.033250563, 0.025841346
_NORMAL = -0.60214007, 0.06411951, -0.0073905285, 0.00080272957, -3.1840795e-5, 5.8581504e-6
_bits = partial(jax.lax.bitcast_convert_type, new_dtype=np.uint32)
_float = partial(jax.lax.bitcast_convert_type, new_dtype=np.float32)

Stream = tuple[jax.Array, jax.Array]


class Law(NamedTuple):
    """What follows from the probability of a synapse. `src/network.rs` explains each field."""

    log_width: int
    dither: int
    scale: int
    """The bits of a float32."""


@lru_cache
def law(p: float) -> Law:
    """The law for a probability above 0."""
    p = max(p, 2.0**-100)
    fraction, exponent = math.frexp(p)
    halvings = (fraction == 0.5) - exponent  # ⌊-log₂ p⌋
    log_width = min(halvings + 7, 30)
    # Unlike the C library's, this logarithm is rounded correctly, and so alike everywhere.
    exact = decimal.Context(prec=60, rounding=decimal.ROUND_HALF_EVEN, traps=[])
    log_miss = exact.ln(exact.subtract(1, decimal.Decimal.from_float(p)))
    scale = np.float32(abs(float(exact.divide(exact.ln(2), log_miss))))
    dither = (1 << min(max(halvings - 11, 0), log_width)) - 1
    return Law(log_width, dither, int(scale.view(np.uint32)))


def stream(key: jax.Array, rows: jax.Array, segments: jax.Array) -> Stream:
    return threefry(key, *jnp.broadcast_arrays(rows, segments))


def gap(law: Law, state: Stream) -> tuple[jax.Array, Stream]:
    word, after = _next(state)
    scale, dither = np.uint32(law.scale).view(np.float32), np.uint32(law.dither)
    log = _minus_log2(31, _int_to_float(word >> 1 | 1))
    gap = jnp.minimum(log * scale, np.float32(1 << law.log_width))
    return gap.astype(np.int32).astype(np.uint32) & ~dither | state[1] & dither, after


def normal(state: Stream) -> tuple[jax.Array, Stream]:
    word, after = _next(state)
    log = _minus_log2(32, _int_to_float(word & 0x7FFFFFFF | 1))
    size = _polynomial(_NORMAL, _minus_log2(0, log))
    return _float(_bits(size) ^ word & np.uint32(0x80000000)), after


def _next(state: Stream) -> tuple[jax.Array, Stream]:
    """A step of the xoroshiro64* generator."""
    a, mixed = state[0], state[0] ^ state[1]
    after = (a << 26 | a >> 6) ^ mixed ^ mixed << 9, mixed << 13 | mixed >> 19
    return a * np.uint32(0x9E3779BB), after


def _polynomial(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    factor: jax.Array | np.float32 = np.float32(coefficients[0])
    if len(coefficients) > 1:
        factor = _polynomial(coefficients[1:], x) + factor
    return _float(_bits(factor * x) & ~np.uint32(1))


def _minus_log2(top: int, x: jax.Array) -> jax.Array:
    """`top - log₂ x`."""
    rest = 2 - _float(_bits(x) & 0x007FFFFF | 0x3F800000)
    return _int_to_float(top + 126 - (_bits(x) >> 23).astype(np.int32)) + _polynomial(_LOG, rest)


def _int_to_float(x: jax.Array) -> jax.Array:
    return x.astype(np.int32).astype(np.float32)

"""Poisson counts.

A count is the number of the distribution's upper tails `P(X > k)` that lie above one uniform
number. For one mean that is known when tracing, the tails are a table of 32-bit integers, which
a primitive compares. Other means have theirs computed if they are small, or else go by rejection.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.core import ShapedArray
from jax.interpreters import batching
from jax.typing import ArrayLike, DTypeLike

from . import ffi, operands, units
from .pattern import Backend
from .primitive import array_like, batch_by_loop, bind, define
from .threefry import threefry

_SMALL, _TAILS = 10, 37
"""Below this mean, the tails after this many are under 2⁻³³."""
_TABULATED = 2.0**20
"""The largest mean that gets a table. That has about 13·√mean entries."""
_COMPARED = 48
"""The longest table of which every entry is compared. A longer one is searched."""


def poisson(
    key: jax.Array, mean: ArrayLike, shape: Any, dtype: DTypeLike = jnp.float32
) -> jax.Array:
    """Independent Poisson counts, such as the spikes of synapses that a model leaves out.

    Each probability is exact to 2⁻³², or to the precision of `mean` if that is a JAX array or has
    several elements. It is quickest for one mean that is a Python number. A key gives the same
    counts at any thread count. They have no derivative.

    Args:
        key: One JAX random key.
        mean: A number, or an array that broadcasts to `shape`. Where a traced one is negative, NaN
            or infinite, the count is NaN, or -1 if `dtype` is an integer type.
        shape: That of the result.
        dtype: A float or signed integer type. Counts are rounded to it, or held at its largest.

    Returns:
        The counts, of that shape and type.

    Raises:
        ValueError: A mean that is not traced is negative, NaN or infinite; or an argument has the
            wrong shape or type.
    """
    shape, dtype = _shape(shape), jax.dtypes.canonicalize_dtype(dtype)
    if not jnp.issubdtype(dtype, jnp.floating) and dtype.kind != "i":
        raise ValueError(f"dtype is {dtype}, expected a float or a signed integer type")
    given = _mean(mean, shape)
    if not isinstance(given, jax.core.Tracer) and given.size == 1 and given.item() <= _TABULATED:
        return _from_table(_words(key), float(given.item()), shape, dtype)  # type: ignore[no-any-return]
    is_small = not isinstance(given, jax.core.Tracer) and bool((np.asarray(given) < _SMALL).all())
    with jax.disable_jit(False):
        return _computed(_words(key), jax.lax.stop_gradient(given), shape, dtype, is_small)  # type: ignore[no-any-return]


def _shape(given: Any) -> tuple[int, ...]:
    sizes = tuple(given) if np.ndim(given) else (given,)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"shape is {given!r}, expected integers that are not negative")
    if math.prod(map(int, sizes)) >= 2**32:
        raise ValueError(f"shape is {given!r}, expected fewer than 2**32 counts")
    return tuple(map(int, sizes))


def _mean(mean: Any, shape: tuple[int, ...]) -> Any:
    mean, unit = units.split(mean)
    if unit is not None:
        raise ValueError(f"mean has unit {unit}, expected a plain number: a rate times the step")
    given = operands.array("mean", mean)
    pairs = zip(given.shape[::-1], shape[::-1], strict=False)
    if given.ndim > len(shape) or any(own not in (1, size) for own, size in pairs):
        raise ValueError(f"mean has shape {given.shape}, expected one that broadcasts to {shape}")
    if not isinstance(given, jax.core.Tracer):
        values = np.asarray(given, np.float64)
        if (wrong := ~np.isfinite(values) | (values < 0)).any():
            raise ValueError(f"mean holds {values[wrong][0]}, expected finite numbers from 0 up")
    return given


def _words(key: Any) -> jax.Array:
    """The two words that key the cipher."""
    if not jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
        if getattr(key, "dtype", None) != np.uint32:
            raise ValueError(f"key is {key!r}, expected one from jax.random.key")
        key = jax.random.wrap_key_data(key)
    operands.expect_shape("key", key, (), "one key: use vmap for several")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)


def _bits(words: jax.Array, size: int) -> jax.Array:
    """32 random bits for each element, as src/cpu/counts.rs has them.

    That seldom needs a low half. In each block of 128, the high halves are those of 32 ciphers.
    """
    places = jax.lax.iota(np.uint32, size)
    a, b = threefry(words, places >> 7 << 5 | places >> 1 & 31, jnp.uint32(0))
    high = jnp.where(places & 64 == 0, a, b) >> 16 * (places & 1)
    return high << 16 | threefry(words, places, jnp.uint32(1))[0] & 0xFFFF


@partial(jax.jit, static_argnums=(1, 2, 3), inline=True)
def _from_table(words: jax.Array, mean: float, shape: tuple[int, ...], dtype: Any) -> Any:
    reach = 7 * math.sqrt(mean) + 16
    first = max(0, math.floor(mean - reach))
    tails = np.rint(scipy.special.pdtrc(np.arange(first, mean + reach), mean) * 2.0**32)
    least = first + int((tails == 2.0**32).sum())
    table = jnp.asarray(tails[(tails > 0) & (tails < 2.0**32)].astype(np.uint32))
    counts = least + bind(counts_p, words, table, spec=_Spec(math.prod(shape))).reshape(shape)
    return counts.astype(np.float32).astype(dtype)  # A float stops at an integer type's end.


class _Spec(NamedTuple):
    size: int
    backend: Backend | None = None


def _result(words: ShapedArray, _: ShapedArray, *, spec: _Spec) -> ShapedArray:
    return array_like(words, (*words.shape[:-1], spec.size), np.int32, words.sharding.spec[:-1])


def _plain(words: jax.Array, tails: jax.Array, *, spec: _Spec) -> Any:
    if words.ndim > 1:
        return jax.vmap(lambda words: _plain(words, tails, spec=spec))(words)
    bits = _bits(words, spec.size)
    if len(tails) > _COMPARED:
        return len(tails) - jnp.searchsorted(tails[::-1], bits, "right", method="scan_unrolled")
    return sum(((bits < tail).astype(np.int32) for tail in tails), jnp.zeros_like(bits, np.int32))


def _native(words: jax.Array, tails: jax.Array, *, spec: _Spec, platform: str) -> Any:
    if platform != "cpu":
        return _plain(words, tails, spec=spec)
    result = _result(jax.typeof(words), jax.typeof(tails), spec=spec)
    return ffi.call("counts", platform, [result], [words, tails])[0]


def _batch(values: Any, axes: Any, *, spec: _Spec) -> Any:
    if axes[1] is not None:
        return batch_by_loop(counts_p, values, axes, spec=spec)
    return bind(counts_p, jnp.moveaxis(values[0], axes[0], 0), values[1], spec=spec), 0


counts_p = define(
    "counts",
    _result,
    _plain,
    _native,
    lambda words, *_, spec: [range(words.ndim - 1), (), range(words.ndim - 1)],
)
batching.primitive_batchers[counts_p] = _batch


@partial(jax.jit, static_argnums=(2, 3, 4), inline=True)
def _computed(words: Any, mean: Any, shape: tuple[int, ...], dtype: Any, is_small: bool) -> Any:
    wide = np.float64 if np.float64 in (mean.dtype, dtype) else np.float32
    mean = jax.lax.expand_dims(mean.astype(wide), range(len(shape) - mean.ndim))
    valid = (mean >= 0) & jnp.isfinite(mean)
    places = jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    uniform = _uniform(threefry(words, places, jnp.uint32(0))[0], wide)
    counts = _by_tails(uniform, jnp.where(mean < _SMALL, mean, 0))
    if not is_small:
        counts = _by_rejection(partial(threefry, words, places), jnp.where(valid, mean, 0), counts)
    return jnp.where(valid, counts, -1 if dtype.kind == "i" else np.nan).astype(dtype)


def _uniform(bits: jax.Array, dtype: Any) -> jax.Array:
    """Above 0, and finest near it."""
    return (bits.astype(dtype) + 0.5) * 2.0**-32


def _by_tails(uniform: jax.Array, mean: jax.Array) -> jax.Array:
    chances = [jnp.exp(-mean)]
    for k in range(1, _TAILS + 1):
        chances.append(chances[-1] * (mean * (1 / k)))
    tail, counts = jnp.zeros_like(mean), jnp.zeros_like(uniform)
    for chance in chances[:0:-1]:  # From the far end, so that a small tail keeps its digits.
        tail += chance
        counts += (uniform < tail).astype(counts.dtype)
    return counts


def _by_rejection(draw: Callable[..., Any], mean: jax.Array, counts: jax.Array) -> jax.Array:
    """Replaces the counts whose mean is not small, by Hörmann's (1993) transformed rejection."""
    pending, mean = mean >= _SMALL, jnp.maximum(mean, _SMALL)

    def attempt(state: Any) -> Any:
        turn, counts, pending = state
        u, v = (_uniform(bits, mean.dtype) for bits in draw(turn))
        proposed, log_chance = propose(mean, u)
        accepted = pending & (jnp.log(v) <= log_chance)
        return turn + 1, jnp.where(accepted, proposed, counts), pending & ~accepted

    # Comparing the counts with 0 changes nothing, but makes the two vary alike over devices.
    start = jnp.uint32(1), counts, pending & (counts >= 0)
    return jax.lax.while_loop(lambda state: state[2].any(), attempt, start)[1]


def propose(mean: jax.Array, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The count that a uniform number proposes, and the logarithm of its chance to be accepted."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a, edge = 0.02483 * b - 0.059, jnp.maximum(jnp.minimum(uniform, 1 - uniform), 2.0**-33)
    # The mean's whole part is kept apart, or a large one would round the offsets away.
    whole = jnp.floor(mean)
    offset = jnp.floor((2 * a / edge + b) * (uniform - 0.5) + (mean - whole) + 0.43)
    # The published hat lies up to 0.6% below some probabilities, so this one is 1% higher.
    hat = 1.01 * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
    k = whole + offset
    log_chance = _log_chance(jnp.maximum(k, 0), offset - (mean - whole), mean) - jnp.log(hat)
    return k, jnp.where(k < 0, -np.inf, log_chance)


def _log_chance(k: jax.Array, excess: jax.Array, mean: jax.Array) -> jax.Array:
    """`log P(X = k)` for `excess = k - mean`, in Loader's (2000) form, where nothing cancels."""
    few = np.log([math.factorial(n) for n in range(8)]).astype(k.dtype)
    direct = k * jnp.log(mean) - mean - jnp.asarray(few)[jnp.minimum(k, 7).astype(np.int32)]
    n = jnp.maximum(k, 8)
    v, inverse = excess / (n + mean), 1 / n
    series = excess * v + n * v**3 * jnp.polyval(2 / jnp.arange(17, 2, -2, dtype=k.dtype), v**2)
    deviance = jnp.where(abs(v) < 0.25, series, n * jnp.log(n / mean) - excess)
    terms = jnp.array([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], k.dtype)
    stirling = inverse * jnp.polyval(terms, inverse**2) + (math.log(2 * math.pi) + jnp.log(n)) / 2
    return jnp.where(k < 8, direct, -deviance - stirling)

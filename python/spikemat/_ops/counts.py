"""This module draws Poisson counts, each from one uniform random number of 32 bits.

A count is the number of the upper tails `P(X > k)` that exceed that number. One primitive finds it
for any mean. `src/cpu/counts/quantile.rs` says how, and the form here in plain XLA follows that.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike, DTypeLike

from .._core import xla
from .._jax.tracing import IrValue, Lowered, LoweringContext
from . import ffi, operands, units
from .operands import AnyArray
from .pattern import Backend
from .primitive import array_like, batch_by_first_axis, bind, declare, define, replicated
from .threefry import threefry
from .units import Argument

_SUMMED, _TAILS, _SERIES = xla.poisson_constants()


def poisson(
    key: Array, mean: ArrayLike, shape: int | Sequence[int], dtype: DTypeLike = jnp.float32
) -> Array:
    """Independent Poisson counts, such as the spikes of synapses that a model leaves out.

    Each probability is exact to 2⁻³². A key and a mean give the same counts at any thread count,
    and whether the mean is a number or in an array, traced or not, but for JAX's rounding of it to
    float32. A new value compiles nothing. The counts have no derivative.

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
    with jax.disable_jit(False):
        return _draw(_words(key), *_means(mean, shape), shape=shape, dtype=dtype)  # type: ignore[no-any-return]


def _shape(given: Argument) -> tuple[int, ...]:
    sizes = tuple(given) if np.ndim(given) else (given,)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"shape is {given!r}, expected integers that are not negative")
    if math.prod(map(int, sizes)) >= 2**32:
        raise ValueError(f"shape is {given!r}, expected fewer than 2**32 counts")
    return tuple(map(int, sizes))


def _means(mean: Argument, shape: tuple[int, ...]) -> tuple[AnyArray, AnyArray | None]:
    """The means, and for float64 ones that JAX would round, what the rounding leaves over."""
    mean, unit = units.split(mean)
    if unit is not None:
        raise ValueError(f"mean has unit {unit}, expected a plain number: a rate times the step")
    given = operands.array("mean", float(mean) if isinstance(mean, int) else mean)
    pairs = zip(given.shape[::-1], shape[::-1], strict=False)
    if given.ndim > len(shape) or any(own not in (1, size) for own, size in pairs):
        raise ValueError(f"mean has shape {given.shape}, expected one that broadcasts to {shape}")
    if isinstance(given, jax.core.Tracer):
        return given, None
    values = np.asarray(given, np.float64)
    if (wrong := ~np.isfinite(values) | (values < 0)).any():
        raise ValueError(f"mean holds {values[wrong][0]}, expected finite numbers from 0 up")
    if isinstance(given, Array):
        return given, None
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return values, None
    # Without float64, no count can exceed the largest float32.
    values = np.minimum(values, np.finfo(np.float32).max)
    rounded = values.astype(np.float32)
    return rounded, (values - rounded).astype(np.float32)


def _words(key: Argument) -> Array:
    """The two words that key the cipher."""
    if not jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
        if getattr(key, "dtype", None) != np.uint32:
            raise ValueError(f"key is {key!r}, expected one from jax.random.key")
        key = jax.random.wrap_key_data(key)
    operands.expect_shape("key", key, (), "one key: use vmap for several")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)


def _bits(words: Array, size: int) -> Array:
    """32 random bits for each element, as src/cpu/counts has them.

    The high halves of each 128 elements come from 32 ciphers. Each low half takes a cipher of its
    own, which the CPU's kernel seldom needs to compute.
    """
    places = jax.lax.iota(np.uint32, size)
    a, b = threefry(words, places >> 7 << 5 | places >> 1 & 31, jnp.uint32(0))
    high = jnp.where(places & 64 == 0, a, b) >> 16 * (places & 1)
    return high << 16 | threefry(words, places, jnp.uint32(1))[0] & 0xFFFF


@partial(jax.jit, static_argnames=("shape", "dtype"), inline=True)
def _draw(
    words: Array, means: Array, residuals: Array | None, *, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    def flat(x: Array) -> Array:
        x = replicated(jax.lax.stop_gradient(x).astype(float if x.itemsize > 4 else np.float32))
        return (x if x.size == 1 else jnp.broadcast_to(x, shape)).reshape(-1)

    is_integer = dtype.kind == "i"
    drawn = np.dtype(f"{'i' if is_integer else 'f'}{max(4, dtype.itemsize)}")
    given = flat(means), jnp.zeros(0, np.float32) if residuals is None else flat(residuals)
    counts: Array = bind(counts_p, words, *given, spec=_PoissonSpec(math.prod(shape), drawn))
    counts = counts.reshape(shape)
    if dtype != drawn:
        largest = (jnp.iinfo if is_integer else jnp.finfo)(dtype).max
        counts = jnp.minimum(counts, drawn.type(largest)).astype(dtype)
    sharding = jax.typeof(means).sharding
    if any(sharding.spec):  # The counts lie on the devices as their means do.
        spec = jax.P(*[None] * (len(shape) - means.ndim), *sharding.spec)
        counts = jax.sharding.reshard(counts, sharding.update(spec=spec))
    return counts


class _PoissonSpec(NamedTuple):
    size: int
    dtype: np.dtype
    """A float or a signed integer, of 32 or 64 bits."""
    backend: Backend | None = None


def _result(words: ShapedArray, *_: ShapedArray, spec: _PoissonSpec) -> ShapedArray:
    return array_like(words, (*words.shape[:-1], spec.size), spec.dtype, words.sharding.spec[:-1])


def _plain(words: Array, means: Array, residuals: Array, *, spec: _PoissonSpec) -> Array:
    draw: Callable[[Array], Array] = partial(_bits, size=spec.size)
    for _ in range(words.ndim - 1):
        draw = jax.vmap(draw)
    return bind(quantile_p, draw(words), means, residuals, spec=spec)  # type: ignore[no-any-return]


def _quantile(bits: Array, means: Array, residuals: Array, *, spec: _PoissonSpec) -> Array:
    mean = means.astype(np.float64) + (residuals.astype(np.float64) if residuals.size else 0)
    chance = (bits.astype(np.float64) + 0.5) * 2.0**-32
    counts = jnp.where(mean < _SUMMED, _by_tails(mean, chance), _by_series(mean, chance))
    if spec.dtype == np.float32:
        counts = jnp.minimum(counts, float(np.finfo(np.float32).max))
    wrong = -1 if spec.dtype.kind == "i" else np.nan
    # The conversion of a float to an integer saturates.
    return jnp.where((mean >= 0) & jnp.isfinite(mean), counts, wrong).astype(spec.dtype)


def _lower_quantile(context: LoweringContext, *operands: IrValue, spec: _PoissonSpec) -> Lowered:
    with jax.enable_x64(True):
        counts: Lowered = mlir.lower_fun(partial(_quantile, spec=spec), False)(context, *operands)
    return counts


# It is a primitive so that it can be lowered with float64 enabled, whatever the user's setting.
quantile_p = declare("quantile", multiple_results=False)
quantile_p.def_abstract_eval(lambda bits, *_, spec: bits.update(dtype=spec.dtype))
mlir.register_lowering(quantile_p, _lower_quantile)


def _by_tails(mean: Array, chance: Array) -> Array:
    term, tail, counts = jnp.exp(-mean), jnp.ones_like(mean), jnp.zeros_like(chance, np.int32)
    for k in range(1, _TAILS + 1):
        tail, term = tail - term, term * (mean * (1 / k))
        counts += (tail > chance).astype(np.int32)
    return counts.astype(np.float64)


def _by_series(mean: Array, chance: Array) -> Array:
    z, deviation = math.sqrt(2) * jax.lax.erf_inv(1 - 2 * chance), jnp.sqrt(mean)
    square, step, series = z * z, 1 / deviation, jnp.zeros_like(z)
    for n, row in reversed(list(enumerate(_SERIES))):
        even = jnp.full_like(z, row[-1])
        for coefficient in row[-2::-1]:
            even = even * square + coefficient
        series = series * step + (even * z if n % 2 else even)
    whole = jnp.floor(mean)
    return whole + jnp.floor(mean - whole + deviation * z + series)


def _native(*values: Array, spec: _PoissonSpec, platform: str) -> Array:
    if platform != "cpu":
        return _plain(*values, spec=spec)
    return ffi.call("counts", platform, [_result(*map(jax.typeof, values), spec=spec)], values)[0]


counts_p = define(
    "counts", _result, _plain, _native, lambda words, *_, spec: [range(words.ndim - 1)] * 4
)
batching.primitive_batchers[counts_p] = partial(batch_by_first_axis, counts_p)

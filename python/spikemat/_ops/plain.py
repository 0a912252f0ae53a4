"""This module computes the product and the sampled product in XLA's own operations.

That serves `backend="jax"`, and devices without kernels, such as TPUs. It works on every synapse,
one sample at a time, so that no array has an element for each synapse and sample.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .cause import Arrays, Call, sum_type

_EXACT = jax.lax.Precision.HIGHEST


def fired(events: jax.Array) -> jax.Array:
    """`events > 0`, which strict promotion refuses for booleans."""
    return events if events.dtype == np.bool_ else events > 0


def product(
    data: jax.Array, x: jax.Array, selectors: Arrays, arrays: Arrays, call: Call
) -> jax.Array:
    samples, reverse = as_samples(x, data.dtype, call), call.reverse()
    weights, dtype = data.astype(samples.dtype), reverse.input_type(data.dtype)
    if call.layout == "dense":
        weights = weights if call.transpose else weights.T

        def exact() -> jax.Array:
            y = jax.lax.map(lambda x: times(x[:, None], weights).sum(0), samples)
            return as_batch(y, x, dtype, call)

        return unless_nan(matmul(data, x, call=call), exact)
    follow = call.cause.follow(call, arrays)

    def sample(operands: tuple[jax.Array, Arrays]) -> jax.Array:
        sent, outputs = follow(*operands)
        sums = jnp.zeros_like(operands[0], shape=reverse.input_shape)
        return sums.at[outputs].add(times(sent, weights), mode="drop")

    y = jax.lax.map(sample, (samples, [_by_sample(each, call.axis) for each in selectors]))
    return as_batch(y, x, dtype, call)


def sampled(x: jax.Array, y: jax.Array, selectors: Arrays, arrays: Arrays, call: Call) -> jax.Array:
    def exact() -> jax.Array:
        follow, shape = call.cause.follow(call, arrays), call.pattern(arrays).data_shape

        def add(total: jax.Array, sample: Arrays) -> tuple[jax.Array, None]:
            sent, outputs = follow(sample[0], sample[2:])
            return total + times(sent, take_or_zero(sample[1], *outputs)), None

        xs, ys = as_samples(x, y.dtype, call), as_samples(y, y.dtype, call.reverse())
        samples = xs, ys, *(_by_sample(each, call.axis) for each in selectors)
        total: jax.Array = jax.lax.scan(add, jnp.zeros_like(ys, shape=math.prod(shape)), samples)[0]
        return total.astype(y.dtype).reshape(shape)

    if call.layout != "dense":
        return exact()
    return either(jnp.isfinite(y).all(), lambda: outer(x, y, call=call), exact)


def matmul(data: jax.Array, x: jax.Array, *, call: Call) -> jax.Array:
    """The dense product, but NaN where a zero meets a weight that is not finite."""
    samples = as_samples(x, data.dtype, call)
    weights = (data if call.transpose else data.T).astype(samples.dtype)
    return as_batch(jnp.matmul(samples, weights, precision=_EXACT), x, data.dtype, call)


def outer(x: jax.Array, y: jax.Array, *, call: Call) -> jax.Array:
    """The dense sampled product, if `y` is finite."""
    xs, ys = as_samples(x, y.dtype, call), as_samples(y, y.dtype, call.reverse())
    left, right = (xs, ys) if call.transpose else (ys, xs)
    return jnp.matmul(left.T, right, precision=_EXACT).astype(y.dtype)


def either(
    condition: jax.Array | bool, then: Callable[[], jax.Array], otherwise: Callable[[], jax.Array]
) -> jax.Array:
    """`cond`, which does not trace a branch that is known not to be taken."""
    if isinstance(condition, bool):
        return then() if condition else otherwise()
    return jax.lax.cond(condition, then, otherwise)  # type: ignore[no-any-return]


def unless_nan(quick: jax.Array, exact: Callable[[], jax.Array]) -> jax.Array:
    return either(jnp.isnan(quick).any(), exact, lambda: quick)


def as_samples(x: jax.Array, dtype: DTypeLike, call: Call) -> jax.Array:
    """The `x` of a call with its samples along the first axis, in the type of sums of `dtype`."""
    samples = _by_sample(fired(x) if call.binary else x, call.axis, len(call.input_shape))
    return samples.astype(sum_type(dtype))


def _by_sample(x: jax.Array, axis: int, rank: int = 1) -> jax.Array:
    """An array whose samples have `rank` axes from `axis` on, with all its others as the first."""
    x = jnp.moveaxis(x, range(axis, axis + rank), range(-rank, 0))
    return x.reshape(math.prod(x.shape[:-rank]), *x.shape[-rank:])


def as_batch(y: jax.Array, x: jax.Array, dtype: DTypeLike, call: Call) -> jax.Array:
    """Results with their samples along the first axis, laid out as `x` is."""
    batch, rank = x.shape[: call.axis] + x.shape[call.axis + len(call.input_shape) :], y.ndim - 1
    y = y.astype(dtype).reshape(*batch, *y.shape[1:])
    return jnp.moveaxis(y, range(-rank, 0), range(call.axis, call.axis + rank))


def take_or_zero(x: jax.Array, indices: jax.Array) -> jax.Array:
    """Elements of a vector, or 0 at the index that is one past its last."""
    return jnp.pad(x, (0, 1))[indices]


def times(x: jax.Array, factor: ArrayLike) -> jax.Array:
    """`x·factor`, which is 0 where `x` is, even if the factor is not finite."""
    return jnp.where(x == 0, 0, x * factor)

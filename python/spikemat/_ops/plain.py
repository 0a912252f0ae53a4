"""The products in XLA's own operations: `backend="jax"`, and the default on TPU and ROCm.

These work on every synapse, one sample at a time so that no array is `nnz × batch`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .pattern import Spec

_EXACT = jax.lax.Precision.HIGHEST


def fired(events: jax.Array) -> jax.Array:
    """`events > 0`, which strict promotion refuses for booleans."""
    return events if events.dtype == np.bool_ else events > 0


def coordinates(spec: Spec, arrays: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The row and the column of each weight. At least one is out of range for padding."""
    if spec.layout == "coo":
        return arrays[0], arrays[1]
    if spec.layout == "dense":
        rows, columns = jnp.indices(spec.shape, np.int32)
        return rows.ravel(), columns.ravel()
    indices, indptr = arrays[:2]
    starts = jnp.zeros_like(indices, shape=indices.size + 1).at[indptr]
    marks = starts.add(1, mode="drop", wrap_negative_indices=False)[:-1]
    groups = jnp.cumsum(marks, dtype=indices.dtype) - 1
    if spec.layout != "columns":
        return groups, indices
    slots = jnp.full_like(indices, -1).at[arrays[2]]
    return (
        slots.set(indices, mode="drop", wrap_negative_indices=False),
        slots.set(groups, mode="drop", wrap_negative_indices=False),
    )


def product(data: jax.Array, x: jax.Array, *arrays: jax.Array, spec: Spec) -> jax.Array:
    samples = as_samples(x, spec.axis, data.dtype, binary=spec.binary)
    weights = data.astype(samples.dtype)
    if spec.layout == "dense":
        weights = weights if spec.transpose else weights.T

        def exact() -> jax.Array:
            y = jax.lax.map(lambda x: times(x[:, None], weights).sum(0), samples)
            return as_batch(y, x, data.dtype, spec)

        return unless_nan(matmul(data, x, spec=spec), exact)
    inputs, outputs = _ends(spec, arrays)

    def sample(x: jax.Array) -> jax.Array:
        sums = jnp.zeros_like(x, shape=spec.outputs)
        return sums.at[outputs].add(times(_take(x, inputs), weights), mode="drop")

    return as_batch(jax.lax.map(sample, samples), x, data.dtype, spec)


def sampled(x: jax.Array, y: jax.Array, *arrays: jax.Array, spec: Spec) -> jax.Array:
    xs = as_samples(x, spec.axis, y.dtype, binary=spec.binary)
    ys = as_samples(y, spec.axis, y.dtype, binary=False)

    def exact() -> jax.Array:
        inputs, outputs = _ends(spec, arrays)

        def add(total: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            return total + times(_take(pair[0], inputs), _take(pair[1], outputs)), None

        total = jax.lax.scan(add, jnp.zeros_like(ys, shape=inputs.shape), (xs, ys))[0]
        return total.astype(y.dtype).reshape(spec.weight_shape(arrays))

    if spec.layout != "dense":
        return exact()
    return jax.lax.cond(jnp.isfinite(y).all(), lambda: outer(x, y, spec=spec), exact)  # type: ignore[no-any-return]


def matmul(data: jax.Array, x: jax.Array, *, spec: Spec) -> jax.Array:
    """The dense product, but NaN where a zero meets a weight that is not finite."""
    samples = as_samples(x, spec.axis, data.dtype, binary=spec.binary)
    weights = (data if spec.transpose else data.T).astype(samples.dtype)
    return as_batch(jnp.matmul(samples, weights, precision=_EXACT), x, data.dtype, spec)


def outer(x: jax.Array, y: jax.Array, *, spec: Spec) -> jax.Array:
    """The dense sampled product, if `y` is finite."""
    xs = as_samples(x, spec.axis, y.dtype, binary=spec.binary)
    ys = as_samples(y, spec.axis, y.dtype, binary=False)
    left, right = (xs, ys) if spec.transpose else (ys, xs)
    return jnp.matmul(left.T, right, precision=_EXACT).astype(y.dtype)


def unless_nan(quick: jax.Array, exact: Callable[[], jax.Array]) -> jax.Array:
    return jax.lax.cond(jnp.isnan(quick).any(), exact, lambda: quick)  # type: ignore[no-any-return]


def as_batch(y: jax.Array, x: jax.Array, dtype: Any, spec: Spec) -> jax.Array:
    """Results with one sample a row, laid out as the operand `x` is."""
    batch = x.shape[: spec.axis] + x.shape[spec.axis + 1 :]
    return jnp.moveaxis(y.astype(dtype).reshape(*batch, spec.outputs), -1, spec.axis)


def _ends(spec: Spec, arrays: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The input and the output of each synapse, both one past the last neuron for padding."""
    rows, columns = coordinates(spec, arrays)
    inputs, outputs = (rows, columns) if spec.transpose else (columns, rows)
    real = (inputs >= 0) & (inputs < spec.inputs) & (outputs >= 0) & (outputs < spec.outputs)
    return jnp.where(real, inputs, spec.inputs), jnp.where(real, outputs, spec.outputs)


def as_samples(x: jax.Array, axis: int, dtype: Any, *, binary: bool) -> jax.Array:
    """`x` with one sample a row, in the type in which `dtype` accumulates."""
    x = jnp.moveaxis(fired(x) if binary else x, axis, -1)
    rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    return rows.astype(jnp.float64 if dtype == jnp.float64 else jnp.float32)


def _take(x: jax.Array, indices: jax.Array) -> jax.Array:
    return jnp.pad(x, (0, 1))[indices]


def times(x: jax.Array, factor: Any) -> jax.Array:
    """`x·factor`, which is 0 where `x` is, even if the factor is not finite."""
    return jnp.where(x == 0, 0, x * factor)

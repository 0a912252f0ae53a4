"""This module computes the product and the sampled product of a procedural matrix.

Its two weights are `(weight, spread)`, and its one array is the key: the two words of the seed,
and the first column. The matrix is `weight·A + spread·Z`, where `A` holds 1 and `Z` a normal number
for each synapse, so the sampled product is `(x·A·y, x·Z·y)`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import drawing, ffi, plain
from .cause import Call
from .drawing import Law, Stream
from .primitive import array_like

_SEGMENTS = 1 << 14
"""About how many segments plain XLA draws at a time, for one sample."""
_Progress = tuple[Array, Array, Stream, Stream]
"""The sums so far, and each segment's next column and streams of gaps and of normal numbers."""


def product(
    weights: Array, x: Array, wanted: Array | None, key: Array, *, spec: Call, platform: str | None
) -> Array:
    """If there is a mask `wanted`, the outputs that are not under it may be anything."""
    if spec.members:
        one = partial(product, spec=spec._replace(members=spec.members - 1), platform=platform)
        y: Array = jax.lax.map(lambda own: one(own[0], own[1], own[2], key), (weights, x, wanted))
        return y
    xs = plain.as_samples(x, weights.dtype, spec)
    y = jnp.zeros_like(xs, shape=(len(xs), spec.outputs))
    if y.size and xs.size and spec.p:
        values, law = [xs], drawing.law(spec.p)
        if spec.transpose and spec.binary:
            rows, values = jnp.moveaxis(plain.fired(x), spec.axis, -1).reshape(xs.shape), []
        elif spec.transpose:
            rows = xs != 0
        elif wanted is None:
            rows = jnp.ones_like(y, bool)
        else:
            rows = jnp.moveaxis(wanted, spec.axis, -1).reshape(y.shape)
        operands = weights.astype(y.dtype), key, rows
        if platform is None:
            y = _plain(*operands, xs, y, law=law, spec=spec)
        else:
            result = array_like(jax.typeof(y), y.shape, y.dtype, jax.typeof(y).sharding.spec)
            attributes: dict[str, ffi.Attribute] = {"push": spec.transpose}
            attributes |= {name: np.int64(number) for name, number in law._asdict().items()}
            given, scratch = [*operands, *values], ffi.Scratch(spare=[8, 8 * rows.size])
            (y,) = ffi.call("procedural", platform, [result], given, attributes, scratch=scratch)
    return plain.as_batch(y, x, weights.dtype, spec)


def sampled(x: Array, y: Array, key: Array, *, spec: Call, platform: str | None) -> Array:
    if spec.members:
        one = partial(sampled, spec=spec._replace(members=spec.members - 1), platform=platform)
        each: Array = jax.lax.map(lambda own: one(own[0], own[1], key), (x, y))
        return each
    wide = y.astype(np.float64 if y.dtype == np.float64 else np.float32)

    def term(k: int) -> Array:
        weights = jnp.zeros_like(wide, shape=2).at[k].set(1)
        sums = product(weights, x, y != 0, key, spec=spec, platform=platform)
        return jnp.where((sums == 0) | (y == 0), 0, sums * wide).sum()

    return jnp.stack([term(0), term(1)]).astype(y.dtype)


def _plain(*operands: Array, law: Law, spec: Call) -> Array:
    """Draws the rows that any sample wants, a few at a time, and all their segments in step."""
    weights, key, wanted, x, y = operands
    (height, columns), width = spec.shape, np.uint32(1 << law.log_width)
    # The columns may start anywhere in a segment.
    count = -(-(columns - 1) // int(width)) + 1
    segments = (key[2] >> law.log_width) + jnp.arange(count, dtype=np.uint32)[None]
    size = min(height, max(1, _SEGMENTS // (count * len(x))))
    used = wanted.any(axis=0)
    order = jnp.flatnonzero(used, size=height + size, fill_value=height).astype(np.uint32)

    def draw(k: Array, y: Array) -> Array:
        rows = jax.lax.dynamic_slice_in_dim(order, k * size, size)[:, None]

        def step(state: _Progress) -> _Progress:
            y, start, gaps, normals = state
            (gap, gaps), (z, normals) = drawing.gap(law, gaps), drawing.normal(normals)
            offset = jnp.minimum(start + gap, width)
            # Columns before the first wrap, and so are out of range too.
            column = segments * width + offset - key[2]
            real = (offset < width) & (column < columns) & (rows < height)
            column = jnp.where(real, column, columns)
            inputs, outputs = (rows, column) if spec.transpose else (column, rows)
            sent = x.at[:, inputs].get(mode="fill", fill_value=0)
            terms = plain.times(sent, (weights[0] + weights[1] * z.astype(y.dtype))[None])
            terms = terms if spec.transpose else terms.sum(axis=2, keepdims=True)
            past = segments * width + offset >= key[2] + columns
            start = jnp.where(past | (rows >= height), width, offset + 1)
            return y.at[:, outputs].add(terms, mode="drop"), start, gaps, normals

        gaps, normals = drawing.stream(key, rows, segments), drawing.stream(key, rows, ~segments)
        state = y, jnp.zeros_like(rows + segments), gaps, normals
        return jax.lax.while_loop(lambda state: (state[1] < width).any(), step, state)[0]

    sums: Array = jax.lax.fori_loop(0, -(-used.sum() // size), draw, y)
    return sums

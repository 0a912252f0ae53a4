"""The product and the sampled product as custom calls, or as a matmul where that is quicker."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray

from . import ffi, plain
from .pattern import Spec

# Estimates of the cycles for each weight of a dense matrix, on Zen 4.
_ALONG, _ACROSS = 0.25, 2.0
"""For an event, whose weights lie along a row, or across the rows."""
_READ, _WRITE, _SAMPLE = 0.3, 1.0, 0.07
"""For a matmul: reading the weights, or writing them, and for each sample."""
_TURN = 5
"""If many events lie across the rows, the CPU's kernels transpose the weights, at this many times
the cost of reading or writing them."""
_FEW_SAMPLES, _FEW_WEIGHTS, _FEW_TERMS = 8, 1 << 19, 1 << 25
"""The CPU's kernels have a matmul of their own. For so few samples, or so few weights and terms,
choosing would cost more than XLA's could save."""
_NARROW = range(1, 9), range(64, 2049)
"""The sides of a matrix in which finding a batch's events takes longer than a matmul."""
_BLOCK = 1 << 20
"""How many weights a matmul adds to at a time."""
_PART, _PART_SAMPLES = 1 << 20, 256
"""How many events a matmul takes at a time, and the fewest samples. It needs them as floats, and
XLA reserves room for those whether or not the matmul is chosen."""


def product(
    result: ShapedArray,
    data: Any,
    x: Any,
    wanted: Any,
    arrays: Sequence[Any],
    spec: Spec,
    platform: str,
) -> Any:
    """If there is a mask `wanted`, the outputs that are not under it may be anything."""
    call, active, leading = partial(_call, platform, result), x, spec
    if wanted is None:
        events = partial(call, "product", [data, x], arrays, spec)
    else:
        active, leading = wanted, spec.reverse()._replace(binary=True)
        reverse, others = spec.route(arrays)
        first = np.int64(3 + len(leading.route(arrays)[1]))
        options = {"after": others, "reverse": reverse, "reverse_first": first}
        events = partial(call, "gated", [data, x, wanted], arrays, leading, **options)
    # On a GPU, the launches that choose would cost one vector more than a matmul could save.
    alone = platform == "cuda" and x.size == math.prod(x.shape[: spec.members]) * spec.inputs
    if spec.layout != "dense" or alone:
        return events()

    def matmul() -> jax.Array:
        quick = partial(_matmul, result, data, x, spec)
        if data.size < result.size:  # The weights are then quicker to check than the result.
            return _either(jnp.isfinite(data).all(), quick, events)  # type: ignore[no-any-return]
        return plain.unless_nan(quick(), events)

    if _is_narrow(x, spec, platform):
        return matmul()
    return _either(_is_busy(active, leading, _READ, platform), matmul, events)


def sampled(
    result: ShapedArray,
    total: Any,
    x: Any,
    y: Any,
    arrays: Sequence[Any],
    spec: Spec,
    platform: str,
) -> Any:
    """If there is a `total`, the result is added to it in place."""

    def events(x: Any, *totals: Any) -> Any:
        values, adds = [*totals, x, y], bool(totals)
        return _call(platform, result, "sampled", values, arrays, spec, adds=adds)

    if spec.layout == "dense" and _is_narrow(x, spec, platform):
        term = plain.unless_nan(_outer(x, y, spec), partial(events, x))
        return term if total is None else total + term
    busy = spec.layout == "dense" and _is_busy(x, spec, 0 if total is None else _WRITE, platform)
    busy = busy is not False and busy & jnp.isfinite(x).all() & jnp.isfinite(y).all()
    if total is None:
        return _either(busy, partial(_outer, x, y, spec), partial(events, x))
    if busy is False:
        return events(x, total)
    # XLA may copy what goes through a branch, so both ways are taken, one with nothing to do.
    return _add_matmul(busy, events(jnp.where(busy, jnp.zeros_like(x), x), total), x, y, spec)


@jax.named_scope("busy")
def _add_matmul(wanted: jax.Array, total: jax.Array, x: Any, y: Any, spec: Spec) -> Any:
    """Adds a dense sampled product if it is `wanted`, a block of rows at a time."""
    (rows, columns), axis = spec.shape, spec.members + spec.axis
    size = min(rows, max(1, _BLOCK // columns))

    def add(k: jax.Array, total: jax.Array) -> jax.Array:
        start, own = _new_part(x if spec.transpose else y, k, size, axis)
        term = _outer(own, y, spec) if spec.transpose else _outer(x, own, spec)
        block = jax.lax.dynamic_slice_in_dim(total, start, size, spec.members) + term
        return jax.lax.dynamic_update_slice_in_dim(total, block, start, spec.members)

    return jax.lax.fori_loop(0, jnp.where(wanted, -(-rows // size), 0), add, total)


def _new_part(x: jax.Array, k: jax.Array, size: int, axis: int) -> tuple[jax.Array, jax.Array]:
    """Where part `k` starts, and that part. The last overlaps the one before, and has 0 there."""
    start = jnp.minimum(k * size, x.shape[axis] - size)
    own = jax.lax.dynamic_slice_in_dim(x, start, size, axis)
    new = jax.lax.broadcasted_iota(k.dtype, own.shape, axis) >= k * size - start
    return start, jnp.where(new, own, jnp.zeros_like(own))


def _parts(x: jax.Array, spec: Spec) -> tuple[int, int, int]:
    """The axis along which a matmul takes a batch in parts, their size and their number."""
    neurons = spec.members + spec.axis
    batch = [axis for axis in range(spec.members, x.ndim) if axis != neurons]
    if not (spec.binary and batch and x.size > _PART):
        return 0, 0, 1
    axis = max(batch, key=lambda axis: x.shape[axis])
    length, samples = x.shape[axis], math.prod(x.shape[axis] for axis in batch)
    size = max(1, length * _PART // x.size, length * _PART_SAMPLES // samples)
    count = -(-length // size)
    return axis, -(-length // count), count


def _matmul(result: ShapedArray, data: jax.Array, x: jax.Array, spec: Spec) -> jax.Array:
    (axis, size, count), matmul = _parts(x, spec), partial(_each(plain.matmul, spec), data)
    if count == 1:
        return matmul(x)

    def fill(k: jax.Array, y: jax.Array) -> jax.Array:
        start = jnp.minimum(k * size, x.shape[axis] - size)
        part = matmul(jax.lax.dynamic_slice_in_dim(x, start, size, axis))
        return jax.lax.dynamic_update_slice_in_dim(y, part, start, axis)

    return jax.lax.fori_loop(0, count, fill, jnp.zeros_like(x, result.dtype, result.shape))  # type: ignore[no-any-return]


def _outer(x: jax.Array, y: jax.Array, spec: Spec) -> jax.Array:
    (axis, size, count), outer = _parts(x, spec), _each(plain.outer, spec)
    if count == 1:
        return outer(x, y)

    def term(k: jax.Array) -> jax.Array:
        start, own = _new_part(x, k, size, axis)
        cotangents = jax.lax.dynamic_slice_in_dim(y, start, size, axis)
        return outer(own, cotangents.astype(np.promote_types(y.dtype, np.float32)))

    total: jax.Array = jax.lax.fori_loop(1, count, lambda k, t: t + term(k), term(jnp.asarray(0)))
    return total.astype(y.dtype)


def _call(
    platform: str,
    result: ShapedArray,
    name: str,
    values: Sequence[Any],
    arrays: Sequence[Any],
    spec: Spec,
    after: Sequence[Any] = (),
    **attributes: Any,
) -> Any:
    if spec.members and result.size == 0:  # XLA takes no command buffer with nothing in it
        return jnp.zeros_like(values[-1], result.dtype, result.shape)
    route, arrays = spec.route(arrays)
    attributes |= {"route": route, "binary": spec.binary}
    attributes |= {"axis": np.int64(spec.axis), "members": np.int64(spec.members)}
    operands, in_place = [*values, *arrays, *after], attributes.get("adds", False)
    return ffi.call(name, platform, [result], operands, in_place=in_place, **attributes)[0]


def _is_narrow(x: jax.Array, spec: Spec, platform: str) -> bool:
    """Whether a matmul is quicker however little of `x` is active."""
    rows = math.prod(x.shape[: spec.members]) * spec.inputs
    fits = min(spec.shape) in _NARROW[0] and max(spec.shape) in _NARROW[1]
    return platform == "cpu" and fits and x.size > _FEW_SAMPLES * rows


def _is_busy(x: jax.Array, spec: Spec, fixed: float, platform: str) -> Any:
    """Whether so much of `x` is active that a matmul is quicker. `False` if it never is."""
    if x.size == 0 or 0 in spec.shape:
        return False
    rows, weights = math.prod(x.shape[: spec.members]) * spec.inputs, math.prod(spec.shape)
    samples = x.size // rows
    is_small = weights <= _FEW_WEIGHTS and samples * weights <= _FEW_TERMS
    if platform == "cpu" and (is_small or samples <= _FEW_SAMPLES):
        return False
    matmul = rows * fixed + x.size * _SAMPLE
    most = matmul / (_ALONG if spec.transpose else _ACROSS)
    if platform == "cpu" and not spec.transpose:
        most = max(most, (matmul - rows * _TURN * max(fixed, _READ)) / _ALONG)
    return most < x.size and _count(plain.fired(x) if spec.binary else x != 0) > most


def _count(flags: jax.Array) -> jax.Array:
    """How many are true, but for up to 31 at the end.

    XLA copies the operand of a sum with more than 32 terms, in the type of that sum.
    """
    terms = min(32, flags.size)
    columns = flags.reshape(-1)[: flags.size // terms * terms].reshape(terms, -1)
    return columns.sum(0, np.uint8).sum(dtype=np.float32)


def _either(busy: Any, matmul: Callable[[], Any], events: Callable[[], Any]) -> Any:
    return events() if busy is False else jax.lax.cond(busy, matmul, events)


def _each(function: Callable[..., jax.Array], spec: Spec) -> Callable[..., jax.Array]:
    """A function of one member, for all."""
    function = partial(function, spec=spec)
    for _ in range(spec.members):
        function = jax.vmap(function)
    return function

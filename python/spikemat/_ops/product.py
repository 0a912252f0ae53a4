"""The product and the sampled product: two primitives that are closed under differentiation.

With weights `w`, an operand `x` on the input neurons and `y` on the output neurons, both are
gradients of one form that is linear in each argument:

    T(w, x, y) = Σ_e Σ_b w[e] · x[input(e), b] · y[output(e), b]

    product(w, x) = ∂T/∂y          sampled(x, y) = ∂T/∂w

and ∂T/∂x is the product with inputs and outputs exchanged. So the transpose of either, in either
argument, is one of the three.

A binary call has `H(x)` in place of `x`, where `H(x) = x + stop_gradient((x > 0) - x)`. Since
`dH = dx`, its derivative along `dx` is the ordinary call on `dx`, and along any other argument
it stays binary. That holds to every order.

A *gate* is a mask `g` on the neurons of one side. An ordinary call has `g·x` in place of `x`, or
`g·y` in place of `y`, and a binary one has `dH = g·dx`. The gate stays with its neurons when inputs
and outputs are exchanged, so the spike gradient is a product of which only some outputs are wanted.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching

from .._jax import loops
from .._jax.partition import BatchAxes
from .._jax.tracing import Primitive
from . import native, operands, plain, procedural, units
from .eager import fused
from .pattern import Pattern, Spec
from .primitive import aligned, array_like, batch_by_loop, bind, define


def product(
    pattern: Pattern,
    data: Any,
    x: Any,
    *,
    transpose: bool,
    binary: bool,
    axis: int,
    gate: jax.Array | None = None,
    backend: str | None = None,
    name: str = "the operand",
) -> Any:
    """Multiplies the matrix, or its transpose, with `x` along `axis`. Errors call `x` `name`.

    Events have a derivative only where `gate`, of their shape, is true.
    """
    (data, data_unit), (x, x_unit) = units.split(data), units.split(x)
    data, x = operands.array("data", data), operands.array(name, x)
    if not -x.ndim <= axis < x.ndim:
        raise ValueError(f"{name} has shape {x.shape}, expected an axis of neurons")
    axis %= x.ndim
    spec = Spec(*pattern[:2], bool(transpose), binary, axis, operands.backend(backend), p=pattern.p)
    if x.shape[axis] != spec.inputs:
        why = f"one for each {'row' if transpose else 'column'} of a {pattern.shape} matrix"
        operands.expect_shape(name, x, _replace(x.shape, axis, spec.inputs), why)
    if not _is_one_weight(data, spec):
        why = "one weight for each entry, or one for all"
        operands.expect_shape("data", data, spec.weight_shape(pattern.arrays), why)
    dtype = operands.float_type(data)
    data, x = operands.on_host(data, dtype), operands.on_host(x, bool if binary else dtype)
    return units.attach(_bind(data, x, gate, pattern.arrays, spec=spec), data_unit, x_unit)


def _is_one_weight(data: Any, spec: Spec) -> bool:
    return spec.layout != "dense" and data.shape in ((), (1,))


@fused()
def _bind(data: Any, x: Any, gate: Any, arrays: Sequence[Any], *, spec: Spec) -> Any:
    data, rest = operands.weights("data", data), [*map(jnp.asarray, arrays)]
    data = data.reshape(()) if _is_one_weight(data, spec) else data
    x = operands.events(x) if spec.binary else operands.numbers(x, data.dtype)
    if gate is not None and jnp.issubdtype(x.dtype, jnp.floating):
        spec, rest = spec._replace(gate="inputs"), [gate, *rest]
    return bind(product_p, data, x, *rest, spec=spec)


def _replace(items: Sequence[Any], axis: int, item: Any) -> tuple[Any, ...]:
    return (*items[:axis], item, *items[axis + 1 :])


def _product_result(data: ShapedArray, x: ShapedArray, *_: ShapedArray, spec: Spec) -> ShapedArray:
    axis = spec.members + spec.axis
    shape = _replace(x.shape, axis, spec.outputs)
    return array_like(x, shape, data.dtype, _replace(tuple(x.sharding.spec), axis, None))


def _sampled_result(x: ShapedArray, y: ShapedArray, *rest: ShapedArray, spec: Spec) -> ShapedArray:
    shape = *y.shape[: spec.members], *spec.weight_shape(spec.split(rest)[1])
    return array_like(y, shape, y.dtype, y.sharding.spec[: spec.members])


def _gated(x: jax.Array, gate: Sequence[jax.Array], spec: Spec) -> jax.Array:
    """The operand as an ungated call takes it."""
    return jnp.where(gate[0], x, 0) if spec.gate == "inputs" and not spec.binary else x


def _product(data: Any, x: Any, *rest: Any, spec: Spec, platform: str | None = None) -> Any:
    gate, arrays = spec.split(rest)
    wanted = gate[0] if spec.gate == "outputs" else None
    x, result = _gated(x, gate, spec), _product_result(jax.typeof(data), jax.typeof(x), spec=spec)
    if spec.layout == "procedural":
        y = procedural.product(data, x, wanted, *arrays, spec=spec, platform=platform)
    elif platform is None:
        y = plain.product(data, x, *arrays, spec=spec)
    else:
        y = native.product(result, data, x, wanted, arrays, spec, platform)
    return y if wanted is None else jnp.where(wanted, y, 0)


def _sampled(
    x: Any, y: Any, *rest: Any, spec: Spec, platform: str | None = None, total: Any = None
) -> Any:
    gate, arrays = spec.split(rest)
    x, result = _gated(x, gate, spec), _sampled_result(*map(jax.typeof, (x, y, *rest)), spec=spec)
    if spec.layout == "procedural":
        term = procedural.sampled(x, y, *arrays, spec=spec, platform=platform)
    elif platform is None:
        term = plain.sampled(x, y, *arrays, spec=spec)
    else:
        return native.sampled(result, total, x, y, arrays, spec, platform)
    return term if total is None else total + term


def _accumulate(total: Any, *operands: Any, **options: Any) -> Any:
    return _sampled(*operands, total=total, **options)


def _batch_axes(x: ShapedArray, spec: Spec) -> list[int]:
    return [axis for axis in range(x.ndim) if axis != spec.axis]


def _product_batch(_: ShapedArray, x: ShapedArray, *__: ShapedArray, spec: Spec) -> BatchAxes:
    return (), *[_batch_axes(x, spec)] * (2 + bool(spec.gate))


def _sampled_batch(x: ShapedArray, *_: ShapedArray, spec: Spec) -> BatchAxes:
    return *[_batch_axes(x, spec)] * (2 + bool(spec.gate)), ()


def _by_member(primitive: Primitive, *operands: Any, spec: Spec) -> Callable[..., Any] | None:
    """The call as a loop over its first members' axis, if it has one."""
    axes = [0 if k < 2 + bool(spec.gate) else None for k in range(len(operands))]
    one = spec._replace(members=spec.members - 1)
    return (lambda *v: batch_by_loop(primitive, v, axes, spec=one)[0]) if spec.members else None


def _as_sum(total: Any, x: Any, y: Any, *_: Any, spec: Spec) -> Callable[..., Any] | None:
    """Devices that share a batch either gather it or add up their terms, whichever sends less."""
    if spec.members or x.size + y.size > total.size:
        return lambda total, *operands: total + bind(sampled_p, *operands, spec=spec)
    return None


product_p: Primitive = define(
    "product",
    _product_result,
    _product,
    _product,
    _product_batch,
    lambda *operands, spec: _by_member(product_p, *operands, spec=spec),
)
sampled_p: Primitive = define(
    "sampled",
    _sampled_result,
    _sampled,
    _sampled,
    _sampled_batch,
    lambda *operands, spec: _by_member(sampled_p, *operands, spec=spec),
)
# `total + sampled(x, y)` in place. It appears only when a loop is lowered, so it needs no rules.
accumulate_p = define(
    "accumulate",
    lambda total, *_, spec: total.update(weak_type=False),
    _accumulate,
    _accumulate,
    lambda *_, spec: [()],
    _as_sum,
)
loops.ADDERS[sampled_p.name] = partial(bind, accumulate_p)


def _defjvp(primitive: Any, *rules: Callable[..., jax.Array]) -> None:
    """Like `ad.defjvp`, for a gate and index arrays after the two differentiable operands."""

    def jvp(values: Sequence[Any], tangents: Sequence[Any], *, spec: Spec) -> tuple[Any, Any]:
        moving = [(r, t) for r, t in zip(rules, tangents, strict=False) if type(t) is not ad.Zero]
        terms = [rule(tangent, *values, spec=spec) for rule, tangent in moving]
        result = bind(primitive, *values, spec=spec)
        return result, reduce(ad.add_tangents, terms) if terms else jnp.zeros_like(result)

    ad.primitive_jvps[primitive] = jvp


def _ordinary(spec: Spec) -> Spec:
    return spec._replace(binary=False)


_defjvp(
    product_p,
    lambda dw, w, x, *rest, spec: bind(product_p, dw, x, *rest, spec=spec),
    lambda dx, w, x, *rest, spec: bind(
        product_p, w, dx.astype(w.dtype), *rest, spec=_ordinary(spec)
    ),
)
_defjvp(
    sampled_p,
    lambda dx, x, y, *rest, spec: bind(
        sampled_p, dx.astype(y.dtype), y, *rest, spec=_ordinary(spec)
    ),
    lambda dy, x, y, *rest, spec: bind(sampled_p, x, dy, *rest, spec=spec),
)


def _transpose_product(y: Any, w: Any, x: Any, *rest: Any, spec: Spec) -> list[Any]:
    cotangents: list[Any] = [None] * (2 + len(rest))
    if isinstance(y, ad.Zero):
        return cotangents
    if ad.is_undefined_primal(x):
        cotangents[1] = bind(product_p, w, y, *rest, spec=spec.reverse())
    elif w.aval.ndim > spec.members:
        # A sampled product starts from the side of its gate.
        x, y, spec = (y, x, spec.reverse()) if spec.gate == "outputs" else (x, y, spec)
        cotangents[0] = bind(sampled_p, x, y, *rest, spec=spec)
    else:
        # One weight for all: Σ_e sampled(x, y)[e] = y · product(1, x), with no array of synapses.
        one = jnp.ones(w.aval.shape, np.float64 if y.dtype == np.float64 else np.float32)
        counts = bind(product_p, one, x if spec.binary else x.astype(one.dtype), *rest, spec=spec)
        # What nothing reached adds 0. A finite `y` must stay, as `counts` has a derivative at 0.
        reached = jnp.where((counts == 0) & ~jnp.isfinite(y), 0, y)
        terms = counts * reached.astype(one.dtype)
        cotangents[0] = terms.sum(tuple(range(spec.members, y.ndim))).astype(y.dtype)
    return cotangents


def _transpose_sampled(w: Any, x: Any, y: Any, *rest: Any, spec: Spec) -> list[Any]:
    cotangents: list[Any] = [None] * (2 + len(rest))
    if isinstance(w, ad.Zero):
        return cotangents
    if ad.is_undefined_primal(x):
        cotangents[0] = bind(product_p, w, y, *rest, spec=spec.reverse())
    else:
        cotangents[1] = bind(product_p, w, x, *rest, spec=spec)
    return cotangents


def _batch_members(
    primitive: Primitive, values: Sequence[Any], axes: Sequence[Any], *, spec: Spec
) -> tuple[Any, Any]:
    """Makes each element of the batch a call of its own."""
    count = 2 + bool(spec.gate)
    if any(axis is not None for axis in axes[count:]):
        return batch_by_loop(primitive, values, axes, spec=spec)
    stacked = *aligned(values[:count], axes[:count]), *values[count:]
    return bind(primitive, *stacked, spec=spec._replace(members=spec.members + 1)), 0


def _batch_product(values: Sequence[Any], axes: Sequence[Any], *, spec: Spec) -> tuple[Any, Any]:
    count = 2 + bool(spec.gate)
    if any(axis is not None for axis in (axes[0], *axes[count:])):
        return _batch_members(product_p, values, axes, spec=spec)
    # The operand may have batch axes anywhere after the members', so the new one can mostly stay.
    at = max(spec.members, next(axis for axis in axes if axis is not None))
    batch = aligned(values[1:count], axes[1:count], at)
    spec = spec._replace(axis=spec.axis + (at <= spec.members + spec.axis))
    return bind(product_p, values[0], *batch, *values[count:], spec=spec), at


ad.primitive_transposes[product_p] = _transpose_product
ad.primitive_transposes[sampled_p] = _transpose_sampled
batching.primitive_batchers[product_p] = _batch_product
batching.primitive_batchers[sampled_p] = partial(_batch_members, sampled_p)

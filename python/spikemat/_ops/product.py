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
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching

from . import ffi, operands, plain, units
from .partition import BatchAxes
from .pattern import Pattern, Spec
from .primitive import array_like, batch_by_loop, bind, define


def product(
    pattern: Pattern,
    data: Any,
    x: Any,
    *,
    transpose: bool,
    binary: bool,
    axis: int,
    backend: str | None = None,
    name: str = "the operand",
) -> Any:
    """Multiplies the matrix, or its transpose, with `x` along `axis`. Errors call `x` `name`."""
    (data, data_unit), (x, x_unit) = units.split(data), units.split(x)
    data, x = operands.weights("data", data), operands.array(name, x)
    if not -x.ndim <= axis < x.ndim:
        raise ValueError(f"{name} has shape {x.shape}, expected an axis of neurons")
    axis %= x.ndim
    spec = Spec(*pattern[:2], bool(transpose), binary, axis, operands.backend(backend))
    why = f"one for each {'row' if transpose else 'column'} of a {pattern.shape} matrix"
    operands.expect_shape(name, x, _replace(x.shape, axis, spec.inputs), why)
    if pattern.format != "dense" and data.shape in ((), (1,)):
        data = data.reshape(())
    else:
        why = "one weight for each entry, or one for all"
        operands.expect_shape("data", data, spec.weight_shape(pattern.arrays), why)
    x = operands.events(x) if binary else jnp.asarray(x, data.dtype)
    return units.attach(bind(product_p, data, x, *pattern.arrays, spec=spec), data_unit, x_unit)


def _replace(items: Sequence[Any], axis: int, item: Any) -> tuple[Any, ...]:
    return (*items[:axis], item, *items[axis + 1 :])


def _product_result(data: ShapedArray, x: ShapedArray, *_: ShapedArray, spec: Spec) -> ShapedArray:
    shape = _replace(x.shape, spec.axis, spec.outputs)
    return array_like(x, shape, data.dtype, _replace(tuple(x.sharding.spec), spec.axis, None))


def _sampled_result(
    x: ShapedArray, y: ShapedArray, *arrays: ShapedArray, spec: Spec
) -> ShapedArray:
    return array_like(y, spec.weight_shape(arrays), y.dtype, ())


def _call(
    name: str, result: Any, values: Sequence[Any], arrays: Sequence[Any], spec: Spec, platform: str
) -> jax.Array:
    route, arrays = spec.route(arrays)
    attributes: dict[str, Any] = {
        "route": route,
        "binary": spec.binary,
        "axis": np.int64(spec.axis),
    }
    return ffi.call(name, platform, [result], [*values, *arrays], **attributes)[0]


def _native_product(data: Any, x: Any, *arrays: Any, spec: Spec, platform: str) -> jax.Array:
    if spec.format == "dense" and not spec.binary:  # a matmul
        return plain.product(data, x, spec=spec)
    y = _product_result(jax.typeof(data), jax.typeof(x), spec=spec)
    return _call("product", y, (data, x), arrays, spec, platform)


def _native_sampled(x: Any, y: Any, *arrays: Any, spec: Spec, platform: str) -> jax.Array:
    if spec.format == "dense":  # a matmul
        return plain.sampled(x, y, spec=spec)
    out = _sampled_result(jax.typeof(x), jax.typeof(y), *arrays, spec=spec)
    return _call("sampled", out, (x, y), arrays, spec, platform)


def _product_batch(_: ShapedArray, x: ShapedArray, *__: ShapedArray, spec: Spec) -> BatchAxes:
    axes = [axis for axis in range(x.ndim) if axis != spec.axis]
    return (), axes, axes


def _sampled_batch(x: ShapedArray, *_: ShapedArray, spec: Spec) -> BatchAxes:
    axes = [axis for axis in range(x.ndim) if axis != spec.axis]
    return axes, axes, ()


product_p = define("product", _product_result, plain.product, _native_product, _product_batch)
sampled_p = define("sampled", _sampled_result, plain.sampled, _native_sampled, _sampled_batch)


def _defjvp(primitive: Any, *rules: Callable[..., jax.Array]) -> None:
    """Like `ad.defjvp`, for any number of index arrays after the two differentiable operands."""

    def jvp(values: Sequence[Any], tangents: Sequence[Any], *, spec: Spec) -> tuple[Any, Any]:
        moving = [(r, t) for r, t in zip(rules, tangents, strict=False) if type(t) is not ad.Zero]
        terms = [rule(tangent, *values, spec=spec) for rule, tangent in moving]
        result = bind(primitive, *values, spec=spec)
        return result, reduce(jnp.add, terms) if terms else jnp.zeros_like(result)

    ad.primitive_jvps[primitive] = jvp


def _ordinary(spec: Spec) -> Spec:
    return spec._replace(binary=False)


def _backward(spec: Spec) -> Spec:
    return spec._replace(binary=False, transpose=not spec.transpose)


_defjvp(
    product_p,
    lambda dw, w, x, *arrays, spec: bind(product_p, dw, x, *arrays, spec=spec),
    lambda dx, w, x, *arrays, spec: bind(
        product_p, w, dx.astype(w.dtype), *arrays, spec=_ordinary(spec)
    ),
)
_defjvp(
    sampled_p,
    lambda dx, x, y, *arrays, spec: bind(
        sampled_p, dx.astype(y.dtype), y, *arrays, spec=_ordinary(spec)
    ),
    lambda dy, x, y, *arrays, spec: bind(sampled_p, x, dy, *arrays, spec=spec),
)


def _transpose_product(y: Any, w: Any, x: Any, *arrays: Any, spec: Spec) -> list[Any]:
    cotangents: list[Any] = [None] * (2 + len(arrays))
    if isinstance(y, ad.Zero):
        return cotangents
    if ad.is_undefined_primal(x):
        cotangents[1] = bind(product_p, w, y, *arrays, spec=_backward(spec))
    elif w.aval.ndim > 0:
        cotangents[0] = bind(sampled_p, x, y, *arrays, spec=spec)
    else:
        # One weight for all: Σ_e sampled(x, y)[e] = y · product(1, x), with no array of synapses.
        one = jnp.ones((), jnp.promote_types(y.dtype, np.float32))
        counts = bind(product_p, one, x if spec.binary else x.astype(one.dtype), *arrays, spec=spec)
        # What nothing reached adds 0. A finite `y` must stay, as `counts` has a derivative at 0.
        reached = jnp.where((counts == 0) & ~jnp.isfinite(y), 0, y)
        cotangents[0] = (counts * reached.astype(one.dtype)).sum().astype(y.dtype)
    return cotangents


def _transpose_sampled(w: Any, x: Any, y: Any, *arrays: Any, spec: Spec) -> list[Any]:
    cotangents: list[Any] = [None] * (2 + len(arrays))
    if isinstance(w, ad.Zero):
        return cotangents
    if ad.is_undefined_primal(x):
        cotangents[0] = bind(product_p, w, y, *arrays, spec=_backward(spec))
    else:
        cotangents[1] = bind(product_p, w, x, *arrays, spec=spec)
    return cotangents


def _batch_product(values: Sequence[Any], axes: Sequence[Any], *, spec: Spec) -> tuple[Any, Any]:
    if any(axis is not None for axis in (axes[0], *axes[2:])):
        return batch_by_loop(product_p, values, axes, spec=spec)
    # The operand may have batch axes anywhere, so the new one stays where it is.
    spec = spec._replace(axis=spec.axis + (axes[1] <= spec.axis))
    return bind(product_p, *values, spec=spec), axes[1]


ad.primitive_transposes[product_p] = _transpose_product
ad.primitive_transposes[sampled_p] = _transpose_sampled
batching.primitive_batchers[product_p] = _batch_product
batching.primitive_batchers[sampled_p] = partial(batch_by_loop, sampled_p)

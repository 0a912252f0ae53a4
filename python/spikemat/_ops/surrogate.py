"""These functions give a value a surrogate derivative, or make differentiating it an error.

They are primitives, because JAX 0.10 forgets a `custom_jvp` in the forward pass of a `scan` that it
has differentiated, and second derivatives then lack a term.
"""

from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
from jax.interpreters import ad, batching, mlir

from .._jax.tracing import Primitive
from .cause import Arrays
from .primitive import Axes, Tangent, aligned, varying_alike


def surrogate(value: jax.Array, slope: jax.Array, x: jax.Array) -> jax.Array:
    """`value`, with the derivative `slope` in `x` and no other. All have one shape and type."""
    return surrogate_p.bind(*varying_alike([value, slope, x]))  # type: ignore[no-any-return]


def without_derivative(value: jax.Array, refusal: str) -> jax.Array:
    """`value`. Differentiating it is a `TypeError` that says `refusal`."""
    return refusal_p.bind(value, refusal=refusal)  # type: ignore[no-any-return]


def _identity(name: str, jvp: Callable[..., tuple[jax.Array, Tangent]]) -> Primitive:
    """A primitive that gives its first operand, and has `jvp` as its derivative."""

    def batch(values: Arrays, axes: Axes, **params: str) -> tuple[jax.Array, int]:
        at = next(axis for axis in axes if axis is not None)
        return primitive.bind(*aligned(values, axes, at), **params), at

    primitive = Primitive(f"spikemat_{name}")
    primitive.def_impl(lambda value, *_, **params: value)
    primitive.def_abstract_eval(lambda value, *_, **params: value)
    mlir.register_lowering(primitive, lambda context, value, *_, **params: [value])
    ad.primitive_jvps[primitive] = jvp
    batching.primitive_batchers[primitive] = batch
    return primitive


def _slope(values: Arrays, tangents: Sequence[Tangent]) -> tuple[jax.Array, Tangent]:
    result = surrogate(*values)
    if isinstance(tangents[2], ad.Zero):
        return result, ad.Zero(jax.typeof(result).to_tangent_aval())
    return result, values[1] * tangents[2]


def _refuse(*_: object, refusal: str) -> NoReturn:
    raise TypeError(refusal)


surrogate_p, refusal_p = _identity("surrogate", _slope), _identity("refusal", _refuse)

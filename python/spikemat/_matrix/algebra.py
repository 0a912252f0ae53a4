"""Scaling, adding and summing matrices. It all works on the weights, and keeps other states."""

import copy
import numbers
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike

from .._ops import operands, units
from .._ops.guards import guard
from . import host, states
from .abstract import AbstractMatrix

if TYPE_CHECKING:
    from .plastic import PlasticMatrix

M = TypeVar("M", bound="PlasticMatrix")


def mapped(matrix: M, function: Callable[[jax.Array], jax.Array]) -> M:
    """With an elementwise function applied to the weights. One weight for all stays one."""
    return copy.copy(matrix)._rebind(0, jax.tree.map(function, matrix._stored._states[0]))


def scaled(matrix: M, x: ArrayLike, power: int) -> M:
    """`matrix * x ** power`, for a power of 1 or -1."""
    if isinstance(x, AbstractMatrix):
        return NotImplemented  # type: ignore[no-any-return]
    name, operation = (
        ("the factor", operator.mul) if power > 0 else ("the divisor", operator.truediv)
    )
    (x, unit), dtype = units.factor(x), matrix.dtype
    number, unit = units.combine(matrix._unit, unit, power)
    if number == 1 and isinstance(x, numbers.Real) and x == 1:
        return matrix._replace(_unit=unit)
    given = operands.array(name, x)
    ends = zip(given.shape[::-1], matrix.shape[::-1], strict=False)
    if given.ndim > 2 or any(size not in (1, full) for size, full in ends):
        expected = f"one that broadcasts to {matrix.shape}"
        raise ValueError(f"{name} has shape {given.shape}, expected {expected}")
    wide = jnp.asarray(given, np.float32 if host.is_narrow(dtype) else dtype)
    by = wide.reshape(()) if wide.size == 1 else matrix._sample(jnp.atleast_2d(wide))

    def scale(weights: jax.Array) -> jax.Array:
        result: jax.Array = operation(host.widened(weights), by)
        return (result if number == 1 else result * number).astype(dtype)

    matrix = matrix._replace(_unit=unit)
    return mapped(matrix, scale) if wide.size == 1 else matrix._rebind(0, scale(matrix._state(0)))


def in_unit(matrix: M, unit: units.Unit) -> M:
    """With no unit, and the weights as numbers of `unit`."""
    number: float = units.express("a matrix", units.attach(1.0, matrix._unit), unit)
    return matrix._replace(_unit=None) * number


def added(left: "PlasticMatrix", right: "PlasticMatrix") -> "PlasticMatrix":
    if right.shape != left.shape:
        raise ValueError(f"the matrices have shapes {left.shape} and {right.shape}")
    dtype, unit = jnp.promote_types(left.dtype, right.dtype), left._unit
    left, right = (mapped(m, lambda w: w.astype(dtype)) for m in (left, in_unit(right, unit)))
    same = left._placement == right._placement and _is_same(left, right)
    own, others = (states.by_name(m._stored._states) for m in (left, right))
    if same is False:
        merged = left._replace(_unit=None)._merge(right)._replace(_unit=unit)
        states.warn_of_loss(list(own | others)[1:], "the matrices have different synapses", 4)
        return merged
    lost = [name for name in list(others)[1:] if others[name] is not own.get(name)]
    states.warn_of_loss(lost, "a sum keeps those of the matrix on its left", 4)
    theirs = right._state(0)
    if same is not True:
        message = "under jit, matrices can be added only if they have the same synapses"
        theirs = theirs * guard(same, np.int8(1), message).astype(dtype)
    return left._rebind(0, left._state(0) + theirs)


def _is_same(*matrices: "PlasticMatrix") -> bool | jax.Array:
    """Whether two matrices have the same synapses in the same slots: a `bool` if that is known."""
    (left, first), (right, second) = (jax.tree.flatten(m._stored._layout.bare()) for m in matrices)
    pairs = [(a, b) for a, b in zip(left, right, strict=False) if a is not b]
    if len({first, second}) > 1 or any(a.shape != b.shape for a, b in pairs):
        return False
    if host.traced(pairs):
        return jnp.stack([jnp.array_equal(a, b) for a, b in pairs]).all()
    with jax.ensure_compile_time_eval():
        return all(jnp.array_equal(a, b) for a, b in pairs)


def total(matrix: "PlasticMatrix", axis: int | tuple[int, ...] | None, keepdims: bool) -> jax.Array:
    axes = normalize_axis_tuple((0, 1) if axis is None else axis, 2)
    if not axes:
        raise ValueError("axis is (), expected 0, 1 or None")
    side, wide = min(axes), mapped(matrix, host.widened if len(axes) == 2 else lambda w: w)
    sums = wide._ignoring_delays(np.ones(matrix.shape[side], np.float32), left=side == 0)
    sums = sums.sum().astype(matrix.dtype) if len(axes) == 2 else sums
    return jnp.expand_dims(sums, axes) if keepdims else sums

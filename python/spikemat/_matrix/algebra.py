"""Scaling, adding and summing matrices. It all works on the weights, and keeps other states."""

import copy
import numbers
import operator
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .._ops import operands, units
from . import checks, host
from .abstract import AbstractMatrix
from .plastic import PlasticMatrix

Operation = Callable[[Any, Any], Any]


class Algebra(PlasticMatrix):
    """NumPy's arithmetic, on the synapses alone: an absent one stays absent."""

    @property
    @abstractmethod
    def _parts(self) -> tuple[tuple[Any, ...], Any]:
        """The states as they are stored, each a pytree, and a pytree of where the synapses are."""

    @abstractmethod
    def _sample(self, x: jax.Array) -> jax.Array:
        """For each slot, its element of a 2-D array that broadcasts. A spare slot gets 1."""

    def _merge(self, other: Any) -> Any:
        """The sum with a matrix that has other synapses."""
        kinds = f"a {type(self).__name__} and a {type(other).__name__}"
        raise ValueError(f"{kinds} can be added only if they have the same synapses")

    def _ignoring_delays(self, operand: Any, *, left: bool) -> Any:
        return self._multiply(operand, left=left)

    def _mapped(self, function: Callable[[Any], Any], count: int | None = 1) -> Self:
        """With an elementwise function applied to the first `count` states."""
        matrix = copy.copy(self)
        for k, state in enumerate(self._parts[0][:count]):
            matrix._rebind(k, jax.tree.map(function, state))
        return matrix

    def astype(self, dtype: Any) -> Self:
        """The matrix with every state in another float type."""
        dtype = host.weight_dtype(np.dtype(dtype))
        return self._mapped(lambda values: values.astype(dtype), None)

    def __neg__(self) -> Self:
        return self._mapped(operator.neg)

    def __mul__(self, factor: Any) -> Self:
        return self._scaled(operator.mul, factor, 1)  # type: ignore[no-any-return]

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Self:
        return self._scaled(operator.truediv, divisor, -1)  # type: ignore[no-any-return]

    def _scaled(self, operation: Operation, x: Any, power: int) -> Any:
        if isinstance(x, AbstractMatrix):
            return NotImplemented
        name, dtype = "the factor" if power == 1 else "the divisor", self.dtype
        x, unit = units.factor(x)
        number, unit = units.combine(self._unit, unit, power)
        if number == 1 and isinstance(x, numbers.Real) and x == 1:
            return self._replace(_unit=unit)
        given = operands.array(name, x)
        ends = zip(given.shape[::-1], self.shape[::-1], strict=False)
        if given.ndim > 2 or any(size not in (1, full) for size, full in ends):
            expected = f"one that broadcasts to {self.shape}"
            raise ValueError(f"{name} has shape {given.shape}, expected {expected}")
        wide = jnp.asarray(given, np.float32 if host.is_narrow(dtype) else dtype)

        def scale(weights: jax.Array, by: jax.Array) -> Any:
            result = operation(host.widened(weights), by)
            return (result if number == 1 else result * number).astype(dtype)

        if wide.size == 1:
            matrix = self._mapped(lambda weights: scale(weights, wide.reshape(())))
        else:
            weights = scale(self._state(0), self._sample(jnp.atleast_2d(wide)))
            matrix = copy.copy(self)._rebind(0, weights)
        return matrix._replace(_unit=unit)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, int) and other == 0:  # with which Python's `sum` starts
            return copy.copy(self)
        if not isinstance(other, Algebra):
            raise TypeError(
                f"a {type(other).__name__} cannot be added to a matrix: make it a DenseMatrix, "
                "or to change the synapses alone use W.with_data(W.data + x)"
            )
        if other.shape != self.shape:
            raise ValueError(f"the matrices have shapes {self.shape} and {other.shape}")
        dtype = jnp.promote_types(self.dtype, other.dtype)
        left, right = (
            m._mapped(lambda w: w.astype(dtype)) for m in (self, other._in_unit(self._unit))
        )
        same = _is_same(left._parts[1], right._parts[1])
        if same is False:
            return left._replace(_unit=None)._merge(right)._replace(_unit=self._unit)
        theirs = right._state(0)
        if same is not True:
            message = "under jit, matrices can be added only if they have the same synapses"
            theirs = theirs * checks.guard(same, np.int8(1), message).astype(dtype)
        return left._rebind(0, left._state(0) + theirs)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + (-other if isinstance(other, Algebra) else other)

    def _in_unit(self, unit: units.Unit) -> Self:
        """With no unit, and the weights as numbers of `unit`."""
        number: float = units.express("a matrix", units.attach(1.0, self._unit), unit)
        return self._replace(_unit=None) * number

    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Any:
        """The sum of the weights: of each column (`axis` 0), of each row (1), or of all."""
        axes = normalize_axis_tuple((0, 1) if axis is None else axis, 2)
        if not axes:
            raise ValueError("axis is (), expected 0, 1 or None")
        side, matrix = min(axes), self._mapped(host.widened) if len(axes) == 2 else self
        sums = matrix._ignoring_delays(np.ones(self.shape[side], np.float32), left=side == 0)
        sums = sums.sum().astype(self.dtype) if len(axes) == 2 else sums
        return self._public(jnp.expand_dims(sums, axes) if keepdims else sums, 0)


def _is_same(left: Any, right: Any) -> Any:
    """Whether two pytrees of indices are equal: a `bool` if that is known now."""
    if len({jax.tree.structure(left), jax.tree.structure(right)}) > 1:
        return False
    leaves = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    pairs = [(a, b) for a, b in leaves if a is not b]
    if any(a.shape != b.shape for a, b in pairs):
        return False
    if host.traced(pairs):
        return jnp.stack([jnp.array_equal(a, b) for a, b in pairs]).all()
    with jax.ensure_compile_time_eval():
        return all(jnp.array_equal(a, b) for a, b in pairs)

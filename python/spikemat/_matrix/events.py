"""Marking an operand as spikes."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._ops import operands, units
from .._ops.pattern import Pattern
from .._ops.product import product


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Events:
    """Spikes as an operand of `@`. See `events`."""

    spikes: Any

    # NumPy then leaves `array @ events` to this class.
    __array_ufunc__ = None

    def __matmul__(self, weights: Any) -> Any:
        return self._with_array(weights, left=True)

    def __rmatmul__(self, weights: Any) -> Any:
        return self._with_array(weights, left=False)

    def _with_array(self, weights: Any, *, left: bool) -> Any:
        array = units.split(weights)[0]
        if not isinstance(array, jax.Array | np.ndarray):
            return NotImplemented
        operands.expect_rank("the matrix", array, 2)
        pattern = Pattern("dense", (array.shape[0], array.shape[1]), ())
        return multiply(pattern, weights, self, left=left)


def events(spikes: Any) -> Events:
    """Marks `spikes` so that `@` with a matrix or a 2-D array visits only the neurons that fired.

    `True` and numbers above 0 are events, and count as 1; the rest add exactly 0. The derivative
    in float spikes is that of the ordinary product.
    """
    return spikes if isinstance(spikes, Events) else Events(spikes)


def multiply(pattern: Pattern, data: Any, operand: Any, *, left: bool) -> Any:
    """`operand @ matrix` if `left`, else `matrix @ operand`, with the axes of NumPy's matmul."""
    binary = isinstance(operand, Events)
    x, name = (operand.spikes, "spikes") if binary else (operand, "the operand")
    axis = -1 if left or operands.array(name, units.split(x)[0]).ndim < 2 else -2
    return product(pattern, data, x, transpose=left, binary=binary, axis=axis, name=name)

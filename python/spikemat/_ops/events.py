"""Marking an operand as spikes, and making spikes that have a derivative."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from . import foreign, operands, units
from .eager import fused
from .pattern import Pattern
from .product import product


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Events:
    """Spikes as an operand of `@`. See `events` and `fire`."""

    spikes: Any
    grad_where: Any = None
    """The gate: the neurons whose spikes have a derivative, or `None` for all."""

    # NumPy then leaves `array @ events` to this class.
    __array_ufunc__ = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NoReturn:
        raise TypeError("events are not an array: use their spikes")

    def __matmul__(self, weights: Any) -> Any:
        return self._with_array(weights, left=True)

    def __rmatmul__(self, weights: Any) -> Any:
        return self._with_array(weights, left=False)

    @fused(lambda *given: admit(*given))
    def _with_array(self, weights: Any, *, left: bool) -> Any:
        foreign.refuse_matrix(weights)
        array = units.split(weights)[0]
        if not isinstance(array, jax.Array | np.ndarray):
            return NotImplemented
        operands.expect_rank("the matrix", array, 2)
        pattern = Pattern("dense", (array.shape[0], array.shape[1]), ())
        return multiply(pattern, weights, self, left=left)


def events(spikes: Any, *, grad_where: Any = None) -> Events:
    """Marks `spikes` so that `@` with a matrix or a 2-D array visits only the neurons that fired.

    `True` and numbers above 0 are events, and count as 1; the rest add exactly 0. The derivative
    in float spikes is that of the ordinary product.

    Args:
        spikes: An array with an axis of neurons.
        grad_where: Booleans that broadcast to `spikes`. The derivative is 0 where they are false,
            and only the synapses of the other neurons are read for it.
    """
    spikes = native(spikes)
    given = spikes if isinstance(spikes, Events) else Events(spikes)
    if grad_where is None:
        return given
    shape = operands.array("spikes", units.split(given.spikes)[0]).shape
    gate = _gate(grad_where, shape)
    return Events(given.spikes, gate if given.grad_where is None else gate & given.grad_where)


def fire(excess: Any, slope: Callable[[jax.Array], Any] | None = None) -> Events:
    """The events of the neurons whose `excess` over their threshold is above 0.

    Their `spikes` are 0 or 1, as floats, and have the derivative `slope(excess)`. For that, `@`
    reads only the synapses of the neurons whose slope is not 0.

    Args:
        excess: Such as `v - threshold`.
        slope: An elementwise JAX function. By default the triangle `max(0, 1 - |excess|)`.
    """
    excess, unit = units.split(excess)
    if unit is not None:
        raise ValueError(f"excess has unit {unit}, expected plain numbers: divide it by a scale")
    excess = operands.array("excess", excess)
    if slope is None:
        return _fire(operands.on_host(excess, operands.float_type(excess)), None)
    excess = operands.weights("excess", excess)
    if not callable(slope):
        raise TypeError(f"slope is {slope!r}, expected a function of the excess")
    steepness = operands.array("the result of slope", slope(excess))
    if steepness.ndim:
        operands.expect_shape("the result of slope", steepness, excess.shape, "that of excess")
    return _fire(excess, operands.on_host(steepness, excess.dtype))


@fused()
def _fire(excess: Any, steepness: Any) -> Events:
    excess = operands.weights("excess", excess)
    steepness = jax.nn.relu(1 - abs(excess)) if steepness is None else steepness
    steepness = jnp.broadcast_to(jnp.asarray(steepness, excess.dtype), excess.shape)
    return Events(_step(excess, steepness), steepness != 0)


@jax.custom_jvp
def _step(excess: jax.Array, steepness: jax.Array) -> jax.Array:
    return (excess > 0).astype(excess.dtype)


@_step.defjvp
def _surrogate(values: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _step(*values), values[1] * tangents[0]


def _gate(mask: Any, shape: tuple[int, ...]) -> jax.Array:
    given = operands.array("grad_where", mask)
    if given.dtype != np.bool_:
        raise ValueError(f"grad_where has dtype {given.dtype}, expected bool")
    if isinstance(given, jax.Array) and given.shape == shape:
        return given
    try:
        return jnp.broadcast_to(given, shape)
    except ValueError:
        expected = f"one that broadcasts to the spikes' {shape}"
        raise ValueError(f"grad_where has shape {given.shape}, expected {expected}") from None


def admit(*given: Any) -> list[Any] | None:
    """Operands as `jit` can take them, or `None` unless their checks need only their types."""
    taken = []
    for operand in given:
        if type(operand) is Events:
            gate = operand.grad_where
            if not (gate is None or isinstance(gate, jax.Array)):
                return None
            if not isinstance(operand.spikes, jax.Array):
                if not (spikes := admit(operand.spikes)):
                    return None
                operand = Events(spikes[0], gate)
        elif type(operand) is np.ndarray and operand.dtype.kind == "b":
            operand = operand.copy()  # XLA may read it after the caller has reused it.
        elif not isinstance(operand, jax.Array):
            return None
        taken.append(operand)
    return taken


def native(operand: Any) -> Any:
    """An operand that may be one of brainevent's, as events or as an array."""
    if isinstance(operand, (Events, jax.Array, np.ndarray)):
        return operand
    if foreign.is_binary(operand):
        return Events(foreign.spikes(operand))
    return foreign.numbers(operand)


def unwrap(operand: Any) -> tuple[Any, jax.Array | None]:
    """An operand's array, and its gate if it is events that have one."""
    if not isinstance(operand := native(operand), Events):
        return operand, None
    if operand.grad_where is None:
        return operand.spikes, None
    return operand.spikes, _gate(operand.grad_where, np.shape(units.split(operand.spikes)[0]))


def multiply(pattern: Pattern, data: Any, operand: Any, *, left: bool) -> Any:
    """`operand @ matrix` if `left`, else `matrix @ operand`, with the axes of NumPy's matmul."""
    binary, (x, gate) = isinstance(operand, Events), unwrap(operand)
    name = "spikes" if binary else "the operand"
    axis = -1 if left or operands.array(name, units.split(x)[0]).ndim < 2 else -2
    return product(pattern, data, x, transpose=left, binary=binary, axis=axis, gate=gate, name=name)

"""This module has `Events`, which mark an operand as spikes, and the functions that make them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from . import foreign, operands, units
from .eager import fused
from .firing import Firing
from .operands import AnyArray
from .pattern import Pattern
from .product import product
from .surrogate import surrogate
from .units import Argument

_ADVICE = "use their .spikes"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Events:
    """Spikes as an operand of `@`, which then visits only the neurons that fired.

    `events` and `fire` make them. They go on either side of a matrix, a 2-D array or a Flax
    `Param`, with the axes of NumPy's matmul. They are a pytree, but not an array: for arithmetic,
    use their `spikes`. Reshaping, indexing and `where` keep the gate.

    Attributes:
        spikes: An array with an axis of neurons. `True` and numbers above 0 count as 1.
        grad_where: The gate: booleans of the same shape, true where a spike has a derivative.
            `None` stands for everywhere.
    """

    spikes: AnyArray
    grad_where: jax.Array | None = None

    # NumPy then leaves `array @ events` to this class.
    __array_ufunc__ = None

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NoReturn:
        raise TypeError(f"events are not an array: {_ADVICE}")

    if not TYPE_CHECKING:  # where it would make any misspelled name valid

        def __getattr__(self, name: str) -> NoReturn:
            arrays_have_it = not name.startswith("_") and hasattr(jax.Array, name)
            advice = f", as they are not an array: {_ADVICE}" * arrays_have_it
            raise AttributeError(f"events have no attribute {name!r}{advice}")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the spikes."""
        return operands.array("spikes", units.split(self.spikes)[0]).shape

    def reshape(self, *shape: int | Sequence[int]) -> "Events":
        """The same events in another shape.

        Args:
            *shape: As for an array: sizes, or a tuple of them. One may be -1.

        Returns:
            Events whose spikes and gate have that shape.

        Raises:
            TypeError: If the shape has another size. For NumPy's spikes it is a `ValueError`.
        """
        return self._map(lambda array: array.reshape(*shape))

    def __getitem__(self, index: Any) -> "Events":
        """The events at `index`, which is anything that indexes a JAX array."""
        if any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(index)):
            return self._map(lambda array: _on_device(array)[index])
        return self._map(lambda array: array[index])

    def __iter__(self) -> Iterator["Events"]:
        # Python would otherwise index until that fails, which for a JAX array is never.
        if not self.shape:
            raise TypeError("events of shape () have no axis to iterate over")
        return (self[k] for k in range(self.shape[0]))

    def where(self, mask: ArrayLike) -> "Events":
        """These events where `mask` is true. Elsewhere there is no spike, and no derivative.

        Args:
            mask: Booleans that broadcast to the spikes' shape.

        Returns:
            Events of the same shape.

        Raises:
            ValueError: If `mask` is not boolean, or does not broadcast.
        """
        kept = _mask("mask", mask, self.shape)
        return self._map(lambda array: jnp.where(kept, x := _on_device(array), jnp.zeros_like(x)))

    def _map(self, change: Callable[[AnyArray], Any]) -> "Events":
        """These events, with the same `change` made to the spikes and to the gate."""
        given, gate = unwrap(self)
        spikes, unit = units.split(given)
        spikes = units.attach(change(operands.array("spikes", spikes)), unit)
        return Events(spikes, None if gate is None else change(gate))

    def __matmul__(self, weights: ArrayLike | operands.HoldsArray) -> jax.Array:
        return self._with_array(operands.held(weights), left=True)

    def __rmatmul__(self, weights: ArrayLike | operands.HoldsArray) -> jax.Array:
        return self._with_array(operands.held(weights), left=False)

    @fused(lambda *given: admit(*given))
    def _with_array(self, weights: Argument, *, left: bool) -> jax.Array:
        foreign.refuse_matrix(weights)
        array = units.split(weights)[0]
        if not isinstance(array, jax.Array | np.ndarray):
            return NotImplemented  # type: ignore[no-any-return]
        operands.expect_rank("the matrix", array, 2)
        pattern = Pattern("dense", (array.shape[0], array.shape[1]), ())
        result: jax.Array = product(pattern, weights, firing(self, left=left))
        return result


def _refuse_arithmetic(*_: object) -> NoReturn:
    raise TypeError(f"events are not an array, and take no operator but @: {_ADVICE}")


_BINARY = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"
_OTHERS = "neg", "pos", "abs", "invert", "lt", "le", "gt", "ge"
for _name in (*_BINARY, *(f"r{name}" for name in _BINARY), *_OTHERS):
    setattr(Events, f"__{_name}__", _refuse_arithmetic)


def _on_device(spikes: AnyArray) -> jax.Array:
    """NumPy's numbers become booleans, since JAX could round or wrap them to other events."""
    return jnp.asarray(operands.on_host(spikes, bool))


def events(spikes: ArrayLike | Events, *, grad_where: ArrayLike | None = None) -> Events:
    """Marks `spikes` so that `@` with a matrix or a 2-D array visits only the neurons that fired.

    `True` and numbers above 0 are events, and count as 1, so `events(2 * s)` gives the products of
    `events(s)`. The rest add exactly 0. The derivative in float spikes is that of the ordinary
    product.

    Args:
        spikes: An array with an axis of neurons, or events, whose gate is then narrowed.
        grad_where: Booleans that broadcast to `spikes`. The derivative is 0 where they are false,
            and only the synapses of the other neurons are read for it.

    Returns:
        Events of the shape of `spikes`.

    Raises:
        ValueError: If `grad_where` is not boolean, or does not broadcast.
    """
    operand = native(spikes)
    given = operand if isinstance(operand, Events) else Events(operand)
    if grad_where is None:
        return given
    gate = _mask("grad_where", grad_where, given.shape)
    return Events(given.spikes, gate if given.grad_where is None else gate & given.grad_where)


def fire(excess: ArrayLike, slope: Callable[[jax.Array], ArrayLike] | None = None) -> Events:
    """The events of the neurons whose `excess` over their threshold is above 0.

    Args:
        excess: An array of any shape, such as `v - threshold`.
        slope: An elementwise JAX function. By default the triangle `max(0, 1 - |excess|)`.

    Returns:
        Events whose `spikes` are 0 or 1, as floats, and have the derivative `slope(excess)`. Their
        gate holds the neurons whose slope is not 0, and `@` reads only their synapses on the way
        back. So where the slope is exactly 0, a derivative of that gradient is 0 too, even in a
        parameter of the slope.

    Raises:
        ValueError: If `excess` has a unit, or the result of `slope` has another shape.
        TypeError: If `slope` is not a function.
    """
    number, unit = units.split(operands.held(excess))
    if unit is not None:
        raise ValueError(f"excess has unit {unit}, expected plain numbers: divide it by a scale")
    excess = operands.array("excess", number)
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
def _fire(excess: AnyArray, steepness: AnyArray | None) -> Events:
    excess = operands.weights("excess", excess)
    steepness = jax.nn.relu(1 - abs(excess)) if steepness is None else steepness
    steepness = jnp.broadcast_to(jnp.asarray(steepness, excess.dtype), excess.shape)
    spikes = surrogate((excess > 0).astype(excess.dtype), steepness, excess)
    return Events(spikes, steepness != 0)


def _mask(name: str, mask: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    given = operands.array(name, mask)
    if given.dtype != np.bool_:
        raise ValueError(f"{name} has dtype {given.dtype}, expected bool")
    if isinstance(given, jax.Array) and given.shape == shape:
        return given
    try:
        return jnp.broadcast_to(given, shape)
    except ValueError:
        expected = f"one that broadcasts to the spikes' {shape}"
        raise ValueError(f"{name} has shape {given.shape}, expected {expected}") from None


def admit(*given: Argument) -> list[Argument] | None:
    """The operands as `jit` can take them, or `None` if checking one takes more than its type."""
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


def native(operand: Argument) -> Argument:
    """Converts another library's operand to events or to an array. Any other stays as it is."""
    if isinstance(operand, (Events, jax.Array, np.ndarray)):
        return operand
    if foreign.is_binary(operand):
        return Events(foreign.spikes(operand))
    return operands.held(foreign.numbers(operand))


def unwrap(operand: Argument) -> tuple[Argument, jax.Array | None]:
    """An operand's array, and its gate if it is events that have one."""
    if not isinstance(operand := native(operand), Events):
        return operand, None
    if operand.grad_where is None:
        return operand.spikes, None
    return operand.spikes, _mask("grad_where", operand.grad_where, operand.shape)


def firing(operand: Argument, *, left: bool) -> Firing:
    """The cause in `operand @ matrix` if `left`, else in `matrix @ operand`. It is not yet checked.

    The neurons lie along the axis that NumPy's matmul sums over.
    """
    binary, (x, gate) = isinstance(operand, Events), unwrap(operand)
    name = "spikes" if binary else "the operand"
    axis = -1 if left or operands.array(name, units.split(x)[0]).ndim < 2 else -2
    return Firing(x, gate, left, binary, axis)

"""Checking a user's learning rule, and the values that it is to see."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._ops import operands, units
from .._ops.events import unwrap
from . import checks, host


def spikes(given: Any, shape: host.Shape, side: int) -> jax.Array:
    """The spikes of the rows (`side` 0) or the columns, with their gate in their derivative."""
    values, gate = unwrap(given)
    values = operands.array("spikes", units.split(values)[0])
    why = f"one for each {checks.AXES[side]} of a {shape} matrix"
    operands.expect_shape("spikes", values, (shape[side],), why)
    events = operands.events(values)
    return events if gate is None else jnp.where(gate, events, jax.lax.stop_gradient(events))


def per_neuron(tree: Any, shape: host.Shape, side: int) -> Any:
    """A pytree of arrays whose first axis is the rows (`side` 0) or the columns."""

    def leaf(path: Any, value: Any) -> jax.Array:
        name = ("pre", "post")[side] + jax.tree_util.keystr(path)
        array = value if isinstance(value, jax.Array) else operands.array(name, value)
        why = (
            f"one for each {checks.AXES[side]} of a {shape} matrix. The rule can close over others"
        )
        operands.expect_shape(name, array, (shape[side], *array.shape[1:]), why)
        return jnp.asarray(array)

    return jax.tree.map_with_path(leaf, tree)


def of_states(rule: Callable[..., Any], several: bool, unit: units.Unit) -> Callable[..., Any]:
    """The rule as the primitive takes it. The user's sees a tuple only if there are `several`."""
    if not callable(rule):
        raise TypeError(f"rule is a {type(rule).__name__}, expected a function (w, pre, post)")

    def checked(states: Sequence[Any], pre: Any, post: Any) -> tuple[Any, ...]:
        seen = units.attach(states[0], unit), *states[1:]
        new = rule(seen, pre, post) if several else [rule(seen[0], pre, post)]
        if not isinstance(new, tuple | list) or len(new) != len(states):
            got = f"{len(new)} values" if isinstance(new, tuple | list) else _kind(new)
            raise ValueError(f"rule returned {got}, expected a tuple of {len(states)} states")
        return tuple(
            states[k] if value is seen[k] else _state(k, value, states[k].dtype, several, unit)
            for k, value in enumerate(new)
        )

    return checked


def _state(k: int, value: Any, dtype: Any, several: bool, unit: units.Unit) -> jax.Array:
    name = f"state {k} of the rule's result" if several else "the rule's result"
    if value is None or isinstance(value, tuple | list | dict):
        raise ValueError(f"{name} is {_kind(value)}, expected one number")
    array = operands.array(name, units.express(name, value, None if k else unit))
    operands.expect_shape(name, array, (), "the rule sees one synapse at a time")
    return jnp.asarray(array, dtype)


def _kind(value: Any) -> str:
    if isinstance(value, jax.Array):
        return "one array"
    return "None" if value is None else f"a {type(value).__name__}"

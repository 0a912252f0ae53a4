"""These functions check a user's learning rule and its arguments, and adapt it to the kernels."""

import operator
from collections.abc import Callable, Sequence
from itertools import zip_longest

import jax
import jax.numpy as jnp
import numpy as np

from .._ops import operands, units
from .._ops.events import unwrap
from .._ops.firing import Firing
from .._ops.guards import to_jax
from . import checks, host, states
from .host import PyTree

LearningRule = Callable[[PyTree, PyTree, PyTree], PyTree]
"""A function of one synapse's states, and of the values of its two neurons."""


def spikes(given: object, shape: host.Shape, side: int, capacity: object) -> Firing:
    """Checks the spikes of the rows (`side` 0) or the columns."""
    values, gate = unwrap(given)
    values = operands.array("spikes", units.split(values)[0])
    why = f"one for each {checks.AXES[side]} of a {shape} matrix"
    operands.expect_shape("spikes", values, (shape[side],), why)
    return Firing(
        operands.on_host(values, bool), gate, side == 0, capacity=checked_capacity(capacity)
    )


def checked_capacity(capacity: object) -> int | None:
    """Checks a rule's `capacity`."""
    if capacity is None:
        return None
    expected = "expected a positive integer: the most synapses that one call may touch"
    if isinstance(capacity, jax.core.Tracer):
        raise ValueError(f"capacity is traced, {expected}. It sets a shape, so make it static")
    try:
        count = operator.index(None if isinstance(capacity, bool) else capacity)  # type: ignore[arg-type]
    except TypeError:
        count = 0
    if count <= 0:
        raise ValueError(f"capacity is {capacity!r}, {expected}")
    return count


def per_neuron(tree: PyTree, shape: host.Shape, side: int) -> PyTree:
    """Checks a pytree of arrays whose first axis is for the rows (`side` 0) or the columns."""

    def leaf(path: tuple[object, ...], value: object) -> jax.Array:
        name = ("pre", "post")[side] + jax.tree_util.keystr(path)
        array = value if isinstance(value, jax.Array) else operands.array(name, value)
        why = f"one for each {checks.AXES[side]} of a {shape} matrix"
        why += ". The rule can close over others"
        operands.expect_shape(name, array, (shape[side], *array.shape[1:]), why)
        return to_jax(name, array)

    return jax.tree.map_with_path(leaf, tree)


def of_states(
    rule: LearningRule,
    stored: states.States,
    numbered: bool,
    unit: units.Unit,
    *,
    sends: bool = False,
) -> LearningRule:
    """Wraps a user's rule to take and return a tuple of all the states, as the primitive needs.

    The user's rule sees a named tuple if any state has a name, else a plain one if they are
    `numbered`, and else the weight. One that `sends` returns a pair, whose second part then follows
    the states in the tuple.
    """
    if not callable(rule):
        raise TypeError(f"rule is a {type(rule).__name__}, expected a function (w, pre, post)")
    names, is_named = states.names(stored), isinstance(stored, states.Named)
    gets_all = "The matrix has several states, so the rule gets all of them and not only the weight"
    gets_all += ": read s.weight, and return s._replace(weight=...)" if is_named else ", as a tuple"

    def with_all(given: PyTree, pre: PyTree, post: PyTree) -> PyTree:
        try:
            return rule(given, pre, post)
        except (TypeError, AttributeError) as error:
            if not _runs(rule, given[0], pre, post):
                raise
            kind = TypeError if isinstance(error, TypeError) else AttributeError
            raise kind(f"{gets_all}. It failed with: {error}") from error

    def checked(old: Sequence[jax.Array], pre: PyTree, post: PyTree) -> tuple[PyTree, ...]:
        seen = units.attach(old[0], unit), *old[1:]
        if is_named or numbered:
            new = with_all(states.shown(names, seen) if is_named else seen, pre, post)
        else:
            new = rule(seen[0], pre, post)
        new, *sent = _pair(new, is_named, old[0].dtype) if sends else [new]
        new = new if is_named or numbered else [new]
        expected = f"a tuple of {len(old)} states" + f": {', '.join(names)}" * is_named
        if not isinstance(new, tuple | list) or len(new) != len(old):
            got = f"{len(new)} values" if isinstance(new, tuple | list) else _kind(new)
            raise ValueError(f"rule returned {got}, expected {expected}. {gets_all}")
        if is_named and (fields := getattr(new, "_fields", names)) != names:
            raise ValueError(f"rule returned {', '.join(fields)}, expected {expected}")
        kept = (old[k] if x is seen[k] else result(k, x, old[k].dtype) for k, x in enumerate(new))
        return *kept, *sent

    def result(k: int, value: object, dtype: np.dtype) -> jax.Array:
        name = f"state {names[k] if is_named else k} of " * (is_named or numbered)
        name += "the rule's result"
        if value is None or isinstance(value, tuple | list | dict):
            raise ValueError(f"{name} is {_kind(value)}, expected one number")
        array = host.unitless(
            name, units.attach(*units.split(value)) if k else units.express(name, value, unit)
        )
        operands.expect_shape(name, array, (), "the rule sees one synapse at a time")
        if host.is_float(dtype):
            return jnp.asarray(array, dtype)
        host.expect_whole(name, array, dtype)
        # The primitive narrows what is traced, since only it knows which synapses count.
        return jnp.asarray(array if host.traced(array) else host.cast(name, array, dtype))

    return checked


def only_changed(old: Sequence[jax.Array], results: Sequence[PyTree]) -> list[PyTree]:
    """A rule's results, with `None` for each state that is still the old one."""
    return [None if new is before else new for before, new in zip_longest(old, results)]


def _pair(result: PyTree, is_named: bool, weights: np.dtype) -> tuple[PyTree, PyTree]:
    """Checks the result of a rule that sends. A Python float takes the type of the `weights`."""
    if got := _instead_of_a_pair(result, is_named):
        first = "the new states" if is_named else "the new weight"
        raise ValueError(f"rule returned {got}, expected a pair: {first}, and what is sent")
    if not jax.tree.leaves(result[1]):
        raise ValueError(f"rule sends {result[1]!r}, expected a float or a pytree of floats")

    def leaf(path: tuple[object, ...], value: object) -> jax.Array:
        name = " at ".join(filter(None, ["what the rule sends", jax.tree_util.keystr(path)]))
        is_number = isinstance(value, jax.Array | np.ndarray | np.number | np.bool_ | int | float)
        kind = jax.typeof(value) if is_number else None
        if kind is None or not host.is_float(kind.dtype):
            got = _kind(value) if kind is None else kind.dtype
            raise ValueError(f"{name} is {got}, expected a float")
        array = jnp.asarray(value, weights if kind.weak_type else kind.dtype)
        operands.expect_shape(name, array, (), "one number: for several, send a tuple")
        return array

    return result[0], jax.tree.map_with_path(leaf, result[1])


def _instead_of_a_pair(result: PyTree, is_named: bool) -> str | None:
    """What a rule that sends returned, in words, if that is not a pair of the right kind."""
    if not isinstance(result, tuple | list):
        return _kind(result)
    # Two states look like a pair, but their first is no tuple.
    if len(result) == 2 and (not is_named or isinstance(result[0], tuple | list)):
        return None
    if is_named and "weight" in getattr(result, "_fields", ()):
        return "only the states"
    if len(result) == 2:
        return f"{_kind(result[0])} in place of all the states"
    return f"{len(result)} values"


def _runs(rule: LearningRule, *arguments: PyTree) -> bool:
    try:
        rule(*arguments)
    except Exception:  # A user's function may fail in any way.
        return False
    return True


def _kind(value: object) -> str:
    if isinstance(value, jax.Array):
        return "one array"
    return "None" if value is None else f"a {type(value).__name__}"

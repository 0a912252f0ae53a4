"""A rule once it has been traced, and the operands of its primitive, which all its forms share."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from .._jax.tracing import Jaxpr
from . import guards
from .cause import Arrays, Call, sum_type
from .operands import needs_64_bits
from .primitive import (
    array_like,
    varying_alike,
)
from .translation import loops_in_a_branch

T = TypeVar("T")


class Arguments(NamedTuple):
    """The leaves of a rule's arguments, with `None` for those that it does not need.

    Along an axis of members, an array that it only reads may have one element for all.
    """

    constants: Arrays
    """What it closes over."""
    states: Sequence[jax.Array | None]
    pre: Sequence[jax.Array | None]
    post: Sequence[jax.Array | None]


class PerMember(NamedTuple):
    """The operands that start with the axes of the members."""

    changed: Arrays
    """The states that the rule changes."""
    x: jax.Array
    selectors: Arrays
    read: Arguments
    """What it only reads."""


class Shared(NamedTuple):
    """The operands that all members share."""

    arrays: Arrays
    columns: jax.Array | None
    """How many columns are real, if some only pad a device's shard."""
    after: Arrays
    """The numbers that the call waits for."""

    def has(self, cols: jax.Array, shape: tuple[int, int]) -> jax.Array:
        limit = shape[1] if self.columns is None else self.columns.astype(cols.dtype)
        return (cols >= 0) & (cols < limit)


class Selection(NamedTuple):
    """The synapses that a rule runs on: a call, and its operands but for the rule's own."""

    call: Call
    x: jax.Array
    selectors: Arrays
    arrays: Arrays
    columns: jax.Array | None = None
    """As in `Shared`."""

    @property
    def events(self) -> jax.Array:
        """The groups that it selects, as booleans or bits."""
        events = self.call.cause.events(self.x, self.selectors)
        return events > 0 if jnp.issubdtype(events.dtype, jnp.floating) else events

    @property
    def gate(self) -> jax.Array:
        """The same for the groups whose spikes have a derivative, if the spikes are floats."""
        return self.call.cause.under_gate(self.x, self.selectors)

    def of(self, events: jax.Array) -> "Selection":
        """The synapses of other `events`, which have no derivative."""
        call, x, selectors = self.call.cause.selecting(self.call, self.x, self.selectors, events)
        return self._replace(call=call, x=x, selectors=selectors)

    def cell(self, inputs: jax.Array, groups: jax.Array) -> tuple[jax.Array, ...]:
        """Where the spikes of these groups lie in `x`."""
        return self.call.cause.cell(self.call, self.selectors, self.arrays, inputs, groups)


class TracedRule(NamedTuple):
    """The primitive's parameter: a rule as a jaxpr, and the call of its cause."""

    call: Call
    jaxpr: Jaxpr
    changed: tuple[int, ...]
    """The states that the rule does not hand back as they are. They are the first results."""
    sent: tuple[np.dtype, ...]
    """The type of each number that it sends. Their sums are the other results."""
    tree: PyTreeDef
    complaint: str
    """If there is one, the jaxpr has one more result, and it is this error if that is false."""
    members: int = 0
    located: bool = False
    """Whether the jaxpr has two more inputs: the synapse's input neuron, and its group."""
    is_tangent: bool = False
    """Whether it is the derivative of a rule, and so is linear in its tangents."""

    def operands(self, values: Arrays) -> tuple[PerMember, Shared]:
        """A constant may have become a Python number on its way here."""
        own, shared = self.tree.unflatten(map(jnp.asarray, values[: self.tree.num_leaves]))
        return own, shared

    def numbers(self) -> tuple[Any, Any]:
        """The same, with the number of each operand in its place."""
        own, shared = self.tree.unflatten(range(self.tree.num_leaves))
        return own, shared

    def selection(self, own: PerMember, shared: Shared) -> Selection:
        return Selection(self.call, own.x, own.selectors, shared.arrays, shared.columns)

    def arguments(self, own: PerMember) -> Arguments:
        states = dict(enumerate(own.read.states))
        states.update(zip(self.changed, own.changed, strict=True))
        return own.read._replace(states=list(states.values()))

    @property
    def _inputs(self) -> list[ShapedArray]:
        """The types of the jaxpr's constants and inputs."""
        return [cast(ShapedArray, var.aval) for var in (*self.jaxpr.constvars, *self.jaxpr.invars)]

    def types(self, own: PerMember) -> tuple[Arguments, list[ShapedArray]]:
        """The types of what one synapse sees of the `arguments`, and of its place."""
        avals = iter(self._inputs)
        parts = [list(zip(part, avals, strict=False)) for part in self.arguments(own)]
        seen: Any = ([None if x is None else aval for x, aval in part] for part in parts)
        return Arguments(*seen), list(avals)

    def of_one(self, given: Arguments, place: Arrays = ()) -> list[ArrayLike]:
        """The changed states of one synapse, what it sends, and whether there is no complaint."""
        seen = *given.constants, *given.states, *given.pre, *given.post, *place
        pairs, count = zip(seen, self._inputs, strict=True), len(self.jaxpr.constvars)
        values = [jnp.zeros(t.shape, t.dtype) if x is None else x for x, t in pairs]
        results = jax.core.eval_jaxpr(self.jaxpr, values[:count], *values[count:])
        sent = results[len(given.states) :][: len(self.sent)]
        return [*(results[k] for k in self.changed), *sent, results[-1] if self.complaint else True]

    def evaluate(self, given: Arguments, wanted: jax.Array, place: Arrays) -> Arrays:
        """The changed states of some synapses, and what they send, which matter only if `wanted`.

        All that the rule sees but its constants starts with the axes of `wanted`. So does their
        `place`, which is their inputs and their groups.
        """

        def one(states: Any, pre: Any, post: Any, place: Arrays) -> list[ArrayLike]:
            return self.of_one(Arguments(given.constants, states, pre, post), place)

        def one_if(wanted: jax.Array, *values: Any) -> Arrays:
            def alike(results: Sequence[ArrayLike | None]) -> Arrays:
                return varying_alike([wanted, *map(jnp.asarray, results)])[1:]

            old = [
                *(values[0][k] for k in self.changed),
                *(np.zeros((), t) for t in self.sent),
                True,
            ]
            new: Arrays = jax.lax.cond(wanted, lambda: alike(one(*values)), lambda: alike(old))
            return new

        in_turn = loops_in_a_branch(self.jaxpr)
        function: Callable[..., Any] = one_if if in_turn else lambda _, *values: one(*values)
        for _ in range(wanted.ndim):
            function = mapped(function, in_turn)
        place = [x.astype(place_type(self.call)) for x in place] if self.located else []
        results: Arrays = function(wanted, *given[1:], place)
        *new, fits = results
        if not self.complaint:
            return new
        guard = partial(guards.guard, (fits | ~wanted).all(), message=self.complaint)
        return [guard(x) if jnp.issubdtype(x.dtype, jnp.integer) else x for x in new]


def mapped(function: Callable[..., T], in_turn: bool) -> Callable[..., T]:
    """Maps `function` by `vmap`, or `in_turn` by a loop, which runs only one branch of a `cond`."""
    if in_turn:
        return lambda *values: jax.lax.map(lambda each: function(*each), values)
    return jax.vmap(function)


def place_type(call: Call) -> type[np.signedinteger]:
    """The type in which a rule is told where its synapse lies."""
    return np.int64 if needs_64_bits(*call.shape) else np.int32


def lying_alike(members: T) -> T:
    """Arrays whose first axes lie on the devices in the same way, as `vmap` wants them."""
    for sharding in {jax.typeof(x).sharding for x in jax.tree.leaves(members)}:
        if first := sharding.spec[0]:
            members = jax.sharding.reshard(members, sharding.update(spec=jax.P(first)))
    return members


def sum_types(x: ShapedArray, traced: TracedRule) -> list[ShapedArray]:
    """The types in which what a rule sends is added up. `x` starts with the members' axes."""
    shape = *x.shape[: traced.members], traced.call.outputs
    partitions = x.sharding.spec[: traced.members]
    return [array_like(x, shape, sum_type(dtype), partitions) for dtype in traced.sent]


def rounded(results: Arrays, traced: TracedRule) -> Arrays:
    """The changed states, and the sums in the types of what was sent."""
    count = len(traced.changed)
    sums = zip(results[count:], traced.sent, strict=True)
    return [*results[:count], *(y.astype(dtype) for y, dtype in sums)]

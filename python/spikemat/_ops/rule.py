"""A rule is a user's function of one synapse. Its primitive runs it, in place, on each synapse
that a cause selects.

With `H` as in `product.py`, a synapse's states `w` become

    w + H(spike) · (rule(w, pre, post) - w)

That formula, over all synapses, defines the derivatives. Compiled code visits only the synapses
that are selected. One native call does that, given the rule as a small program (`translation`),
which the CPU interprets and a GPU runs as PTX. On other devices, or if the rule has no translation,
XLA does it in a loop (`chunks.py`).
"""

import math
import operator
import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from .._jax import partition
from .._jax.ordering import readers
from .._jax.tracing import ClosedJaxpr, IrValue, Jaxpr, Lowered, LoweringContext, Primitive
from . import chunks, ffi, guards, plain
from .cause import Arrays, Call, Cause, Route
from .chunks import take
from .operands import PyTree, needs_64_bits
from .pattern import Backend, Pattern
from .primitive import (
    Axes,
    Tangent,
    aligned,
    array_like,
    is_moving,
    jvp_of,
    replicated,
    varying_alike,
)
from .translation import Translated, UnsupportedError, loops_in_a_branch, translate

T = TypeVar("T")

StateRule = Callable[[tuple[jax.Array, ...], PyTree, PyTree], Arrays]
"""From one synapse's states and its two neurons' values to its new states, in the same types.

An integer may have another type of integers, and it is then an error if its state cannot hold it.
"""


class _Arguments(NamedTuple):
    """The leaves of a rule's arguments, with `None` for those that it does not need.

    Along an axis of members, an array that it only reads may have one element for all.
    """

    constants: Arrays
    """What it closes over."""
    states: Sequence[jax.Array | None]
    pre: Sequence[jax.Array | None]
    post: Sequence[jax.Array | None]


class _PerMember(NamedTuple):
    """The operands that start with the axes of the members."""

    changed: Arrays
    """The states that the rule changes."""
    x: jax.Array
    selectors: Arrays
    read: _Arguments
    """What it only reads."""


class _Shared(NamedTuple):
    """The operands that all members share."""

    arrays: Arrays
    columns: jax.Array | None
    """How many columns are real, if some only pad a device's shard."""
    after: Arrays
    """The numbers that the call waits for."""

    def has(self, cols: jax.Array, shape: tuple[int, int]) -> jax.Array:
        limit = shape[1] if self.columns is None else self.columns.astype(cols.dtype)
        return (cols >= 0) & (cols < limit)


class _TracedRule(NamedTuple):
    """The primitive's parameter: a rule as a jaxpr, and the call of its cause."""

    call: Call
    jaxpr: Jaxpr
    changed: tuple[int, ...]
    """The states that the rule does not hand back as they are. They are the results."""
    tree: PyTreeDef
    complaint: str
    """If there is one, the jaxpr has one more result, and it is this error if that is false."""
    members: int = 0

    def operands(self, values: Arrays) -> tuple[_PerMember, _Shared]:
        """A constant may have become a Python number on its way here."""
        own, shared = self.tree.unflatten(map(jnp.asarray, values))
        return own, shared

    def arguments(self, own: _PerMember) -> _Arguments:
        states = dict(enumerate(own.read.states))
        states.update(zip(self.changed, own.changed, strict=True))
        return own.read._replace(states=list(states.values()))

    def evaluate(self, given: _Arguments, wanted: jax.Array) -> Arrays:
        """The changed states of some synapses. Those that are not `wanted` may be anything.

        All that the rule sees but its constants starts with the axes of `wanted`.
        """

        def one(*values: jax.Array | None) -> list[ArrayLike]:
            results = jax.core.eval_jaxpr(self.jaxpr, given.constants, *values)
            return [*(results[k] for k in self.changed), results[-1] if self.complaint else True]

        def one_if(wanted: jax.Array, *values: jax.Array | None) -> Arrays:
            def alike(results: Sequence[ArrayLike | None]) -> Arrays:
                return varying_alike([wanted, *map(jnp.asarray, results)])[1:]

            old = [*(values[k] for k in self.changed), True]
            new: Arrays = jax.lax.cond(wanted, lambda: alike(one(*values)), lambda: alike(old))
            return new

        in_turn = loops_in_a_branch(self.jaxpr)
        function: Callable[..., Any] = one_if if in_turn else lambda _, *values: one(*values)
        for _ in range(wanted.ndim):
            function = _mapped(function, in_turn)
        results: Arrays = function(wanted, *given.states, *given.pre, *given.post)
        *new, fits = results
        if not self.complaint:
            return new
        guard = partial(guards.guard, (fits | ~wanted).all(), message=self.complaint)
        return [guard(x) if jnp.issubdtype(x.dtype, jnp.integer) else x for x in new]


def _mapped(function: Callable[..., T], in_turn: bool) -> Callable[..., T]:
    """Maps `function` by `vmap`, or `in_turn` by a loop, which runs only one branch of a `cond`."""
    if in_turn:
        return lambda *values: jax.lax.map(lambda each: function(*each), values)
    return jax.vmap(function)


def apply(
    pattern: Pattern,
    states: Arrays,
    cause: Cause,
    rule: StateRule,
    pre: PyTree,
    post: PyTree,
    *,
    columns: jax.Array | None = None,
    after: Arrays | None = None,
    backend: Backend | None = None,
) -> tuple[jax.Array, ...]:
    """The states after `rule` ran on the synapses that `cause` selects. Nothing is checked.

    A state that the rule hands back as it is comes back as the same object. The call waits for
    `after`, a number for each state, by default for the `readers` of those that it changes.
    """
    call, x, rest = cause.unbatched().operands(pattern, states[0].dtype, backend)
    selectors, arrays = call.split(rest)
    shared = _Shared(arrays, columns, list(map(readers, states)) if after is None else after)
    given = jax.tree.map(replicated, (tuple(states), pre, post, x, selectors, shared))
    losses: set[str] = set()

    def in_own_types(old: Sequence[jax.Array], *ends: PyTree) -> Arrays:
        new, fits = list(rule(tuple(old), *ends)), list[Any]()
        for k, (state, value) in enumerate(zip(old, new, strict=True)):
            if guards.may_wrap(value.dtype, state.dtype):
                losses.add(f"a number of {value.dtype} that its {state.dtype} state cannot hold")
                fits.append(guards.fits(value, state.dtype))
            if value.dtype != state.dtype:
                new[k] = value.astype(state.dtype)
        return [*new, reduce(operator.and_, fits)] if fits else new

    def trace(constants: Arrays) -> tuple[PyTree, ClosedJaxpr]:
        leaves = jax.tree.leaves(given)
        matched = varying_alike([*leaves, *constants])[: len(leaves)]
        alike = jax.tree.unflatten(jax.tree.structure(given), matched)
        w = tuple(_element(state, state.ndim) for state in alike[0])
        ends = jax.tree.map(partial(_element, rank=1), alike[1:3])
        # A new function each time, or JAX would remember what the rule closed over before.
        return alike, jax.make_jaxpr(lambda *values: in_own_types(*values))(w, *ends)

    alike, closed = trace(())
    if any(jax.typeof(constant).manual_axis_type.varying for constant in closed.consts):
        alike, closed = trace(closed.consts)
    if closed.effects:
        raise ValueError("rule has a side effect, such as printing, expected a pure function")
    jaxpr, (*values, x, selectors, shared), new = closed.jaxpr, alike, list(states)
    changed = tuple(k for k in range(len(states)) if jaxpr.outvars[k] is not jaxpr.invars[k])
    if not changed or states[0].size == 0 or 0 in pattern.shape:
        return tuple(states)
    read = _Arguments([jnp.asarray(c) for c in closed.consts], *_only_read(jaxpr, changed, values))
    own = _PerMember([values[0][k] for k in changed], x, selectors, read)
    operands, tree = jax.tree.flatten(
        (own, shared._replace(after=[shared.after[k] for k in changed]))
    )
    complaint = f"a rule gave {', or '.join(sorted(losses))}: widen the state" if losses else ""
    results = rule_p.bind(*operands, traced=_TracedRule(call, jaxpr, changed, tree, complaint))
    for k, state in zip(changed, results, strict=True):
        new[k] = state
    return tuple(new)


def _only_read(
    jaxpr: Jaxpr, changed: Sequence[int], values: Sequence[PyTree]
) -> list[list[jax.Array | None]]:
    """The leaves of each of a rule's arguments, with `None` for those it changes or never reads."""
    atoms = [atom for eqn in jaxpr.eqns for atom in eqn.invars]
    used = {id(atom) for atom in (*atoms, *(jaxpr.outvars[k] for k in changed))}
    wanted = iter([id(var) in used and k not in changed for k, var in enumerate(jaxpr.invars)])
    return [[x if next(wanted) else None for x in jax.tree.leaves(tree)] for tree in values]


def _element(array: jax.Array, rank: int) -> ShapedArray:
    """The type of what lies at one index into the first `rank` axes."""
    aval = jax.typeof(array)
    whole = aval.sharding.update(spec=jax.P())
    element: ShapedArray = aval.update(shape=aval.shape[rank:], sharding=whole)
    return element


def _formula(
    own: _PerMember, shared: _Shared, traced: _TracedRule, *, smooth: bool = True
) -> Arrays:
    """The rule as arithmetic on every synapse. Unless `smooth`, the spikes have no derivative."""
    if traced.members:
        count, one = len(own.changed[0]), traced._replace(members=traced.members - 1)
        own = jax.tree.map(lambda x: x if len(x) == count else jnp.repeat(x, count, axis=0), own)
        for sharding in {jax.typeof(x).sharding for x in jax.tree.leaves(own)}:
            if first := sharding.spec[0]:  # vmap wants all members to lie alike
                own = jax.sharding.reshard(own, sharding.update(spec=jax.P(first)))
        member = partial(_formula, shared=shared, traced=one, smooth=smooth)
        return _mapped(member, loops_in_a_branch(traced.jaxpr))(own)
    rows, cols, spikes = traced.call.cause.slots(traced.call, own.x, own.selectors, shared.arrays)
    real = (rows < traced.call.shape[0]) & shared.has(cols, traced.call.shape)
    rows, cols = jnp.where(real, rows, 0), jnp.where(real, cols, 0)
    fired = real & plain.fired(spikes)
    smooth = smooth and jnp.issubdtype(spikes.dtype, jnp.floating)

    # Where the rule's result is not wanted it may not be finite, and 0 times that would spoil a
    # gradient. So there it runs on the values of a synapse where it is wanted, held constant.
    wanted = real if smooth else fired
    first = jnp.argmax(wanted.astype(np.int8) + real.astype(np.int8))

    def held(x: jax.Array) -> jax.Array:
        return _held(wanted, x, take(x, first))

    constants, states, pre, post = traced.arguments(own)
    given = _Arguments(
        [_held(wanted.any(), x, x) for x in constants],
        jax.tree.map(lambda state: held(state.reshape(-1)), states),
        jax.tree.map(lambda x: held(take(x, rows)), pre),
        jax.tree.map(lambda x: held(take(x, cols)), post),
    )

    def result(state: jax.Array, new: jax.Array) -> jax.Array:
        old = state.reshape(-1)
        chosen = jnp.where(fired, new, old)
        if smooth and jnp.issubdtype(state.dtype, jnp.floating):
            zero = (spikes - jax.lax.stop_gradient(spikes)).astype(state.dtype)
            chosen += jnp.where(real, zero * (new - old), 0)
        return chosen.reshape(state.shape)

    return list(map(result, own.changed, traced.evaluate(given, wanted)))


def _held(wanted: jax.Array, x: jax.Array, other: jax.Array) -> jax.Array:
    """`x` where it is `wanted`, and elsewhere `other` with no derivative."""
    # Under `shard_map`, a constant must stay the same on all devices, as the rule was traced.
    varying = [jax.typeof(array).manual_axis_type.varying for array in (wanted, x)]
    if not jnp.issubdtype(x.dtype, jnp.inexact) or varying[0] - varying[1]:
        return x
    wanted = wanted.reshape(wanted.shape + (1,) * (x.ndim - wanted.ndim))
    return jnp.where(wanted, x, jnp.broadcast_to(jax.lax.stop_gradient(other), x.shape))


def _at_once(*values: jax.Array, traced: _TracedRule) -> Arrays:
    return _formula(*traced.operands(values), traced, smooth=False)


def _by_chunks(*values: jax.Array, traced: _TracedRule, platform: str | None) -> Arrays:
    """The rule as a loop in XLA over the groups of synapses that are selected."""
    (own, shared), call = traced.operands(values), traced.call
    if (groups := call.cause.groups(call, shared.arrays)) is None:
        return _at_once(*values, traced=traced)
    batch = own.changed[0].shape[: traced.members]

    def run(member: tuple[jax.Array, ...], changed: Arrays) -> Arrays:
        if len(member) < len(batch):
            count = batch[len(member)]
            changed = jax.lax.fori_loop(0, count, lambda k, c: run((*member, k), c), changed)
            return changed
        own_part = partial(jax.tree.map, lambda x: take(x, *member) if member else x)

        def visit(some: chunks.Chunks, changed: Arrays) -> Arrays:
            rows, cols, slots = groups.locate(some)
            at = *member, *slots
            constants, states, pre, post = traced.arguments(own._replace(changed=changed))
            given = _Arguments(
                own_part(constants),
                jax.tree.map(lambda state: some.read(state, at), states),
                jax.tree.map(lambda x: take(x, *member, rows), pre),
                jax.tree.map(lambda x: take(x, *member, cols), post),
            )
            present = shared.has(cols, call.shape)
            new = traced.evaluate(given, some.real & present)
            if platform and len(new) > 1:  # XLA might put a read off, and copy the state for it.
                changed = [ffi.after(state, *new) for state in changed]
            return [some.write(old, at, present, x) for old, x in zip(changed, new, strict=True)]

        words = groups.active(own_part(call.cause.events(own.x, own.selectors)))
        entries = changed[0].size // math.prod(batch)
        for ready in shared.after:  # Changes nothing, but the loop now waits for it.
            words = jnp.where((ready > 0) & (ready < 0), np.uint32(0), words)
        return chunks.for_each(
            words, groups.size, groups.span, entries, visit, changed, slices=call.transpose
        )

    return list(own.changed) if 0 in batch else run((), list(own.changed))


def _natively(*values: jax.Array, traced: _TracedRule, platform: str) -> Arrays:
    (own, shared), call = traced.operands(values), traced.call
    if own.changed[0].size == 0:
        return own.changed
    try:
        found = _translated(own, shared, traced)
    except UnsupportedError as lack:
        if platform == "cuda":
            message = f"a rule has no CUDA kernel, because of {lack}. It runs in plain XLA, far"
            warnings.warn(f"{message} more slowly", RuntimeWarning, stacklevel=2)
        return _by_chunks(*values, traced=traced, platform=platform)
    states = dict(zip(traced.changed, own.changed, strict=True))
    if not found.stored:
        return own.changed
    route = call.cause.route(call, own.selectors, shared.arrays, in_place=True)
    events = call.cause.events(own.x, own.selectors)
    results = [jax.typeof(states[k]) for k in found.stored]
    outputs, members = np.int64(call.outputs), np.int64(traced.members)
    *new, done = ffi.call(
        "rule",
        platform,
        # A later change to a state that this call reads waits for the last result.
        [*results, array_like(results[0], (), np.float32, ())],
        varying_alike([*found.arrays, events, *route.arrays, *shared.after]),
        {"program": found.program, "route": route.name, "outputs": outputs, "members": members},
        in_place=len(results),
        scratch=_scratch(own, traced, found, route),
    )
    if traced.complaint and platform == "cuda":  # A kernel cannot fail, so it counts its faults.
        checked = guards.guard(done == 0, np.int32(0), traced.complaint)
        new = [ffi.after(state, checked) for state in new]
    states.update(zip(found.stored, new, strict=True))
    return list(states.values())


def _translated(own: _PerMember, shared: _Shared, traced: _TracedRule) -> Translated:
    if needs_64_bits(*traced.call.shape):
        raise UnsupportedError("so many neurons")
    return translate(
        traced.jaxpr,
        traced.changed,
        traced.arguments(own),
        members=traced.members,
        by_row=traced.call.transpose,
        columns=shared.columns,
        complaint=traced.complaint,
    )


def _scratch(own: _PerMember, traced: _TracedRule, found: Translated, route: Route) -> ffi.Scratch:
    """The CUDA kernel takes the members as the samples of a batch of events."""
    call, members = traced.call, math.prod(own.changed[0].shape[: traced.members])
    sizes = route.inputs, call.outputs, route.entries, members, 1, 4, True, route.name == "arrival"
    states, types = traced.arguments(own).states, {state.dtype for state in own.changed}
    tables = [x for x in found.arrays if not any(x is state for state in states)]
    return ffi.Scratch(sizes, [*tables, *(x for x in route.arrays if x.dtype in types)])


def _lower(
    platform: str | None, context: LoweringContext, *operands: IrValue, traced: _TracedRule
) -> Lowered:
    platform = None if traced.call.backend == "jax" else platform
    lower: Callable[..., Arrays] = _natively if platform else _by_chunks
    function = partial(lower, traced=traced, platform=platform)
    if traced.members and partition.is_automatic(context):
        function = partial(_at_once, traced=traced)  # Devices cannot take their members in turn.
    results: Lowered = mlir.lower_fun(function, True)(context, *operands)
    return results


def _result(*values: ShapedArray, traced: _TracedRule) -> list[ShapedArray]:
    return [state.update(weak_type=False) for state in values[: len(traced.changed)]]


def _jvp(
    values: Arrays, tangents: Sequence[Tangent], *, traced: _TracedRule
) -> tuple[Arrays, Sequence[Tangent]]:
    slopes = jvp_of(lambda *moved: _formula(*traced.operands(moved), traced), values, tangents)
    results = rule_p.bind(*values, traced=traced)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [t if is_moving(t) else zero for t, zero in zip(slopes, zeros, strict=True)]


def _batch(values: Arrays, axes: Axes, *, traced: _TracedRule) -> tuple[Arrays, Axes]:
    own, values = traced.tree.children()[0], list(map(jnp.asarray, values))
    count, first_read = own.num_leaves, own.num_leaves - own.children()[-1].num_leaves
    if any(axis is not None for axis in axes[count:]):
        results = jax.lax.map(lambda one: rule_p.bind(*one, traced=traced), aligned(values, axes))
    else:
        spread = [k for k in range(count) if k < first_read or axes[k] is not None]
        moved = aligned([values[k] for k in spread], [axes[k] for k in spread])
        each = dict(zip(spread, moved, strict=True))
        each |= {k: values[k][None] for k in range(count) if k not in each}
        traced = traced._replace(members=traced.members + 1)
        results = rule_p.bind(*map(each.get, range(count)), *values[count:], traced=traced)
    return results, [0] * len(results)


rule_p = Primitive("spikemat_rule")
rule_p.multiple_results = True
# Outside `jit` the states are copied in any case, and a loop would be compiled for each call.
rule_p.def_impl(_at_once)
rule_p.def_abstract_eval(_result)
for _platform in (None, *ffi.PLATFORMS):
    mlir.register_lowering(rule_p, partial(_lower, _platform), _platform)
ad.primitive_jvps[rule_p] = _jvp
batching.primitive_batchers[rule_p] = _batch

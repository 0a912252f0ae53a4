"""The rule primitive: a user's function of each synapse that a spike touches, in place.

With `H` as in `product.py`, a synapse's states `w` become

    w + H(spike) · (rule(w, pre, post) - w)

That formula, over all synapses, defines the derivatives. Compiled code visits only the synapses
that a spike touches (`causes.py`). On the CPU one native call does that, and runs the rule as a
program of its own (`translation`). Elsewhere, or if it cannot, XLA does in a loop (`chunks.py`).
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir

from .._jax import partition
from .._jax.ordering import readers
from .._jax.tracing import Primitive
from . import chunks, ffi, guards, plain
from .arrivals import Synapses
from .causes import Arrival, Cause, Firing
from .chunks import take
from .operands import needs_64_bits
from .pattern import Backend, Pattern, Spec
from .primitive import aligned, array_like, replicated, varying_alike
from .queue import Queue
from .translation import loops_in_a_branch, translate

Rule = Callable[[tuple[Any, ...], Any, Any], tuple[Any, ...]]
"""From one synapse's states and its two neurons' values to its new states, in the same types.

An integer may have another type of integers, and it is then an error if its state cannot hold it.
"""


class _Seen(NamedTuple):
    """What a rule sees, with `None` for what it does not need.

    Along an axis of members, an array that it only reads may have one element for all.
    """

    constants: Sequence[Any]
    """What it closes over."""
    states: Sequence[Any]
    pre: Sequence[Any]
    post: Sequence[Any]


class _Own(NamedTuple):
    """The operands that start with the axes of the members."""

    changed: Sequence[Any]
    events: Any
    read: _Seen


class _Shared(NamedTuple):
    arrays: Any
    columns: Any
    """How many columns are real, if some only pad a device's block."""
    after: Any

    def has(self, cols: jax.Array, shape: tuple[int, int]) -> jax.Array:
        limit = shape[1] if self.columns is None else self.columns.astype(cols.dtype)
        return (cols >= 0) & (cols < limit)


class _Call(NamedTuple):
    cause: Cause
    jaxpr: Any
    changed: tuple[int, ...]
    """The states that the rule does not hand back as they are. They are the results."""
    tree: Any
    complaint: str
    """If there is one, the jaxpr has one more result, and it is this error if that is false."""
    members: int = 0

    def operands(self, values: Sequence[Any]) -> tuple[_Own, _Shared]:
        """A constant may have become a Python number on its way here."""
        return self.tree.unflatten(map(jnp.asarray, values))  # type: ignore[no-any-return]

    def seen(self, own: _Own) -> _Seen:
        states = dict(enumerate(own.read.states))
        states.update(zip(self.changed, own.changed, strict=True))
        return own.read._replace(states=list(states.values()))

    def rule(self, seen: _Seen, wanted: jax.Array) -> list[Any]:
        """The changed states of some synapses. Those that are not `wanted` may be anything.

        All that the rule sees but its constants starts with the axes of `wanted`.
        """

        def one(*values: Any) -> list[Any]:
            results = jax.core.eval_jaxpr(self.jaxpr, seen.constants, *values)
            return [*(results[k] for k in self.changed), results[-1] if self.complaint else True]

        def one_if(wanted: jax.Array, *values: Any) -> Any:
            def alike(results: list[Any]) -> list[Any]:
                return varying_alike([wanted, *map(jnp.asarray, results)])[1:]

            old = [*(values[k] for k in self.changed), True]
            return jax.lax.cond(wanted, lambda: alike(one(*values)), lambda: alike(old))

        in_turn = loops_in_a_branch(self.jaxpr)
        function = one_if if in_turn else lambda _, *values: one(*values)
        for _ in range(wanted.ndim):
            function = _mapped(function, in_turn)
        *new, fits = function(wanted, *seen.states, *seen.pre, *seen.post)
        if not self.complaint:
            return new
        guard = partial(guards.guard, (fits | ~wanted).all(), message=self.complaint)
        return [guard(x) if jnp.issubdtype(x.dtype, jnp.integer) else x for x in new]


def _mapped(function: Callable[..., Any], in_turn: bool) -> Callable[..., Any]:
    """`vmap`, which takes all the branches of a `cond`; or else a loop, which does not."""
    if in_turn:
        return lambda *values: jax.lax.map(lambda each: function(*each), values)
    return jax.vmap(function)


def apply(
    pattern: Pattern,
    states: Sequence[jax.Array],
    spikes: jax.Array,
    rule: Rule,
    pre: Any,
    post: Any,
    *,
    by_column: bool,
    columns: Any = None,
    after: Any = None,
    backend: Backend | None = None,
) -> tuple[jax.Array, ...]:
    """The states after `rule` ran on the rows that fired, or on the columns. Nothing is checked.

    A state that the rule hands back as it is comes back as the same object. The call waits for
    `after`, a number for each state, by default for the `readers` of those that it changes.
    """
    cause = Firing(Spec(pattern.layout, pattern.shape, not by_column, True, 0, backend))
    return _apply(cause, spikes, _Shared(pattern.arrays, columns, after), states, rule, pre, post)


def apply_on_arrival(
    synapses: Synapses,
    states: Sequence[jax.Array],
    queue: Queue,
    rule: Rule,
    pre: Any,
    post: Any,
    *,
    columns: Any = None,
    after: Any = None,
    backend: Backend | None = None,
) -> tuple[jax.Array, ...]:
    """`apply` for the synapses that the last step of a queue reached. It has one sample."""
    *events, arrays, spec = synapses.call("weights", queue, states[0].dtype, backend)
    events = jax.tree.map(lambda x: x.reshape(x.shape[queue.now.ndim :]), events)
    return _apply(Arrival(spec), events, _Shared(arrays, columns, after), states, rule, pre, post)


def _apply(
    cause: Cause,
    events: Any,
    shared: _Shared,
    states: Sequence[jax.Array],
    rule: Rule,
    pre: Any,
    post: Any,
) -> tuple[jax.Array, ...]:
    if shared.after is None:
        shared = shared._replace(after=list(map(readers, states)))
    given = jax.tree.map(replicated, (tuple(states), pre, post, events, shared))

    losses: set[str] = set()

    def in_own_types(old: Sequence[jax.Array], *ends: Any) -> list[Any]:
        new, fits = list(rule(tuple(old), *ends)), []
        for k, (state, value) in enumerate(zip(old, new, strict=True)):
            if guards.may_wrap(value.dtype, state.dtype):
                losses.add(f"a number of {value.dtype} that its {state.dtype} state cannot hold")
                fits.append(guards.fits(value, state.dtype))
            if value.dtype != state.dtype:
                new[k] = value.astype(state.dtype)
        return [*new, reduce(operator.and_, fits)] if fits else new

    def trace(constants: Sequence[Any]) -> tuple[Any, Any]:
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
    jaxpr, (*values, events, shared), new = closed.jaxpr, alike, list(states)
    changed = tuple(k for k in range(len(states)) if jaxpr.outvars[k] is not jaxpr.invars[k])
    if not changed or states[0].size == 0 or 0 in cause.shape:
        return tuple(states)
    read = _Seen([jnp.asarray(c) for c in closed.consts], *_only_read(jaxpr, changed, values))
    own = _Own([values[0][k] for k in changed], events, read)
    operands, tree = jax.tree.flatten(
        (own, shared._replace(after=[shared.after[k] for k in changed]))
    )
    complaint = f"a rule gave {', or '.join(sorted(losses))}: widen the state" if losses else ""
    results = rule_p.bind(*operands, call=_Call(cause, jaxpr, changed, tree, complaint))
    for k, state in zip(changed, results, strict=True):
        new[k] = state
    return tuple(new)


def _only_read(jaxpr: Any, changed: Sequence[int], values: Sequence[Any]) -> list[list[Any]]:
    """The leaves of each of a rule's arguments, with `None` for those it changes or never reads."""
    atoms = [atom for eqn in jaxpr.eqns for atom in eqn.invars]
    used = {id(atom) for atom in (*atoms, *(jaxpr.outvars[k] for k in changed))}
    wanted = iter([id(var) in used and k not in changed for k, var in enumerate(jaxpr.invars)])
    return [[x if next(wanted) else None for x in jax.tree.leaves(tree)] for tree in values]


def _element(array: Any, rank: int) -> Any:
    """The type of what lies at one index into the first `rank` axes."""
    aval = jax.typeof(array)
    return aval.update(shape=aval.shape[rank:], sharding=aval.sharding.update(spec=jax.P()))


def _formula(own: _Own, shared: _Shared, call: _Call, *, smooth: bool = True) -> list[Any]:
    """Unless it is `smooth`, the spikes have no derivative."""
    if call.members:
        count, one = len(own.changed[0]), call._replace(members=call.members - 1)
        own = jax.tree.map(lambda x: x if len(x) == count else jnp.repeat(x, count, axis=0), own)
        for sharding in {jax.typeof(x).sharding for x in jax.tree.leaves(own)}:
            if first := sharding.spec[0]:  # vmap wants all members to lie alike
                own = jax.sharding.reshard(own, sharding.update(spec=jax.P(first)))
        member = partial(_formula, shared=shared, call=one, smooth=smooth)
        return _mapped(member, loops_in_a_branch(call.jaxpr))(own)  # type: ignore[no-any-return]
    rows, cols, spikes = call.cause.slots(own.events, shared.arrays)
    real = (rows < call.cause.shape[0]) & shared.has(cols, call.cause.shape)
    rows, cols = jnp.where(real, rows, 0), jnp.where(real, cols, 0)
    fired = real & plain.fired(spikes)
    smooth = smooth and jnp.issubdtype(spikes.dtype, jnp.floating)

    # Where the rule's result is not wanted it may not be finite, and 0 times that would spoil a
    # gradient. So there it runs on the values of a synapse where it is wanted, held constant.
    wanted = real if smooth else fired
    first = jnp.argmax(wanted.astype(np.int8) + real.astype(np.int8))

    def held(x: jax.Array) -> jax.Array:
        return _held(wanted, x, take(x, first))

    constants, states, pre, post = call.seen(own)
    seen = _Seen(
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

    return list(map(result, own.changed, call.rule(seen, wanted)))


def _held(wanted: jax.Array, x: jax.Array, other: jax.Array) -> jax.Array:
    # Under `shard_map`, a constant must stay the same on all devices, as the rule was traced.
    varying = [jax.typeof(array).manual_axis_type.varying for array in (wanted, x)]
    if not jnp.issubdtype(x.dtype, jnp.inexact) or varying[0] - varying[1]:
        return x
    wanted = wanted.reshape(wanted.shape + (1,) * (x.ndim - wanted.ndim))
    return jnp.where(wanted, x, jnp.broadcast_to(jax.lax.stop_gradient(other), x.shape))


def _at_once(*values: Any, call: _Call) -> list[Any]:
    return _formula(*call.operands(values), call, smooth=False)


def _by_tiles(*values: Any, call: _Call, platform: str | None) -> list[Any]:
    own, shared = call.operands(values)
    if not call.cause.has_groups(shared.arrays):
        return _at_once(*values, call=call)
    batch = own.changed[0].shape[: call.members]

    def run(member: tuple[Any, ...], changed: list[Any]) -> list[Any]:
        if len(member) < len(batch):
            count = batch[len(member)]
            return jax.lax.fori_loop(0, count, lambda k, c: run((*member, k), c), changed)  # type: ignore[no-any-return]
        own_part = partial(jax.tree.map, lambda x: take(x, *member) if member else x)
        groups = call.cause.groups(own_part(own.events), shared.arrays)

        def visit(some: chunks.Chunks, changed: list[Any]) -> list[Any]:
            rows, cols, slots = groups.locate(some)
            at = *member, *slots
            constants, states, pre, post = call.seen(own._replace(changed=changed))
            seen = _Seen(
                own_part(constants),
                jax.tree.map(lambda state: some.read(state, at), states),
                jax.tree.map(lambda x: take(x, *member, rows), pre),
                jax.tree.map(lambda x: take(x, *member, cols), post),
            )
            present = shared.has(cols, call.cause.shape)
            new = call.rule(seen, some.real & present)
            if platform and len(new) > 1:  # XLA might put a read off, and copy the state for it.
                changed = [ffi.after(state, *new) for state in changed]
            return [some.write(old, at, present, x) for old, x in zip(changed, new, strict=True)]

        words, entries = groups.fired, changed[0].size // math.prod(batch)
        for ready in shared.after:  # Changes nothing, but the loop now waits for it.
            words = jnp.where((ready > 0) & (ready < 0), np.uint32(0), words)
        options = {"slices": call.cause.by_row}
        return chunks.for_each(words, groups.size, groups.span, entries, visit, changed, **options)

    return list(own.changed) if 0 in batch else run((), list(own.changed))


def _natively(*values: Any, call: _Call, platform: Any) -> list[Any]:
    (own, shared), cause = call.operands(values), call.cause
    options = {"members": call.members, "by_row": cause.by_row, "columns": shared.columns}
    options["complaint"] = call.complaint
    fits = not needs_64_bits(*cause.shape) and own.changed[0].size > 0
    if not (fits and (found := translate(call.jaxpr, call.changed, call.seen(own), **options))):
        return _by_tiles(*values, call=call, platform=platform)
    (program, arrays, stored), states = found, dict(zip(call.changed, own.changed, strict=True))
    if stored:
        route, operands = cause.route(own.events, shared.arrays)
        results = [jax.typeof(states[k]) for k in stored]
        *new, _ = ffi.call(
            "rule",
            platform,
            # A later change to a state that this call reads waits for the last result.
            [*results, array_like(results[0], (), np.float32, ())],
            varying_alike([*arrays, *operands, *shared.after]),
            in_place={k: k for k in range(len(stored))},
            program=program,
            route=route,
            outputs=np.int64(cause.shape[cause.by_row]),
            members=np.int64(call.members),
        )
        states.update(zip(stored, new, strict=True))
    return list(states.values())


def _lower(platform: str | None, context: Any, *operands: Any, call: _Call) -> Any:
    platform = None if call.cause.spec.backend == "jax" else platform
    function = partial(_natively if platform == "cpu" else _by_tiles, call=call, platform=platform)
    if call.members and partition.is_automatic(context):
        function = partial(_at_once, call=call)  # Devices cannot take their members in turn.
    return mlir.lower_fun(function, True)(context, *operands)


def _result(*values: Any, call: _Call) -> list[Any]:
    return [state.update(weak_type=False) for state in values[: len(call.changed)]]


def _jvp(values: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> tuple[Any, Any]:
    def is_real(tangent: Any) -> bool:
        return not isinstance(tangent, ad.Zero) and jax.typeof(tangent).dtype != jax.dtypes.float0

    def formula(moved: dict[int, Any]) -> list[Any]:
        return _formula(*call.operands([moved.get(k, v) for k, v in enumerate(values)]), call)

    moving = {k: tangent for k, tangent in enumerate(tangents) if is_real(tangent)}
    slopes = jax.jvp(formula, ({k: values[k] for k in moving},), (moving,))[1]
    results = rule_p.bind(*values, call=call)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [t if is_real(t) else zero for t, zero in zip(slopes, zeros, strict=True)]


def _batch(values: Sequence[Any], axes: Sequence[Any], *, call: _Call) -> tuple[Any, Any]:
    own, values = call.tree.children()[0], list(map(jnp.asarray, values))
    count, first_read = own.num_leaves, own.num_leaves - own.children()[-1].num_leaves
    if any(axis is not None for axis in axes[count:]):
        results = jax.lax.map(lambda one: rule_p.bind(*one, call=call), aligned(values, axes))
    else:
        spread = [k for k in range(count) if k < first_read or axes[k] is not None]
        moved = aligned([values[k] for k in spread], [axes[k] for k in spread])
        each = dict(zip(spread, moved, strict=True))
        each |= {k: values[k][None] for k in range(count) if k not in each}
        call = call._replace(members=call.members + 1)
        results = rule_p.bind(*map(each.get, range(count)), *values[count:], call=call)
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

"""The rule primitive: a user's function of each synapse of the neurons that fired, in place.

With `H` as in `product.py`, a synapse's states `w` become

    w + H(spike) · (rule(w, pre, post) - w)

That formula, over all synapses, defines the derivatives. Compiled code computes the value in a loop
over the synapses of the neurons that fired.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._jax import partition
from .._jax.ordering import readers
from . import plain, tiles
from .pattern import Pattern, Spec
from .primitive import aligned, varying_alike
from .tiles import take

Rule = Callable[[tuple[Any, ...], Any, Any], tuple[Any, ...]]
"""From one synapse's states and its two neurons' values to its new states, in the same types."""


class _Own(NamedTuple):
    """The operands of which each member of a batch has its own."""

    states: Sequence[Any]
    spikes: Any
    pre: Sequence[Any]
    post: Sequence[Any]
    constants: Sequence[Any]
    """What the rule closes over."""


class _Shared(NamedTuple):
    arrays: Sequence[Any]
    columns: Any
    """How many columns are real. The others pad a device's block."""
    after: Any


class _Call(NamedTuple):
    spec: Spec
    jaxpr: Any
    changed: tuple[int, ...]
    """The states that the rule does not hand back as they are. They are the results."""
    tree: Any

    def operands(self, values: Sequence[Any]) -> tuple[_Own, _Shared]:
        """A constant may have become a Python number on its way here."""
        return self.tree.unflatten(map(jnp.asarray, values))  # type: ignore[no-any-return]

    def rule(self, constants: Sequence[Any], values: Sequence[Any], rank: int) -> list[Any]:
        """The changed states of the synapses along the first `rank` axes of `values`."""

        def one(*values: Any) -> list[Any]:
            results = jax.core.eval_jaxpr(self.jaxpr, constants, *values)
            return [results[k] for k in self.changed]

        function: Callable[..., list[Any]] = one
        for _ in range(rank):
            function = jax.vmap(function)
        return function(*values)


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
) -> tuple[jax.Array, ...]:
    """The states after `rule` ran on the rows that fired, or on the columns. Nothing is checked.

    The call waits for the numbers `after`, by default for the `readers` of the states.
    """
    after = [readers(state) for state in states] if after is None else after
    shared = _Shared(pattern.arrays, pattern.shape[1] if columns is None else columns, after)
    given = jax.tree.map(_whole, (tuple(states), spikes, pre, post, shared))

    def trace(constants: Sequence[Any]) -> tuple[Any, Any]:
        leaves = jax.tree.leaves(given)
        matched = varying_alike([*leaves, *constants])[: len(leaves)]
        alike = jax.tree.unflatten(jax.tree.structure(given), matched)
        w = tuple(_element(state, state.ndim) for state in alike[0])
        ends = jax.tree.map(partial(_element, rank=1), alike[2:4])
        # A new function each time, or JAX would remember what the rule closed over before.
        return alike, jax.make_jaxpr(lambda *values: rule(*values))(w, *ends)

    alike, closed = trace(())
    if any(jax.typeof(constant).manual_axis_type.varying for constant in closed.consts):
        alike, closed = trace(closed.consts)
    if closed.effects:
        raise ValueError("rule has a side effect, such as printing, expected a pure function")
    jaxpr, new = closed.jaxpr, list(states)
    changed = tuple(k for k, end in enumerate(jaxpr.outvars) if end is not jaxpr.invars[k])
    if not changed or states[0].size == 0 or 0 in pattern.shape:
        return tuple(states)
    constants = [jnp.asarray(constant) for constant in closed.consts]
    own = _Own(alike[0], alike[1], jax.tree.leaves(alike[2]), jax.tree.leaves(alike[3]), constants)
    values, tree = jax.tree.flatten((own, alike[4]))
    call = _Call(Spec(*pattern[:2], not by_column, True, 0, None), jaxpr, changed, tree)
    for k, state in zip(changed, rule_p.bind(*values, call=call), strict=True):
        new[k] = state
    return tuple(new)


def _whole(value: Any) -> Any:
    """An array of which every device has all, if its type says otherwise."""
    sharding = jax.typeof(array := jnp.asarray(value)).sharding
    if any(sharding.spec):
        return jax.sharding.reshard(array, sharding.update(spec=jax.P()))
    return array


def _element(array: Any, rank: int) -> Any:
    """The type of what lies at one index into the first `rank` axes."""
    aval = jax.typeof(array)
    return aval.update(shape=aval.shape[rank:], sharding=aval.sharding.update(spec=jax.P()))


def _formula(own: _Own, shared: _Shared, call: _Call) -> list[Any]:
    spec = call.spec
    if own.spikes.ndim > 1:
        for sharding in {jax.typeof(x).sharding for x in jax.tree.leaves(own)}:
            if first := sharding.spec[0]:  # vmap wants all members to lie alike
                own = jax.sharding.reshard(own, sharding.update(spec=jax.P(first)))
        return jax.vmap(lambda own: _formula(own, shared, call))(own)
    rows, cols = plain.coordinates(spec, shared.arrays)
    real = (rows < spec.shape[0]) & (cols >= 0) & (cols < shared.columns.astype(cols.dtype))
    rows, cols = jnp.where(real, rows, 0), jnp.where(real, cols, 0)
    spikes = take(own.spikes, rows if spec.transpose else cols)
    fired, smooth = real & plain.fired(spikes), jnp.issubdtype(spikes.dtype, jnp.floating)
    old = [state.reshape(-1) for state in own.states]
    values = *old, *(take(x, rows) for x in own.pre), *(take(x, cols) for x in own.post)

    # Where the rule's result is not wanted it may not be finite, and 0 times that would spoil a
    # gradient. So there it runs on the values of a synapse where it is wanted, held constant.
    wanted = real if smooth else fired
    first = jnp.argmax(wanted.astype(np.int8) + real.astype(np.int8))
    values = tuple(_held(wanted, x, take(x, first)) for x in values)
    new = call.rule([_held(wanted.any(), x, x) for x in own.constants], values, 1)

    def result(k: int, new: jax.Array) -> jax.Array:
        state = jnp.where(fired, new, old[k])
        if smooth:
            zero = (spikes - jax.lax.stop_gradient(spikes)).astype(state.dtype)
            state += jnp.where(real, zero * (new - old[k]), 0)
        return state.reshape(own.states[k].shape)

    return list(map(result, call.changed, new))


def _held(wanted: jax.Array, x: jax.Array, other: jax.Array) -> jax.Array:
    # Under `shard_map`, a constant must stay the same on all devices, as the rule was traced.
    varying = [jax.typeof(array).manual_axis_type.varying for array in (wanted, x)]
    if not jnp.issubdtype(x.dtype, jnp.inexact) or varying[0] - varying[1]:
        return x
    wanted = wanted.reshape(wanted.shape + (1,) * (x.ndim - wanted.ndim))
    return jnp.where(wanted, x, jnp.broadcast_to(jax.lax.stop_gradient(other), x.shape))


def _at_once(*values: Any, call: _Call) -> list[Any]:
    own, shared = call.operands(values)
    return _formula(own._replace(spikes=plain.fired(own.spikes)), shared, call)


def _by_events(*values: Any, call: _Call) -> list[Any]:
    (own, shared), spec = call.operands(values), call.spec
    route, arrays = spec.route(shared.arrays)
    if route in ("pull", "list"):
        return _at_once(*values, call=call)
    indices, indptr, *slots = (arrays[2:] if route == "both" else arrays) or (None, None)
    batch, shape = own.spikes.shape[:-1], spec.weight_shape(shared.arrays)

    def span(neurons: jax.Array) -> tuple[jax.Array, jax.Array]:
        if indptr is None:
            return jnp.zeros_like(neurons), jnp.full_like(neurons, spec.outputs)
        return take(indptr, neurons), take(indptr, neurons + 1)

    def visit(member: Any, some: tiles.Tiles, changed: Any) -> list[Any]:
        entries = some.entries
        partners = entries if indices is None else some.read(indices, [entries])
        neurons = jnp.broadcast_to(some.neurons, entries.shape).astype(partners.dtype)
        rows, cols = (neurons, partners) if spec.transpose else (partners, neurons)
        at: tuple[Any, ...] = (*member, rows, cols)
        if indices is not None:
            at = *member, take(slots[0], entries) if slots else entries
        states = dict(enumerate(own.states)) | dict(zip(call.changed, changed, strict=True))
        values = [some.read(state, at) for state in states.values()]
        values += [take(x, *member, rows) for x in own.pre]
        values += [take(x, *member, cols) for x in own.post]
        new = call.rule([take(x, *member) if member else x for x in own.constants], values, 2)
        present = (cols >= 0) & (cols < shared.columns.astype(cols.dtype))
        return [some.write(old, at, present, x) for old, x in zip(changed, new, strict=True)]

    def run(member: tuple[Any, ...], changed: list[Any]) -> list[Any]:
        if len(member) < len(batch):
            count = batch[len(member)]
            return jax.lax.fori_loop(0, count, lambda k, c: run((*member, k), c), changed)  # type: ignore[no-any-return]
        fired = plain.fired(take(own.spikes, *member) if member else own.spikes)
        for ready in shared.after:  # Changes nothing, but the loop now waits for it.
            fired &= ~((ready > 0) & (ready < 0))
        each = partial(visit, member)
        return tiles.for_each(fired, span, math.prod(shape), each, changed, slices=spec.transpose)

    changed = [own.states[k] for k in call.changed]
    return changed if 0 in batch else run((), changed)


def _lower(context: Any, *operands: Any, call: _Call) -> Any:
    # Devices that share a batch cannot take its members in turn.
    is_spread = call.tree.unflatten(context.avals_in)[0].spikes.ndim > 1 and partition.is_automatic(
        context
    )
    function = _at_once if is_spread else _by_events
    return mlir.lower_fun(partial(function, call=call), True)(context, *operands)


def _result(*values: Any, call: _Call) -> list[Any]:
    return [values[k].update(weak_type=False) for k in call.changed]


def _jvp(values: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> tuple[Any, Any]:
    moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def formula(moved: dict[int, Any]) -> list[Any]:
        return _formula(*call.operands([moved.get(k, v) for k, v in enumerate(values)]), call)

    tangent = jax.jvp(formula, ({k: values[k] for k in moving},), (moving,))[1]
    return rule_p.bind(*values, call=call), tangent


def _batch(values: Sequence[Any], axes: Sequence[Any], *, call: _Call) -> tuple[Any, Any]:
    count, values = call.tree.children()[0].num_leaves, list(map(jnp.asarray, values))
    if all(axis is None for axis in axes[count:]):
        results = rule_p.bind(*aligned(values[:count], axes[:count]), *values[count:], call=call)
    else:
        results = jax.lax.map(lambda one: rule_p.bind(*one, call=call), aligned(values, axes))
    return results, [0] * len(results)


rule_p = Primitive("spikemat_rule")
rule_p.multiple_results = True
# Outside `jit` the states are copied in any case, and a loop would be compiled for each call.
rule_p.def_impl(_at_once)
rule_p.def_abstract_eval(_result)
mlir.register_lowering(rule_p, _lower)
ad.primitive_jvps[rule_p] = _jvp
batching.primitive_batchers[rule_p] = _batch

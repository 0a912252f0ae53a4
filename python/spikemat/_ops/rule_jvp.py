"""This module gives the rule's primitive its derivative, which `tangent_rule.py` derives.

With a capacity, the touched synapses are first listed, and the derivative is taken on that list as
on a small matrix. So reverse mode keeps only the list, with its old states. In that matrix each
synapse has an input neuron to itself, and its own output.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad

from .._jax.ordering import readers
from .cause import Arrays, Call
from .firing import Firing
from .listed import Listed
from .operands import PyTree
from .primitive import Tangent, is_moving, varying_alike, varying_beyond
from .rule import rule_p
from .surrogate import surrogate
from .tangent_rule import Numbered, Point, tangents
from .touched import UNUSED, touched
from .traced_rule import Arguments, PerMember, Shared, TracedRule, lying_alike, mapped
from .translation import has_custom_vjp


def _jvp(
    values: Arrays, given: Sequence[Tangent], *, traced: TracedRule
) -> tuple[Arrays, Sequence[Tangent]]:
    own, shared = traced.operands(values)
    moves = (jnp.asarray(x) if is_moving(x) and jax.typeof(x).size else None for x in given)
    moving = traced.tree.unflatten(moves)[0]
    found = _of_members(Point(traced, own, moving, shared)) if jax.tree.leaves(moving) else {}
    # The states change in place, and so only after their derivative has read them.
    tokens = zip(shared.after, map(readers, own.changed), strict=True)
    shared = shared._replace(after=[jnp.add(*varying_alike(pair)) for pair in tokens])
    results = rule_p.bind(*jax.tree.leaves((own, shared)), traced=traced)
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results)
    return results, [found.get(n, zero) for n, zero in enumerate(zeros)]


def _of_members(point: Point) -> Numbered:
    traced, own, moving, shared = point
    if not traced.members:
        return _on_list(point) if traced.call.capacity else tangents(point)
    leaves, tree = jax.tree.flatten((own, moving))

    def member(apart: dict[int, jax.Array]) -> Numbered:
        own, moving = tree.unflatten(apart[k] if k in apart else x[0] for k, x in enumerate(leaves))
        return _of_members(Point(traced._replace(members=traced.members - 1), own, moving, shared))

    apart = {k: x for k, x in enumerate(leaves) if len(x) == len(own.x)}
    # `vmap` cannot take the tangent of a `custom_vjp`.
    return mapped(member, in_turn=has_custom_vjp(traced.jaxpr))(lying_alike(apart))


def _on_list(point: Point) -> Numbered:
    (traced, own, moving, _), call = point, point.traced.call
    exceeded, lists = _listing(point)
    slots = Listed(lists["slots"], exceeded, call.backend)

    def of_states(states: PyTree) -> PyTree:
        return jax.tree.map(lambda x: slots.read(x, x.ndim), states)

    def of_inputs(x: jax.Array) -> jax.Array:
        return slots._replace(slots=lists["inputs"]).read(x, 1)

    def listed(read: Arguments, others: PyTree = lambda tree: tree) -> Arguments:
        inputs, outputs = call.ends(read.pre, read.post)
        ends = call.ends(jax.tree.map(of_inputs, inputs), others(outputs))
        return Arguments(others(read.constants), of_states(read.states), *ends)

    # What is not read through the list has to show in another way that the list is incomplete.
    spoilt = partial(jax.tree.map, partial(_nan_if, exceeded))
    d_read = listed(moving.read, spoilt)
    loans = {n: slots.borrow(x) for n, x in enumerate(moving.changed) if x is not None}
    d_changed: PyTree = [loans[n][0] if n in loans else None for n in range(len(own.changed))]
    x, selectors, d_x = _spikes(point, lists, exceeded)
    on_list = PerMember(of_states(own.changed), x, selectors, listed(own.read))
    d_on_list = PerMember(d_changed, d_x, [None] * len(selectors), d_read)  # type: ignore[list-item]
    # What is the same in every step, such as the numbers of the inputs, would else be kept too.
    small = jax.checkpoint(partial(_on_small_matrix, traced), prevent_cse=False)
    found: Numbered = small(on_list, d_on_list, lists["outputs"])
    whole = point.to_change({n: array for n, (_, array) in loans.items()}, found)
    return {n: slots.give_back(whole[n], x) if n in whole else spoilt(x) for n, x in found.items()}


def _on_small_matrix(
    traced: TracedRule, own: PerMember, moving: PerMember, outputs: jax.Array
) -> Numbered:
    """Without an `x`, all the inputs fire. Those that pad the list have no output."""
    call, inputs = traced.call, jnp.arange(outputs.size, dtype=outputs.dtype)
    shape = call.ends(inputs.size, call.outputs)
    small = Call(Firing, "coo", shape, call.transpose, True, 0, call.backend)
    if own.x is None:
        own = own._replace(x=jnp.ones_like(outputs, bool))
    else:
        small = small._replace(gate="inputs")
    shared = Shared(varying_alike(call.ends(inputs, outputs)), None, ())
    return tangents(Point(traced._replace(call=small), own, moving, shared))


def _listing(point: Point) -> tuple[jax.Array, dict[str, jax.Array]]:
    """Whether the capacity is exceeded, and those lists that the derivative needs."""
    (_, own, moving, shared), call = point, point.traced.call
    places, is_padded = ["slots", "outputs"], shared.columns is not None
    if _has_slope(own.x):
        places += ["inputs", "groups"]
    elif is_padded or jax.tree.leaves(call.ends(own.read.pre, own.read.post)[0]):
        places += ["inputs"]
    exceeded, lists = touched(point.where, places, gated=moving.x is not None)
    if is_padded:
        real = shared.has(call.ends(lists["inputs"], lists["outputs"])[1], call.shape)
        lists["outputs"] = jnp.where(real, lists["outputs"], UNUSED)
    return exceeded, lists


def _has_slope(x: jax.Array) -> bool:
    return bool(x.size and jnp.issubdtype(x.dtype, jnp.floating))


def _spikes(
    point: Point, lists: dict[str, jax.Array], exceeded: jax.Array
) -> tuple[PyTree, Arrays, PyTree]:
    """For each listed synapse its spike, its gate and its spike's tangent, if spikes have slopes."""
    where, d_x = point.where, point.moving.x
    if not _has_slope(where.x):
        return None, (), None
    inputs, groups = (jnp.maximum(lists[name], 0) for name in ("inputs", "groups"))
    is_used, is_set = lists["slots"] != UNUSED, where.call.cause.is_set
    fired, gate = (is_used & is_set(events, groups) for events in (where.events, where.gate))
    cell = jnp.ravel_multi_index(where.cell(inputs, groups), where.x.shape, mode="clip")
    cells = Listed(jnp.where(gate, cell, UNUSED), exceeded, where.call.backend)
    # Only a higher derivative takes the slope of these.
    read = cells.read(where.x, where.x.ndim)
    x = surrogate(fired.astype(read.dtype), jnp.ones_like(read), read)
    return x, [gate], None if d_x is None else cells.read(d_x, d_x.ndim)


def _nan_if(exceeded: jax.Array, tangent: jax.Array) -> jax.Array:
    if axes := varying_beyond(exceeded, tangent):  # A constant is the same on all devices.
        exceeded = jax.lax.pmax(exceeded.astype(np.int32), axes) > 0
    return tangent * jnp.where(exceeded, np.nan, 1).astype(tangent.dtype)


ad.primitive_jvps[rule_p] = _jvp

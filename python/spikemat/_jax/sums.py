"""This module rewrites a loop's body to add the terms of a gradient to one total, in place.

Backpropagation gives a loop's body `total = total + term`, where `term` is zero but for the
synapses of a few neurons. The two may lie in different calls, loops or branches. Here whatever
makes `term` is handed `total`, and adds to it.

**The rule: each term of a sum enters its total exactly once, at the step that makes the term.**

A *sum* is a tree of `add_any` whose inner results have no other use, and its leaves are the
*terms*. JAX writes `add_any` only to add up derivatives, in an order that it does not promise. A
user's `+` is `add`, and is never part of a sum.

A term enters by `total + term`. If nothing else uses it, four kinds of step can instead take the
total in, and give it back with the term added, each by an identity:

    t + p(x)          = adders[p](t, x)
    t + q(0, x)       = q(t, x)                    for an operand that q only adds to
    t + cond(f, g)(x) = cond(t + f, t + g)(x)      and so for the one body of a shard_map
    t + scan(f)(0, x) = scan(f)(t, x)              for a carry that f only adds to

The last needs a scan that starts from 0, so each `scan(f)(s, x)` is first written
`s + scan(f)(0, x)`. Its start is then a term like any other.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad

from .program import AnyJaxpr, Node, Program, Step, equations, primitives
from .tracing import ClosedJaxpr

Adders = Mapping[str, Callable[..., Callable[..., jax.Array] | Mapping[int, int] | None]]
_Totals = dict[int, jax.Array]
_Body = Callable[..., list[jax.Array]]

_KEEP_ZEROS = ("broadcast_in_dim", "convert_element_type", "pvary")


def rewritten(body: ClosedJaxpr, adders: Adders, unwrapped: Collection[str]) -> ClosedJaxpr | None:
    """The jaxpr with its sums in place, and `unwrapped` out of their calls. `None` if none are."""
    calls = [(eqn.primitive.name, eqn.params) for eqn in equations(body)]
    adders = {name: adders[name] for name, p in calls if name in adders and adders[name](**p)}
    if not adders and not any(name in unwrapped for name, _ in calls):
        return None
    sums = Sums(body, adders, unwrapped)
    if not sums.terms and sums.inlined.isdisjoint(unwrapped):
        return None
    new: ClosedJaxpr = jax.make_jaxpr(sums.run)(*body.in_avals)
    if list(map(_type, new.out_avals)) != list(map(_type, body.out_avals)):
        raise TypeError("the rewritten body has other results")
    return new


class Sums(Program):
    """A program, and those of its sums in which some step can take the total in.

    For each output whose number is in `added` it has one more input, which is added to that output.
    """

    def __init__(
        self, jaxpr: AnyJaxpr, adders: Adders, unwrapped: Collection[str], added: Sequence[int] = ()
    ) -> None:
        super().__init__(jaxpr, {*adders, *unwrapped})
        self._adders, self._nested = adders, partial(Sums, adders=adders, unwrapped=unwrapped)
        self.terms: dict[Node, list[Node]] = {}
        """The terms of each whole sum."""
        self._takers: set[Node] = set()
        """The values, used once, whose step can take a total in."""
        self._zeros: set[Node] = set()
        self._starts: dict[Node, int] = {}
        """For a taker that adds to an operand of zeros, as a scan to a carry, which that is."""
        self._script: list[Step | Node] = []
        """What to do: a step to take, or a sum that is now complete."""
        for step in self.steps:
            self._examine(step)
        for k in added:
            total, output = Node(self.outputs[k].aval), Node(self.outputs[k].aval)
            self._add(output, [total, self.outputs[k]])
            self.inputs.append(total)
            self.outputs[k] = output

    # Finding the sums

    def takes_total(self, node: Node) -> bool:
        return node in self._takers or self._is_inner_sum(node)

    def _adder(self, step: Step) -> Callable[..., jax.Array] | Mapping[int, int] | None:
        return self._adders[step.name](**step.eqn.params) if step.name in self._adders else None

    def _is_inner_sum(self, node: Node) -> bool:
        return node in self.terms and self.uses[node] == 1

    def _is_zero(self, node: Node) -> bool:
        number = isinstance(node.constant, int | float | np.generic | np.ndarray)
        return node in self._zeros or bool(number and node.aval.shape == () and node.constant == 0)

    def _add(self, result: Node, parts: Sequence[Node]) -> None:
        """Makes `result` the sum of `parts`. One that is a sum with no other use merges into it."""
        self.terms[result] = []
        for part in parts:
            self.terms[result] += self.terms.pop(part) if self._is_inner_sum(part) else [part]
        self._script.append(result)

    def _examine(self, step: Step) -> None:
        inputs, outputs = step.inputs, step.outputs
        if step.name == "add_any" and any(map(self.takes_total, inputs)):
            if all(_type(node.aval) == _type(outputs[0].aval) for node in inputs):
                return self._add(outputs[0], inputs)
        elif step.name == "scan" and (bodies := self._bodies(step)):
            return self._start_from_zero(step, bodies[0])
        elif step.name in ("cond", "shard_map") and (bodies := self._bodies(step)):
            for k, output in enumerate(outputs):
                if self.uses[output] == 1 and any(b.takes_total(b.outputs[k]) for b in bodies):
                    self._takers.add(output)
        elif isinstance(adder := self._adder(step), Mapping):
            for k, start in adder.items():
                if self.uses[outputs[k]] == 1 and self._is_zero(inputs[start]):
                    self._takers.add(outputs[k])
                    self._starts[outputs[k]] = start
        elif adder and self.uses[outputs[0]] == 1:
            self._takers.add(outputs[0])
        elif step.name in _KEEP_ZEROS and self._is_zero(inputs[0]):
            self._zeros.add(outputs[0])
        return self._script.append(step)

    def _bodies(self, step: Step) -> "list[Sums]":
        jaxprs = _jaxprs(step)
        holds = any(name in self._adders for jaxpr in jaxprs for name in primitives(jaxpr))
        return list(map(self._nested, jaxprs)) if holds else []

    def _start_from_zero(self, scan: Step, body: "Sums") -> None:
        """Writes `scan(s)` as `s + scan(0)`, for each carry that the body only adds to."""

        def unstacked(outer: Sequence[Node], inner: Sequence[Node]) -> int:
            return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

        # The operands are constants, carries and stacks; the results are carries and stacks.
        carries = unstacked(scan.outputs, body.outputs)
        first = unstacked(scan.inputs, body.inputs) - carries
        inputs, outputs = list(scan.inputs), list(scan.outputs)
        self._script.append(scan._replace(inputs=inputs, outputs=outputs))
        for k, end in enumerate(body.outputs[:carries]):
            carried, start, result = body.inputs[first + k], inputs[first + k], outputs[k]
            if body._is_inner_sum(end) and body.uses[carried] == 1 and carried in body.terms[end]:
                inputs[first + k], outputs[k] = Node(start.aval), Node(result.aval)
                self._takers.add(outputs[k])
                self._starts[outputs[k]] = first + k
                self._add(result, [start, outputs[k]])

    # Tracing the program anew

    def run(self, *arguments: jax.Array) -> list[jax.Array]:
        sums_of: defaultdict[Node, list[Node]] = defaultdict(list)
        for whole, terms in self.terms.items():
            for term in terms:
                sums_of[term] += [] if self._is_zero(term) else [whole]
        values: dict[Node, jax.Array] = {}
        totals: dict[Node, jax.Array] = {}

        def read(node: Node) -> Any:
            return values.get(node, node.constant)

        def define(nodes: Sequence[Node], results: Sequence[jax.Array]) -> None:
            """The one place where a term enters its totals."""
            for node, value in zip(nodes, results, strict=True):
                values[node] = value
                for whole in sums_of[node]:
                    total = totals.get(whole)
                    totals[whole] = value if total is None else ad.add_tangents(total, value)

        def perform(step: Step) -> None:
            # A total that a step takes is gone, until it comes back inside that step's result.
            taken = {}
            for k, node in enumerate(step.outputs):
                if node in self._takers and sums_of[node] and sums_of[node][0] in totals:
                    taken[k] = totals.pop(sums_of[node][0])
            define(step.outputs, self._with_totals(step, list(map(read, step.inputs)), taken))

        constants = [term for term in sums_of if term.constant is not None]
        define([*constants, *self.inputs], [*map(read, constants), *arguments])
        for item in self._script:
            if isinstance(item, Step):
                with item.context():
                    perform(item)
            elif item in self.terms:
                define([item], [totals.pop(item)])
        return list(map(read, self.outputs))

    def _with_totals(self, step: Step, operands: list[jax.Array], totals: _Totals) -> Any:
        """The results of a step, each with the total added that there is for its number."""
        params = step.eqn.params
        starts = {k: node for k, node in enumerate(step.outputs) if node in self._starts}
        for k, node in starts.items():
            start = totals[k] if k in totals else ad.instantiate_zeros(ad.Zero(node.aval))
            operands[self._starts[node]] = start
        if starts or not totals:
            return step.run(*operands)
        if callable(add := self._adder(step)):
            return [add(totals[0], *operands, **params)]
        bodies = [self._nested(jaxpr, added=list(totals)).run for jaxpr in _jaxprs(step)]
        if step.name == "cond":
            return _branch(params, operands[0], bodies, *operands[1:], *totals.values())
        return jax.shard_map(
            bodies[0],
            mesh=params["mesh"],
            in_specs=(*params["in_specs"], *(params["out_specs"][k] for k in totals)),
            out_specs=list(params["out_specs"]),
            axis_names=params["newly_manual_axes"],
            check_vma=params["check_vma"],
        )(*operands, *(_sharded_like(step.outputs[k], total) for k, total in totals.items()))


def _type(aval: ShapedArray) -> tuple[tuple[int, ...], np.dtype]:
    return aval.shape, aval.dtype


def _jaxprs(step: Step) -> list[AnyJaxpr]:
    params = step.eqn.params
    return list(params["branches"]) if step.name == "cond" else [params["jaxpr"]]


def _branch(
    params: Mapping[str, Any], index: jax.Array, bodies: Sequence[_Body], *operands: jax.Array
) -> Any:
    """A `cond` with other bodies, which chooses by `index` or by platform as the old one does."""
    if (platforms := params.get("branches_platforms")) is None:
        return jax.lax.switch(index, bodies, *operands)
    pairs = zip(platforms, bodies, strict=True)
    named = {name: body for names, body in pairs for name in names or ["default"]}
    return jax.lax.platform_dependent(*operands, **named)


def _sharded_like(term: Node, total: jax.Array) -> jax.Array:
    """`total` with the sharding of its term. It has none if JAX began it outside any mesh."""
    sharding = term.aval.sharding
    if sharding.mesh.explicit_axes and jax.typeof(total).sharding != sharding:
        total = jax.sharding.reshard(total, sharding)
    return total

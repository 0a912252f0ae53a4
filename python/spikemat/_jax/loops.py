"""Keeping work on the synapses in place in the body of a `scan`.

Backpropagation gives a body with `total = total + term`, where `term` is zero but for the synapses
of a few neurons, and the two may lie in different calls, loops or branches. When a scan is lowered,
and so after all differentiation and batching, each such sum is turned inside out: what makes
`term` is handed `total`, and adds to it in place.

For this the lowering of `scan` is wrapped. A body that has none of the primitives named here goes
to JAX untouched.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from .probe import Internal
from .program import Node, Program, Step, primitives

ADDERS: dict[str, Callable[..., Any]] = {}
"""For a primitive's name, the function `(total, *operands, **params)` that adds its result."""
UNWRAPPED: set[str] = set()
"""Primitives that must be lowered in the body itself, and not in a call that it makes."""

IN_PLACE = Internal(
    "keep gradients and updates in place in a scan", "each step passes over all the synapses"
)

_ADDS = ("add", "add_any")
_KEEP_ZEROS = ("broadcast_in_dim", "convert_element_type", "pvary")


def _is_wanted(name: str) -> bool:
    return name in ADDERS or name in UNWRAPPED


def _laid_like(term: Node, total: Any) -> Any:
    """`total` with the sharding of its term. It has none if JAX began it outside any mesh."""
    sharding = term.aval.sharding
    if sharding.mesh.explicit_axes and jax.typeof(total).sharding != sharding:
        return jax.sharding.reshard(total, sharding)
    return total


class _Sums(Program):
    """A program, and the sums in it of which some term can be added in place.

    Such a sum is a tree of additions, whose inner results have no other use. It is computed as one
    running total, which takes each term as that is made.
    """

    def __init__(self, jaxpr: Any) -> None:
        super().__init__(jaxpr, _is_wanted)
        self.absorbing: set[Node] = set()
        """The values that can be made with a total added, at no cost for the size of the total."""
        self._terms: dict[Node, list[Node]] = {}
        self._zeros: set[Node] = set()
        self._bodies: dict[int, list[_Sums]] = {}
        self._starts: dict[Node, int] = {}
        """For a running total of a scan, the number of the operand with which it starts."""
        for step in self.steps:
            self._examine(step)

    def _examine(self, step: Step) -> None:
        inputs, outputs, params = step.inputs, step.outputs, step.eqn.params
        if step.name in ADDERS:
            self.absorbing.add(outputs[0])
        elif step.name in _KEEP_ZEROS and self._is_zero(inputs[0]):
            self._zeros.add(outputs[0])
        elif step.name in _ADDS:
            alike = all(node.aval.shape == outputs[0].aval.shape for node in inputs)
            if alike and any(map(self.absorbs, inputs)):
                self.absorbing.add(outputs[0])
                self._terms[outputs[0]] = list(inputs)
        elif step.name == "scan" and (bodies := self._open(step, [params["jaxpr"]])):
            for output, start in bodies[0].running_totals(inputs, outputs):
                self.absorbing.add(output)
                self._terms[output], self._starts[output] = [inputs[start]], start
        elif step.name == "shard_map" or (step.name == "cond" and params.keys() == {"branches"}):
            bodies = self._open(step, params.get("branches") or [params["jaxpr"]])
            for k, output in enumerate(outputs):
                if any(body.absorbs(body.outputs[k]) for body in bodies):
                    self.absorbing.add(output)

    def _open(self, step: Step, jaxprs: Sequence[Any]) -> "list[_Sums]":
        if any(name in ADDERS for jaxpr in jaxprs for name in primitives(jaxpr)):
            self._bodies[id(step)] = [_Sums(jaxpr) for jaxpr in jaxprs]
        return self._bodies.get(id(step), [])

    def _is_zero(self, node: Node) -> bool:
        number = isinstance(node.constant, int | float | np.generic | np.ndarray)
        return node in self._zeros or (number and node.aval.shape == () and node.constant == 0)

    def absorbs(self, node: Node) -> bool:
        return node in self.absorbing and self.uses[node] == 1

    def _sum_of(self) -> dict[Node, Node]:
        """For each value that is nothing but a term of a sum, that whole sum."""
        whole: dict[Node, Node] = {}
        for part, terms in reversed(self._terms.items()):
            whole |= {term: whole.get(part, part) for term in terms if self.uses[term] == 1}
        return whole

    def running_totals(
        self, inputs: Sequence[Node], outputs: Sequence[Node]
    ) -> list[tuple[Node, int]]:
        """Of a scan with this body, each result that is only added to, and where it starts."""

        def unstacked(outer: Sequence[Node], inner: Sequence[Node]) -> int:
            return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

        carries, whole = unstacked(outputs, self.outputs), self._sum_of()
        first = unstacked(inputs, self.inputs) - carries
        return [
            (outputs[k], first + k)
            for k, end in enumerate(self.outputs[:carries])
            if self.absorbs(end) and whole.get(self.inputs[first + k]) is end
        ]

    @property
    def gains(self) -> bool:
        """Whether tracing it anew changes anything."""
        return bool(self._terms or self.surfaced & UNWRAPPED)

    def run(self, arguments: Sequence[Any], given: Mapping[int, Any]) -> list[Any]:
        """The outputs, each with the total added that is `given` for its number."""
        whole = self._sum_of()
        values: dict[Node, Any] = {}
        late = {k: total for k, total in given.items() if not self.absorbs(self.outputs[k])}
        totals = {self.outputs[k]: total for k, total in given.items() if k not in late}

        def read(node: Node) -> Any:
            return values.get(node, node.constant)

        def plus(total: Any, term: Node) -> Any:
            if total is None:
                return read(term)
            return total if self._is_zero(term) else jax.lax.add(total, read(term))

        def define(nodes: Sequence[Node], results: Sequence[Any]) -> None:
            for node, result in zip(nodes, results, strict=True):
                values[node] = result
                if node in whole and not self._is_zero(node):
                    totals[whole[node]] = plus(totals.get(whole[node]), node)

        def take(output: Node) -> Any:
            """The total so far of the sum that `output` is part of, with its own terms in it."""
            total = totals.pop(whole.get(output, output), None)
            for term in self._terms.get(output, ()):
                if term not in whole or term not in values:
                    total = plus(total, term)
            return total

        def perform(step: Step) -> Sequence[Any]:
            held = {k: take(node) for k, node in enumerate(step.outputs) if node in self.absorbing}
            held = {k: total for k, total in held.items() if total is not None}
            define(step.outputs, self._absorb(step, list(map(read, step.inputs)), held))
            return ()

        define(self.inputs, arguments)
        for step in self.steps:
            step.within(partial(perform, step))
        return [plus(late.get(k), node) for k, node in enumerate(self.outputs)]

    def _absorb(self, step: Step, operands: list[Any], totals: dict[int, Any]) -> Sequence[Any]:
        """The results of a step, each with the total added that there is for its number."""
        params, bodies = step.eqn.params, self._bodies.get(id(step), [])
        if step.name in ADDERS and totals:
            return [ADDERS[step.name](totals[0], *operands, **params)]
        if step.name in _ADDS and totals:
            return [totals[0]]
        if step.name == "scan":
            for k, total in totals.items():
                operands[self._starts[step.outputs[k]]] = total
        elif bodies:

            def run(body: _Sums, arguments: Sequence[Any], totals: Mapping[int, Any]) -> Any:
                return tuple(body.run(arguments, totals))

            runs = [partial(run, body) for body in bodies]
            if step.name == "cond":
                return jax.lax.switch(operands[0], runs, operands[1:], totals)  # type: ignore[no-any-return]
            totals = {k: _laid_like(step.outputs[k], total) for k, total in totals.items()}
            return jax.shard_map(  # type: ignore[no-any-return]
                runs[0],
                mesh=params["mesh"],
                in_specs=(list(params["in_specs"]), {k: params["out_specs"][k] for k in totals}),
                out_specs=tuple(params["out_specs"]),
                axis_names=params["newly_manual_axes"],
                check_vma=params["check_vma"],
            )(operands, totals)
        return step.run(*operands)


def _rewritten(body: Any) -> Any:
    if not any(map(_is_wanted, primitives(body))) or not (sums := _Sums(body)).gains:
        return body
    rewritten = jax.make_jaxpr(lambda *arguments: sums.run(arguments, {}))(*body.in_avals)
    if [a.shape for a in rewritten.out_avals] != [a.shape for a in body.out_avals]:
        raise TypeError("the rewritten body has other results")
    return rewritten


def _install() -> None:
    from jax._src.interpreters.mlir import _lowerings
    from jax.extend.core.primitives import scan_p

    original = _lowerings[scan_p]

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        params |= IN_PLACE.attempt(lambda: {"jaxpr": _rewritten(params["jaxpr"])}) or {}
        return original.rule(context, *operands, **params)

    _lowerings[scan_p] = dataclasses.replace(original, rule=lower)


IN_PLACE.attempt(_install)

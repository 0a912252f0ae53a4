"""A jaxpr as one list of steps, with its calls written out, which can be traced anew.

It needs `jax.extend`, so it is imported only behind a probe.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from .tracing import Jaxpr as Jaxpr  # Outside a probe, import this and other types from `tracing`.

_CALLS = frozenset(
    ["jit", "remat2", "call", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"]
)


class Node:
    """A value of a program. A constant has it already."""

    def __init__(self, aval: Any, constant: Any = None) -> None:
        self.aval, self.constant = aval, constant


class Step(NamedTuple):
    eqn: JaxprEqn
    inputs: Sequence[Node]
    outputs: Sequence[Node]
    is_barrier: bool = False
    """Whether this is only what keeps XLA from merging a `checkpoint` with its first run."""

    @property
    def name(self) -> str:
        return "barrier" if self.is_barrier else self.eqn.primitive.name

    @property
    def may_not_end(self) -> bool:
        """Whether it is a `while_loop`, or holds one."""
        inner = jaxprs_in_params(self.eqn.params)
        return self.name == "while" or any("while" in primitives(jaxpr) for jaxpr in inner)

    def run(self, *values: Any) -> Sequence[Any]:
        if self.is_barrier:
            return jax.lax.optimization_barrier(values)  # type: ignore[no-any-return]
        primitive = self.eqn.primitive
        results = primitive.bind(*values, **primitive.get_bind_params(self.eqn.params))
        return results if primitive.multiple_results else [results]

    @contextmanager
    def context(self) -> Iterator[None]:
        """Whatever is traced in it is on this step's mesh, and has its name in profiles."""
        source = self.eqn.source_info
        names = source_info_util.current_name_stack() + source.name_stack
        origin = source_info_util.user_context(source.traceback, name_stack=names)
        with origin, self.eqn.ctx.manager:
            yield


class Program:
    """The steps of a jaxpr. A call is written out if it holds one of the primitives `wanted`.

    With `None` every call is. If the jaxpr is `open`, its constants are its first inputs.
    """

    def __init__(self, jaxpr: Any, wanted: set[str] | None, *, open: bool = False) -> None:
        self._wanted = wanted
        self.steps: list[Step] = []
        self.surfaced: set[str] = set()
        """The primitives that were inside the calls."""
        bare = getattr(jaxpr, "jaxpr", jaxpr)
        self.inputs = [Node(var.aval) for var in (*(bare.constvars if open else ()), *bare.invars)]
        self.outputs = self._write_out(jaxpr, self.inputs)
        self.uses = Counter([*(n for step in self.steps for n in step.inputs), *self.outputs])

    def _write_out(self, closed: Any, inputs: Sequence[Node]) -> list[Node]:
        jaxpr = getattr(closed, "jaxpr", closed)
        if len(inputs) == len(jaxpr.invars):
            constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
            inputs = [*(Node(var.aval, value) for var, value in constants), *inputs]
        nodes = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

        def read(atom: Any) -> Node:
            return Node(atom.aval, atom.val) if isinstance(atom, Literal) else nodes[atom]

        for eqn in jaxpr.eqns:
            given, params = [read(atom) for atom in eqn.invars], eqn.params
            body = params.get("jaxpr", params.get("call_jaxpr")) if _is_plain_call(eqn) else None
            held = set() if body is None else (self._wanted or set()).intersection(primitives(body))
            if held or (body is not None and self._wanted is None):
                self.surfaced |= held
                if params.get("differentiated") and params.get("prevent_cse"):
                    behind = [Node(node.aval) for node in given]
                    self.steps.append(Step(eqn, given, behind, is_barrier=True))
                    given = behind
                results = self._write_out(body, given)
            else:
                results = [Node(var.aval) for var in eqn.outvars]
                self.steps.append(Step(eqn, given, results))
            nodes.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]


def _is_plain_call(eqn: JaxprEqn) -> bool:
    """Whether it is a call that asks nothing of XLA, such as a sharding or a layout."""
    params = eqn.params
    shardings = *params.get("in_shardings", ()), *params.get("out_shardings", ())
    layouts = *params.get("in_layouts", ()), *params.get("out_layouts", ())
    return (
        eqn.primitive.name in _CALLS
        and not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
        and all(layout is None for layout in layouts)
        and not params.get("compiler_options_kvs")
    )


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Those of a jaxpr, at any depth."""
    pending, seen = [getattr(jaxpr, "jaxpr", jaxpr)], set()
    while pending:
        if id(inner := pending.pop()) not in seen:
            seen.add(id(inner))
            for eqn in inner.eqns:
                yield eqn
                pending += jaxprs_in_params(eqn.params)


def primitives(jaxpr: Any) -> Iterator[str]:
    """The name of each primitive in a jaxpr, at any depth."""
    return (eqn.primitive.name for eqn in equations(jaxpr))

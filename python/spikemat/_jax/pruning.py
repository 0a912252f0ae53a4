"""This module finds what a traced function does not need, with JAX's elimination of dead code."""

from collections.abc import Callable
from typing import Any, cast

import jax

from .probe import Internal
from .tracing import Jaxpr

PRUNING = Internal("prune a rule's derivative", "a gradient keeps more states than it needs")


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with all its inputs and results, but only the equations that those results need.

    It does not hold the values of its constants, which may be tracers that a cache would keep.
    """

    def prune() -> Jaxpr:
        live: Any = _eliminate(jaxpr, [True] * len(jaxpr.outvars), True)[0]
        holds_them = hasattr(live, "with_consts")  # as it does from JAX 0.11 on
        return cast(
            Jaxpr, live.with_consts([v.aval for v in live.constvars]) if holds_them else live
        )

    return PRUNING.attempt(prune) or jaxpr


def depend(function: Callable[..., Any], moving: Any, fixed: Any) -> list[bool]:
    """Which leaves of `function(moving, fixed)` depend on `moving`. Both hold arrays or types."""
    jaxpr, count = jax.make_jaxpr(function)(moving, fixed).jaxpr, len(jax.tree.leaves(moving))
    results = range(len(jaxpr.outvars))
    first = -len(jax.tree.leaves((moving, fixed)))  # Constants may come before.

    def search() -> list[bool]:
        needs = (_eliminate(jaxpr, [k == own for k in results], False)[1] for own in results)
        return [any(inputs[first:][:count]) for inputs in needs]

    return PRUNING.attempt(search) or [True] * len(results)


def _eliminate(jaxpr: Jaxpr, results: list[bool], keeps_inputs: bool) -> tuple[Jaxpr, list[bool]]:
    from jax.interpreters.partial_eval import dce_jaxpr

    return dce_jaxpr(jaxpr, results, instantiate=keeps_inputs)

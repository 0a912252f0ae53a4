"""This module finds what a traced function does not need, with JAX's elimination of dead code."""

from collections.abc import Callable
from typing import Any

import jax

from .probe import Internal
from .tracing import Jaxpr

PRUNING = Internal("prune a rule's derivative", "a gradient keeps more states than it needs")


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with all its inputs and results, but only the equations that those results need."""
    return PRUNING.attempt(lambda: _eliminate(jaxpr, [True] * len(jaxpr.outvars), True)[0]) or jaxpr


def without_constants(jaxpr: Jaxpr) -> Jaxpr:
    """From JAX 0.11 on, a jaxpr holds the values of its constants, which may be tracers that a
    cache would then keep. In the result they are its first inputs."""
    detached: Jaxpr = jaxpr.with_consts([]) if hasattr(jaxpr, "with_consts") else jaxpr
    return detached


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

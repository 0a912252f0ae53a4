"""This module makes a call outside `jit` nearly as quick as a jitted one.

Outside `jit` each operation, even a conversion that changes nothing, costs about as much as a small
product, and so do the checks of its arguments. So an operator is `fused` at up to two depths:

- As a whole, if its checks have only types to look at. `jit` then runs them once for each set of
  types and settings, and remembers nothing of a call that fails.
- From where the checks end. Whatever else it is given, such as lists, units or NumPy's indices, is
  checked in every call, and is converted by NumPy.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from .._jax.tracing import is_untransformed

P = ParamSpec("P")
T = TypeVar("T")


def fused(admit: Callable[..., Any] | None = None) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Makes a function one compiled call, outside all transformations.

    Within one it gets no `jit` of its own, which would hide its operations from those around it.
    Its keyword-only parameters are static. The others are pytrees of arrays, or else go through
    `admit`, which gives them as such, or `None` to have the function run as it is.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        parameters = inspect.signature(function).parameters.values()
        static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        compiled: Callable[P, T] = jax.jit(function, static_argnames=static)

        @wraps(function)
        def call(*arrays: P.args, **options: P.kwargs) -> T:
            if is_untransformed():
                admitted: Any = admit(*arrays) if admit else arrays
                if admitted:
                    return compiled(*admitted, **options)
            return function(*arrays, **options)

        return call

    return decorate

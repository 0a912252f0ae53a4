"""This module asks XLA whether it accepts a handler, before the handlers are registered.

`jax.ffi.register_ffi_target` holds handlers back until the CPU's backend starts. One that XLA
refuses then keeps the backend from starting, in whatever code happens to use JAX first.
"""

import jax

from .probe import Internal

TRIAL = Internal("try a handler before it is registered", "a jaxlib that is too new fails later")


def refusal(name: str, handler: object) -> str | None:
    """Why XLA does not take `handler`, if it does not. It is registered under `name` if it does."""

    def attempt() -> str | None:
        import jaxlib._jax

        try:
            jaxlib._jax.register_custom_call_target(name, handler, "cpu", 1)
        except jax.errors.JaxRuntimeError as error:
            return str(error)
        return None

    return TRIAL.attempt(attempt)

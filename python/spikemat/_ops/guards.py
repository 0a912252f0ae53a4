"""This module raises errors from compiled code, and converts integers without wrapping them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike
from numpy.typing import NDArray

from .operands import AnyArray
from .primitive import varying_alike
from .units import Argument

_range: Any = jnp.iinfo  # It has no annotations.


@partial(jax.jit, static_argnums=2)
def guard(holds: AnyArray, integers: AnyArray, message: str) -> jax.Array:
    """Returns `integers`, but first fails with `message` at run time unless `holds` is true."""

    def fail(holds: NDArray[np.bool_]) -> NDArray[np.bool_]:
        if not np.all(holds):
            raise ValueError(message)
        return np.zeros(np.shape(holds), bool)

    def ask_host() -> jax.Array:
        answer = jax.pure_callback(fail, np.False_, verdict, vmap_method="broadcast_all")
        return varying_alike([answer, verdict])[0]

    verdict = _in_whole_batch(holds)
    failed: jax.Array = jax.lax.cond(verdict, lambda: ~verdict, ask_host)
    return failed.astype(integers.dtype) + integers


@custom_vmap
def _in_whole_batch(holds: jax.Array) -> jax.Array:
    """Whether it holds in all of a batch. With one answer, `vmap` runs one branch of a `cond`."""
    return holds


_in_whole_batch.def_vmap(lambda _, __, holds: (_in_whole_batch(holds.all()), False))


def may_wrap(given: DTypeLike, wanted: DTypeLike) -> bool:
    """Whether both are types of integers, and the `given` one has some that the other lacks."""
    if not (jnp.issubdtype(given, jnp.integer) and jnp.issubdtype(wanted, jnp.integer)):
        return False
    own, other = _range(given), _range(wanted)
    return bool(own.min < other.min or own.max > other.max)


def fits(integers: AnyArray, dtype: DTypeLike) -> AnyArray:
    """Which of the integers lie in the range of `dtype`."""
    own, other, number = _range(integers.dtype), _range(dtype), integers.dtype.type
    least, most = number(max(own.min, other.min)), number(min(own.max, other.max))
    inside: AnyArray = (integers >= least) & (integers <= most)
    return inside


def narrowed(name: str, values: AnyArray, dtype: DTypeLike) -> AnyArray:
    """`values` as `dtype`. An integer that would wrap is an error: at once, if it is known."""
    if not may_wrap(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    if isinstance(values, jax.core.Tracer) or not getattr(values, "is_fully_addressable", True):
        message = f"{name} holds an integer that is out of range for {np.dtype(dtype)}"
        checked: jax.Array = guard(fits(values, dtype).all(), values.astype(dtype), message)
        return checked
    known = np.asarray(values)
    if (lost := known[~fits(known, dtype)]).size:
        raise ValueError(f"{name} holds {lost[0]}, which is out of range for {np.dtype(dtype)}")
    return values.astype(dtype)


def to_jax(name: str, values: Argument) -> jax.Array:
    """Converts as `jnp.asarray` does, but refuses NumPy's integers that would wrap in 32 bits."""
    if isinstance(values, np.ndarray | np.integer) and values.dtype.kind in "iu":
        values = narrowed(name, np.asarray(values), jax.dtypes.canonicalize_dtype(values.dtype))
    return jnp.asarray(values)

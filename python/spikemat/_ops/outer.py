"""`add_outer` adds `Σ_b pre[b, i] · post[b, j]` to each synapse, by `product.accumulate`.

One side is the cause, which selects synapses, and the other is a *factor* of numbers. The cause is
`post` if only that holds events, and else `pre`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from . import operands, plain, units
from .eager import fused
from .events import Events, native, unwrap
from .firing import Firing
from .operands import AnyArray
from .pattern import Backend, Pattern
from .product import accumulate
from .surrogate import surrogate
from .units import Argument


def checked(
    shape: tuple[int, int], pre: Argument, post: Argument, unit: units.Unit, dtype: DTypeLike
) -> tuple[Firing, AnyArray]:
    """The cause and the factor of what a user gave for a state with this `unit` and `dtype`."""
    rows, row_unit = _side(pre, by_row=True).checked(shape, dtype, "pre")
    columns, column_unit = _side(post, by_row=False).checked(shape, dtype, "post")
    expected = *rows.spikes.shape[:-1], shape[1]
    operands.expect_shape("post", columns.spikes, expected, "the same samples as pre")
    scale = units.express("pre times post", units.attach(1.0, row_unit, column_unit), unit)
    cause, other = (columns, rows) if columns.binary and not rows.binary else (rows, columns)
    factor = _as_numbers(other, dtype) if other.binary else other.spikes
    return cause, factor if scale == 1 else (jnp.asarray(factor, dtype) * scale).astype(dtype)


def _side(given: Argument, *, by_row: bool) -> Firing:
    """Booleans are events, whether or not they are marked as such."""
    x, gate = unwrap(operand := native(given))
    array = operands.array("pre" if by_row else "post", units.split(x)[0])
    return Firing(x, gate, by_row, isinstance(operand, Events) or array.dtype == np.bool_)


def _as_numbers(events: Firing, dtype: DTypeLike) -> AnyArray:
    """Ones and zeros, whose derivative in float spikes is 1 under the gate."""
    if isinstance(events.spikes, np.ndarray):
        return events.spikes.astype(dtype)
    ones = plain.fired(events.spikes).astype(dtype)
    if not jnp.issubdtype(events.spikes.dtype, jnp.floating):
        return ones
    x = events.spikes.astype(dtype)
    x = x if events.gate is None else jnp.where(events.gate, x, 0)
    return surrogate(ones, jnp.ones_like(ones), x)


@fused()
def added(
    pattern: Pattern,
    total: jax.Array,
    cause: Firing,
    factor: AnyArray,
    after: jax.Array | None = None,
    *,
    backend: Backend | None = None,
) -> jax.Array:
    """A state after the outer products were added to it. Nothing is checked."""
    y = operands.numbers(factor, total.dtype)
    call, x, rest = cause.operands(pattern, total.dtype, backend)
    return accumulate(total, x, y, *rest, spec=call, after=after)

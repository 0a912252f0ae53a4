"""These two linear primitives move elements between an array and a list of some of its slots.

They come in two pairs, in each of which one is the transpose of the other:

- `read` gathers the elements, and its transpose adds to them.
- `borrow` gathers them too, and `give_back` overwrites them. What an array holds at those slots in
  between is never looked at, so its transpose does not spend a pass on clearing them.

A list that is `exceeded` lacks some slots. All that is read or written through it is then NaN,
down to the last element of the array.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching

from .._jax import loops
from .._jax.ordering import readers
from . import ffi
from .cause import Arrays
from .chunks import take
from .firing import Firing
from .pattern import Backend, Pattern
from .primitive import (
    Axes,
    Tangent,
    array_like,
    batch_by_first_axis,
    batch_by_loop,
    bind,
    define,
    is_moving,
)
from .rule import apply


class _MoveSpec(NamedTuple):
    rank: int
    """A slot counts through so many axes of the array, which follow those of a batch."""
    borrows: bool
    backend: Backend | None


class Listed(NamedTuple):
    """Slots, of which a negative one stands for none."""

    slots: jax.Array
    exceeded: jax.Array
    backend: Backend | None

    def read(self, array: jax.Array, rank: int) -> jax.Array:
        """The elements at the slots, which count through the first `rank` axes."""
        if not jnp.issubdtype(array.dtype, jnp.inexact):  # It has no derivative, and no NaN.
            return take(_by_slot(array, rank), jnp.maximum(self.slots, 0))
        return _read(array, *self[:2], spec=_MoveSpec(rank, False, self.backend))[0]

    def borrow(self, array: jax.Array) -> Arrays:
        """The elements at the slots, which all differ, and the array for `give_back`."""
        return _read(array, *self[:2], spec=_MoveSpec(array.ndim, True, self.backend))

    def give_back(self, array: jax.Array, values: jax.Array) -> jax.Array:
        """The array that was borrowed from, with other elements at the slots."""
        spec = _MoveSpec(array.ndim, True, self.backend)
        written: jax.Array = bind(write_p, array, values, *self[:2], spec=spec)
        return written


def _read(array: jax.Array, slots: jax.Array, exceeded: jax.Array, *, spec: _MoveSpec) -> Arrays:
    """`exceeded` has the axes of the batch, and so has the token for which a loan waits."""
    after = [jnp.broadcast_to(readers(array), exceeded.shape)] if spec.borrows else []
    results: Arrays = bind(read_p, array, slots, exceeded, *after, spec=spec)
    return results


def _read_types(
    array: ShapedArray, slots: ShapedArray, exceeded: ShapedArray, *_: ShapedArray, spec: _MoveSpec
) -> list[ShapedArray]:
    shape = *slots.shape, *array.shape[exceeded.ndim + spec.rank :]
    values = array_like(array, shape, array.dtype, array.sharding.spec[: exceeded.ndim])
    return [values, *[array.update(weak_type=False)] * spec.borrows]


def _each(function: Callable[..., jax.Array], exceeded: jax.Array) -> Callable[..., jax.Array]:
    for _ in exceeded.shape:
        function = jax.vmap(function)
    return function


def _by_slot(array: jax.Array, rank: int) -> jax.Array:
    return array.reshape(math.prod(array.shape[:rank]), *array.shape[rank:])


def _gather(*operands: jax.Array, spec: _MoveSpec, platform: str | None = None) -> Arrays:
    def one(array: jax.Array, slots: jax.Array, exceeded: jax.Array) -> jax.Array:
        at = _by_slot(array, spec.rank).at[slots]
        values = at.get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return jnp.where(exceeded, np.nan, values)

    array, _, exceeded, *after = operands
    values = _each(one, exceeded)(*operands[:3])
    if platform:  # XLA might put the read off, and copy the array for it.
        values = ffi.after(values, array)
        array = ffi.after(array, values, *after)
    return [values, *[array] * spec.borrows]


def _scatter(*operands: jax.Array, spec: _MoveSpec, platform: str | None = None) -> jax.Array:
    def one(
        array: jax.Array, values: jax.Array, slots: jax.Array, exceeded: jax.Array
    ) -> jax.Array:
        at = _by_slot(array, spec.rank).at[slots]
        new = (at.set if spec.borrows else at.add)(values, mode="drop", wrap_negative_indices=False)
        # As the one row of a matrix, whose neuron fires only then, it is otherwise not looked at.
        row, cause = Pattern("dense", (1, new.size), ()), Firing(exceeded[None])
        spoilt: jax.Array = apply(
            row, [new.reshape(1, -1)], cause, _nan, None, None, backend=spec.backend
        )[0]
        return spoilt.reshape(array.shape)

    return _each(one, operands[-1])(*operands)


def _nan(states: Arrays, *_: object) -> Arrays:
    return [jnp.full_like(states[0], np.nan)]


read_p = define("read", _read_types, _gather, _gather, multiple_results=True)
write_p = define("write", lambda array, *_, spec: array.update(weak_type=False), _scatter, _scatter)
loops.ADDERS[write_p.name] = lambda spec: None if spec.borrows else {0: 0}


def _jvp_read(
    values: Arrays, tangents: Sequence[Tangent], *, spec: _MoveSpec
) -> tuple[Arrays, Sequence[Tangent]]:
    results = bind(read_p, *values, spec=spec)
    if not is_moving(tangents[0]):
        return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, _read(tangents[0], *values[1:3], spec=spec)


def _jvp_write(values: Arrays, tangents: Sequence[Tangent], *, spec: _MoveSpec) -> Arrays:
    moving = map(ad.instantiate_zeros, tangents[:2])
    return bind(write_p, *values, spec=spec), bind(write_p, *moving, *values[2:], spec=spec)


def _transpose_read(
    cotangents: Sequence[Tangent], array: ad.UndefinedPrimal, *rest: jax.Array, spec: _MoveSpec
) -> list[jax.Array | None]:
    whole = cotangents[1] if spec.borrows else ad.Zero(array.aval)
    given = map(ad.instantiate_zeros, (whole, cotangents[0]))
    return [bind(write_p, *given, *rest[:2], spec=spec), *[None] * len(rest)]


def _transpose_write(
    cotangent: Tangent, *operands: jax.Array, spec: _MoveSpec
) -> list[jax.Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(operands)
    values, *lent = _read(cotangent, *operands[2:], spec=spec)
    both = zip(operands, [lent[0] if lent else cotangent, values], strict=False)
    return [*(x if ad.is_undefined_primal(operand) else None for operand, x in both), None, None]


def _batch_read(values: Arrays, axes: Axes, *, spec: _MoveSpec) -> tuple[Arrays, Axes]:
    """An array that the batch shares, and only reads, is not repeated for each member."""
    is_shared = axes[0] is None and not spec.borrows
    return (batch_by_loop if is_shared else batch_by_first_axis)(read_p, values, axes, spec=spec)


ad.primitive_jvps[read_p], ad.primitive_jvps[write_p] = _jvp_read, _jvp_write
ad.primitive_transposes[read_p] = _transpose_read
ad.primitive_transposes[write_p] = _transpose_write
batching.primitive_batchers[read_p] = _batch_read
batching.primitive_batchers[write_p] = partial(batch_by_first_axis, write_p)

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
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching

from .._jax import loops
from .._jax.ordering import readers
from . import ffi, native_rule
from .cause import Arrays, Call, sum_type
from .chunks import take
from .firing import Firing
from .pattern import Backend
from .primitive import (
    Axes,
    Tangent,
    array_like,
    batch_by_first_axis,
    batch_by_loop,
    bind,
    define,
)
from .traced_rule import Selection
from .translation import Translated, UnsupportedError, gathering, scattering, spoiling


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
        values: Arrays = bind(read_p, array, *self[:2], spec=_MoveSpec(rank, False, self.backend))
        return values[0]

    def borrow(self, array: jax.Array) -> Arrays:
        """The elements at the slots, which all differ, and the array for `give_back`."""
        both: Arrays = bind(read_p, array, *self[:2], spec=_MoveSpec(array.ndim, True, self.backend))
        return both

    def give_back(self, array: jax.Array, values: jax.Array) -> jax.Array:
        """The array that was borrowed from, with other elements at the slots."""
        return _write(array, values, *self[:2], spec=_MoveSpec(array.ndim, True, self.backend))


def _write(
    array: jax.Array, values: jax.Array, slots: jax.Array, exceeded: jax.Array, *, spec: _MoveSpec
) -> jax.Array:
    """`exceeded` has the axes of the batch, and so has the token for which the write waits."""
    token = readers(array) if spec.borrows else np.float32(0)
    after = jnp.broadcast_to(token, exceeded.shape)
    written: jax.Array = bind(write_p, array, values, slots, exceeded, after, spec=spec)
    return written


# Lowering


def _read_types(
    array: ShapedArray, slots: ShapedArray, exceeded: ShapedArray, *, spec: _MoveSpec
) -> list[ShapedArray]:
    shape = *slots.shape, *array.shape[exceeded.ndim + spec.rank :]
    values = array_like(array, shape, array.dtype, array.sharding.spec[: exceeded.ndim])
    return [values, *[array] * spec.borrows]


def _each(function: Callable[..., jax.Array], exceeded: jax.Array) -> Callable[..., jax.Array]:
    for _ in exceeded.shape:
        function = jax.vmap(function)
    return function


def _by_slot(array: jax.Array, rank: int) -> jax.Array:
    return array.reshape(math.prod(array.shape[:rank]), *array.shape[rank:])


def _run(
    found: Translated, length: int, fires: jax.Array, platform: str, *after: jax.Array
) -> jax.Array:
    """The array that a program changes, on a row of synapses for each member whose neuron `fires`."""
    call = Call(Firing, "dense", (1, length), True, True, 0, "native")
    row = Selection(call, fires[..., None], (), ())
    (changed,) = native_rule.run(found, row, platform, fires.ndim, after)[0].values()
    return changed


def _has_kernel(array: jax.Array, slots: jax.Array, spec: _MoveSpec) -> bool:
    return array.ndim == slots.ndim - 1 + spec.rank and slots.dtype == np.int32 and slots.size > 0


def _gather(*operands: jax.Array, spec: _MoveSpec, platform: str | None = None) -> Arrays:
    def one(array: jax.Array, slots: jax.Array, exceeded: jax.Array) -> jax.Array:
        at = _by_slot(array, spec.rank).at[slots]
        values = at.get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return jnp.where(exceeded, np.nan, values)

    array, slots, exceeded = operands
    if platform and _has_kernel(array, slots, spec):
        with suppress(UnsupportedError):
            found = gathering(jnp.zeros_like(slots, array.dtype), *operands)
            return [_run(found, slots.shape[-1], jnp.ones_like(exceeded), platform), *[array] * spec.borrows]
    values = _each(one, exceeded)(*operands)
    # XLA might put the read off, and copy the array for it.
    return [ffi.after(values, array) if platform else values, *[array] * spec.borrows]


def _scatter(*operands: jax.Array, spec: _MoveSpec, platform: str | None = None) -> jax.Array:
    def one(array: jax.Array, values: jax.Array, slots: jax.Array) -> jax.Array:
        at = _by_slot(array, spec.rank).at[slots]
        new = (at.set if spec.borrows else at.add)(values, mode="drop", wrap_negative_indices=False)
        return new.reshape(array.shape)

    array, values, slots, exceeded, after = operands
    can_change = spec.borrows or array.dtype == sum_type(array.dtype)
    if platform and can_change and _has_kernel(array, slots, spec):
        with suppress(UnsupportedError):
            found = scattering(array, values, slots, adds=not spec.borrows)
            array = _run(found, slots.shape[-1], jnp.ones_like(exceeded), platform, after)
            return _spoilt(array, exceeded, platform)
    array = ffi.after(array, after) if platform else array
    return _spoilt(_each(one, exceeded)(array, values, slots), exceeded, platform)


def _spoilt(array: jax.Array, exceeded: jax.Array, platform: str | None) -> jax.Array:
    """The array, or NaN. The kernel looks at it only if the list is exceeded."""
    if platform and array.size:
        with suppress(UnsupportedError):
            found = spoiling(array, exceeded.ndim)
            return _run(found, array.size // exceeded.size, exceeded, platform)
    return _each(lambda flag, x: jnp.where(flag, np.nan, x), exceeded)(exceeded, array)


read_p = define("read", _read_types, _gather, _gather, multiple_results=True)
write_p = define("write", lambda array, *_, spec: array.update(weak_type=False), _scatter, _scatter)
loops.ADDERS[write_p.name] = lambda spec: None if spec.borrows else {0: 0}


# Derivatives and batches


def _jvp_read(
    values: Arrays, tangents: Sequence[Tangent], *, spec: _MoveSpec
) -> tuple[Arrays, Sequence[Tangent]]:
    return bind(read_p, *values, spec=spec), bind(read_p, tangents[0], *values[1:], spec=spec)


def _jvp_write(values: Arrays, tangents: Sequence[Tangent], *, spec: _MoveSpec) -> Arrays:
    moving = map(ad.instantiate_zeros, tangents[:2])
    return bind(write_p, *values, spec=spec), _write(*moving, *values[2:4], spec=spec)


def _transpose_read(
    cotangents: Sequence[Tangent], array: ad.UndefinedPrimal, *rest: jax.Array, spec: _MoveSpec
) -> list[jax.Array | None]:
    if all(isinstance(each, ad.Zero) for each in cotangents):
        return [None] * 3
    whole = cotangents[1] if spec.borrows else ad.Zero(array.aval)
    return [_write(*map(ad.instantiate_zeros, (whole, cotangents[0])), *rest, spec=spec), None, None]


def _transpose_write(
    cotangent: Tangent, *operands: jax.Array, spec: _MoveSpec
) -> list[jax.Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None] * 5
    values, *lent = bind(read_p, cotangent, *operands[2:4], spec=spec)
    both = zip(operands, [lent[0] if lent else cotangent, values], strict=False)
    return [*(x if ad.is_undefined_primal(operand) else None for operand, x in both), *[None] * 3]


def _batch_read(values: Arrays, axes: Axes, *, spec: _MoveSpec) -> tuple[Arrays, Axes]:
    """An array that the batch shares, and only reads, is not repeated for each member."""
    is_shared = axes[0] is None and not spec.borrows
    return (batch_by_loop if is_shared else batch_by_first_axis)(read_p, values, axes, spec=spec)


ad.primitive_jvps[read_p], ad.primitive_jvps[write_p] = _jvp_read, _jvp_write
ad.primitive_transposes[read_p] = _transpose_read
ad.primitive_transposes[write_p] = _transpose_write
batching.primitive_batchers[read_p] = _batch_read
batching.primitive_batchers[write_p] = partial(batch_by_first_axis, write_p)

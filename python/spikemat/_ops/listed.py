"""These two linear primitives move elements between an array and a list of some of its slots.

They come in two pairs, in each of which one is the transpose of the other:

- `read` gathers the elements, and `add` adds to them.
- `borrow` gathers them too, and `give_back` overwrites them. What an array holds at those slots in
  between is never looked at, so its transpose does not spend a pass on clearing them.

A list that is `exceeded` lacks some slots. All floats that are read or written through it are NaN,
down to the last element of the array.
"""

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
from .firing import Firing
from .pattern import Backend
from .primitive import (
    Axes,
    Tangent,
    aligned,
    batch_by_first_axis,
    bind,
    define,
    summed_to,
    zero_for_each,
)
from .traced_rule import Selection
from .translation import Translated, UnsupportedError, gathering, is_float, scattering, spoiling


class _MoveSpec(NamedTuple):
    borrows: bool
    backend: Backend | None


class Listed(NamedTuple):
    """Slots, which count through all the axes of an array. A negative one stands for none."""

    slots: jax.Array
    exceeded: jax.Array
    backend: Backend | None

    def read(self, array: jax.Array) -> jax.Array:
        """The elements at the slots."""
        values: Arrays = bind(read_p, array, *self[:2], spec=_MoveSpec(False, self.backend))
        return values[0]

    def add(self, array: jax.Array, terms: jax.Array) -> jax.Array:
        """The array with `terms` added at the slots."""
        return _write(array, terms, *self[:2], spec=_MoveSpec(False, self.backend))

    def borrow(self, array: jax.Array) -> Arrays:
        """The elements at the slots, which all differ, and the array for `give_back`."""
        both: Arrays = bind(read_p, array, *self[:2], spec=_MoveSpec(True, self.backend))
        return both

    def give_back(self, array: jax.Array, values: jax.Array) -> jax.Array:
        """The array that was borrowed from, with other elements at the slots."""
        return _write(array, values, *self[:2], spec=_MoveSpec(True, self.backend))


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
    values = slots.update(dtype=array.dtype, weak_type=False)
    return [values, *[array] * spec.borrows]


def _each(function: Callable[..., jax.Array], exceeded: jax.Array) -> Callable[..., jax.Array]:
    for _ in exceeded.shape:
        function = jax.vmap(function)
    return function


def as_matrix(fired: jax.Array, backend: Backend | None, gate: Arrays = ()) -> Selection:
    """A list as a matrix of one row, whose column `k` fires if place `k` of the list does."""
    call = Call(Firing, "dense", (1, fired.shape[-1]), False, True, 0, backend)
    return Selection(call._replace(gate="inputs") if gate else call, fired, gate, ())


def _run(found: Translated, where: Selection, platform: str, *after: jax.Array) -> jax.Array:
    """The one array that a program changes."""
    (changed,) = native_rule.run(found, where, platform, where.x.ndim - 1, after)[0].values()
    return changed


def _gather(*operands: jax.Array, spec: _MoveSpec, platform: str | None = None) -> Arrays:
    def one(array: jax.Array, slots: jax.Array, exceeded: jax.Array) -> jax.Array:
        at = array.ravel().at[slots]
        values = at.get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return jnp.where(exceeded, np.nan, values) if is_float(values.dtype) else values

    array, slots, exceeded = operands
    if platform and slots.size and slots.dtype == np.int32:
        with suppress(UnsupportedError):
            found = gathering(jnp.zeros_like(slots, array.dtype), *operands)
            values = _run(found, as_matrix(slots >= 0, spec.backend), platform)
            return [values, *[array] * spec.borrows]
    each = jnp.broadcast_to(array, exceeded.shape + array.shape[exceeded.ndim :])
    values = _each(one, exceeded)(each, slots, exceeded)
    # XLA might put the read off, and copy the array for it.
    return [ffi.after(values, array) if platform else values, *[array] * spec.borrows]


def _scatter(*operands: jax.Array, spec: _MoveSpec, platform: str | None = None) -> jax.Array:
    def one(array: jax.Array, values: jax.Array, slots: jax.Array) -> jax.Array:
        at = array.ravel().at[slots]
        new = (at.set if spec.borrows else at.add)(values, mode="drop", wrap_negative_indices=False)
        return new.reshape(array.shape)

    array, values, slots, exceeded, after = operands
    can_change = spec.borrows or array.dtype == sum_type(array.dtype)
    if platform and can_change and slots.size and slots.dtype == np.int32:
        with suppress(UnsupportedError):
            found = scattering(array, values, slots, adds=not spec.borrows)
            array = _run(found, as_matrix(slots >= 0, spec.backend), platform, after)
            return _spoilt(array, exceeded, platform)
    array = ffi.after(array, after) if platform else array
    return _spoilt(_each(one, exceeded)(array, values, slots), exceeded, platform)


def _spoilt(array: jax.Array, exceeded: jax.Array, platform: str | None) -> jax.Array:
    """The array, or NaN. To the kernel it is one row, which fires only if the list is exceeded."""
    if platform and array.size:
        with suppress(UnsupportedError):
            call = Call(Firing, "dense", (1, array.size // exceeded.size), True, True, 0, None)
            row = Selection(call, exceeded[..., None], (), ())
            return _run(spoiling(array, exceeded.ndim), row, platform)
    return _each(lambda flag, x: jnp.where(flag, np.nan, x), exceeded)(exceeded, array)


read_p = define("read", _read_types, _gather, _gather, multiple_results=True)
write_p = define("write", lambda array, *_, spec: array.update(weak_type=False), _scatter, _scatter)
loops.ADDERS[write_p.name] = lambda spec: None if spec.borrows else {0: 0}


# Derivatives and batches


def _jvp_read(values: Arrays, tangents: Arrays, *, spec: _MoveSpec) -> tuple[Arrays, Arrays]:
    return bind(read_p, *values, spec=spec), bind(read_p, tangents[0], *values[1:], spec=spec)


def _jvp_write(values: Arrays, tangents: Sequence[Tangent], *, spec: _MoveSpec) -> Arrays:
    moving = map(ad.instantiate_zeros, tangents[:2])
    return bind(write_p, *values, spec=spec), _write(*moving, *values[2:4], spec=spec)


def _transpose_read(
    cotangents: Sequence[Tangent], array: ad.UndefinedPrimal, *rest: jax.Array, spec: _MoveSpec
) -> list[jax.Array | None]:
    if all(isinstance(each, ad.Zero) for each in cotangents):
        return [None] * 3
    values, *lent = map(ad.instantiate_zeros, cotangents)
    whole = lent[0] if lent else zero_for_each(array.aval, rest[1], rest[1].ndim)
    return [summed_to(array.aval, _write(whole, values, *rest, spec=spec)), None, None]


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
    array, *rest = aligned(values, axes)
    array = values[0][None] if axes[0] is None and not spec.borrows else array
    return bind(read_p, array, *rest, spec=spec), [0] * (1 + spec.borrows)


ad.primitive_jvps[read_p], ad.primitive_jvps[write_p] = _jvp_read, _jvp_write
ad.primitive_transposes[read_p] = _transpose_read
ad.primitive_transposes[write_p] = _transpose_write
batching.primitive_batchers[read_p] = _batch_read
batching.primitive_batchers[write_p] = partial(batch_by_first_axis, write_p)

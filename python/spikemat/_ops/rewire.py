"""These primitives find the slots of synapses in compressed rows, and fill and free those of rows
that have spare slots. A request is a row and a column, and its answer is a slot.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import batching

from .._jax.ordering import readers
from . import ffi, operands
from .cause import Arrays
from .chunks import take
from .pattern import Backend
from .primitive import Axes, aligned, batch_by_loop, bind, define

FREE = -1
"""The column of a spare slot."""
NO_SLOT = -1
"""The answer to an insertion into a full row, or to any other request for an absent synapse."""
SKIPPED = -2
"""The answer to a request that lies outside the matrix, or is for a new synapse that exists."""
_THINNING = 16
"""In plain XLA, the searches that are left go on alone once they are one in so many."""

Change = Literal["insert", "insert_new", "remove"]


class _RewireSpec(NamedTuple):
    shape: tuple[int, int]
    action: Change | Literal["scan", "bisect"]
    """As `Action` in src/calls.rs."""
    backend: Backend | None


def rewire(
    indices: jax.Array,
    indptr: jax.Array,
    rows: jax.Array,
    cols: jax.Array,
    *,
    shape: tuple[int, int],
    action: Change,
    backend: str | None = None,
) -> tuple[jax.Array, jax.Array]:
    """Applies the requests in order, and returns the new `indices` and each request's slot.

    An insertion gets the slot that holds the synapse already, or else the row's first free one.
    With `insert_new`, one that finds its synapse is skipped.
    """
    spec = _RewireSpec(shape, action, operands.backend(backend))
    requests = (operands.as_indices(jnp.asarray(r), indices.dtype) for r in (rows, cols))
    indices, slots = bind(rewire_p, indices, indptr, *requests, readers(indices), spec=spec)
    return indices, slots


def find(
    indices: jax.Array,
    indptr: jax.Array,
    rows: jax.Array,
    cols: jax.Array,
    *,
    shape: tuple[int, int],
    is_sorted: bool,
    backend: str | None = None,
) -> jax.Array:
    """Each request's slot. All four arrays have one dtype, and the last two any one shape."""
    spec = _RewireSpec(shape, "bisect" if is_sorted else "scan", operands.backend(backend))
    slots: jax.Array = bind(find_p, indices, indptr, rows, cols, spec=spec)
    return slots


def _is_inside(row: jax.Array, col: jax.Array, spec: _RewireSpec) -> jax.Array:
    return (row >= 0) & (row < spec.shape[0]) & (col >= 0) & (col < spec.shape[1])


def _attributes(spec: _RewireSpec) -> dict[str, ffi.Attribute]:
    return {"action": spec.action, "columns": np.int64(spec.shape[1])}


# Changing


def _result(*values: ShapedArray, spec: _RewireSpec) -> Sequence[ShapedArray]:
    indices, _, rows = values[:3]
    return indices, rows.update(weak_type=False)


def _plain(*values: jax.Array, spec: _RewireSpec) -> Arrays:
    indices, indptr, rows, cols, _ = values
    size = indices.size
    slots = jnp.arange(size, dtype=indices.dtype)

    def serve(indices: jax.Array, request: Arrays) -> tuple[jax.Array, jax.Array]:
        row, col = request
        valid = _is_inside(row, col, spec)
        inside = valid & (slots >= indptr[row]) & (slots < indptr[row + 1])

        def first(value: jax.Array | int) -> jax.Array:
            return slots.min(where=inside & (indices == value), initial=size)

        slot = first(col)
        if spec.action == "insert_new":
            valid &= slot == size
        if spec.action != "remove":
            slot = jnp.where(slot < size, slot, first(FREE))
        answer = jnp.where(valid, jnp.where(slot < size, slot, NO_SLOT), SKIPPED)
        return jnp.where(slots == answer, FREE if spec.action == "remove" else col, indices), answer

    return jax.lax.scan(serve, indices, (rows, cols))


def _native(*values: jax.Array, spec: _RewireSpec, platform: str) -> Arrays:
    results = _result(*map(jax.typeof, values), spec=spec)
    attributes, scratch = _attributes(spec), ffi.Scratch(read=values[1:])
    return ffi.call("rewire", platform, results, values, attributes, in_place=1, scratch=scratch)


rewire_p = define("rewire", _result, _plain, _native, multiple_results=True)
batching.primitive_batchers[rewire_p] = partial(batch_by_loop, rewire_p)


# Searching


def _found(*values: ShapedArray, spec: _RewireSpec) -> ShapedArray:
    slots: ShapedArray = values[2].update(weak_type=False)
    return slots


def _find_plain(*values: jax.Array, spec: _RewireSpec) -> jax.Array:
    """All searches narrow their spans together, by a half or by one slot in each round."""
    (indices, indptr, rows, cols), halves = values, spec.action == "bisect"

    def narrow(state: Arrays) -> Arrays:
        low, high, cols, found = state
        slot = low + ((high - low) >> 1) if halves else low
        held = take(indices, jnp.minimum(slot, indices.size - 1))
        hit = (low < high) & (held == cols)
        onwards = (low < high) & (held < cols if halves else ~hit)
        ends = jnp.where(onwards, slot + 1, low), jnp.where(onwards, high, slot)
        return [*ends, cols, jnp.where(hit, slot, found)]

    def search(state: Arrays) -> jax.Array:
        """Once few are left they go on alone, so a long row holds up only the searches in it."""
        few = 0 if halves else state[0].size // _THINNING
        state = jax.lax.while_loop(lambda s: (s[0] < s[1]).sum() > few, narrow, state)
        if not few:
            return state[-1]
        is_left = state[0] < state[1]
        (rest,) = jnp.nonzero(is_left, size=few)
        rest = jnp.where(jnp.arange(few) < is_left.sum(), rest, jnp.argmin(is_left))
        return state[-1].at[rest].set(search([take(x, rest) for x in state]))

    valid, found = _is_inside(rows, cols, spec), jnp.full_like(rows, NO_SLOT)
    if indices.size:
        span = (take(indptr, jnp.where(valid, rows + k, 0)) for k in (0, 1))
        found = search([x.ravel() for x in (*span, cols, found)]).reshape(rows.shape)
    return jnp.where(valid, found, SKIPPED)


def _find_native(*values: jax.Array, spec: _RewireSpec, platform: str) -> jax.Array:
    if values[2].size == 0:  # XLA takes no command buffer that launches nothing.
        return values[2]
    return ffi.call("rewire", platform, [jax.typeof(values[2])], values, _attributes(spec))[0]


def _batch_find(values: Arrays, axes: Axes, *, spec: _RewireSpec) -> tuple[jax.Array, int]:
    if axes[0] is not None or axes[1] is not None:
        return batch_by_loop(find_p, values, axes, spec=spec)
    return bind(find_p, *values[:2], *aligned(values[2:], axes[2:]), spec=spec), 0


find_p = define(
    "find",
    _found,
    _find_plain,
    _find_native,
    lambda *values, spec: [(), (), *[range(values[2].ndim)] * 3],
    exports_plain=True,
)
batching.primitive_batchers[find_p] = _batch_find

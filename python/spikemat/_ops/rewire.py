"""This primitive finds, fills and frees the slots of synapses, in rows that have spare slots."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import batching

from .._jax.ordering import readers
from . import ffi, operands
from .cause import Arrays
from .pattern import Backend
from .primitive import batch_by_loop, bind, define

FREE = -1
"""The column of a spare slot."""
NO_SLOT = -1
"""The answer to an insertion into a full row, or to the removal of an absent synapse."""
OUT_OF_RANGE = -2
"""The answer to a request that lies outside the matrix."""


class _RewireSpec(NamedTuple):
    shape: tuple[int, int]
    remove: bool
    backend: Backend | None


def rewire(
    indices: jax.Array,
    indptr: jax.Array,
    rows: jax.Array,
    cols: jax.Array,
    *,
    shape: tuple[int, int],
    remove: bool,
    backend: str | None = None,
) -> tuple[jax.Array, jax.Array]:
    """Applies the requests in order, and returns the new `indices` and each request's slot.

    An insertion gets the slot that holds the synapse already, or else the row's first free one.
    """
    spec = _RewireSpec(shape, remove, operands.backend(backend))
    requests = (operands.as_indices(jnp.asarray(r), indices.dtype) for r in (rows, cols))
    indices, slots = bind(rewire_p, indices, indptr, *requests, readers(indices), spec=spec)
    return indices, slots


def _result(*values: ShapedArray, spec: _RewireSpec) -> Sequence[ShapedArray]:
    indices, _, rows = values[:3]
    return indices, rows.update(weak_type=False)


def _plain(*values: jax.Array, spec: _RewireSpec) -> Arrays:
    indices, indptr, rows, cols, _ = values
    size = indices.size
    slots = jnp.arange(size, dtype=indices.dtype)

    def serve(indices: jax.Array, request: Arrays) -> tuple[jax.Array, jax.Array]:
        row, col = request
        valid = (row >= 0) & (row < spec.shape[0]) & (col >= 0) & (col < spec.shape[1])
        inside = valid & (slots >= indptr[row]) & (slots < indptr[row + 1])

        def first(value: jax.Array | int) -> jax.Array:
            return slots.min(where=inside & (indices == value), initial=size)

        slot = first(col)
        if not spec.remove:
            slot = jnp.where(slot < size, slot, first(FREE))
        answer = jnp.where(valid, jnp.where(slot < size, slot, NO_SLOT), OUT_OF_RANGE)
        return jnp.where(slots == slot, FREE if spec.remove else col, indices), answer

    return jax.lax.scan(serve, indices, (rows, cols))


def _native(*values: jax.Array, spec: _RewireSpec, platform: str) -> Arrays:
    results = _result(*map(jax.typeof, values), spec=spec)
    attributes: dict[str, ffi.Attribute] = {
        "remove": spec.remove,
        "columns": np.int64(spec.shape[1]),
    }
    scratch = ffi.Scratch(read=values[1:])
    return ffi.call("rewire", platform, results, values, attributes, in_place=1, scratch=scratch)


rewire_p = define("rewire", _result, _plain, _native, multiple_results=True)
batching.primitive_batchers[rewire_p] = partial(batch_by_loop, rewire_p)

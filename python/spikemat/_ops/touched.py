"""This primitive lists the synapses that a cause selects, up to the capacity of its call.

The list has no set order. It is all that a step with a capacity keeps of its spikes.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching

from . import native_rule, plain
from .cause import Arrays, Call
from .chunks import take
from .operands import needs_64_bits
from .pattern import Backend
from .primitive import Tangent, array_like, bind, define
from .product import batch_members
from .traced_rule import Selection
from .translation import listing

UNUSED = -1
"""What a list holds after its last synapse."""


class _ListSpec(NamedTuple):
    call: Call
    places: tuple[str, ...]
    """What is listed for each synapse: any of its "slots", "inputs", "outputs" and "groups"."""
    gated: bool
    """Whether the synapses under the gate are listed too."""
    members: int = 0

    @property
    def backend(self) -> Backend | None:
        return self.call.backend

    @property
    def selectors(self) -> int:
        return self.call.selectors

    def selection(self, values: Arrays) -> Selection:
        where = Selection(self.call, values[0], *self.call.split(values[1:]))
        return where.of(where.events | where.gate) if self.gated else where


def touched(
    where: Selection, places: Sequence[str], *, gated: bool
) -> tuple[jax.Array, dict[str, jax.Array]]:
    """Whether the capacity is exceeded, and a list for each of the `places`."""
    spec = _ListSpec(where.call, tuple(places), gated)
    count, *lists = bind(touched_p, where.x, *where.selectors, *where.arrays, spec=spec)
    return count > lists[0].size, dict(zip(places, lists, strict=True))


def _types(x: ShapedArray, *rest: ShapedArray, spec: _ListSpec) -> list[ShapedArray]:
    call, members = spec.call, x.shape[: spec.members]
    entries = math.prod(call.pattern(call.split(rest)[1]).data_shape)  # type: ignore[arg-type]
    dtype = np.int64 if needs_64_bits(entries, *call.shape) else np.int32
    shapes = [members, *[(*members, min(call.capacity or entries, entries))] * len(spec.places)]
    return [array_like(x, shape, dtype, x.sharding.spec[: spec.members]) for shape in shapes]


def _plain(*values: jax.Array, spec: _ListSpec) -> Arrays:
    if spec.members:
        own, one = 1 + spec.selectors, spec._replace(members=spec.members - 1)
        return jax.vmap(lambda *each: _plain(*each, *values[own:], spec=one))(*values[:own])
    call, x, selectors, arrays, _ = spec.selection(values)
    like = _types(*map(jax.typeof, values), spec=spec)[-1]
    rows, cols, groups, spikes = call.cause.slots(call, x, selectors, arrays)
    exists = (rows >= 0) & (rows < call.shape[0]) & (cols >= 0) & (cols < call.shape[1])
    counts = jnp.cumsum(exists & plain.fired(spikes), dtype=like.dtype)
    numbers = jnp.arange(1, like.size + 1, dtype=like.dtype)
    slots, (inputs, outputs) = jnp.searchsorted(counts, numbers), call.ends(rows, cols)
    found = {"inputs": inputs, "outputs": outputs, "groups": groups}
    lists = (take(found[name], slots) if name in found else slots for name in spec.places)
    is_used = numbers <= counts[-1]
    return [counts[-1], *(jnp.where(is_used, x, UNUSED).astype(like.dtype) for x in lists)]


def _native(*values: jax.Array, spec: _ListSpec, platform: str) -> Arrays:
    types, where = _types(*map(jax.typeof, values), spec=spec), spec.selection(values)
    if types[0].dtype != np.int32 or 0 in types[0].shape:
        return _plain(*values, spec=spec)
    fills = zip([0, *[UNUSED] * len(spec.places)], types, strict=True)
    count, *lists = (jnp.full_like(where.x, fill, y.dtype, y.shape) for fill, y in fills)
    found = listing(count, dict(zip(spec.places, lists, strict=True)), spec.members)
    new, _ = native_rule.run(found, where, platform, spec.members)
    return [new[id(x)] for x in (count, *lists)]


def _jvp(values: Arrays, _: object, *, spec: _ListSpec) -> tuple[Arrays, Sequence[Tangent]]:
    """A higher derivative is being taken in the spikes, which needs the synapses under the gate."""
    results = bind(touched_p, *values, spec=spec._replace(gated=bool(values[0].size)))
    return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]


touched_p = define("touched", _types, _plain, _native, multiple_results=True)
ad.primitive_jvps[touched_p] = _jvp
batching.primitive_batchers[touched_p] = partial(batch_members, touched_p, 1)

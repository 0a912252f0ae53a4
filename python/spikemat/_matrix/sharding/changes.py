"""What rewiring did to the slots of a sharded matrix."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from ..changes import Changes
from ..host import AnyArray
from .placement import Placement


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ShardedChanges(Changes):
    """Its slots count through the shards of all devices, as `data` does."""

    placement: Placement = field(metadata={"static": True})

    def _follow(self, values: jax.Array, fill: AnyArray) -> jax.Array:
        return self.placement.each(_reset, [values], [self.slots, fill], axis=self.placement.axis)


def _first(shard: jax.Array, axis: str, dtype: DTypeLike) -> jax.Array:
    return jax.lax.axis_index(axis).astype(dtype) * shard.size


def in_whole(slots: AnyArray, shard: jax.Array, axis: str) -> jax.Array:
    """On a device, its own slots as those of the whole."""
    slots = slots.astype(int)
    return jnp.where(slots < 0, -1, slots + _first(shard, axis, slots.dtype))


def _reset(shard: jax.Array, slots: jax.Array, fill: jax.Array, *, axis: str) -> jax.Array:
    own = slots - _first(shard, axis, slots.dtype)
    return Changes(jnp.where(own < shard.size, own, -1), None, shard.shape)._follow(shard, fill)

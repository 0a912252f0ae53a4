"""What rewiring did to the slots of a sharded matrix."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from ..changes import Changes
from .placement import Placement


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ShardedChanges(Changes):
    """Its slots count through the blocks of all devices, as `data` does."""

    placement: Placement = field(metadata={"static": True})

    def _follow(self, values: jax.Array, fill: Any) -> Any:
        return self.placement.each(_reset, [values], [self.slots, fill], axis=self.placement.axis)


def _first(block: jax.Array, axis: str, dtype: Any) -> jax.Array:
    return jax.lax.axis_index(axis).astype(dtype) * block.size


def in_whole(slots: jax.Array, block: jax.Array, axis: str) -> jax.Array:
    """On a device, its own slots as those of the whole."""
    slots = slots.astype(int)
    return jnp.where(slots < 0, -1, slots + _first(block, axis, slots.dtype))


def _reset(block: jax.Array, slots: jax.Array, fill: jax.Array, *, axis: str) -> Any:
    own = slots - _first(block, axis, slots.dtype)
    return Changes(jnp.where(own < block.size, own, -1), None, block.shape)._follow(block, fill)

"""One weight for all the synapses of a matrix."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from .._ops.rewire import FREE


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OneWeight:
    """Stands in a matrix for the array of its weights."""

    value: jax.Array
    """Of shape `(1,)`, or in a stack of blocks with an element for each."""

    def per_slot(self, indices: Any) -> jax.Array:
        *members, blocks = self.value.shape
        length = indices.shape[-1]
        each = jnp.broadcast_to(self.value[..., None], (*members, blocks, length // blocks))
        weights = each.reshape(*members, length)
        return weights if blocks == 1 else jnp.where(indices == FREE, 0, weights)

"""`OneWeight` lets a sparse matrix store a single weight for all of its synapses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from .._ops.rewire import FREE
from .layout import Compressed, Layout


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OneWeight:
    """It takes the place of the array of weights among a matrix's states."""

    value: jax.Array
    """Of shape `(1,)`, or in a stack of shards with an element for each."""

    def per_slot(self, layout: Layout) -> jax.Array:
        assert isinstance(layout, Compressed)  # Only a `SparseMatrix` can have one weight.
        *batch, shards = self.value.shape
        length = layout.indices.shape[-1]
        each = jnp.broadcast_to(self.value[..., None], (*batch, shards, length // shards))
        weights = each.reshape(*batch, length)
        return weights if shards == 1 else jnp.where(layout.indices == FREE, 0, weights)

    def read_by(
        self, rule: Callable[..., tuple[jax.Array, ...]]
    ) -> Callable[..., tuple[jax.Array, ...]]:
        """Makes a checked rule read this number, so it needs no array unless it changes weights."""
        weight = self.value[0]

        def reading(old: Sequence[jax.Array], *ends: object) -> tuple[jax.Array, ...]:
            new, *rest = rule((weight, *old[1:]), *ends)
            return old[0] if new is weight else new, *rest

        return reading

"""One weight for all the synapses of a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from .._ops.rewire import FREE
from .layout import Compressed, Layout


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OneWeight:
    """Stands in a matrix for the array of its weights."""

    value: jax.Array
    """Of shape `(1,)`, or in a stack of shards with an element for each."""

    def per_slot(self, layout: Layout) -> jax.Array:
        assert isinstance(layout, Compressed)  # Only a `SparseMatrix` can have one weight.
        *members, shards = self.value.shape
        length = layout.indices.shape[-1]
        each = jnp.broadcast_to(self.value[..., None], (*members, shards, length // shards))
        weights = each.reshape(*members, length)
        return weights if shards == 1 else jnp.where(layout.indices == FREE, 0, weights)

    def seen_by(
        self, rule: Callable[..., tuple[jax.Array, ...]]
    ) -> Callable[..., tuple[jax.Array, ...]]:
        """A checked rule that reads this number, and needs no array unless it changes weights."""
        weight = self.value[0]

        def reading(old: Sequence[jax.Array], *ends: object) -> tuple[jax.Array, ...]:
            new, *rest = rule((weight, *old[1:]), *ends)
            return old[0] if new is weight else new, *rest

        return reading

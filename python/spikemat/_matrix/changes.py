"""What rewiring did to a matrix's slots, for other arrays with a value for each slot to follow."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from . import host
from .slots import moved, write


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Changes:
    """The result of `insert`, `remove` and `reserve`."""

    slots: Any
    """For each pair, its place in the new `data`, flattened; -1 if it was skipped or dropped."""
    sources: Any
    """If synapses moved, the old slot of each new one, or -1. Otherwise `None`."""
    shape: tuple[int, ...] = field(metadata={"static": True})
    """That of the old `data`."""

    def follow(self, tree: Any, fill: Any = 0) -> Any:
        """Does the same to each array in `tree` that has the shape of the old `data`.

        Values move with their synapses. The slots that were written, freed or added get `fill`.
        Other leaves, such as an optimiser's count of steps, stay as they are.
        """
        given = host.numbers("fill", fill)
        if given.ndim:
            raise ValueError(f"fill has shape {given.shape}, expected one number")
        leaves, structure = jax.tree.flatten(tree)
        fits = [getattr(leaf, "shape", None) == self.shape for leaf in leaves]
        if not any(fits) and any(getattr(leaf, "ndim", 0) for leaf in leaves):
            raise ValueError(f"no array has shape {self.shape}, which data had before this change")
        followed = [
            self._follow(jnp.asarray(leaf), given.astype(leaf.dtype)) if fit else leaf
            for leaf, fit in zip(leaves, fits, strict=True)
        ]
        return jax.tree.unflatten(structure, followed)

    def _follow(self, values: jax.Array, fill: Any) -> Any:
        if self.sources is not None:
            values = jnp.where(self.sources < 0, fill, moved(values, self.sources))
        fills = host.broadcast("fill", fill, self.slots.shape)
        return write(values, self.slots, fills, distinct=True)

"""`Changes` records the slots that rewiring changed, so that arrays like `data` can follow."""

from dataclasses import dataclass, field
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._ops.guards import narrowed, to_jax
from . import host
from .host import AnyArray
from .slots import moved, write

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Changes:
    """The result of `insert`, `remove`, `prune` and `reserve`."""

    slots: AnyArray
    """For each pair, its place in the new `data`, flattened; -1 if it was skipped or dropped."""
    sources: AnyArray | None
    """If synapses moved, the old slot of each new one, or -1. Otherwise `None`."""
    shape: tuple[int, ...] = field(metadata={"static": True})
    """The shape of the old `data`."""

    def follow(self, tree: Tree, fill: ArrayLike = 0) -> Tree:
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
        for k in np.flatnonzero(fits):
            values = to_jax("a leaf", leaves[k])
            leaves[k] = self._follow(values, narrowed("fill", given, values.dtype))
        return jax.tree.unflatten(structure, leaves)  # type: ignore[no-any-return]

    def _follow(self, values: jax.Array, fill: AnyArray) -> jax.Array:
        if self.sources is not None:
            values = jnp.where(self.sources < 0, fill, moved(values, self.sources))
        fills = host.broadcast("fill", fill, self.slots.shape)
        return write(values, self.slots, fills, distinct=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Pruned(Changes):
    """The result of `prune`. Its `slots` are like `data`, and each is its own place or -1."""

    @classmethod
    def of(cls, gone: jax.Array) -> Self:
        """The record of a mask like `data`."""
        dtype = host.index_dtype((0, 0), gone.size)
        places = jnp.arange(gone.size, dtype=dtype).reshape(gone.shape)
        return cls(jnp.where(gone, places, -1), None, gone.shape)

    def _follow(self, values: jax.Array, fill: AnyArray) -> jax.Array:
        return jnp.where(self.slots < 0, values, fill)

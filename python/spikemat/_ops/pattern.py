"""A pattern says where a matrix's synapses lie. It is all of the matrix but the weights."""

from dataclasses import dataclass, field
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

LayoutName = Literal["coo", "csr", "columns", "indexed", "dense", "procedural"]
Backend = Literal["native", "jax"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Pattern:
    """The index arrays of a matrix, all of one dtype. The layout says which they are:

    ========== ======================================================================
    coo        `(row, col)`
    csr        `(indices, indptr)`
    columns    `(indices, indptr, slots)`: CSC, and the slot of each entry's weight
    indexed    the arrays of csr, then those of columns
    dense      none
    procedural the key from which they are drawn
    ========== ======================================================================
    """

    layout: LayoutName = field(metadata={"static": True})
    shape: tuple[int, int] = field(metadata={"static": True})
    arrays: tuple[jax.Array, ...]
    p: float = field(default=0.0, metadata={"static": True})
    """The probability of a synapse that is drawn."""
    bundles: tuple[jax.Array, ...] = ()
    """If the synapses have delays, the `indptr`, `firsts` and `delays` of their `Bundles`."""

    @property
    def data_shape(self) -> tuple[int, ...]:
        """The shape of the weights. A procedural matrix has two: their mean and their spread."""
        if self.layout == "procedural":
            return (2,)
        return self.shape if self.layout == "dense" else self.arrays[0].shape

    def coordinates(self) -> tuple[jax.Array, jax.Array]:
        """The row and the column of each slot. For a spare slot, at least one is out of range."""
        if self.layout == "coo":
            return self.arrays[0], self.arrays[1]
        if self.layout == "dense":
            rows, columns = jnp.indices(self.shape, np.int32)
            return rows.ravel(), columns.ravel()
        indices, indptr = self.arrays[:2]
        starts = jnp.zeros_like(indices, shape=indices.size + 1).at[indptr]
        marks = starts.add(1, mode="drop", wrap_negative_indices=False)[:-1]
        groups = jnp.cumsum(marks, dtype=indices.dtype) - 1
        if self.layout != "columns":
            return groups, indices
        slots = jnp.full_like(indices, -1).at[self.arrays[2]]
        return (
            slots.set(indices, mode="drop", wrap_negative_indices=False),
            slots.set(groups, mode="drop", wrap_negative_indices=False),
        )

"""Where a matrix's synapses lie, and the static description of one call on them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax

Format = Literal["coo", "csr", "columns", "indexed", "dense"]
Backend = Literal["native", "jax"]


class Pattern(NamedTuple):
    """The index arrays of a matrix, all of one dtype.

    ======= ======================================================================
    coo     `(row, col)`
    csr     `(indices, indptr)`
    columns `(indices, indptr, positions)`: CSC, and where each entry's weight lies
    indexed the arrays of csr, then those of columns
    dense   none
    ======= ======================================================================
    """

    format: Format
    shape: tuple[int, int]
    arrays: tuple[jax.Array, ...]


class Spec(NamedTuple):
    """What a primitive knows of a call at trace time.

    A synapse leads from an *input* neuron, on the operand's side, to an *output* neuron.
    """

    format: Format
    shape: tuple[int, int]
    transpose: bool
    """Whether the rows are the inputs."""
    binary: bool
    """Whether the operand holds events."""
    axis: int
    """The operand's axis of neurons. All others are batch axes."""
    backend: Backend | None

    @property
    def inputs(self) -> int:
        return self.shape[0 if self.transpose else 1]

    @property
    def outputs(self) -> int:
        return self.shape[1 if self.transpose else 0]

    def weight_shape(self, arrays: Sequence[jax.Array | jax.core.ShapedArray]) -> tuple[int, ...]:
        return self.shape if self.format == "dense" else arrays[0].shape

    def route(self, arrays: Sequence[jax.Array]) -> tuple[str, Sequence[jax.Array]]:
        """How a native kernel gets from inputs to outputs, and the arrays that it follows."""
        match self.format, self.transpose:
            case "coo", _:
                return "list", arrays if self.transpose else arrays[::-1]
            case "csr" | "indexed", True:
                return "push", arrays[:2]
            case "csr", False:
                return "pull", arrays
            case "indexed", False:
                return "both", arrays
            case "columns", _:
                return "indexed", arrays
            case _:
                return "dense_push" if self.transpose else "dense_pull", arrays

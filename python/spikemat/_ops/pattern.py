"""Where a matrix's synapses lie, and the static description of one call on them."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import jax

T = TypeVar("T")
LayoutName = Literal["coo", "csr", "columns", "indexed", "dense", "procedural"]
Backend = Literal["native", "jax"]


class Pattern(NamedTuple):
    """The index arrays of a matrix, all of one dtype.

    ========== ======================================================================
    coo        `(row, col)`
    csr        `(indices, indptr)`
    columns    `(indices, indptr, slots)`: CSC, and the slot of each entry's weight
    indexed    the arrays of csr, then those of columns
    dense      none
    procedural the key from which they are drawn
    ========== ======================================================================
    """

    layout: LayoutName
    shape: tuple[int, int]
    arrays: tuple[jax.Array, ...]
    p: float = 0.0
    """The probability of a synapse that is drawn."""


class Spec(NamedTuple):
    """What a primitive knows of a call at trace time.

    A synapse leads from an *input* neuron, on the operand's side, to an *output* neuron.
    """

    layout: LayoutName
    shape: tuple[int, int]
    transpose: bool
    """Whether the rows are the inputs."""
    binary: bool
    """Whether the operand holds events."""
    axis: int
    """The operand's axis of neurons, in one member. All its others are batch axes."""
    backend: Backend | None
    gate: Literal["inputs", "outputs"] | None = None
    """The neurons on which a mask lies, which is then the operand before the index arrays."""
    members: int = 0
    """How many first axes hold separate calls, each with its own weights."""
    p: float = 0.0
    """As in `Pattern`."""

    def split(self, rest: Sequence[T]) -> tuple[Sequence[T], Sequence[T]]:
        """The gate, if there is one, and the index arrays."""
        return rest[: bool(self.gate)], rest[bool(self.gate) :]

    def reverse(self) -> "Spec":
        """The ordinary call with inputs and outputs exchanged."""
        gate: Any = self.gate and ("inputs" if self.gate == "outputs" else "outputs")
        return self._replace(binary=False, transpose=not self.transpose, gate=gate)

    @property
    def inputs(self) -> int:
        return self.shape[0 if self.transpose else 1]

    @property
    def outputs(self) -> int:
        return self.shape[1 if self.transpose else 0]

    def weight_shape(self, arrays: Sequence[jax.Array | jax.core.ShapedArray]) -> tuple[int, ...]:
        if self.layout == "procedural":
            return (2,)
        return self.shape if self.layout == "dense" else arrays[0].shape

    def route(self, arrays: Sequence[jax.Array]) -> tuple[str, Sequence[jax.Array]]:
        """How a native kernel gets from inputs to outputs, and the arrays that it follows."""
        match self.layout, self.transpose:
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

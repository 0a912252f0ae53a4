"""A CUDA handler cannot allocate, so XLA gives it scratch memory as one more result of its call.

This module says how large that result must be.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.core import ShapedArray

from .._core import cuda
from .cause import Arrays, Call, Route


class Scratch(NamedTuple):
    """What one call keeps in its scratch."""

    sizes: tuple[int, int, int, int, int, int, bool] | None = None
    """For a kernel that follows a route, the fields of `Shape` in src/cuda/scratch.rs."""
    read: Sequence[jax.Array] = ()
    """Operands for which XLA may pass the buffer that changes in place. They are then copied."""
    spare: Sequence[int] = ()
    """The bytes of any other arrays."""

    @classmethod
    def along(cls, route: Route, call: Call, arrays: Arrays, y: ShapedArray) -> Self:
        """For a kernel whose array on the side of the outputs is `y`."""
        shape, slots = y.shape[call.members :], math.prod(call.pattern(arrays).data_shape)
        batch = math.prod(shape[: call.axis]), math.prod(shape[call.axis + 1 :])
        batch = (1, 1) if call.cause.SAMPLE_BY_SAMPLE else batch
        return cls((route.inputs, call.outputs, slots, *batch, y.dtype.itemsize, call.binary))

    def buffer(self, result: ShapedArray) -> ShapedArray:
        """Its type, in a call whose first result is `result`."""
        copies = [a.size * a.dtype.itemsize for a in self.read if a.size == result.size]
        size = cuda.scratch_bytes(self.sizes, [*copies, *self.spare])
        whole = result.sharding.update(spec=(None,))
        buffer: ShapedArray = result.update(shape=(size,), dtype=np.dtype(np.uint8), sharding=whole)
        return buffer

"""In the layout of a `DelayedMatrix`, each row is cut into one bundle for each of its delays."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._ops import operands
from .._ops.guards import guard
from .._ops.pattern import Pattern
from .._ops.queue import Bundles, Timing
from . import checks, host
from .host import HostArray, Shape
from .layout import Fixed, Meta, Move, Tensors, unmoved


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Delayed(Fixed):
    """Rows sorted by delay, and then by column. A bundle may have a column several times.

    A shard of columns keeps every bundle, even if empty, and so can use the whole matrix's queue.
    """

    bundles: Bundles
    timing: Timing = field(metadata={"static": True})
    is_sorted: ClassVar[bool] = False

    @classmethod
    def from_bundles(
        cls,
        columns: int,
        indices: HostArray,
        arrays: tuple[HostArray, HostArray, HostArray],
        column_access: bool,
        signature: int | None = None,
    ) -> Self:
        """Takes over valid `indices`, and the `indptr`, `delays` and `firsts` of the bundles."""
        indptr, delays, firsts = arrays
        shape, filled = (firsts.size - 1, columns), np.flatnonzero(np.diff(firsts))
        sizes = np.ones(shape[0], np.int64)  # A neuron's buffer holds a count, and then cursors.
        sizes[filled] += 1 + delays[firsts[filled + 1] - 1].astype(np.int64)
        buffers = np.append(0, np.cumsum(sizes))
        dtype = host.index_dtype((delays.size, max(shape)), indices.size)
        if signature is None:
            signature = zlib.crc32(host.raw(shape, np.int64).data)
            for array in indices.astype(dtype, copy=False), *(a.astype(np.int64) for a in arrays):
                signature = zlib.crc32(host.raw(array).data, signature)
        timing = Timing(
            shape[0], delays.size, int(delays.max(initial=0)), int(buffers[-1]), signature
        )

        def index(array: HostArray) -> jax.Array:
            return host.adopt(array.astype(dtype, copy=False))

        buffers = buffers.clip(max=np.iinfo(dtype).max)  # No queue is made if they do not fit.
        bundles = Bundles(index(indptr), host.adopt(delays), index(firsts), index(buffers))
        layout = cls(shape, index(indices), index(indptr[firsts]), (), bundles, timing)
        return layout.with_columns(column_access)

    def pattern(self) -> Pattern:
        indptr, delays, firsts, _ = self.bundles
        return replace(super().pattern(), bundles=(indptr, firsts, delays))

    def _tall(self) -> Fixed:
        """The same slots, with a row for each bundle."""
        shape: Shape = self.timing.bundles, self.shape[1]
        return Fixed(shape, self.indices, self.bundles.indptr, ())

    def to_dense(self, data: jax.Array) -> jax.Array:
        dense: jax.Array = super().to_dense(data)
        if not jnp.issubdtype(data.dtype, jnp.integer):
            return dense
        # A sum that has wrapped is a whole range away from that of the floats.
        error = abs(super().to_dense(data.astype(np.float32)) - dense.astype(np.float32))
        message = f"the synapses of a pair add up to more than {data.dtype} can hold"
        dense = guard((error < 2.0 ** (8 * data.dtype.itemsize - 1)).all(), dense, message)
        return dense

    def delays(self) -> jax.Array:
        """The delay of each slot."""
        return self.bundles.delays.astype(np.int32)[self._tall().rows()]

    def _columns(self) -> tuple[jax.Array, ...]:
        bundles, indptr, slots = self._tall()._columns()
        library = host.library(self)
        counts, total = library.diff(library.asarray(self.bundles.firsts)), self.timing.bundles
        options = {"total_repeat_length": total} if library is jnp else {}
        owners = library.repeat(library.arange(self.shape[0], dtype=slots.dtype), counts, **options)
        rows = owners[library.asarray(bundles)]
        return rows if library is jnp else host.adopt(rows), indptr, slots

    def to_arrays(self) -> tuple[Meta, Tensors]:
        indptr, delays, firsts, _ = self.bundles
        meta = {"column_access": bool(self.columns), "signature": self.timing.signature}
        arrays = {"indptr": indptr, "indices": self.indices}
        return meta, arrays | {"bundle_delays": delays, "first_bundles": firsts}

    @classmethod
    def from_arrays(cls, shape: Shape, meta: Meta, arrays: Mapping[str, HostArray]) -> Self:
        delays, firsts = arrays["bundle_delays"], arrays["first_bundles"]
        operands.expect_rank("bundle_delays", delays, 1)
        operands.expect_shape("first_bundles", firsts, (shape[0] + 1,), "one more than the rows")
        if delays.dtype != np.uint16 or firsts.dtype.kind != "i":
            raise ValueError("bundle_delays must be uint16, and first_bundles int32 or int64")
        falls = np.flatnonzero(delays[1:] <= delays[:-1]) + 1
        ends = np.diff(firsts, prepend=0, append=delays.size)
        if ends[0] or ends[-1] or (ends < 0).any() or not np.isin(falls, firsts).all():
            raise ValueError("the bundles are not sorted by row and then by delay")
        indptr, indices = cls._checked((delays.size, shape[1]), arrays)
        options = cls._wants_columns(meta), checks.count("signature", meta.get("signature"))
        return cls.from_bundles(shape[1], indices, (indptr, delays, firsts), *options)

    @classmethod
    def _check(cls, shape: Shape, indptr: HostArray, indices: HostArray, dtype: DTypeLike) -> None:
        operands.csr(indices, indptr, shape)
        falls = np.zeros(indices.size + 1, bool)
        np.less(indices[1:], indices[:-1], out=falls[1:-1])
        falls[indptr] = False
        if falls.any():
            raise ValueError("the indices of a bundle must ascend")

    @property
    def _groups(self) -> jax.Array:
        return self.bundles.indptr

    def _regrouped(self, columns: int, indptr: HostArray, indices: HostArray) -> tuple[Self, Move]:
        delays, firsts = (np.atleast_2d(array)[0] for array in self.bundles[1:3])
        options = bool(self.columns), self.timing.signature
        return self.from_bundles(columns, indices, (indptr, delays, firsts), *options), unmoved

"""The layout of a matrix with delays: each row is cut into bundles, one for each of its delays."""

import zlib
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._ops.arrivals import Synapses
from .._ops.queue import Bundles, Timing
from . import host
from .host import HostArray, Shape
from .layout import Fixed, Values, join_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Delayed(Fixed):
    """Rows sorted by delay, and then by column.

    A block of columns keeps every bundle, even if empty, and so can use the whole matrix's queue.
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
        sizes = np.ones(shape[0], np.int64)  # for the count, and then for the cursors
        sizes[filled] += 1 + delays[firsts[filled + 1] - 1].astype(np.int64)
        rooms = np.append(0, np.cumsum(sizes))
        dtype = host.index_dtype((delays.size, max(shape)), indices.size)
        if signature is None:
            signature = zlib.crc32(host.raw(shape, np.int64).data)
            for array in indices.astype(dtype, copy=False), *(a.astype(np.int64) for a in arrays):
                signature = zlib.crc32(host.raw(array).data, signature)
        timing = Timing(
            shape[0], delays.size, int(delays.max(initial=0)), int(rooms[-1]), signature
        )

        def index(array: HostArray) -> jax.Array:
            return host.adopt(array.astype(dtype, copy=False))

        rooms = rooms.clip(max=np.iinfo(dtype).max)  # No queue is made if they do not fit.
        bundles = Bundles(index(indptr), host.adopt(delays), index(firsts), index(rooms))
        layout = cls(shape, index(indices), index(indptr[firsts]), (), bundles, timing)
        return layout.with_columns(column_access)

    def synapses(self) -> Synapses:
        return Synapses(self.indices, self.bundles, self.timing, self.shape[1])

    def _tall(self) -> Fixed:
        """The same slots, with a row for each bundle."""
        shape: Shape = self.timing.bundles, self.shape[1]
        return Fixed(shape, self.indices, self.bundles.indptr, ())

    def delays(self) -> Any:
        """The delay of each slot."""
        return self.bundles.delays.astype(np.int32)[self._tall().rows()]

    def _columns(self) -> tuple[jax.Array, ...]:
        bundles, indptr, slots = self._tall()._columns()
        library: Any = jnp if host.traced(self) else np
        counts, total = library.diff(library.asarray(self.bundles.firsts)), self.timing.bundles
        options = {"total_repeat_length": total} if library is jnp else {}
        owners = library.repeat(library.arange(self.shape[0], dtype=slots.dtype), counts, **options)
        rows = owners[library.asarray(bundles)]
        return rows if library is jnp else host.adopt(rows), indptr, slots

    def take_columns(self, values: Values, start: int, stop: int) -> tuple[Self, Values]:
        tall, values = self._tall().take_columns(values, start, stop)
        return self._with_bundles(stop - start, tall.indptr, tall.indices, self.bundles), values

    def concatenate(self, values: Values, columns: int) -> tuple[Self, Values]:
        indptr, indices, slots = join_rows(self.bundles.indptr, self.indices, self.shape[1])
        first = Bundles(*(array[0] for array in self.bundles))
        return self._with_bundles(columns, indptr, indices, first), [v[slots] for v in values]

    def _with_bundles(self, columns: int, indptr: Any, indices: Any, model: Bundles) -> Self:
        arrays = np.asarray(indptr), np.asarray(model.delays), np.asarray(model.firsts)
        signature = self.timing.signature
        return self.from_bundles(
            columns, np.asarray(indices), arrays, bool(self.columns), signature
        )

"""The matrix with a delay for each synapse."""

from collections.abc import Mapping
from typing import Any, NoReturn, Self

import jax
import numpy as np

from .._ops import arrivals, operands
from .._ops import queue as queues
from .._ops.eager import fused
from .._ops.events import Events
from .._ops.pattern import Backend
from .._ops.queue import LONGEST, Queue
from .._ops.update import bounds
from . import checkpoint, checks, host
from .checkpoint import Arrays, Checkpoints
from .conversions import Conversions
from .delayed_layout import Delayed
from .host import HostArray, Shape
from .rows import InFixedRows
from .sparse import SparseMatrix, checked_coordinates


class DelayedMatrix(Conversions, Checkpoints, InFixedRows):
    """A connection matrix of fixed structure in which each synapse has a delay, in whole steps.

    A pair may have several synapses, with different delays. Spikes go through `deliver`, and not
    through `@`. `data` is sorted by row, then by delay, then by column.
    """

    _layout: Delayed

    @classmethod
    def from_coo(
        cls,
        data: Any,
        row: Any,
        col: Any,
        delays: Any,
        shape: Shape,
        *,
        dtype: Any = None,
        column_access: bool = True,
    ) -> Self:
        """From the weight, row, column and delay of each entry, as `SparseMatrix.from_coo` is.

        A delay is a whole number of steps from 0 to 65,535. `data` and `delays` may each be one
        number for all. Entries with the same pair and delay add.
        """
        shape, row, col = checked_coordinates(shape, row, col)
        delays = checked_delays("delays", delays)
        if delays.shape not in ((), (1,)):
            operands.expect_shape("delays", delays, row.shape, "one for each entry, or one for all")
        keys, bundles = np.unique(row.astype(np.int64) << 16 | delays, return_inverse=True)
        tall = SparseMatrix.from_coo(
            data, bundles, col, (keys.size, shape[1]), dtype=dtype, column_access=False
        )
        firsts = np.searchsorted(keys, np.arange(shape[0] + 1) << 16)
        arrays = np.asarray(tall.indptr), keys.astype(np.uint16), firsts
        indices = np.asarray(tall.indices)
        layout = Delayed.from_bundles(shape[1], indices, arrays, bool(column_access))
        return cls._assemble(tall._states, layout)._named_as(tall)

    @classmethod
    def _from_sorted(
        cls,
        shape: Shape,
        indptr: HostArray,
        indices: HostArray,
        data: HostArray,
        delays: HostArray,
        *,
        column_access: bool,
    ) -> Self:
        """Takes over valid rows, each sorted by delay and then by column."""
        begins = np.ones(delays.size + 1, bool)
        np.not_equal(delays[1:], delays[:-1], out=begins[1:-1])
        begins[indptr] = True
        starts = np.flatnonzero(begins)
        arrays = starts, delays[starts[:-1]], np.searchsorted(starts, indptr)
        layout = Delayed.from_bundles(shape[1], indices, arrays, bool(column_access))
        return cls._assemble((host.adopt(data),), layout)

    @property
    def delays(self) -> jax.Array:
        """The delay of each element of `data`, in steps. It is computed on each call."""
        return self._single.delays()  # type: ignore[no-any-return]

    # Spikes in flight

    def queue(self, batch_shape: Any = (), dtype: Any = bool) -> Queue:
        """An empty queue for this matrix's spikes: a pytree, for a `scan` to carry.

        With a float `dtype`, the spikes that go through it keep their derivatives.
        """
        return queues.empty(self._layout.timing, batch_shape, dtype, self.dtype)

    def deliver(self, queue: Queue, spikes: Any) -> tuple[Queue, jax.Array]:
        """Takes one step: queues `spikes`, and transmits those that arrive now.

        Returns the new queue, and `received[j] = Σ w · spikes[i]` over the synapses `(i, j)`, with
        the spikes of as many calls ago as each one's delay and the weight that it has now.
        """
        spikes = queues.checked_spikes(spikes, queue, self._layout.timing, None)
        queue, received = self._deliver(queue, spikes)
        return queue, self._public(received, 0)

    @fused()
    def _deliver(
        self, queue: Queue, spikes: Events, *, backend: Backend | None = None
    ) -> tuple[Queue, jax.Array]:
        weights, layout = self._unbatched(0), self._layout
        queue = queues.push(queue, spikes, layout.bundles, backend)
        return queue, arrivals.receive(layout.synapses(), weights, queue, backend)

    def update_on_arrival(
        self, queue: Queue, post_trace: Any, w_min: Any = None, w_max: Any = None
    ) -> Self:
        """`update_on_pre` for the synapses whose spikes the last `deliver` brought."""
        trace, limits = self._checked_update(queue, None, self.shape, post_trace, w_min, w_max)
        return self._replace(_states=(self._on_arrival(queue, trace, limits),))

    def _checked_update(
        self, queue: Queue, devices: int | None, shape: Shape, trace: Any, w_min: Any, w_max: Any
    ) -> tuple[Any, Any]:
        if batch := queues.check(queue, self._layout.timing, devices):
            raise ValueError(
                f"the queue has a batch of shape {batch}, but there is one set of weights: "
                "use vmap over matrices and queues"
            )
        if isinstance(trace, Events) or getattr(trace, "dtype", None) == np.bool_:
            raise ValueError("post_trace holds spikes, expected numbers: the queue has the spikes")
        trace = host.unitless("post_trace", self._plain("post_trace", trace, 0))
        operands.expect_shape("post_trace", trace, shape[1:], f"the matrix has shape {shape}")
        return operands.on_host(trace, self.dtype), bounds(w_min, w_max, self._unit, self.dtype)

    @fused()
    def _on_arrival(
        self, queue: Queue, trace: Any, limits: Any, after: Any = None, *, backend: Any = None
    ) -> Any:
        synapses, trace = self._layout.synapses(), operands.numbers(trace, self.dtype)
        return arrivals.update(synapses, self._unbatched(0), queue, trace, limits, backend, after)

    def _multiply(self, operand: Any, *, left: bool) -> NoReturn:
        raise TypeError(
            "@ would ignore the delays of a DelayedMatrix: use deliver, or else to_sparse()"
        )

    # Conversions and checkpoints

    def to_sparse(self, *, state: int = 0, column_access: bool = True) -> SparseMatrix:
        """Without the delays, and with the synapses of each pair added up."""
        data, layout = self._unbatched(state), self._layout
        host.expect_concrete("dropping the delays", layout)
        arrays = self._public(data, state), layout.indices, layout.indptr, self.shape
        return SparseMatrix.from_csr(*arrays, column_access=column_access)._named_as(self)

    def _host_csr(self, state: int = 0) -> tuple[HostArray, HostArray, HostArray]:
        return self.to_sparse(state=state, column_access=False)._host_csr()

    def _stored(self) -> tuple[dict[str, Any], dict[str, jax.Array]]:
        indptr, delays, firsts, _ = self._layout.bundles
        meta = {"column_access": self.column_access, "signature": self._layout.timing.signature}
        arrays = {"indptr": indptr, "indices": self.indices}
        return meta, arrays | {"bundle_delays": delays, "first_bundles": firsts}

    @classmethod
    def _restore(cls, shape: Shape, meta: Mapping[str, Any], arrays: Arrays) -> Self:
        delays, firsts = (checkpoint.array(arrays, n) for n in ("bundle_delays", "first_bundles"))
        operands.expect_rank("bundle_delays", delays, 1)
        operands.expect_shape("first_bundles", firsts, (shape[0] + 1,), "one more than the rows")
        if delays.dtype != np.uint16 or firsts.dtype.kind != "i":
            raise ValueError("bundle_delays must be uint16, and first_bundles int32 or int64")
        falls = np.flatnonzero(delays[1:] <= delays[:-1]) + 1
        ends = np.diff(firsts, prepend=0, append=delays.size)
        if ends[0] or ends[-1] or (ends < 0).any() or not np.isin(falls, firsts).all():
            raise ValueError("the bundles are not sorted by row and then by delay")
        tall = checkpoint.fixed((delays.size, shape[1]), {"column_access": False}, arrays)
        layout = Delayed.from_bundles(
            shape[1],
            np.asarray(tall.indices),
            (np.asarray(tall.indptr), delays, firsts),
            checkpoint.column_access(meta),
            checks.count("signature", meta.get("signature")),
        )
        return cls._assemble(checkpoint.states(arrays, layout), layout)


def checked_delays(name: str, value: Any) -> HostArray:
    """Delays as `uint16`."""
    host.expect_concrete(f"building a structure from {name}", value)
    given = np.asarray(host.numbers(name, value))
    with np.errstate(invalid="ignore"):
        delays = given.astype(np.uint16)
    if (wrong := delays != given).any():
        expected = f"a whole number of steps from 0 to {LONGEST:,}"
        raise ValueError(f"{name} holds {given[wrong][0]}, expected {expected}")
    return delays

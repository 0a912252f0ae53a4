"""`ConnectionMonitor` records a connection's weights, with the methods of CARLsim's monitor."""

import copy
import os
import threading
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, Self, overload

import jax
import numpy as np

from .._core import monitor as core
from .._matrix import SparseMatrix, checks, host
from .._matrix.host import HostArray
from .._matrix.states import StateKey
from . import compiled, exchange, group, watched
from .group import Group
from .watched import M, SynapseArrays, Watchable


class ConnectionMonitor:
    """Snapshots and statistics of one connection's weights. The methods are CARLsim's.

    The monitor knows the *present* weights from `observe` or `record`. A method that *refreshes*
    makes them the *current* snapshot if time has advanced, and the one before becomes the *last*.
    Changes are from the last snapshot to the current one.

    Args:
        matrix: The first weights, in a matrix of any class, sharded or not.
        path: Where to record: CARLsim's dense format if it ends in `.dat`, else a sparse folder.
            `"default"` is `results/conn_<pre>_<post>.dat`.
        interval_s: Simulated seconds between snapshots, in whole milliseconds, or -1 to leave them
            to `take_snapshot`.
        weight_range: The configured minimum and maximum; by default those of the first weights.
        connect_id: The connection's number.
        pre: The presynaptic group, or just its name.
        post: The postsynaptic group, or just its name.
        plastic: Whether the recording says that the weights learn.
        state: The name or number of the state to watch. Integers are held as float64.
        if_exists: Whether to `"refuse"`, `"continue"` or `"replace"` a recording at `path`; or to
            `"rewind"` it, which deletes its snapshots after `start_ms` and then continues it.
        start_ms: The time of the first weights: 0, or the end of a continued recording.
    """

    def __init__(
        self,
        matrix: Watchable,
        path: str | os.PathLike[str] | None = None,
        *,
        interval_s: float = 1.0,
        weight_range: tuple[float, float] | None = None,
        connect_id: int = 0,
        pre: Group | str = "pre",
        post: Group | str = "post",
        plastic: bool = True,
        state: StateKey = 0,
        if_exists: Literal["refuse", "continue", "rewind", "replace"] = "refuse",
        start_ms: float | None = None,
    ) -> None:
        arrays = watched.arrays(matrix, state)
        host.expect_concrete("making a monitor", matrix)
        if weight_range is not None:
            if np.shape(weight_range) != (2,):
                raise ValueError(f"weight_range is {weight_range!r}, expected (minimum, maximum)")
            weight_range = float(weight_range[0]), float(weight_range[1])
        self._shape, self._state = matrix.shape, state
        self._connect_id = group.identifier("connect_id", connect_id, 16)
        self._types = exchange.CoreTypes.holding(matrix.shape, arrays.data.dtype, arrays.data.size)
        groups = (
            group.encode("pre", pre, self._shape[0], 0),
            group.encode("post", post, self._shape[1], 1),
        )
        self._core = core.Monitor(
            self._encode(arrays, watched.shard_count(matrix)),
            self._types,
            (self._connect_id, *groups, bool(plastic), weight_range),
            None if path is None else (path, if_exists),
            interval_s,
            None if start_ms is None else exchange.milliseconds("start_ms", start_ms),
        )
        self._lock, self._closed = threading.Lock(), False
        self._link: weakref.ref[compiled.Link] | None = None
        self._failure: Exception | None = None
        if discarded := self._core.discarded():
            warnings.warn(f"{self.path}: {discarded}; it is dropped", stacklevel=2)

    @property
    def path(self) -> Path | None:
        """Where the recording is, if there is one."""
        with self._lock:
            return self._core.path()

    def __repr__(self) -> str:
        return f"ConnectionMonitor(shape={self._shape}, path={self.path!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Writes the present weights, unless the interval is -1, and closes the recording."""
        try:
            self._wait()
        finally:
            self._closed = True
            if self._link and (link := self._link()):
                link.release()
            with self._lock:
                self._core.close()

    def _wait(self) -> None:
        """Waits for compiled code that records, and raises what it made the monitor raise."""
        if self._link:
            with suppress(jax.errors.JaxRuntimeError):  # the computation's results raise it too
                jax.effects_barrier()
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        with self._lock:
            self._core.raise_failure()

    @contextmanager
    def _settled(self) -> Iterator[core.Monitor]:
        self._wait()
        with self._lock:
            yield self._core

    # Feeding it

    def observe(self, time_ms: Any, matrix: Watchable) -> None:
        """Copies the present weights, and writes a snapshot if one is due.

        One is due when time has reached a multiple of the interval since the call before.
        Fractions of a millisecond are dropped.

        Args:
            time_ms: The simulated time, which must not run backwards.
            matrix: The present matrix, of the monitored shape.
        """
        arrays = self._checked(matrix)
        if host.traced(time_ms, arrays):
            raise TypeError("observe needs concrete values: inside jit or scan, use record")
        self._wait()
        self._observe(time_ms, arrays, watched.shard_count(matrix))

    def record(self, time_ms: Any, matrix: M) -> M:
        """`observe` if a snapshot is due, and else nothing. It works inside `jit` and `scan`.

        Args:
            time_ms: The simulated time, which must not run backwards.
            matrix: The present matrix, of the monitored shape.

        Returns:
            The same matrix. Go on with this one, which lets XLA update the weights in place.
        """
        arrays, shards = self._checked(matrix), watched.shard_count(matrix)
        if host.traced(time_ms, matrix) or compiled.tracing():
            time = exchange.one_time("time_ms", time_ms)
            return compiled.record(self._linked(), time, matrix, self._state)
        self._wait()
        if self._is_due(time_ms):
            self._observe(time_ms, arrays, shards)
        return matrix

    def _linked(self) -> compiled.Link:
        if self._closed:
            raise ValueError("the monitor is closed")
        link = self._link() if self._link else None
        if link is None:
            link = compiled.Link(self, self._core.key, self._types, stored=self.path is not None)
            self._link = weakref.ref(link)
        return link

    def _checked(self, matrix: Watchable) -> SynapseArrays:
        arrays = watched.arrays(matrix, self._state)
        if matrix.shape != self._shape:
            raise ValueError(
                f"the matrix has shape {matrix.shape}, expected the monitored shape {self._shape}"
            )
        return arrays

    def _encode(self, arrays: SynapseArrays, shards: int) -> Any:
        return self._types.encode(self._shape, watched.on_host(arrays, shards, self._shape[1]))

    def _observe(self, time_ms: Any, arrays: SynapseArrays, shards: int) -> None:
        time, matrix = exchange.milliseconds("time_ms", time_ms), self._encode(arrays, shards)
        with self._lock:
            self._core.observe(time, matrix)

    def _is_due(self, time_ms: Any) -> bool:
        try:
            time = exchange.milliseconds("time_ms", time_ms)
        except ValueError:
            return True  # for `_observe` to refuse
        with self._lock:
            return self._core.is_due(time)

    def _deliver(self, time_ms: Any, arrays: SynapseArrays, shards: int) -> None:
        try:
            self._observe(time_ms, arrays, shards)
        except Exception as error:
            # XLA passes on only its text, and only to a caller who looks at the results. The
            # copy has no traceback, which would keep XLA's buffers.
            self._failure = copy.copy(error)
            raise

    def set_update_time_interval_sec(self, interval_sec: float) -> None:
        """Sets the time between snapshots, also for code that is already compiled.

        Args:
            interval_sec: Simulated seconds. With -1, only `take_snapshot` writes any.
        """
        with self._settled() as monitor:
            monitor.set_interval(interval_sec)

    # Snapshots

    @overload
    def take_snapshot(self, *, sparse: Literal[False] = False) -> HostArray: ...
    @overload
    def take_snapshot(self, *, sparse: Literal[True]) -> SparseMatrix: ...
    def take_snapshot(self, *, sparse: bool = False) -> HostArray | SparseMatrix:
        """Refreshes, and writes a snapshot unless that time is written.

        Args:
            sparse: Whether to return a `SparseMatrix`.

        Returns:
            The weights; by default as a `pre × post` array, with NaN where there is no synapse.

        Raises:
            MemoryError: That array would not fit.
        """
        return self._export(changes=False, sparse=sparse)

    @overload
    def calc_weight_changes(self, *, sparse: Literal[False] = False) -> HostArray: ...
    @overload
    def calc_weight_changes(self, *, sparse: Literal[True]) -> SparseMatrix: ...
    def calc_weight_changes(self, *, sparse: bool = False) -> HostArray | SparseMatrix:
        """Refreshes, and finds each synapse's change.

        Args:
            sparse: As in `take_snapshot`.

        Returns:
            The changes: NaN for a synapse that the last snapshot lacks, and for all if there is
            none.
        """
        return self._export(changes=True, sparse=sparse)

    def _export(self, *, changes: bool, sparse: bool) -> HostArray | SparseMatrix:
        with self._settled() as monitor:
            arrays = monitor.export(changes, bool(sparse))
        if sparse:
            return self._types.decode(self._shape, arrays)
        return arrays[0].view(self._types.weight).reshape(self._shape)

    def get_time_ms_current_snapshot(self) -> int:
        """The time of the current snapshot."""
        return self._stamp(0)

    def get_time_ms_last_snapshot(self) -> int:
        """The time of the last snapshot, or -1 if there is none."""
        return self._stamp(1)

    def get_time_ms_since_last_snapshot(self) -> int:
        """The time from the last snapshot to the current one."""
        return self._stamp(2)

    def _stamp(self, which: int) -> int:
        with self._settled() as monitor:
            return monitor.stamps()[which]

    # Structure

    def get_connect_id(self) -> int:
        """The connection's number."""
        return self._connect_id

    def get_num_neurons_pre(self) -> int:
        """The number of rows."""
        return self._shape[0]

    def get_num_neurons_post(self) -> int:
        """The number of columns."""
        return self._shape[1]

    def get_num_synapses(self) -> int:
        """The present number of synapses."""
        with self._settled() as monitor:
            return monitor.synapses()

    def get_fan_in(self, neur_post_id: int) -> int:
        """Counts the present synapses onto a neuron.

        Args:
            neur_post_id: The postsynaptic neuron.

        Returns:
            Their number.
        """
        with self._settled() as monitor:
            return monitor.fan_in(neur_post_id)

    def get_fan_out(self, neur_pre_id: int) -> int:
        """Counts the present synapses from a neuron.

        Args:
            neur_pre_id: The presynaptic neuron.

        Returns:
            Their number.
        """
        with self._settled() as monitor:
            return monitor.fan_out(neur_pre_id)

    # Statistics

    def get_min_weight(self, get_current: bool = False) -> float:
        """The lower end of the weights.

        Args:
            get_current: Whether to refresh and find the least weight.

        Returns:
            That, or else the configured minimum.
        """
        with self._settled() as monitor:
            return monitor.min_weight(bool(get_current))

    def get_max_weight(self, get_current: bool = False) -> float:
        """The upper end of the weights.

        Args:
            get_current: Whether to refresh and find the greatest weight.

        Returns:
            That, or else the configured maximum.
        """
        with self._settled() as monitor:
            return monitor.max_weight(bool(get_current))

    def get_total_abs_weight_change(self) -> float:
        """Refreshes, and sums the absolute changes. It is NaN if there is no last snapshot."""
        with self._settled() as monitor:
            return monitor.total_change()

    def get_num_weights_changed(self, min_abs_changed: float = 1e-5) -> int:
        """Refreshes, and counts the weights that changed.

        Args:
            min_abs_changed: The least change that counts.

        Returns:
            Their number.
        """
        with self._settled() as monitor:
            return monitor.num_changed(min_abs_changed)

    def get_num_weights_in_range(self, min_value: float, max_value: float) -> int:
        """Refreshes, and counts the weights in a range.

        Args:
            min_value, max_value: Its ends, both included.

        Returns:
            Their number.
        """
        with self._settled() as monitor:
            return monitor.num_in_range(min_value, max_value)

    def get_num_weights_with_value(self, value: float) -> int:
        """Refreshes, and counts the weights that have one value.

        Args:
            value: A weight within `2**-23` of this counts.

        Returns:
            Their number.
        """
        with self._settled() as monitor:
            return monitor.num_with_value(value)

    def get_percent_weights_changed(self, min_abs_changed: float = 1e-5) -> float:
        """Refreshes, and counts the weights that changed.

        Args:
            min_abs_changed: The least change that counts.

        Returns:
            Their share of the synapses, in percent.
        """
        with self._settled() as monitor:
            return monitor.percent(monitor.num_changed(min_abs_changed))

    def get_percent_weights_in_range(self, min_value: float, max_value: float) -> float:
        """Refreshes, and counts the weights in a range.

        Args:
            min_value, max_value: Its ends, both included.

        Returns:
            Their share of the synapses, in percent.
        """
        with self._settled() as monitor:
            return monitor.percent(monitor.num_in_range(min_value, max_value))

    def get_percent_weights_with_value(self, value: float) -> float:
        """Refreshes, and counts the weights that have one value.

        Args:
            value: A weight within `2**-23` of this counts.

        Returns:
            Their share of the synapses, in percent.
        """
        with self._settled() as monitor:
            return monitor.percent(monitor.num_with_value(value))

    # Printing

    def print(self) -> None:
        """Refreshes, and prints the weights as a `pre × post` table."""
        with self._settled() as monitor:
            print(monitor.format(), end="")

    def print_sparse(
        self, neur_post_id: int | None = -1, max_conn: int = 100, conn_per_line: int = 4
    ) -> None:
        """Refreshes, and prints the weight and the change of some synapses.

        Args:
            neur_post_id: The neuron onto which they lead, or for all `None` or CARLsim's `ALL`,
                which is -1.
            max_conn: How many to print at most.
            conn_per_line: How many on a line.
        """
        neuron = None if neur_post_id == -1 else neur_post_id
        most = checks.count("max_conn", max_conn, 1)
        per_line = checks.count("conn_per_line", conn_per_line, 1)
        with self._settled() as monitor:
            print(monitor.format_sparse(neuron, most, per_line), end="")

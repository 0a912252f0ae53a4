"""This module has `SpikeLog`, which stores only the spikes of a run, and its append primitive."""

import operator
import warnings
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import batching
from jax.tree_util import GetAttrKey
from jax.typing import ArrayLike
from numpy.typing import NDArray

from .._core import cuda
from . import ffi, guards, operands, plain, units
from .cause import Arrays
from .eager import fused
from .events import Events, native, unwrap
from .operands import AnyArray
from .pattern import Backend
from .primitive import batch_by_first_axis, bind, define

_INT32_MAX = np.iinfo(np.int32).max
_OVERFLOW = -_INT32_MAX - 1
"""What is logged for a traced step that does not fit. Raising at once would wait for the host."""


class SpikeLog:
    """The step and the neuron of each spike of a run: a pytree, for a `scan` to carry.

    It takes 8 bytes for each spike of its capacity. A full log keeps the first spikes, and
    counts the rest in `dropped`.

    Args:
        neurons: How many neurons there are.
        capacity: How many spikes it can hold, over the whole run.

    Raises:
        ValueError: Either is no integer from 0 to 2³¹ − 1.
    """

    neurons: int
    """How many neurons there are."""
    _entries: jax.Array
    _counts: jax.Array
    """How many spikes were kept, and how many dropped."""

    def __init__(self, neurons: int, capacity: int) -> None:
        self.neurons = _size("neurons", neurons)
        self._entries = jnp.zeros((_size("capacity", capacity), 2), np.int32)
        self._counts = jnp.zeros(2, np.int32)

    @property
    def capacity(self) -> int:
        """How many spikes it can hold."""
        return self._entries.shape[-2]

    @property
    def dropped(self) -> jax.Array:
        """How many spikes came when the log was full. It stops at 2³¹ − 1."""
        return self._counts[..., 1]

    def record(self, step: ArrayLike, spikes: ArrayLike | Events) -> "SpikeLog":
        """Appends one step's spikes, in place under `jit`. For a batch, use `vmap`.

        Args:
            step: The number of the step: one integer of at most 2³¹ − 1 in size. If a traced one is
                larger, `to_arrays` raises.
            spikes: Booleans or events, of shape `(neurons,)`.

        Returns:
            The log with those spikes added.

        Raises:
            ValueError: `step` or `spikes` has another shape or type.
        """
        self._expect_one("record under vmap")
        fired = operands.array("spikes", units.split(unwrap(spikes)[0])[0])
        if fired.dtype != np.bool_ and not isinstance(native(spikes), Events):
            raise ValueError(f"spikes has dtype {fired.dtype}, expected booleans or events")
        operands.expect_shape("spikes", fired, (self.neurons,), "one for each neuron of the log")
        given = operands.array("step", step)
        operands.expect_shape("step", given, (), "one number")
        if given.dtype.kind not in "iu":
            raise ValueError(f"step has dtype {given.dtype}, expected an integer")
        is_known = not isinstance(given, jax.core.Tracer)
        if is_known and not (isinstance(given, jax.Array) and given.dtype == np.int32):
            if abs(int(given)) > _INT32_MAX:
                raise ValueError(f"step is {given}, expected one that fits in 32 bits")
            given = given.astype(np.int32)
        arrays = _append(self._entries, self._counts, given, operands.on_host(fired, bool))
        return _assemble(self.neurons, arrays)

    def to_arrays(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The spikes as they were recorded, and within a step by neuron. It warns of dropped ones.

        Returns:
            The step and the neuron of each spike, as NumPy arrays.

        Raises:
            TypeError: It is called under `jit` or another transformation.
            ValueError: The log is a batch of logs, or was given a step that is too large.
        """
        if isinstance(self._counts, jax.core.Tracer):
            raise TypeError("to_arrays needs the log's values: return the log from jit first")
        self._expect_one("take one with jax.tree.map(lambda x: x[k], logs)")
        kept, dropped = np.asarray(self._counts).tolist()
        if dropped:
            lost = f"the log was full, and dropped the last {dropped:,} spikes"
            advice = f"give it a capacity of at least {kept + dropped:,}"
            warnings.warn(f"{lost}: {advice}", RuntimeWarning, stacklevel=2)
        steps, neurons = np.asarray(self._entries)[:kept].T.copy()
        if (steps == _OVERFLOW).any():
            raise ValueError(
                "the log was given a step that does not fit in 32 bits: "
                "count its steps from the start of the run that it records"
            )
        return steps, neurons

    def _expect_one(self, advice: str) -> None:
        if batch := self._counts.shape[:-1]:
            raise ValueError(f"this is a batch of logs, of shape {batch}: {advice}")

    def __repr__(self) -> str:
        capacity = np.shape(self._entries)[-2:-1] or (None,)
        return f"SpikeLog(neurons={self.neurons}, capacity={capacity[0]})"


def _assemble(neurons: int, arrays: Iterable[jax.Array]) -> SpikeLog:
    log = object.__new__(SpikeLog)
    log.neurons, (log._entries, log._counts) = neurons, arrays
    return log


def _take_apart(log: SpikeLog) -> tuple[list[tuple[GetAttrKey, jax.Array]], int]:
    names = "_entries", "_counts"
    return [(GetAttrKey(name), getattr(log, name)) for name in names], log.neurons


jax.tree_util.register_pytree_with_keys(SpikeLog, _take_apart, _assemble)


def _size(name: str, value: int) -> int:
    if not hasattr(value, "__index__") or not 0 <= operator.index(value) <= _INT32_MAX:
        raise ValueError(f"{name} is {value!r}, expected an integer from 0 to {_INT32_MAX:,}")
    return operator.index(value)


class _AppendSpec(NamedTuple):
    backend: Backend | None = None


@fused()
def _append(entries: jax.Array, counts: jax.Array, step: AnyArray, spikes: AnyArray) -> Arrays:
    fired = plain.fired(operands.events(spikes))
    logged = jnp.asarray(step, np.int32)
    if guards.may_wrap(step.dtype, np.int32):
        logged = jnp.where(guards.fits(step, np.int32), logged, np.int32(_OVERFLOW))
    return list(bind(append_p, entries, counts, logged, fired, spec=_AppendSpec()))


def _plain(*values: jax.Array, spec: _AppendSpec) -> Arrays:
    """Appends by a prefix sum over all the neurons."""
    entries, counts, step, fired = values
    if step.ndim:
        if split := [each for x in values if any((each := jax.typeof(x).sharding).spec)]:
            # vmap wants all the operands to lie on the devices alike, so they follow the logs.
            batch = jax.P(*tuple(jax.typeof(counts).sharding.spec)[: step.ndim])
            values = jax.sharding.reshard(values, split[0].update(spec=batch))
        return jax.vmap(lambda *one: _plain(*one, spec=spec))(*values)
    space, ranks = len(entries) - counts[0], jnp.cumsum(fired, dtype=np.int32)
    places = jnp.where(fired & (ranks <= space), counts[0] + ranks - 1, len(entries))
    new = jnp.stack([jnp.full_like(ranks, step), jnp.arange(len(fired), dtype=np.int32)], axis=1)
    total = fired.sum(dtype=np.int32)
    kept = jnp.minimum(total, space)
    more = jnp.stack([kept, jnp.minimum(total - kept, _INT32_MAX - counts[1])])
    return entries.at[places].set(new, mode="drop") if len(entries) else entries, counts + more


def _native(*values: jax.Array, spec: _AppendSpec, platform: str) -> Arrays:
    entries, counts, step, fired = values
    results = jax.typeof(entries), jax.typeof(counts)
    scratch = ffi.Scratch(spare=[cuda.append_bytes(step.size, fired.shape[-1])])
    return ffi.call("append", platform, results, values, in_place=2, scratch=scratch)


append_p = define(
    "append",
    lambda *given, spec: given[:2],
    _plain,
    _native,
    # XLA can leave each of several devices its own logs in plain operations, but not in a call.
    lambda entries, counts, step, fired, spec: [range(step.ndim)] * 5 if step.ndim else None,
    lambda *_, spec: partial(_plain, spec=spec),
    multiple_results=True,
)
batching.primitive_batchers[append_p] = partial(batch_by_first_axis, append_p)

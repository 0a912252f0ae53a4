"""`LearnableDelays` gives each synapse a delay that has a gradient.

A synapse from `i` to `j` with the delay `k` is one from `i` to the output `k · outputs + j` of a
wider matrix, whose product is the current of each coming step. A delay that is not whole is a few
such synapses, its *taps*, whose weights depend on it. So there is no kernel here, and every
derivative follows from those of the CSR product.
"""

import copy
import operator
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .._ops import operands, units
from .._ops.cause import sum_type
from .._ops.eager import fused
from .._ops.events import Events, firing, native, unwrap
from .._ops.pattern import Pattern
from .._ops.product import product
from .._ops.queue import not_events
from . import host, states
from .abstract import AbstractMatrix, not_a_matrix
from .delayed import DelayedMatrix
from .dense import DenseMatrix
from .host import PyTree
from .stored import CompressedMatrix, StoredMatrix


class _Taps(NamedTuple):
    """The wider matrix that the module describes, in compressed rows."""

    indices: jax.Array
    indptr: jax.Array
    weights: jax.Array


class LearnableDelays:
    """Synapses whose weights and delays both have a gradient.

    Make it inside the loss and before the scan, and let the step close over it. Making it passes
    over all the synapses, and a step then visits those of the neurons that fired. It is a pytree
    of `matrix` and `delays`; one that was rebuilt from its leaves, as an argument of `jit` is,
    makes that pass in each `deliver`.

    Args:
        W: A stored matrix, or a 2-D array with a row for each presynaptic neuron.
        delays: In steps, with the shape of the weights. They are clipped to 0 … `longest`, and
            their gradient passes through that.
        longest: The longest delay, a positive integer.
        rounded: If true, a spike takes the nearest whole delay `k`. The derivative in the delay is
            then half of what it would give at `k + 1`, less half of that at `k - 1`, both clipped.
            If false, it is shared linearly between the two nearest steps.

    Raises:
        TypeError: If `W` is sharded or procedural.
        ValueError: If a shape is wrong, or `longest` is not a positive integer.
    """

    def __init__(
        self,
        W: StoredMatrix | ArrayLike | operands.HoldsArray,
        delays: ArrayLike | operands.HoldsArray,
        *,
        longest: int,
        rounded: bool = True,
    ) -> None:
        self._matrix, self._longest, self._rounded = _stored(W), _longest(longest), bool(rounded)
        given, weights = host.unitless("delays", delays), self._matrix._unbatched(0)
        operands.expect_shape("delays", given, weights.shape, "one for each weight")
        self._delays = host.apart((self._matrix, host.weights("delays", given, None)))[1]
        self._cached_taps: _Taps | None = self._taps()

    @property
    def matrix(self) -> StoredMatrix:
        """`W`. An array has become a `DenseMatrix`."""
        return copy.copy(self._matrix)

    @property
    def delays(self) -> jax.Array:
        """The delays as floats, neither clipped nor rounded."""
        return self._delays

    @property
    def longest(self) -> int:
        """The longest delay, in steps."""
        return self._longest

    @property
    def rounded(self) -> bool:
        """Whether spikes take whole delays."""
        return self._rounded

    def __reduce__(self) -> tuple[object, ...]:
        return _unflatten, ((self._longest, self._rounded), (self._matrix, self._delays))

    def __repr__(self) -> str:
        return f"LearnableDelays({self._matrix!r}, longest={self.longest}, rounded={self.rounded})"

    def _taps(self) -> _Taps:
        W = self._matrix
        weights, delays = W._unbatched(0), self._delays
        rows = (W.indices, W.indptr) if isinstance(W, CompressedMatrix) else ()
        return _tap(
            weights, delays, rows, shape=W.shape, longest=self.longest, rounded=self.rounded
        )

    def queue(self, batch_shape: int | tuple[int, ...] = ()) -> jax.Array:
        """An empty queue, for a `scan` to carry.

        Args:
            batch_shape: The axes that the spikes have before that of the neurons.

        Returns:
            Zeros of shape `(*batch_shape, longest, outputs)`: the currents of the coming steps.
            With 16-bit weights they are float32.

        Raises:
            ValueError: If `batch_shape` is not sizes.
        """
        shape = *operands.batch_shape(batch_shape), self._longest, self._matrix.shape[1]
        return jnp.zeros(shape, sum_type(self._matrix.dtype))

    def deliver(self, queue: jax.Array, spikes: Events | ArrayLike) -> tuple[jax.Array, jax.Array]:
        """Takes one step: sends `spikes` on their way, and gives what arrives now.

        Args:
            queue: From `queue`, or from the last call.
            spikes: Events or booleans, of shape `(*batch_shape, inputs)`.

        Returns:
            The new queue, and the currents that arrive, of shape `(*batch_shape, outputs)`. A spike
            with the delay 0 arrives in the call that sends it.

        Raises:
            ValueError: If `spikes` are bare numbers, or they or `queue` have the wrong shape.
        """
        events = native(spikes)
        if not isinstance(events, Events):
            events = Events(operands.array("spikes", events))
            if events.spikes.dtype != np.bool_:
                raise not_events(events.spikes)
        (inputs, outputs), batch = self._matrix.shape, events.shape[:-1]
        if events.shape[-1:] != (inputs,):
            raise ValueError(f"spikes has shape {events.shape}, expected {(*batch, inputs)}")
        if not isinstance(queue, jax.Array | np.ndarray):
            raise ValueError(f"queue is a {type(queue).__name__}, expected one from queue()")
        why = "that of queue({}), for these spikes"
        operands.expect_shape("queue", queue, (*batch, self._longest, outputs), why, batch)
        spikes, unit = units.split(events.spikes)
        events = Events(operands.on_host(operands.array("spikes", spikes), bool), unwrap(events)[1])
        taps = self._cached_taps or self._taps()
        queue, received = _deliver(taps, queue, events, dtype=self._matrix.dtype)
        return queue, units.attach(received, self._matrix._unit, unit)

    def to_delayed(self, *, column_access: bool = True) -> DelayedMatrix:
        """The matrix with the delays clipped and rounded, for simulating and saving.

        Args:
            column_access: As in `DelayedMatrix.from_coo`.

        Returns:
            The same synapses, with their named states. Its `data` is in its own order.

        Raises:
            TypeError: Under `jit`, where the delays are not known.
            ValueError: If a delay is NaN, or above 65,535.
        """
        W = self._matrix
        host.expect_concrete("to_delayed", self._delays, W._layout)
        weights = W._with_unit(W._unbatched(0), 0)
        pairs = (W.rows, W.indices) if isinstance(W, CompressedMatrix) else np.indices(W.shape)
        rows, cols = map(np.asarray, pairs)
        delays = np.asarray(self._delays, np.float64).clip(0, self._longest).round()
        used, lost = cols >= 0, states.further_numbered(W._states)
        states.warn_of_loss(lost, "a DelayedMatrix has only named ones")
        named = {name: W._unbatched(name)[used] for name in states.only_named(W._states)}
        entries = weights[used], rows[used], cols[used], delays[used]
        return DelayedMatrix.from_coo(*entries, W.shape, column_access=column_access, states=named)


def _flatten(D: LearnableDelays) -> tuple[Iterable[tuple[object, object]], tuple[int, bool]]:
    key = jax.tree_util.GetAttrKey
    return ((key("matrix"), D._matrix), (key("delays"), D._delays)), (D._longest, D._rounded)


def _unflatten(static: tuple[int, bool], children: Iterable[PyTree]) -> LearnableDelays:
    """The taps are no leaves, or an optimiser would train each of them on its own."""
    D = object.__new__(LearnableDelays)
    (D._matrix, D._delays), (D._longest, D._rounded), D._cached_taps = children, static, None
    return D


jax.tree_util.register_pytree_with_keys(LearnableDelays, _flatten, _unflatten)


def _stored(W: units.Argument) -> StoredMatrix:
    if isinstance(W, DelayedMatrix):
        warnings.warn("the given delays replace the DelayedMatrix's own", stacklevel=3)
    if isinstance(W, StoredMatrix):
        return copy.copy(W)  # Assignment changes a matrix.
    array = units.split(W := operands.held(W))[0]
    if isinstance(W, AbstractMatrix) or not isinstance(array, jax.Array | np.ndarray):
        raise not_a_matrix(W, "W", "a stored matrix or a 2-D array")
    operands.expect_rank("W", array, 2)
    return DenseMatrix(W)


def _longest(given: int) -> int:
    try:
        longest = 0 if isinstance(given, bool) else operator.index(given)
    except TypeError:
        longest = 0
    if longest < 1:
        raise ValueError(f"longest is {given!r}, expected a positive integer that is not traced")
    return longest


@fused()
def _tap(
    weights: jax.Array,
    delays: jax.Array,
    arrays: tuple[jax.Array, ...],
    *,
    shape: tuple[int, int],
    longest: int,
    rounded: bool,
) -> _Taps:
    """`arrays` are the matrix's `indices` and `indptr`, or nothing if it is dense."""
    (inputs, outputs), dtype = shape, sum_type(weights.dtype)
    index = host.index_dtype((inputs, (longest + 1) * outputs), 3 * weights.size)
    columns, indptr = [array.astype(index) for array in arrays] or (
        jax.lax.broadcasted_iota(index, shape, 1),
        jnp.arange(inputs + 1, dtype=index) * outputs,
    )
    weights, delays = weights.astype(dtype), host.widened(delays)
    constant = jax.lax.stop_gradient(delays)
    clipped = jnp.clip(constant, 0, longest)
    change = jnp.where(jnp.isinf(constant), 0, delays - constant)  # is 0, but has a derivative
    if rounded:
        # A weight that is infinite must not turn the zeros beside it into NaN.
        slope = jnp.where(jnp.isinf(weights), 0, weights) * (change / 2).astype(dtype)
        first, shares = jnp.round(clipped) - 1, [-slope, weights, slope]
    else:
        first = jnp.minimum(jnp.floor(clipped), longest - 1)
        late = (clipped - first + change).astype(dtype)
        shares = [weights * (1 - late), weights * late]
    steps = jnp.stack([first.astype(index) + k for k in range(len(shares))], -1).clip(0, longest)
    indices = jnp.where(columns[..., None] < 0, -1, steps * outputs + columns[..., None])
    return _Taps(indices.reshape(-1), len(shares) * indptr, jnp.stack(shares, -1).reshape(-1))


@fused()
def _deliver(
    taps: _Taps, queue: jax.Array, events: Events, *, dtype: DTypeLike
) -> tuple[jax.Array, jax.Array]:
    *batch, longest, outputs = queue.shape
    wider = Pattern("csr", (events.shape[-1], (longest + 1) * outputs), taps[:2])
    sent = product(wider, taps.weights, firing(events, left=True))
    sent = sent.reshape(*batch, longest + 1, outputs)
    due = sent.at[..., :-1, :].add(queue.astype(sent.dtype))
    now, later = jnp.split(due, [1], -2)
    return later, now.squeeze(-2).astype(dtype)

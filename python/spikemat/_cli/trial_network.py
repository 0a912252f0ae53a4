"""A small plastic network with delays, which `doctor` simulates in a scan.

On a GPU, XLA records a step like this one in a CUDA graph, as it does not a lone product. All the
numbers are small and whole, so every device and every type of weight gives the same spikes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._matrix import DelayedMatrix
from .._ops import SpikeLog, poisson

_NEURONS, _STEPS, _THRESHOLD, _STRONGEST = 48, 30, 16, 3


def _synapses() -> tuple[NDArray[Any], ...]:
    """The weight, the row, the column and the delay of each, in the order of a matrix's `data`."""
    rng = np.random.default_rng(0)
    rows, cols = np.nonzero(rng.random((_NEURONS, _NEURONS)) < 0.15)
    weights, delays = rng.integers(0, _STRONGEST + 1, (2, rows.size))
    order = np.lexsort((cols, delays, rows))
    return weights[order], rows[order], cols[order], delays[order]


def _depress(s: Any, pre: None, recent: jax.Array) -> Any:
    return s._replace(weight=jnp.maximum(s.weight - recent, 0), arrivals=s.arrivals + 1)


def simulate(dtype: np.dtype[Any]) -> list[jax.Array]:
    """On the default device: each step's drive and spikes, the last states, and the log's spikes.

    A spike that arrives just after its target fired weakens the synapse, and one of the target
    just after one of the source strengthens it.
    """

    def step(state: Any, given: Any) -> tuple[Any, Any]:
        (W, queue, log, v, before), (t, key) = state, given
        fired, drive = v >= _THRESHOLD, poisson(key, 2.0, _NEURONS, np.int32)
        queue, received = W.deliver(queue, fired)
        W = W.apply_on_arrival(queue, _depress, post=before)
        W = W.update_on_post(fired, before, 0, _STRONGEST)
        v = jnp.where(fired, 0, v + received.astype(np.int32) + drive)
        return (W, queue, log.record(t, fired), v, fired.astype(dtype)), (drive, fired)

    weights, rows, cols, delays = _synapses()
    W = DelayedMatrix.from_coo(weights, rows, cols, delays, (_NEURONS, _NEURONS), dtype=dtype)
    neurons = jnp.zeros(_NEURONS, np.int32), jnp.zeros(_NEURONS, dtype)
    start = W.with_states(arrivals=0), W.queue(), SpikeLog(_NEURONS, _NEURONS * _STEPS), *neurons
    steps = jnp.arange(_STEPS), jax.random.split(jax.random.key(0), _STEPS)
    (W, _, log, *_), traces = jax.lax.scan(step, start, steps)
    logged = np.zeros((_STEPS, _NEURONS), bool)
    logged[log.to_arrays()] = True
    return [*traces, *W.states, jnp.asarray(logged)]


def in_numpy(drive: NDArray[Any]) -> list[NDArray[Any]]:
    """What `simulate` should give, with this drive."""
    weights, rows, cols, delays = _synapses()
    v, arrivals = np.zeros(_NEURONS), np.zeros(rows.size)
    spikes, before = np.zeros((_STEPS, _NEURONS), bool), np.zeros(_NEURONS, bool)
    for t in range(_STEPS):
        fired = spikes[t] = v >= _THRESHOLD
        reached = (t >= delays) & spikes[t - delays, rows]
        received = np.bincount(cols, reached * weights, _NEURONS)
        weights, arrivals = np.maximum(weights - (reached & before[cols]), 0), arrivals + reached
        weights = np.minimum(weights + (fired[cols] & before[rows]), _STRONGEST)
        v, before = np.where(fired, 0, v + received + drive[t]), fired
    return [drive, spikes, weights, arrivals, spikes]

"""Potjans and Diesmann's (2014) model of 1 mm² of cortex, in its variant with constant drive.

Neurons are leaky integrate-and-fire with exponential currents, integrated exactly. Times are in ms,
potentials in mV above rest, and currents in pA.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._matrix import DelayedMatrix, MatrixBuilder
from .._ops import SpikeLog

POPULATIONS = ("L2/3 E", "L2/3 I", "L4 E", "L4 I", "L5 E", "L5 I", "L6 E", "L6 I")
PUBLISHED_HZ = np.array([0.903, 2.965, 4.414, 5.876, 7.569, 8.633, 1.105, 7.829])
"""NEST's rates for the full model."""
STEP_MS = 0.1
REFRACTORY_STEPS = 20
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Options for `jit`. A pass over the neurons takes less time than XLA needs to share it out."""

_SIZES = np.array([20_683, 5_834, 21_915, 5_479, 4_850, 1_065, 14_395, 2_948])
_OUTSIDE_INPUTS = np.array([1_600, 1_500, 2_100, 1_900, 2_000, 1_900, 2_900, 2_100])
_FIRST_MEANS = 65 + np.array([-68.28, -63.16, -63.33, -63.45, -63.11, -61.66, -66.72, -61.43])
_FIRST_DEVIATIONS = np.array([5.36, 4.57, 4.74, 4.94, 4.94, 4.55, 5.46, 4.48])
# Targets down, and sources across.
_CHANCES = np.array(
    [
        [0.1009, 0.1689, 0.0437, 0.0818, 0.0323, 0, 0.0076, 0],
        [0.1346, 0.1371, 0.0316, 0.0515, 0.0755, 0, 0.0042, 0],
        [0.0077, 0.0059, 0.0497, 0.135, 0.0067, 0.0003, 0.0453, 0],
        [0.0691, 0.0029, 0.0794, 0.1597, 0.0033, 0, 0.1057, 0],
        [0.1004, 0.0622, 0.0505, 0.0057, 0.0831, 0.3726, 0.0204, 0],
        [0.0548, 0.0269, 0.0257, 0.0022, 0.06, 0.3158, 0.0086, 0],
        [0.0156, 0.0066, 0.0211, 0.0166, 0.0572, 0.0197, 0.0396, 0.2252],
        [0.0364, 0.001, 0.0034, 0.0005, 0.0277, 0.008, 0.0658, 0.1443],
    ]
)
_WEIGHT, _OUTSIDE_HZ = 87.81, 8
_WEIGHTS = _WEIGHT * np.tile([1.0, -4.0], (8, 4))
_WEIGHTS[0, 2] *= 2
_MOST_IN_A_STEP = 1000
"""The capacity of a log, in spikes for each step. The full model has 25 on average."""
_DELAYS_MS = (1.5, 0.75)
_TAU, _TAU_SYNAPSE, _CAPACITANCE, _THRESHOLD = 10, 0.5, 250, 15

_LEAK, _DECAY = math.exp(-STEP_MS / _TAU), math.exp(-STEP_MS / _TAU_SYNAPSE)
_PER_CURRENT = _TAU * _TAU_SYNAPSE / (_TAU - _TAU_SYNAPSE) / _CAPACITANCE * (_LEAK - _DECAY)
_PER_DRIVE = _TAU / _CAPACITANCE * (1 - _LEAK)


class CurrentNeurons(NamedTuple):
    potential: jax.Array
    current: jax.Array
    refractory: jax.Array
    """The steps for which the potential is still held."""


class Circuit(NamedTuple):
    """The model with a share of its neurons, each of which keeps all its inputs.

    They then have more inputs in common, so their rates differ from those of the full model.
    """

    scale: float = 1.0

    @property
    def sizes(self) -> NDArray[np.int64]:
        return np.rint(self.scale * _SIZES).astype(np.int64)  # type: ignore[no-any-return]

    @property
    def ends(self) -> NDArray[np.int64]:
        """Where each population starts, and the last one ends."""
        return np.append(0, np.cumsum(self.sizes))

    @property
    def synapses(self) -> NDArray[np.int64]:
        """How many are drawn, with replacement, onto each population from each."""
        full = np.log1p(-_CHANCES) / np.log1p(-1 / np.outer(_SIZES, _SIZES))
        return np.round(self.scale * full).astype(np.int64)  # type: ignore[no-any-return]

    def build(self, progress: Callable[[int], object] = lambda _: None) -> DelayedMatrix:
        """Draws the synapses, and reports how many more there are after each projection."""
        ends, rng = self.ends.tolist(), np.random.default_rng(0)
        builder = MatrixBuilder((ends[-1], ends[-1]), dtype=np.float32)
        for (target, source), total in np.ndenumerate(self.synapses):
            builder.connect_random(
                range(ends[source], ends[source + 1]),
                range(ends[target], ends[target + 1]),
                total=int(total),
                weight=partial(_normal, rng, float(_WEIGHTS[target, source]), 0.1),
                delay=partial(_delays, rng, _DELAYS_MS[source % 2] / STEP_MS),
                seed=0,
            )
            progress(int(total))
        return builder.build("delayed", column_access=False)

    def drive(self) -> jax.Array:
        """What the constant current adds to each neuron's potential in a step."""
        currents = _OUTSIDE_INPUTS * _OUTSIDE_HZ * _WEIGHT * _TAU_SYNAPSE / 1000
        return jnp.asarray(np.repeat(_PER_DRIVE * currents, self.sizes), np.float32)

    def start(self) -> CurrentNeurons:
        means, deviations = np.repeat([_FIRST_MEANS, _FIRST_DEVIATIONS], self.sizes, axis=1)
        potential = jnp.asarray(np.random.default_rng(1).normal(means, deviations), np.float32)
        current, refractory = jnp.zeros_like(potential), jnp.zeros_like(potential, np.int8)
        return CurrentNeurons(potential, current, refractory)


def _normal(rng: np.random.Generator, mean: float, spread: float, i: Any, _: Any) -> Any:
    values = rng.standard_normal(len(i), np.float32)
    values *= spread * mean
    values += mean
    return values


def _delays(rng: np.random.Generator, mean: float, i: Any, j: Any) -> Any:
    steps = _normal(rng, mean, 0.5, i, j)
    short = np.flatnonzero(steps <= 0.5)
    while short.size:
        steps[short] = _normal(rng, mean, 0.5, short, None)
        short = short[steps[short] <= 0.5]
    return np.rint(steps).astype(np.uint16)


def simulate(
    deliver: Callable[[Any, jax.Array], tuple[Any, jax.Array]],
    drive: jax.Array,
    state: tuple[CurrentNeurons, Any],
    steps: int,
) -> tuple[tuple[CurrentNeurons, Any], SpikeLog]:
    """Advances `state`, which is the neurons and the queue, and logs the spikes of those steps."""

    def step(carry: Any, t: jax.Array) -> tuple[Any, None]:
        ((potential, current, refractory), queue), log = carry
        free = _LEAK * potential + _PER_CURRENT * current + drive
        # The barrier keeps XLA from computing this twice, and from copying the state to do so.
        potential = jax.lax.optimization_barrier(jnp.where(refractory > 0, 0, free))
        fired = potential >= _THRESHOLD
        queue, received = deliver(queue, fired)
        refractory = jnp.where(fired, REFRACTORY_STEPS, jnp.maximum(refractory - 1, 0))
        neurons = CurrentNeurons(potential, _DECAY * current + received, refractory)
        return ((neurons, queue), log.record(t, fired)), None

    # A small circuit may fire as often as it can, but a large one stays far below this.
    capacity = min(len(drive) * (steps // REFRACTORY_STEPS + 1), _MOST_IN_A_STEP * steps)
    return jax.lax.scan(step, (state, SpikeLog(len(drive), capacity)), jnp.arange(steps))[0]

"""The conductance-based network of Vogels and Abbott (2005), as Auryn's benchmark runs it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

STEP_MS = 0.1
DELAY = 8
"""The steps that a spike takes to arrive."""

_REST_MV, _THRESHOLD_MV, _DRIVE_MV, _INHIBITORY_MV = -60.0, -50.0, 20.0, -80.0
_MEMBRANE_MS, _EXCITATORY_MS, _INHIBITORY_MS = 20.0, 5.0, 10.0
_REFRACTORY_STEPS = 50

Transmit = Callable[[jax.Array], Sequence[jax.Array]]
"""From spikes `(..., neurons)` to the excitatory and the inhibitory conductance that they add."""


class ConductanceNeurons(NamedTuple):
    voltage: jax.Array
    excitation: jax.Array
    inhibition: jax.Array
    refractory: jax.Array
    """For how many steps the voltage is held, counting the last one."""


class State(NamedTuple):
    neurons: ConductanceNeurons
    in_flight: jax.Array
    """The spikes of the last `DELAY` steps."""


def at_rest(size: int) -> State:
    zeros = jnp.zeros(size, jnp.float32)
    neurons = ConductanceNeurons(zeros + _REST_MV, zeros, zeros, jnp.zeros(size, jnp.int8))
    return State(neurons, jnp.zeros((DELAY, size), bool))


def _step(
    neurons: ConductanceNeurons, arriving: Sequence[jax.Array]
) -> tuple[ConductanceNeurons, jax.Array]:
    v, excitation, inhibition, refractory = neurons
    # A spike resets its neuron at the start of the next step. XLA then computes the voltage once,
    # where a reset in the same step has it do so for each of the three results.
    refractory = jnp.where(v > _THRESHOLD_MV, _REFRACTORY_STEPS, jnp.maximum(refractory - 1, 0))
    drive = (_REST_MV - v) - excitation * v - inhibition * (v - _INHIBITORY_MV) + _DRIVE_MV
    v = jnp.where(refractory > 0, _REST_MV, v + STEP_MS / _MEMBRANE_MS * drive)
    excitation = excitation * math.exp(-STEP_MS / _EXCITATORY_MS) + arriving[0]
    inhibition = inhibition * math.exp(-STEP_MS / _INHIBITORY_MS) + arriving[1]
    return ConductanceNeurons(v, excitation, inhibition, refractory), v > _THRESHOLD_MV


def simulate(
    transmit: Transmit, state: State, steps: int, *, in_blocks: bool = True
) -> tuple[State, jax.Array]:
    """Advances by `steps`, a multiple of `DELAY`, and returns the spikes of each step too.

    No spike of a block of `DELAY` steps arrives within it, so `in_blocks` delivers all of the
    previous block's with one batched product, in place of one product in each step.
    """

    def block(state: State, _: None) -> tuple[State, jax.Array]:
        if in_blocks:
            neurons, spikes = jax.lax.scan(_step, state.neurons, transmit(state.in_flight))
        else:
            neurons, spikes = jax.lax.scan(lambda n, s: _step(n, transmit(s)), *state)
        return State(neurons, spikes), spikes

    state, spikes = jax.lax.scan(block, state, length=steps // DELAY)
    return state, spikes.reshape(steps, -1)

"""Inhibitory plasticity balances a network: the symmetric rule of Vogels et al. (2011).

Conductance-based integrate-and-fire neurons start with no inhibition onto the excitatory ones,
which fire at a high rate. Spikes close in time strengthen an inhibitory synapse, and every
presynaptic spike weakens it, so inhibition grows until the excitatory neurons are at a target rate.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm import trange

import spikemat as sm

# Times are in ms, potentials in mV, and conductances in units of the leak.
DT = 0.1
TAU_MEMBRANE, TAU_EXCITATION, TAU_INHIBITION, REFRACTORY = 20.0, 5.0, 10.0, 5.0
REST, THRESHOLD, INHIBITORY_REVERSAL, DRIVE = -60.0, -50.0, -80.0, 20.0
EXCITATORY_WEIGHT, INHIBITORY_WEIGHT, FAN_IN = 0.03, 0.1, 200
TARGET_HZ, TAU_TRACE, LEARNING_RATE, W_MAX = 5.0, 20.0, 0.003, 10.0

CALL_MS, BIN_MS = 500, 100
RASTER_NEURONS = 100


class Network(NamedTuple):
    """The fixed connections. The first four fifths of the neurons are excitatory."""

    from_excitatory: sm.SparseMatrix
    among_inhibitory: sm.SparseMatrix


class State(NamedTuple):
    step: jax.Array
    potential: jax.Array
    excitation: jax.Array
    inhibition: jax.Array
    refractory_until: jax.Array
    trace: jax.Array
    plastic: sm.SparseMatrix
    """From the inhibitory neurons to the excitatory ones."""

    @property
    def time_ms(self) -> jax.Array:
        return self.step // round(1 / DT)


class Activity(NamedTuple):
    """What a step leaves behind."""

    excitatory_spikes: jax.Array
    raster: jax.Array


def build(neurons: int, seed: int = 0) -> tuple[Network, State]:
    n_i = neurons // 5
    n_e = neurons - n_i

    def connect(shape: tuple[int, int], weight: float, k: int) -> sm.SparseMatrix:
        builder, in_degree = sm.MatrixBuilder(shape), FAN_IN * shape[0] // neurons
        return builder.connect_random(in_degree=in_degree, weight=weight, seed=3 * seed + k).build()

    network = Network(
        connect((n_e, neurons), EXCITATORY_WEIGHT, 0), connect((n_i, n_i), INHIBITORY_WEIGHT, 1)
    )
    potential = jax.random.uniform(jax.random.key(seed), neurons, minval=REST, maxval=THRESHOLD)
    zeros, never = jnp.zeros(neurons), jnp.zeros(neurons, np.int32)
    plastic = connect((n_i, n_e), 0.0, 2)
    return network, State(jnp.int32(0), potential, zeros, zeros, never, zeros, plastic)


def step(network: Network, state: State) -> tuple[State, Activity]:
    n_e, v, plastic = state.plastic.shape[1], state.potential, state.plastic
    fired = v > THRESHOLD
    fired_e, fired_i = fired[:n_e], fired[n_e:]

    # The symmetric rule. A trace jumps by 1 at a spike, so its mean is the rate times TAU_TRACE.
    trace = state.trace * (1 - DT / TAU_TRACE)
    depression = 2 * TARGET_HZ * TAU_TRACE / 1000
    plastic = plastic.update_on_pre(fired_i, LEARNING_RATE * (trace[:n_e] - depression), 0, W_MAX)
    plastic = plastic.update_on_post(fired_e, LEARNING_RATE * trace[n_e:], 0, W_MAX)

    excitation = state.excitation * (1 - DT / TAU_EXCITATION)
    excitation += sm.events(fired_e) @ network.from_excitatory
    inhibition = state.inhibition * (1 - DT / TAU_INHIBITION)
    inhibition += jnp.concatenate(
        [sm.events(fired_i) @ plastic, sm.events(fired_i) @ network.among_inhibitory]
    )

    current = REST - v + DRIVE - excitation * v + inhibition * (INHIBITORY_REVERSAL - v)
    until = jnp.where(fired, state.step + round(REFRACTORY / DT), state.refractory_until)
    v = jnp.where(state.step < until, REST, v + DT / TAU_MEMBRANE * current)
    state = State(state.step + 1, v, excitation, inhibition, until, trace + fired, plastic)
    return state, Activity(fired_e.sum(), fired_e[:RASTER_NEURONS])


def simulator(
    monitor: sm.ConnectionMonitor | None = None, milliseconds: int = CALL_MS
) -> Callable[[Network, State], tuple[State, Activity]]:
    """A compiled function that advances the network, and shows its weights to `monitor`."""

    @jax.jit
    def advance(network: Network, state: State) -> tuple[State, Activity]:
        def watched(state: State, _: None) -> tuple[State, Activity]:
            if monitor is not None:
                state = state._replace(plastic=monitor.record(state.time_ms, state.plastic))
            return jax.lax.scan(lambda state, _: step(network, state), state, length=round(1 / DT))

        # The monitor counts in milliseconds, so it need see the weights only once in each.
        state, activity = jax.lax.scan(watched, state, length=milliseconds)
        return state, Activity(*(array.reshape(-1, *array.shape[2:]) for array in activity))

    return advance


class Result(NamedTuple):
    rates_hz: np.ndarray
    """The mean rate of the excitatory neurons in each bin of time."""
    rasters: tuple[np.ndarray, np.ndarray]
    """Spikes of the first and the last bin."""
    recording: Path

    @property
    def final_rate_hz(self) -> float:
        """Over the last fifth of the run."""
        return float(self.rates_hz[len(self.rates_hz) * 4 // 5 :].mean())


def simulate(recording: Path, neurons: int = 10_000, seconds: float = 8.0) -> Result:
    network, state = build(neurons)
    rates, rasters = [], []
    with sm.ConnectionMonitor(
        state.plastic, recording, interval_s=0.1, weight_range=(0, W_MAX), if_exists="replace"
    ) as monitor:
        advance = simulator(monitor)
        calls, steps = max(1, round(seconds * 1000 / CALL_MS)), round(BIN_MS / DT)
        for _ in trange(calls, unit="ms", unit_scale=CALL_MS, disable=None):
            state, activity = jax.block_until_ready(advance(network, state))
            spikes, raster = map(np.asarray, activity)
            rates += list(spikes.reshape(-1, steps).sum(1) / state.plastic.shape[1] * 1000 / BIN_MS)
            rasters = [rasters[0] if rasters else raster[:steps], raster[-steps:]]
        monitor.observe(state.time_ms, state.plastic)
    return Result(np.array(rates), (rasters[0], rasters[-1]), recording)


def plot(result: Result, path: Path) -> None:
    figure, axes = plt.subplot_mosaic("RRWW;AABB", figsize=(9, 5), layout="constrained")
    seconds = (np.arange(len(result.rates_hz)) + 0.5) * BIN_MS / 1000
    axes["R"].semilogy(seconds, result.rates_hz, label="measured")
    axes["R"].axhline(TARGET_HZ, color="black", linestyle="--", linewidth=1, label="target")
    axes["R"].set(title="Excitatory rate", xlabel="time (s)", ylabel="Hz")
    axes["R"].set_yticks([5, 10, 20, 50, 100], ["5", "10", "20", "50", "100"])
    axes["R"].minorticks_off()
    axes["R"].legend()

    snapshots = sm.read_snapshots(result.recording)
    times = np.asarray(snapshots.times_ms) / 1000
    low, median, high = np.transpose([np.percentile(W.data, [5, 50, 95]) for W in snapshots])
    axes["W"].plot(times, median, color="C3", label="median")
    axes["W"].fill_between(times, low, high, color="C3", alpha=0.2, lw=0, label="5% to 95%")
    axes["W"].set(title="Inhibitory weights", xlabel="time (s)", ylabel="leak conductances")
    axes["W"].legend(loc="lower right")

    for key, name, raster in zip("AB", ("First", "Last"), result.rasters, strict=True):
        steps, neurons = np.nonzero(raster)
        axes[key].plot(steps * DT, neurons, "k|", markersize=2)
        axes[key].set(title=f"{name} {BIN_MS} ms", xlabel="time (ms)", ylabel="neuron")
        axes[key].set(xlim=(0, BIN_MS), ylim=(-1, RASTER_NEURONS))
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neurons", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=8.0)
    parser.add_argument("--recording", type=Path, default=Path("results/inhibitory_weights"))
    parser.add_argument("--plot", type=Path, default=Path("inhibitory_plasticity.png"))
    options = parser.parse_args()
    if options.neurons < FAN_IN:
        parser.error(f"--neurons must be at least {FAN_IN}")
    result = simulate(options.recording, options.neurons, options.seconds)
    plot(result, options.plot)
    print(f"The excitatory rate went from {result.rates_hz[0]:.1f} Hz", end=" ")
    print(f"to {result.final_rate_hz:.2f} Hz; the target is {TARGET_HZ:g} Hz.")
    print(f"Saved {options.plot} and the weights in {options.recording}.")


if __name__ == "__main__":
    main()

"""Rewiring inside a scan: a `DynamicMatrix` turns random connections into a topographic map.

A stimulus makes a patch of neurons fire at the same place in two rings. Synapses between neurons
that fire together grow, and the others shrink. One that has shrunk to nothing is removed, and its
neuron makes a new one at random. The whole run is one compiled loop.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spikemat as sm

NEURONS, FAN_IN, PATCH = 200, 12, 8
STEPS, INSPECTED = 8000, 64
NEW_WEIGHT, LEARNING_RATE, DEPRESSION = 0.1, 0.1, 0.25


class Result(NamedTuple):
    before: sm.DynamicMatrix
    after: sm.DynamicMatrix
    on_target: np.ndarray
    """At each step, the fraction of the transmitted input that landed near the stimulus."""
    rewired: np.ndarray
    """At each step, the number of synapses that were replaced."""


def distance(a: jax.Array, b: jax.Array) -> jax.Array:
    """On the ring."""
    return jnp.minimum((a - b) % NEURONS, (b - a) % NEURONS)


def rewire(W: sm.DynamicMatrix, key: jax.Array) -> jax.Array:
    """Replaces the dead synapses among a few slots of `W`, and returns how many there were."""
    slot_key, target_key = jax.random.split(key)
    first = jax.random.randint(slot_key, (), 0, W.data.size)
    slots = (first + jnp.arange(INSPECTED) * (W.data.size // INSPECTED)) % W.data.size
    rows, old = W.rows[slots], W.indices[slots]
    new = jax.random.randint(target_key, (INSPECTED,), 0, NEURONS)
    replace = (old >= 0) & (W.data[slots] <= 0) & ~W.has_synapse(rows, new)
    W.remove(rows, old, where=replace)
    W.insert(rows, new, NEW_WEIGHT, where=replace)
    return replace.sum()


def step(W: sm.DynamicMatrix, key: jax.Array) -> tuple[sm.DynamicMatrix, tuple[jax.Array, ...]]:
    place_key, spike_key, rewire_key = jax.random.split(key, 3)
    away = distance(jnp.arange(NEURONS), jax.random.randint(place_key, (), 0, NEURONS))
    pre, post = (away <= PATCH) & jax.random.bernoulli(spike_key, 0.8, (2, NEURONS))

    received = sm.events(pre) @ W
    on_target = received.sum(where=away <= 2 * PATCH) / jnp.maximum(received.sum(), 1e-6)
    W = W.update_on_pre(pre, LEARNING_RATE * (post - DEPRESSION), 0, 1)
    rewired = rewire(W, rewire_key)
    return W, (on_target, rewired)


def simulate() -> Result:
    builder = sm.MatrixBuilder((NEURONS, NEURONS))
    before = builder.connect_random(in_degree=FAN_IN, weight=0.5, seed=0).build("dynamic")
    after, history = jax.lax.scan(step, before, jax.random.split(jax.random.key(0), STEPS))
    return Result(before, after, np.asarray(history[0]), np.asarray(history[1]))


def plot(result: Result, path: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, title, W in (axes[0], "Before", result.before), (axes[1], "After", result.after):
        synapses = W.to_scipy().tocoo()
        dots = ax.scatter(synapses.col, synapses.row, 3, synapses.data, vmin=0, vmax=1, lw=0)
        ax.set(title=title, xlabel="target", ylabel="source", xlim=(0, NEURONS), ylim=(NEURONS, 0))
    figure.colorbar(dots, ax=axes[1], label="weight")
    steps = np.arange(50, STEPS, 100)
    near, rewired = (x.reshape(-1, 100).mean(1) for x in (result.on_target, result.rewired))
    axes[2].plot(steps, near, label="input near the stimulus")
    axes[2].plot(steps, rewired / INSPECTED, label="inspected slots rewired")
    axes[2].set(title="Learning", xlabel="step", ylabel="fraction", ylim=(0, 1.02))
    axes[2].legend()
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("rewiring.png"))
    path = parser.parse_args().plot
    result = simulate()
    plot(result, path)
    print(f"{result.rewired.sum()} replacements among {result.after.nnz} synapses;", end=" ")
    print(f"{result.after.dropped} insertions found no room.")
    print(f"Input near the stimulus went from {result.on_target[:100].mean():.0%}", end=" ")
    print(f"to {result.on_target[-100:].mean():.0%}. Saved {path}.")


if __name__ == "__main__":
    main()

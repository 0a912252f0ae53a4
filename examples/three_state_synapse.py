"""Synaptic tagging and capture, with a weight, a tag and a scaffold in a `ComplexMatrix`.

Stimulation raises the weight and sets the tag. The weight then falls back to the scaffold, unless
the scaffold catches up with it first, which takes both the tag and proteins. Only a strongly
stimulated neuron makes proteins, but all its tagged synapses can use them.

Two groups of neurons get a weak stimulus. Half an hour later one of them gets a strong stimulus
through other synapses, and that makes its response to the weak one last.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spikemat as sm

WEIGHT, TAG, SCAFFOLD = range(3)
INPUTS, NEURONS = 400, 40
WEAK, STRONG = slice(0, 200), slice(200, 400)
ALONE, PAIRED = slice(0, 20), slice(20, 40)

# Times are in seconds, and a step is one second.
DURATION, WEAK_AT, STRONG_AT = 8 * 3600, 1800, 3600
WEAK_LENGTH, STRONG_LENGTH = 20, 100
TAU_WEIGHT, TAU_TAG, TAU_SCAFFOLD, TAU_PROTEIN, TAU_DRIVE = 5400, 3600, 900, 3600, 300
SPIKE_PROBABILITY, POTENTIATION, TAGGING, W_MAX = 0.5, 0.07, 0.1, 2.0
PROTEIN_THRESHOLD = 2000

State = tuple[sm.ComplexMatrix, jax.Array, jax.Array]


def build() -> sm.ComplexMatrix:
    builder = sm.MatrixBuilder((INPUTS, NEURONS))
    builder.connect_random(WEAK, in_degree=40, seed=0)
    builder.connect_random(STRONG, PAIRED, in_degree=40, seed=0)
    W = sm.ComplexMatrix.from_sparse(builder.build(), num_states=3)
    W.set_state_vector(SCAFFOLD, W.data)
    return W


def step(state: State, time: jax.Array) -> State:
    W, drive, protein = state
    weak = (time >= WEAK_AT) & (time < WEAK_AT + WEAK_LENGTH)
    strong = (time >= STRONG_AT) & (time < STRONG_AT + STRONG_LENGTH)
    stimulated = jnp.where(jnp.arange(INPUTS) < WEAK.stop, weak, strong)
    key = jax.random.fold_in(jax.random.key(0), time)
    spikes = stimulated & jax.random.bernoulli(key, SPIKE_PROBABILITY, (INPUTS,))

    # Events change the synapses of the inputs that fired.
    received = sm.events(spikes) @ W
    active = received > 0
    W = W.update_on_pre(spikes, POTENTIATION * active, 0, W_MAX, state=WEIGHT)
    W = W.update_on_pre(spikes, TAGGING * active, 0, 1, state=TAG)
    drive += received - drive / TAU_DRIVE
    protein = jnp.where(drive > PROTEIN_THRESHOLD, 1, protein - protein / TAU_PROTEIN)

    # The slow dynamics are array arithmetic on the state vectors.
    weight, tag, scaffold = (W.get_state_vector(k) for k in (WEIGHT, TAG, SCAFFOLD))
    capture = tag * protein[W.indices] / TAU_SCAFFOLD
    W.set_state_vector(WEIGHT, weight + (scaffold - weight) / TAU_WEIGHT)
    W.set_state_vector(TAG, tag - tag / TAU_TAG)
    W.set_state_vector(SCAFFOLD, scaffold + capture * (weight - scaffold))
    return W, drive, protein


def measure(W: sm.ComplexMatrix) -> dict[str, jax.Array]:
    """The mean of each state in each pathway, from a test pulse sent through that state."""

    def means(inputs: slice, neurons: slice) -> jax.Array:
        pulse = sm.events(jnp.zeros(INPUTS, bool).at[inputs].set(True))
        synapses = (pulse @ W.with_data(1))[neurons].sum()
        return jnp.stack([(pulse @ W.state(k))[neurons].sum() / synapses for k in range(3)])

    return {
        "weak alone": means(WEAK, ALONE),
        "weak, then strong": means(WEAK, PAIRED),
        "strong": means(STRONG, PAIRED),
    }


def simulate() -> dict[str, np.ndarray]:
    """For each pathway, the three states after each minute."""

    def minute(state: State, times: jax.Array) -> tuple[State, dict[str, jax.Array]]:
        state = jax.lax.scan(lambda state, time: (step(state, time), None), state, times)[0]
        return state, measure(state[0])

    start = build(), jnp.zeros(NEURONS), jnp.zeros(NEURONS)
    history = jax.lax.scan(minute, start, jnp.arange(DURATION).reshape(-1, 60))[1]
    return {name: np.asarray(states) for name, states in history.items()}


def plot(history: dict[str, np.ndarray], path: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    for state, title in enumerate(["Weight", "Tag", "Scaffold"]):
        for name, states in history.items():
            style = {"linestyle": "--", "zorder": 3} if name == "weak alone" else {}
            hours = np.arange(1, len(states) + 1) / 60
            axes[state].plot(hours, states[:, state], label=name, **style)
        axes[state].set(title=title, xlabel="time (h)")
    axes[TAG].legend()
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("three_state_synapse.png"))
    path = parser.parse_args().plot
    history = simulate()
    plot(history, path)
    for name, states in history.items():
        peak, last = states[:, WEIGHT].max(), states[-1, WEIGHT]
        print(f"{name}: the weight rose from 1 to {peak:.2f}, and ended at {last:.2f}")
    print(f"Saved {path}.")


if __name__ == "__main__":
    main()

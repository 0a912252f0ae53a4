"""Trains a sparse recurrent spiking network on handwritten digits, with surrogate gradients.

    python examples/train_digits.py train results/digits      # writes wmat files and a plot
    python examples/train_digits.py predict results/digits    # loads them and classifies
    python examples/train_digits.py train results/large --large   # 20,000 neurons, 10⁷ synapses

The data is scikit-learn's copy of the UCI optical digits set (E. Alpaydin and C. Kaynak, 1998).
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from tqdm import trange

import spikemat as sm

PIXELS, CLASSES, STEPS, DECAY = 64, 10, 24, 0.85


class Recipe(NamedTuple):
    neurons: int
    chances: tuple[float, float, float]
    """Of a sensory, a recurrent and a readout synapse."""
    deviations: tuple[float, float, float]
    """Of their first weights."""
    width: float
    """How far from the threshold a neuron has a slope."""
    thrift: float
    """What a spike from every neuron in every step would add to the loss."""
    batch: int
    rate: float
    epochs: int


SMALL = Recipe(512, (0.2, 0.05, 0.5), (0.2, 0.05, 0.05), 1, 1, batch=64, rate=5e-3, epochs=20)
LARGE = Recipe(
    20_000, (0.1, 0.0251, 0.5), (0.13, 0.01, 0.01), 0.1, 10, batch=16, rate=2e-3, epochs=3
)

# Each takes the excess over the threshold, in widths.
SLOPES = {
    "triangle": lambda x: jnp.maximum(0, 1 - abs(x)),
    "tails": lambda x: 1 / (1 + 2 * abs(x)) ** 2,
    "bounded": lambda x: (abs(x) < 1) / (1 + 2 * abs(x)) ** 2,
}

Fire = Callable[[jax.Array], Any]
"""From the excess over the threshold to events."""


class Network(NamedTuple):
    """Three matrices, or the weights of each."""

    sensory: Any
    recurrent: Any
    readout: Any


def create(recipe: Recipe = SMALL) -> Network:
    def connect(seed: int, shape: tuple[int, int]) -> sm.SparseMatrix:
        builder = sm.MatrixBuilder(shape).connect_random(p=recipe.chances[seed], seed=seed)
        W = builder.build(column_access=False)
        return W.with_data(np.random.default_rng(seed).normal(0, recipe.deviations[seed], W.nnz))

    n = recipe.neurons
    return Network(connect(0, (PIXELS, n)), connect(1, (n, n)), connect(2, (n, CLASSES)))


def digits() -> list[np.ndarray]:
    """Training images, held-out images, and the labels of each. Pixels run from 0 to 1."""
    images, labels = load_digits(return_X_y=True)
    return train_test_split(
        np.float32(images / 16), labels, test_size=0.25, random_state=0, stratify=labels
    )


def present(net: Network, image: jax.Array, fire: Fire = sm.fire) -> tuple[jax.Array, jax.Array]:
    """The score of each class for one image, and the hidden spikes of each step."""

    def step(state: tuple[jax.Array, jax.Array], t: jax.Array) -> Any:
        v, scores = state
        sensed = jnp.floor(0.5 * (t + 1) * image) > jnp.floor(0.5 * t * image)  # regular trains
        v += sm.events(sensed) @ net.sensory
        s = fire(v - 1)
        v = DECAY * v * (1 - jax.lax.stop_gradient(s.spikes)) + s @ net.recurrent
        return (v, scores + 0.25 * (s @ net.readout)), s.spikes

    start = jnp.zeros(net.recurrent.shape[0]), jnp.zeros(CLASSES)
    (_, scores), spikes = jax.lax.scan(step, start, jnp.arange(STEPS))
    return scores, spikes


def loss(
    net: Network, images: jax.Array, labels: jax.Array, fire: Fire = sm.fire, thrift: float = 1
) -> jax.Array:
    scores, spikes = jax.vmap(lambda image: present(net, image, fire))(images)
    errors = optax.softmax_cross_entropy_with_integer_labels(scores, labels)
    return errors.mean() + thrift * spikes.mean()


def weights_of(net: Network) -> Network:
    return Network(*(W.data for W in net))


def with_weights(net: Network, weights: Network) -> Network:
    return Network(*(W.with_data(data) for W, data in zip(net, weights, strict=True)))


@jax.jit
def classify(net: Network, images: jax.Array) -> jax.Array:
    return jax.lax.map(lambda image: present(net, image)[0].argmax(), images, batch_size=30)


def train(folder: Path, recipe: Recipe, slope: str = "triangle", gated: bool = True) -> None:
    images, held_out, labels, answers = digits()
    net, rng, batches = create(recipe), np.random.default_rng(0), len(images) // recipe.batch
    optimizer = optax.adam(optax.cosine_decay_schedule(recipe.rate, recipe.epochs * batches))

    def fire(excess: jax.Array) -> Any:
        s = sm.fire(excess, lambda excess: SLOPES[slope](excess / recipe.width))
        return s if gated else sm.events(s.spikes)  # the same gradient, from every synapse

    @partial(jax.jit, donate_argnums=(0, 1))
    def learn(net: Network, state: Any, images: jax.Array, labels: jax.Array) -> Any:
        def of(weights: Network) -> jax.Array:
            return loss(with_weights(net, weights), images, labels, fire, recipe.thrift)

        value, gradient = jax.value_and_grad(of)(weights_of(net))
        changes, state = optimizer.update(gradient, state)
        return with_weights(net, optax.apply_updates(weights_of(net), changes)), state, value

    state, losses, accuracies, seconds = optimizer.init(weights_of(net)), [], [], []
    for _ in (progress := trange(recipe.epochs, unit="epoch")):
        start, order = time.perf_counter(), rng.permutation(len(images))
        for batch in order[: batches * recipe.batch].reshape(batches, -1):
            net, state, value = learn(net, state, images[batch], labels[batch])
            losses.append(float(value))
        seconds.append(time.perf_counter() - start)
        accuracies.append(np.mean(classify(net, held_out) == answers))
        progress.set_postfix(held_out=f"{accuracies[-1]:.1%}")
    print(f"{net.recurrent.nnz:,} recurrent synapses, {np.median(seconds):.1f} s an epoch")

    folder.mkdir(parents=True, exist_ok=True)
    for name, W in net._asdict().items():
        sm.write_wmat(folder / f"{name}.wmat", W)
    plot(losses, accuracies, present(net, held_out[0])[1]).savefig(folder / "training.png", dpi=100)
    report(net, folder / "trained.txt")


def predict(folder: Path) -> None:
    net = Network(*(sm.read_wmat(folder / f"{name}.wmat") for name in Network._fields))
    report(net, folder / "reloaded.txt")


def report(net: Network, path: Path) -> None:
    _, held_out, _, answers = digits()
    predictions = classify(net, held_out)
    np.savetxt(path, predictions, "%d")
    print(f"{np.mean(predictions == answers):.1%} of {len(answers)} held-out digits; see {path}")


def plot(losses: list[float], accuracies: list[float], spikes: jax.Array) -> Figure:
    figure = Figure(figsize=(10, 3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.semilogy(np.linspace(0, len(accuracies), len(losses)), losses, linewidth=0.7)
    left.set(xlabel="epoch", ylabel="training loss")
    middle.plot(np.arange(len(accuracies)) + 1, 100 * np.array(accuracies))
    middle.set(xlabel="epoch", ylabel="held-out accuracy (%)")
    right.plot(*np.nonzero(spikes), ".", markersize=2)
    right.set(xlabel="step", ylabel="hidden neuron", title="spikes for one digit")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["train", "predict"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--large", action="store_true", help="20,000 neurons, not 512")
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--slope", choices=SLOPES, default="triangle")
    parser.add_argument("--ungated", action="store_true", help="read every synapse on the way back")
    args = parser.parse_args()
    if args.action == "train":
        recipe = LARGE if args.large else SMALL
        recipe = recipe._replace(epochs=args.epochs or recipe.epochs)
        train(args.folder, recipe, args.slope, gated=not args.ungated)
    else:
        predict(args.folder)

"""Trains a sparse recurrent spiking network on handwritten digits, with surrogate gradients.

    python examples/train_digits.py train results/digits      # writes wmat files and a plot
    python examples/train_digits.py predict results/digits    # loads them and classifies

The data is scikit-learn's copy of the UCI optical digits set (E. Alpaydin and C. Kaynak, 1998).
"""

import argparse
from collections.abc import Callable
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

PIXELS, HIDDEN, CLASSES = 64, 512, 10
STEPS, BATCH = 24, 64
DECAY = 0.85

Product = Callable[[jax.Array, Any], jax.Array]


class Network(NamedTuple):
    """Three matrices, or the weights of each."""

    sensory: Any
    recurrent: Any
    readout: Any


def create() -> Network:
    def connect(shape: tuple[int, int], p: float, scale: float, seed: int) -> sm.SparseMatrix:
        builder = sm.MatrixBuilder(shape)
        builder.connect_random(p=p, seed=seed)
        W = builder.build("sparse")
        return W.with_data(np.random.default_rng(seed).normal(0, scale, W.nnz))

    return Network(
        connect((PIXELS, HIDDEN), 0.2, 0.2, seed=0),
        connect((HIDDEN, HIDDEN), 0.05, 0.05, seed=1),
        connect((HIDDEN, CLASSES), 0.5, 0.05, seed=2),
    )


def digits() -> list[np.ndarray]:
    """Training images, held-out images, and the labels of each. Pixels run from 0 to 1."""
    images, labels = load_digits(return_X_y=True)
    return train_test_split(
        np.float32(images / 16), labels, test_size=0.25, random_state=0, stratify=labels
    )


@jax.custom_jvp
def spike(excess: jax.Array) -> jax.Array:
    return (excess > 0).astype(excess.dtype)


@spike.defjvp
def _surrogate(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """A triangle around the threshold, in place of the step's derivative."""
    return spike(*primals), jnp.maximum(0, 1 - jnp.abs(primals[0])) * tangents[0]


def transmit(spikes: jax.Array, W: sm.SparseMatrix) -> jax.Array:
    return sm.events(spikes) @ W


def present(
    net: Network, image: jax.Array, product: Product = transmit
) -> tuple[jax.Array, jax.Array]:
    """The score of each class for one image, and the hidden spikes of each step."""

    def step(state: tuple[jax.Array, jax.Array], t: jax.Array) -> Any:
        v, spikes = state
        sensed = jnp.floor(0.5 * (t + 1) * image) - jnp.floor(0.5 * t * image)  # regular trains
        v = DECAY * v * (1 - jax.lax.stop_gradient(spikes))
        v += product(sensed, net.sensory) + product(spikes, net.recurrent)
        spikes = spike(v - 1)
        return (v, spikes), spikes

    _, spikes = jax.lax.scan(step, (jnp.zeros(HIDDEN),) * 2, jnp.arange(STEPS))
    return 0.25 * product(spikes, net.readout).sum(axis=0), spikes


def loss(
    net: Network, images: jax.Array, labels: jax.Array, product: Product = transmit
) -> jax.Array:
    scores, spikes = jax.vmap(lambda image: present(net, image, product))(images)
    return optax.softmax_cross_entropy_with_integer_labels(scores, labels).mean() + spikes.mean()


def weights_of(net: Network) -> Network:
    return Network(*(W.data for W in net))


def with_weights(net: Network, weights: Network) -> Network:
    return Network(*(W.with_data(data) for W, data in zip(net, weights, strict=True)))


@jax.jit
def classify(net: Network, images: jax.Array) -> jax.Array:
    return jax.vmap(lambda image: present(net, image)[0].argmax())(images)


def train(folder: Path, epochs: int) -> None:
    images, held_out, labels, answers = digits()
    net, rng, batches = create(), np.random.default_rng(0), len(images) // BATCH
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, epochs * batches))

    @jax.jit
    def learn(net: Network, state: Any, images: jax.Array, labels: jax.Array) -> Any:
        slope = jax.value_and_grad(lambda weights: loss(with_weights(net, weights), images, labels))
        value, gradient = slope(weights_of(net))
        changes, state = optimizer.update(gradient, state)
        return with_weights(net, optax.apply_updates(weights_of(net), changes)), state, value

    state, losses, accuracies = optimizer.init(weights_of(net)), [], []
    for _ in (progress := trange(epochs, unit="epoch")):
        for batch in rng.permutation(len(images))[: batches * BATCH].reshape(batches, BATCH):
            net, state, value = learn(net, state, images[batch], labels[batch])
            losses.append(float(value))
        accuracies.append(np.mean(classify(net, held_out) == answers))
        progress.set_postfix(held_out=f"{accuracies[-1]:.1%}")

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
    parser.add_argument("--epochs", type=int, default=20)
    args = parser.parse_args()
    if args.action == "train":
        train(args.folder, args.epochs)
    else:
        predict(args.folder)

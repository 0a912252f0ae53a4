"""Learns synaptic delays, to tell apart spike patterns that differ only in their timing.

    python examples/learn_delays.py results/delays                 # makes its own patterns
    python examples/learn_delays.py results/shd --data shd_train.h5 --held-out shd_test.h5

In every pattern each input fires once, so counting spikes tells nothing. The same network is
trained twice from each seed: with its random delays fixed, and with the delays learnt too.

`--data` takes a file of the Spiking Heidelberg Digits (B. Cramer, Y. Stradmann, J. Schemmel and
F. Zenke, 2020), and needs h5py.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from tqdm import tqdm

import spikemat as sm

DECAY, BATCH, ADAM = 0.7, 32, optax.scale_by_adam()
KINDS = "fixed", "learnt"


class Recipe(NamedTuple):
    neurons: int
    longest: int
    """The longest delay, in steps."""
    updates: int
    weight_rate: float
    delay_rate: float


PATTERNS = Recipe(neurons=10, longest=20, updates=1000, weight_rate=0.02, delay_rate=0.3)
DIGITS = Recipe(neurons=128, longest=25, updates=5000, weight_rate=0.002, delay_rate=0.1)


class Data(NamedTuple):
    spikes: np.ndarray
    """Booleans, by sample, step and input."""
    labels: np.ndarray


class Network(NamedTuple):
    weights: Any
    delays: Any
    readout: Any


def patterns(count: int, seed: int, inputs: int = 40, classes: int = 20) -> Data:
    """A class is a time for each input. A sample starts late, jitters, and has stray spikes."""
    times, rng = (
        np.random.default_rng(0).integers(0, 20, (classes, inputs)),
        np.random.default_rng(seed),
    )
    labels = rng.integers(0, classes, count)
    steps = times[labels] + rng.integers(1, 10, (count, 1)) + rng.integers(-1, 2, (count, inputs))
    spikes = steps[:, None] == np.arange(30)[:, None]
    return Data(spikes | (rng.random(spikes.shape) < 0.02), labels)


def heidelberg(path: Path, steps: int = 100, seconds: float = 1.4, inputs: int = 700) -> Data:
    """A file's samples, each of which lists the time in seconds and the input of its spikes."""
    import h5py

    names = "spikes/times", "spikes/units", "labels"
    with h5py.File(path) as file:
        if missing := [name for name in names if name not in file]:
            raise ValueError(f"{path} has no {missing[0]}, as the Heidelberg digits have")
        times, units, labels = (file[name][:] for name in names)
    if not len(times) == len(units) == len(labels):
        raise ValueError(f"{path} has not as many times as units and labels")
    spikes = np.zeros((len(labels), steps, inputs), bool)
    for k, (when, who) in enumerate(zip(times, units, strict=True)):
        when = np.float64(when) * steps / seconds
        if (
            len(when) != len(who)
            or not ((when >= 0) & (when < steps) & (who >= 0) & (who < inputs)).all()
        ):
            expected = f"a time below {seconds} s and a unit below {inputs} for each spike"
            raise ValueError(f"sample {k} of {path} does not have {expected}")
        spikes[k, when.astype(int), who] = True
    return Data(spikes, labels.astype(np.int32))


def create(data: Data, recipe: Recipe, seed: int) -> Network:
    rng, shape = np.random.default_rng(seed), (data.spikes.shape[-1], recipe.neurons)
    spread = 0.4 / np.sqrt(shape[0] * data.spikes[:100].mean())  # brings most near their threshold
    readout = rng.normal(0, 0.3 / recipe.neurons**0.5, (recipe.neurons, data.labels.max() + 1))
    arrays = rng.normal(0, spread, shape), rng.uniform(0, recipe.longest, shape), readout
    return Network(*(jnp.asarray(array, np.float32) for array in arrays))


def present(net: Network, spikes: jax.Array, longest: int) -> jax.Array:
    """The score of each class, for a batch."""
    D = sm.LearnableDelays(net.weights, net.delays, longest=longest)

    def step(state: tuple[jax.Array, jax.Array], x: jax.Array) -> Any:
        queue, current = D.deliver(state[0], x)
        v = DECAY * state[1] + current
        s = sm.fire(v - 1)
        return (queue, v * (1 - jax.lax.stop_gradient(s.spikes))), s @ net.readout

    inputs = jnp.pad(spikes, ((0, 0), (0, longest), (0, 0)))  # time for the last to arrive
    start = D.queue(len(spikes)), jnp.zeros((len(spikes), len(net.readout)))
    return jax.lax.scan(step, start, inputs.swapaxes(0, 1))[1].sum(0)


@partial(jax.jit, static_argnames="longest")
def learn(net: Network, state: Any, batch: Data, rates: Network, longest: int) -> Any:
    def loss(net: Network) -> jax.Array:
        scores = present(net, batch.spikes, longest)
        return optax.softmax_cross_entropy_with_integer_labels(scores, batch.labels).mean()

    directions, state = ADAM.update(jax.grad(loss)(net), state)
    net = jax.tree.map(lambda now, rate, direction: now - rate * direction, net, rates, directions)
    return net._replace(delays=net.delays.clip(0, longest)), state


@partial(jax.jit, static_argnames="longest")
def classify(net: Network, spikes: jax.Array, longest: int) -> jax.Array:
    return present(net, spikes, longest).argmax(-1)


def accuracy(net: Network, data: Data, longest: int) -> float:
    batches = np.split(data.spikes, range(250, len(data.spikes), 250))
    return np.mean(np.concatenate([classify(net, x, longest) for x in batches]) == data.labels)


def train(
    data: Data, held_out: Data, recipe: Recipe, seed: int, kind: str
) -> tuple[Network, list[float]]:
    """The trained network, and its held-out accuracy at the start and after each tenth."""
    net, rng = create(data, recipe, seed), np.random.default_rng(seed)
    state, accuracies = ADAM.init(net), [accuracy(net, held_out, recipe.longest)]
    for tenth in tqdm(
        np.array_split(range(recipe.updates), 10), f"{kind}, seed {seed}", leave=False
    ):
        for update in tenth:
            rates = recipe.weight_rate, recipe.delay_rate * (kind == "learnt"), recipe.weight_rate
            rates = Network(*np.float32(rates) * np.float32(1 - update / recipe.updates))
            chosen = rng.integers(len(data.labels), size=BATCH)
            batch = Data(data.spikes[chosen], data.labels[chosen])
            net, state = learn(net, state, batch, rates, recipe.longest)
        accuracies.append(accuracy(net, held_out, recipe.longest))
    return net, accuracies


def compare(
    folder: Path, data: Data, held_out: Data, recipe: Recipe, seeds: Sequence[int] = range(3)
) -> dict[str, np.ndarray]:
    """Trains, reports and draws. Returns the last held-out accuracy of each kind, by seed."""
    folder.mkdir(parents=True, exist_ok=True)
    curves = {}
    for kind in KINDS:
        nets, curve = zip(*(train(data, held_out, recipe, s, kind) for s in seeds), strict=True)
        curves[kind] = np.array(curve)
        each = ", ".join(f"{run[-1]:.1%}" for run in curve)
        mean = f"{curves[kind][:, -1].mean():.1%} of {len(held_out.labels):,} held-out samples"
        print(f"{kind} delays: {mean} (by seed: {each})")
    net, before = nets[0], create(data, recipe, seeds[0])
    plot(curves, held_out, before, net, recipe).savefig(folder / "delays.png", dpi=100)
    W = sm.LearnableDelays(net.weights, net.delays, longest=recipe.longest).to_delayed()
    sm.save(folder / "delayed.safetensors", W)
    print(f"wrote delays.png and delayed.safetensors in {folder}")
    return {kind: curve[:, -1] for kind, curve in curves.items()}


def plot(
    curves: dict[str, np.ndarray], data: Data, before: Network, net: Network, recipe: Recipe
) -> Figure:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for label, colour in zip(np.unique(data.labels), ("C0", "C1"), strict=False):
        spikes = np.nonzero(data.spikes[np.argmax(data.labels == label)])
        left.plot(*spikes, "|", color=colour, markersize=4, markeredgewidth=2)
    left.set(xlabel="step", ylabel="input", title="a sample from each of two classes")
    for colour, (kind, curve) in zip(("C7", "C3"), curves.items(), strict=True):
        lines = middle.plot(np.linspace(0, recipe.updates, 11), 100 * curve.T, colour)
        lines[0].set_label(f"{kind} delays")
    middle.set(xlabel="update", ylabel="held-out accuracy (%)", ylim=(0, 100), title="each seed")
    middle.legend(loc="lower right")
    right.scatter(before.delays, net.delays, 20 * abs(net.weights) / abs(net.weights).max(), "C3")
    right.set(xlabel="first delay (steps)", ylabel="learnt delay", title="synapses, by weight")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where the picture and the learnt matrix go")
    parser.add_argument("--data", type=Path, help="an HDF5 file of the Heidelberg digits")
    parser.add_argument("--held-out", type=Path, help="another; by default a fifth of --data")
    parser.add_argument("--updates", type=int, help="how many batches to learn from")
    args = parser.parse_args()
    if args.held_out and not args.data:
        parser.error("--held-out needs --data")
    if args.updates is not None and args.updates < 1:
        parser.error("--updates must be at least 1")
    try:
        if not args.data:
            data, held_out = patterns(5000, seed=1), patterns(1000, seed=2)
        elif args.held_out:
            data, held_out = heidelberg(args.data), heidelberg(args.held_out)
        else:
            whole = heidelberg(args.data)
            kept = np.random.default_rng(0).permutation(len(whole.labels)) % 5 > 0
            data, held_out = (
                Data(whole.spikes[part], whole.labels[part]) for part in (kept, ~kept)
            )
    except (OSError, ValueError) as error:
        parser.error(str(error))
    recipe = DIGITS if args.data else PATTERNS
    compare(args.folder, data, held_out, recipe._replace(updates=args.updates or recipe.updates))


if __name__ == "__main__":
    main()

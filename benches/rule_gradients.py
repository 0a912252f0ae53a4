"""The gradient of a plastic network in the six parameters of its rule, beside plain JAX."""

import multiprocessing
import resource
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spikemat as sm
from race import best_of_turns, named, table, timed, verdict

NEURONS, EACH, STEPS = 4_000, 100, 100
THETA = np.float32([0.02, -0.03, -0.1, 0.1, 0.95, 0.9])
Rule = Callable[[Any, Any, Any], Any]


class Way(NamedTuple):
    """How the network is written and differentiated."""

    capacity: int | None = None
    forward: bool = False
    recurrent: bool = False
    """Whether the neurons' own spikes, with their surrogate, go through the synapses."""
    checkpoint: int = 0
    """How many steps lie under one `checkpoint`, if any do."""


class Ours(NamedTuple):
    capacity: int | None

    def start(self, W: Any) -> Any:
        return W.data

    def send(self, W: Any, w: Any, spikes: sm.Events) -> jax.Array:
        return spikes @ W.with_data(w)

    def learn(self, W: Any, w: Any, pre: Any, post: Any, f: Rule, g: Rule, x: Any, y: Any) -> Any:
        W = W.with_data(w).apply_on_pre(pre, f, post=y, capacity=self.capacity)
        return W.apply_on_post(post, g, pre=x, capacity=self.capacity).data


class Plain:
    """The rows are equally long, so the weights are a 2-D array, and only columns are gathered."""

    def start(self, W: Any) -> Any:
        return W.data.reshape(NEURONS, EACH)

    def send(self, W: Any, w: Any, spikes: sm.Events) -> jax.Array:
        terms = w * spikes.spikes[:, None]
        return jnp.zeros(NEURONS).at[W.indices].add(terms.ravel(), mode="promise_in_bounds")

    def learn(self, W: Any, w: Any, pre: Any, post: Any, f: Rule, g: Rule, x: Any, y: Any) -> Any:
        def of_columns(values: jax.Array) -> jax.Array:
            return values.at[W.indices].get(mode="promise_in_bounds").reshape(w.shape)

        def changed(w: jax.Array, spikes: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.where(spikes, new, w) if spikes.dtype == bool else w + spikes * (new - w)

        w = changed(w, pre.spikes[:, None], f(w, None, of_columns(y)))
        return changed(w, of_columns(post.spikes), g(w, x[:, None], None))


def loss(library: Any, way: Way, theta: jax.Array, W: Any, inputs: jax.Array) -> jax.Array:
    """About 0.5% of the inputs and 1% of the neurons fire in a step, and 4% are under the gate."""

    def on_pre(w: Any, _: Any, y: Any) -> Any:
        return w + (theta[0] + theta[2] * y) * w

    def on_post(w: Any, x: Any, _: Any) -> Any:
        return w + (theta[1] + theta[3] * x) * (2 / EACH - w)

    def step(state: Any, given: jax.Array) -> Any:
        weights, v, x, y = state
        post = sm.fire(v - 1, lambda excess: jnp.maximum(0, 0.3 - 12 * abs(excess)))
        pre = post if way.recurrent else sm.events(given)
        current = library.send(W, weights, pre) + (0.3 * given if way.recurrent else 0)
        fired = post if way.recurrent else sm.events(post.spikes > 0)
        weights = library.learn(W, weights, pre, fired, on_pre, on_post, x, y)
        later = 0.995 * v - jax.lax.stop_gradient(post.spikes) + 0.009 + current
        return (weights, later, theta[4] * x + pre.spikes, theta[5] * y + post.spikes), (
            v**2
        ).mean()

    zeros, v = jnp.zeros(NEURONS), jnp.linspace(0, 1, NEURONS)
    run = step
    if way.checkpoint > 1:
        run, inputs = partial(jax.lax.scan, step), inputs.reshape(-1, way.checkpoint, NEURONS)
    run = jax.checkpoint(run, prevent_cse=False) if way.checkpoint else run
    return jax.lax.scan(run, (library.start(W), v, zeros, zeros), inputs)[1].mean()


class Gradient:
    """A compiled gradient."""

    def __init__(self, library: Any, way: Way, steps: int = STEPS) -> None:
        rng = np.random.default_rng(0)
        columns = np.sort([rng.choice(NEURONS, EACH, replace=False) for _ in range(NEURONS)])
        rows = np.float32(np.full(columns.size, 0.5 / EACH)), columns.ravel()
        W = sm.SparseMatrix.from_csr(*rows, np.arange(NEURONS + 1) * EACH, (NEURONS, NEURONS))
        given = THETA, W, jnp.asarray(rng.random((steps, NEURONS), np.float32) < 0.005)
        derivative = (jax.jacfwd if way.forward else jax.grad)(partial(loss, library, way))
        program = jax.jit(derivative).lower(*given).compile()
        self.run, self.steps = partial(program, *given), steps
        self.megabytes = program.memory_analysis().temp_size_in_bytes / 1e6

    def time(self) -> float:
        """The milliseconds for a step."""
        return 1e3 * timed(self.run, self.steps)


CASES = {
    "reverse": (Way(), 2, 0.6),
    "checkpoint": (Way(checkpoint=1), None, None),
    "capacity": (Way(capacity=8_000), 12, 0.1),
    "forward": (Way(forward=True), 8, 0.1),
    "recurrent": (Way(recurrent=True), 1, None),
    "recurrent-checkpoint": (Way(recurrent=True, checkpoint=1), 1, None),
}
"""Each has a target for the ratio of speeds, and one for the share of plain JAX's memory."""
LONG = {"capacity": Way(capacity=8_000), "recurrent": Way(recurrent=True, checkpoint=100)}


def beside_plain_jax(name: str) -> list[str]:
    """Plain JAX is timed in the same mode, and in reverse with its step under `checkpoint`."""
    way, speed, memory = CASES[name]
    same = way._replace(checkpoint=0)
    ours = Gradient(Ours(way.capacity), way)
    peers = [Gradient(Plain(), each) for each in (same, same._replace(forward=False, checkpoint=1))]
    for expected in (peer.run() for peer in peers):
        np.testing.assert_allclose(ours.run(), expected, atol=1e-3 * abs(expected).max())
    own, *others = best_of_turns(ours.time, *(peer.time for peer in peers))
    cells = [name, f"{own:.2f}", f"{ours.megabytes:,.0f}"]
    for peer, theirs in zip(peers, others, strict=True):
        share = ours.megabytes / peer.megabytes
        limit = f" (over {memory})" if memory and share > memory else ""
        cells += [f"{theirs:.2f}", f"{peer.megabytes:,.0f}", *verdict(theirs / own, speed)]
        cells.append(f"{share:.2f}{limit}")
    return cells


def long_run(name: str) -> list[str]:
    gradient = Gradient(Ours(LONG[name].capacity), LONG[name], steps=10_000)
    assert np.isfinite(gradient.run()).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return [name, f"{gradient.time():.2f}", f"{gradient.megabytes:,.0f}", f"{peak:,.0f}"]


if __name__ == "__main__":
    chosen = named(__doc__, ["long", *CASES])
    if "long" in chosen:  # Each has a process to itself, so that the peak is its own.
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            header = ["10,000 steps", "ms a step", "temporaries, MB", "the process's peak, MB"]
            table(header, pool.imap(long_run, LONG))
    header = ["gradient", "ms a step", "MB"]
    for peer in "plain JAX", "with checkpoint":
        header += [f"{peer}, ms", "MB", "ratio", "target", "share of its memory"]
    table(header, (beside_plain_jax(name) for name in chosen if name in CASES))

"""Online learning: `add_outer` and e-prop beside plain JAX, and rewiring with Adam's state."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spikemat as sm
from race import best_of_turns, named, processor, table, timed, verdict

BATCH = 16
SIZES = (2_000, 200), (10_000, 200), (10_000, 1_000), (100_000, 100)
"""Neurons, and synapses for each."""
OUTER_TARGET, REWIRING_TARGET = 8, 3.5


def network(neurons: int, degree: int) -> sm.SparseMatrix:
    builder = sm.MatrixBuilder((neurons, neurons))
    return builder.connect_random(p=degree / neurons, weight=0.5, seed=0).build()


def numbers(shape: tuple[int, ...], active: float = 1, seed: int = 0) -> jax.Array:
    rng = np.random.default_rng(seed)
    return jnp.asarray(rng.uniform(0.5, 1, shape) * (rng.random(shape) < active), np.float32)


class Scan:
    """A step, run on each of some inputs, on a state that stays in place from run to run."""

    def __init__(self, step: Callable[..., Any], state: Any, inputs: Any, *constants: Any) -> None:
        @partial(jax.jit, donate_argnums=0)
        def steps(state: Any, inputs: Any, *constants: Any) -> Any:
            return jax.lax.scan(lambda s, x: (step(s, x, *constants), None), state, inputs)[0]

        self.steps, self.given = steps, (inputs, *constants)
        self.state = jax.tree.map(jnp.copy, state)
        self.run()

    def run(self) -> Any:
        self.state = self.steps(self.state, *self.given)
        return self.state

    def __call__(self) -> float:
        """The seconds of a step."""
        return timed(self.run, len(jax.tree.leaves(self.given[0])[0]))


def agree(ours: jax.Array, theirs: jax.Array) -> None:
    np.testing.assert_allclose(ours, theirs, 1e-4, 1e-5)


# add_outer


def gathered(w: jax.Array, sides: Any, rows: jax.Array, cols: jax.Array) -> jax.Array:
    pre, post = (jax.lax.optimization_barrier(side.T) for side in sides)
    return w + (at(pre, rows) * at(post, cols)).sum(1)


def unrolled(w: jax.Array, sides: Any, rows: jax.Array, cols: jax.Array) -> jax.Array:
    return w + sum(at(pre, rows) * at(post, cols) for pre, post in zip(*sides, strict=True))


def by_matmul(w: jax.Array, sides: Any, rows: jax.Array, cols: jax.Array) -> jax.Array:
    return w + at(sides[0].T @ sides[1], (rows, cols))


def at(x: jax.Array, index: Any) -> jax.Array:
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def outer() -> Iterator[list[str]]:
    for neurons, degree in SIZES:
        W, steps = network(neurons, degree), 40_000_000 // (neurons * degree)

        def ours(*active: float, W: Any = W, steps: int = steps) -> Scan:
            shape = steps, BATCH, W.shape[0]
            sides = [numbers(shape, share, seed) for seed, share in enumerate(active)]
            return Scan(lambda W, sides: W.add_outer(*sides), W, sides)

        runs = [ours(1, 1), ours(0.002, 1), ours(1, 0.002)]
        ways = [gathered, unrolled, *[by_matmul] * (neurons <= 10_000)]
        peers = [Scan(way, W.data, runs[0].given[0], W.rows, W.indices) for way in ways]
        for peer in peers:
            agree(runs[0].state.data, peer.state)
        full, few_pre, few_post, *theirs = best_of_turns(*runs, *peers, seconds=3)
        best = ways[np.argmin(theirs)].__name__.replace("_", " ")
        times = [f"{seconds * 1e3:.3g}" for seconds in (full, min(theirs), few_pre, few_post)]
        ratio = verdict(min(theirs) / full, OUTER_TARGET)
        yield [f"{neurons:,} × {degree:,}", *times[:2], best, *ratio, *times[2:]]


# e-prop. With an adaptive threshold, a synapse has a trace `e` for each sample:
#
#     gradient += signal[j] · slope[j] · (x[i] - BETA · e)
#     e = (RHO - BETA · slope[j]) · e + slope[j] · x[i]
#
# With a fixed one BETA is 0, and only the neurons' traces `x` are left.

RHO, BETA = 0.995, 0.07


def plain_traces(state: Any, inputs: Any, rows: jax.Array, cols: jax.Array) -> Any:
    (gradient, e), (x, slope, signal) = state, (jax.lax.optimization_barrier(a.T) for a in inputs)
    sent = at(slope, cols) * (at(x, rows) - BETA * e)
    return gradient + (at(signal, cols) * sent).sum(1), RHO * e + sent


def gated_traces(states: Any, inputs: Any, W: Any) -> Any:
    """The `states` have a row for each sample. A trace decays when it is next touched."""
    t, *arrays = inputs

    def rule(s: Any, x: jax.Array, post: Any) -> Any:
        (slope, signal), e = post, s.e * jnp.exp(np.log(RHO) * (t - s.last - 1))
        sent = slope * (x - BETA * e)
        return s._replace(gradient=s.gradient + signal * sent, e=RHO * e + sent, last=t)

    def sample(states: Any, x: jax.Array, slope: jax.Array, signal: jax.Array) -> Any:
        S = W.with_states(**states).apply_on_post(slope != 0, rule, pre=x, post=(slope, signal))
        return {name: getattr(S.states, name) for name in states}

    return jax.vmap(sample)(states, *arrays)


def neuron_traces(W: Any, inputs: Any) -> Any:
    x, slope, signal = inputs
    return W.add_outer(x, signal * slope)


def eprop() -> Iterator[list[str]]:
    W, steps = network(2_000, 200), 10
    shape = steps, BATCH, W.shape[0]
    states = dict.fromkeys(["gradient", "e", "last"], jnp.zeros((BATCH, W.nnz)))
    for gate in 0.02, 0.1, 0.3, 0.92:
        inputs = numbers(shape), numbers(shape, gate, 1), numbers(shape, 1, 2)
        start = jnp.zeros(W.nnz), jnp.zeros((W.nnz, BATCH))
        plain = Scan(plain_traces, start, inputs, W.rows, W.indices)
        gated = Scan(gated_traces, states, (jnp.arange(1.0, steps + 1), *inputs), W)
        agree(gated.state["gradient"].sum(0), plain.state[0])
        times = best_of_turns(plain, gated, Scan(neuron_traces, W, inputs), seconds=2)
        cells = [f"{seconds * 1e3:.3g}" for seconds in times]
        yield [f"{gate:.0%}", *cells[:2], f"{times[0] / times[1]:.2g}×", cells[2]]


# Rewiring


def by_pairs(D: Any, state: Any, weak: jax.Array, rows: Any, cols: Any, weights: Any) -> Any:
    state = D.remove(D.rows, D.indices, where=weak).follow(state)
    return D, D.insert(rows, cols, weights, where=~D.has_synapse(rows, cols)).follow(state)


def by_mask(D: Any, state: Any, weak: jax.Array, rows: Any, cols: Any, weights: Any) -> Any:
    state = D.prune(weak).follow(state)
    return D, D.insert(rows, cols, weights, overwrite=False).follow(state)


def replacing(way: Callable[..., Any], neurons: int, degree: int) -> Scan:
    """Each step removes the weakest hundredth of the synapses, and draws as many new ones."""
    D, rng, steps = (
        sm.DynamicMatrix.from_sparse(network(neurons, degree)),
        np.random.default_rng(0),
        4,
    )
    D, count = D.with_data(rng.random(D.data.shape, np.float32)), D.nnz // 100

    def step(carry: Any, new: Any) -> Any:
        D, state, t = carry
        weak = (D.data >= t % 100 / 100) & (D.data < (t % 100 + 1) / 100)
        return *way(D, state, weak, *new), t + 1

    ends = jnp.divmod(jnp.asarray(rng.choice(neurons**2, (steps, count), replace=False)), neurons)
    new = *ends, jnp.asarray(rng.random((steps, count), np.float32))
    return Scan(step, (D, optax.adam(1e-3).init(D.data), jnp.int32(0)), new)


def rewiring() -> Iterator[list[str]]:
    for neurons, degree in (20_000, 100), (10_000, 200), (4_000, 500):
        runs = [replacing(way, neurons, degree) for way in (by_mask, by_pairs)]
        jax.tree.map(np.testing.assert_array_equal, *(run.state for run in runs))
        mask, pairs = best_of_turns(*runs, seconds=3)
        times = f"{mask * 1e3:.3g}", f"{pairs * 1e3:.3g}"
        yield [f"{neurons:,} × {degree:,}", *times, *verdict(pairs / mask, REWIRING_TARGET)]


SYNAPSES = "neurons × synapses"
TABLES = {
    "outer": (
        outer,
        [
            SYNAPSES,
            "add_outer, ms",
            "plain JAX, ms",
            "its best way",
            "ratio",
            "target",
            "0.2% of pre, ms",
            "0.2% of post, ms",
        ],
    ),
    "eprop": (eprop, ["under the gate", "plain JAX, ms", "a rule, ms", "ratio", "add_outer, ms"]),
    "rewiring": (rewiring, [SYNAPSES, "prune, ms", "remove, ms", "ratio", "target"]),
}

if __name__ == "__main__":
    names = named(__doc__, TABLES)
    print(f"JAX {jax.__version__} on {processor()}")
    for rows, header in map(TABLES.get, names):
        table(header, rows())

"""Recovers the five parameters of an STDP rule from a recording of a network that learnt by it.

    python examples/learn_rule.py results/rule

The recording has the spikes of 1,000 inputs and 100 neurons, and those neurons' membrane potentials
with some noise. The weights are seen only at the start. A model is given the same spikes, changes
its own weights by a rule that starts with wrong parameters, and is fitted to the potentials.
"""

import argparse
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

INPUTS, NEURONS, STEPS = 1000, 100, 2000
"""A step is a millisecond."""
LEAK, THRESHOLD, NOISE = 0.95, 10.0, 0.3


class Rule(NamedTuple):
    """Each pair of spikes depresses a synapse by `a_minus · w`, if the neuron fired first, or else
    strengthens it by `a_plus · (1 - w) ** power`. Both fall off with the time between them."""

    a_plus: Any
    a_minus: Any
    tau_plus: Any
    tau_minus: Any
    power: Any


TRUE = Rule(a_plus=0.06, a_minus=0.04, tau_plus=15.0, tau_minus=35.0, power=0.6)
GUESS = Rule(a_plus=0.02, a_minus=0.1, tau_plus=40.0, tau_minus=12.0, power=1.0)


class Recording(NamedTuple):
    """Each has a row for each step."""

    inputs: jax.Array
    spikes: Any = None
    potentials: Any = None


def run(
    rule: Rule, W: sm.SparseMatrix, given: Recording, capacities: Any = (None, None)
) -> Recording:
    """Simulates the network. If spikes are `given`, the neurons fire those, and not their own."""

    def depress(w: jax.Array, _: None, post: jax.Array) -> jax.Array:
        return w - rule.a_minus * post * w

    def strengthen(w: jax.Array, pre: jax.Array, _: None) -> jax.Array:
        return jnp.minimum(w + rule.a_plus * pre * (1 - w) ** rule.power, 0.999)

    def step(state: Any, now: Recording) -> Any:
        W, v, pre, post = state
        v = LEAK * v + sm.events(now.inputs) @ W
        spikes = v > THRESHOLD if now.spikes is None else now.spikes
        pre, post = pre * jnp.exp(-1 / rule.tau_plus), post * jnp.exp(-1 / rule.tau_minus)
        W = W.apply_on_pre(now.inputs, depress, post=post, capacity=capacities[0])
        W = W.apply_on_post(spikes, strengthen, pre=pre, capacity=capacities[1])
        later = W, jnp.where(spikes, 0, v), pre + now.inputs, post + spikes
        return later, Recording(now.inputs, spikes, v)

    start = W, jnp.zeros(NEURONS), jnp.zeros(INPUTS), jnp.zeros(NEURONS)
    return jax.lax.scan(step, start, given)[1]


def record(seed: int) -> tuple[sm.SparseMatrix, Recording]:
    """The first weights, and what the network then did under the true rule."""
    rng = np.random.default_rng(seed)
    W = sm.MatrixBuilder((INPUTS, NEURONS)).connect_random(p=0.1, weight=0.5, seed=seed).build()
    W = W.with_data(rng.uniform(0.1, 0.9, W.nnz).astype(np.float32))
    did = run(TRUE, W, Recording(jnp.asarray(rng.random((STEPS, INPUTS)) < 0.01)))
    return W, did._replace(potentials=did.potentials + rng.normal(0, NOISE, (STEPS, NEURONS)))


def fit(W: sm.SparseMatrix, seen: Recording, updates: int) -> tuple[Rule, np.ndarray]:
    """Each parameter before each update, and the root of the mean squared error."""
    # The spikes are known, and so are the most synapses that a step touches.
    ones = W.with_data(1)
    touched = sm.events(seen.inputs) @ ones, sm.events(seen.spikes) @ ones.T
    capacities = [int(counts.sum(axis=1).max()) for counts in touched]
    # A rate and its time constant have almost the same effect, so Adam would take far longer.
    optimiser = optax.lbfgs()

    def loss(logs: Rule, W: sm.SparseMatrix, seen: Recording) -> jax.Array:
        model = run(jax.tree.map(jnp.exp, logs), W, seen, capacities)
        return jnp.mean((model.potentials - seen.potentials) ** 2)

    @jax.jit
    def update(logs: Rule, state: Any, W: sm.SparseMatrix, seen: Recording) -> Any:
        of_logs = partial(loss, W=W, seen=seen)
        error, gradient = optax.value_and_grad_from_state(of_logs)(logs, state=state)
        known = {"value": error, "grad": gradient, "value_fn": of_logs}
        change, state = optimiser.update(gradient, state, logs, **known)
        return optax.apply_updates(logs, change), state, error

    logs = Rule(*jnp.log(jnp.array(GUESS)))
    state, history = optimiser.init(logs), []
    for _ in tqdm(range(updates), disable=None):
        before, (logs, state, error) = np.exp(logs), update(logs, state, W, seen)
        history.append([*before, error**0.5])
    *parameters, errors = np.transpose(history)
    return Rule(*parameters), errors


def draw(history: Rule, errors: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, values, true in zip(Rule._fields, history, TRUE, strict=True):
        left.plot(values / true, label=name)
    left.axhline(1, color="black", linewidth=0.6)
    left.set(xlabel="update", ylabel="parameter over its true value", yscale="log")
    left.set_yticks([0.25, 0.5, 1, 2, 4], ["¼", "½", "1", "2", "4"])
    left.minorticks_off()
    left.legend(frameon=False, loc="lower right")
    right.plot(errors, color="black")
    right.axhline(NOISE, color="grey", linestyle="--", label="the recording's noise")
    right.set(xlabel="update", ylabel="error of the potentials (RMS)", ylim=(0, None))
    right.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="where to put the picture")
    parser.add_argument("--updates", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.updates < 1:
        parser.error("--updates must be at least 1")
    options.folder.mkdir(parents=True, exist_ok=True)
    history, errors = fit(*record(options.seed), options.updates)
    for name, values, true in zip(Rule._fields, history, TRUE, strict=True):
        print(f"{name}: started at {values[0]:.3g}, ended at {values[-1]:.3g}, and is {true:.3g}")
    draw(history, errors, options.folder / "rule.png")


if __name__ == "__main__":
    main()

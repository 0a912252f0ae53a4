"""A rule beside the built-in update that does the same, and what costlier rules take."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spikemat as sm
from delays import in_turns
from race import table
from workloads import Workload

WORKLOADS = {
    "few": Workload("rule-update", 4_000, 100, 0.001, 4000),
    "some": Workload("rule-update", 10_000, 1000, 0.001, 400),
    "many": Workload("rule-update", 100_000, 100, 0.01, 100),
}
TARGET = 1.5
RULES: dict[str, Callable[[Any, Any], Any]] = {
    "the same sum": lambda w, trace: jnp.clip(w + trace, 0, 1),
    "with exp": lambda w, trace: w + trace * jnp.exp(-w),
    "with a power": lambda w, trace: w + trace * w**0.4,
}


def learn(side: str, rule: Any, W: Any, when: Any, trace: jax.Array) -> Any:
    """One step of a rule, or of the built-in update if there is none."""
    if rule is None:
        return getattr(W, f"update_on_{side}")(when, trace, 0, 1)
    apply = getattr(W, f"apply_on_{side}")
    if side == "post":
        return apply(when, lambda w, pre, _: rule(w, pre), pre=trace)
    return apply(when, lambda w, _, post: rule(w, post), post=trace)


def runner(side: str, rule: Any, W: Any, spikes: jax.Array) -> Callable[[], Any]:
    """At arrival, each step goes to the same synapses, so that the queue takes none of the time."""
    queue = jax.lax.scan(W.deliver, W.queue(), spikes)[0] if side == "arrival" else None

    @partial(jax.jit, donate_argnums=0)
    def steps(W: Any, queue: Any, spikes: jax.Array, trace: jax.Array) -> Any:
        def step(W: Any, s: jax.Array) -> Any:
            return learn(side, rule, W, s if queue is None else queue, trace), None

        return jax.lax.scan(step, W, spikes)[0]

    state, trace = [jax.tree.map(jnp.copy, W)], jnp.full(W.shape[0], 1e-6)

    def run() -> Any:
        state[0] = steps(state[0], queue, spikes, trace)
        return state[0].data

    return run


def rows(name: str) -> Iterator[list[str]]:
    workload, rng = WORKLOADS[name], np.random.default_rng(1)
    A = workload.matrix().tocoo()
    entries = rng.uniform(0.1, 0.9, A.nnz).astype(np.float32), *A.coords
    spikes = jnp.asarray(rng.random((workload.steps, A.shape[0]), np.float32) < workload.active)
    plain = sm.SparseMatrix.from_coo(*entries, A.shape)
    delayed = sm.DelayedMatrix.from_coo(
        *entries, rng.integers(0, 21, A.nnz), A.shape, column_access=False
    )
    for side, W in ("pre", plain), ("post", plain), ("arrival", delayed):
        runs = [runner(side, rule, W, spikes) for rule in (None, *RULES.values())]
        update, *rules = in_turns(*runs, rounds=7)
        ratios = [f"{seconds / update:.2f}×" for seconds in rules]
        ratios[0] += "" if rules[0] <= TARGET * update else f" (over {TARGET}×)"
        yield [
            f"{A.nnz * workload.active:,.0f}",
            side,
            f"{update / len(spikes) * 1e6:,.1f}",
            *ratios,
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS), metavar="WORKLOAD")
    header = ["synapses a step", "on", "the update, µs a step", *RULES]
    table(header, (row for name in parser.parse_args().names for row in rows(name)))

"""The cortical microcircuit beside brainevent, and equal delays beside none. It needs 12 GB."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spikemat as sm
from race import table, verdict
from spikemat._demo import microcircuit as model
from usage import peak_bytes
from workloads import TARGETS

BLOCKS, SETTLING, ROUNDS = 50, 5, 5
"""A run is 100 ms."""
Run = Callable[[], Any]


def in_turns(*runs: Run, rounds: int = ROUNDS) -> list[float]:
    """The median seconds of each."""

    def timed(run: Run) -> float:
        start = time.perf_counter()
        jax.block_until_ready(run())
        return time.perf_counter() - start

    jax.block_until_ready([run() for run in runs])
    turns = [[timed(run) for run in runs] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*turns, strict=True)]


class Simulation:
    """Each call goes on from the last, and gives its spikes."""

    def __init__(self, deliver: Any, synapses: Any, queue: Any, circuit: model.Circuit) -> None:
        def advance(synapses: Any, drive: jax.Array, state: Any) -> Any:
            return model.simulate(partial(deliver, synapses), drive, state, BLOCKS)

        compiled = jax.jit(advance, donate_argnums=2, compiler_options=model.ONE_THREAD)
        self.advance = partial(compiled, synapses, circuit.drive())
        self.state = circuit.start(), queue

    def __call__(self) -> jax.Array:
        self.state, spikes = self.advance(self.state)
        return spikes


def with_brainevent(
    W: sm.DelayedMatrix, circuit: model.Circuit, parallel: bool, delays: Any
) -> Run:
    """With each row sorted by delay, as its own `delay_layout` would have it."""
    import brainevent

    def deliver(synapses: Any, queue: Any, spikes: jax.Array) -> Any:
        ring, t = queue
        brainevent.config.set_numba_parallel(parallel)
        # The last step's row is cleared only now, so that XLA has no cause to copy the ring.
        ring = ring.at[(t - 1) % len(ring)].set(0)
        ring = brainevent.csr_delay_deliver(ring, spikes, *synapses, t, shape=W.shape)
        return (ring, t + 1), ring[t % len(ring)]

    ring = jnp.zeros((int(delays.max()) + 1, W.shape[1]))
    return Simulation(deliver, (W.data, W.indices, W.indptr, delays), (ring, jnp.int32(0)), circuit)


def microcircuit(circuit: model.Circuit, peer: bool) -> Iterator[list[str]]:
    start = time.perf_counter()
    W = circuit.build()
    yield ["build, s", f"{time.perf_counter() - start:.0f}", "under 60"]
    yield ["peak, GB", f"{peak_bytes() / 1e9:.1f}", "under 8"]
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(W))
    yield [f"bytes for each of {W.nnz:,} synapses", f"{size / W.nnz:.2f}", "at most 9"]

    ours = Simulation(sm.DelayedMatrix.deliver, W, W.queue(), circuit)
    counts = [np.count_nonzero(ours()) for _ in range(SETTLING)]
    alone = Simulation(lambda _, q, s: (q, jnp.zeros(s.shape)), (), (), circuit)
    runs: dict[str, Run] = {"spikemat": ours, "the neurons alone": alone}
    if peer:
        delays = W.delays
        for name, parallel in ("brainevent", False), ("brainevent parallel", True):
            runs[name] = with_brainevent(W, circuit, parallel, delays)
            # The network is chaotic, so only the numbers of spikes agree.
            np.testing.assert_allclose(np.count_nonzero(runs[name]()), counts[0], rtol=0.05)
    times = dict(zip(runs, 10 * np.array(in_turns(*runs.values(), rounds=3)), strict=True))
    for name, seconds in times.items():
        yield [f"{name}, s for a simulated second", f"{seconds:.2f}", ""]
    if peer:
        best = min(times["brainevent"], times["brainevent parallel"])
        yield ["ratio", *verdict(best / times["spikemat"], 8)]


def by_delay(name: str) -> list[str]:
    """The workload's matrix with no delays, with equal ones, and with ones that differ."""
    workload = TARGETS[name][0]
    A, rng = workload.matrix().tocoo(), np.random.default_rng(1)
    steps = max(2000, workload.steps) if workload.neurons < 10_000 else workload.steps
    spikes = jnp.asarray(rng.random((steps, workload.neurons), np.float32) < workload.active)

    @partial(jax.jit, donate_argnums=1)
    def transmit(W: Any, queue: Any, spikes: jax.Array) -> Any:
        def step(carry: Any, s: jax.Array) -> Any:
            queue, total = carry
            queue, y = (None, sm.events(s) @ W) if queue is None else W.deliver(queue, s)
            return (queue, total + y), None

        return jax.lax.scan(step, (queue, jnp.zeros(workload.neurons)), spikes)[0]

    def runner(delays: Any) -> Run:
        options = {"shape": A.shape, "column_access": False}
        if delays is None:
            return partial(
                transmit, sm.SparseMatrix.from_coo(A.data, *A.coords, **options), None, spikes
            )
        W = sm.DelayedMatrix.from_coo(A.data, *A.coords, delays, **options)
        state = [W.queue()]

        def run() -> Any:
            state[0], total = transmit(W, state[0], spikes)
            return total

        for _ in range(np.max(delays) // steps):  # fills the queue
            run()
        return run

    spread = (rng.integers(0, longest + 1, A.nnz) for longest in (20, 1000))
    times = in_turns(*map(runner, (None, 15, 1000, *spread)), rounds=9)
    return [name, f"{times[0] / steps * 1e6:,.1f}", *(f"{t / times[0]:.2f}×" for t in times[1:])]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="of the microcircuit; 0 skips it")
    parser.add_argument("--alone", action="store_true", help="leave brainevent out")
    parser.add_argument(
        "names", nargs="*", default=["push-small", "push-large"], metavar="WORKLOAD"
    )
    args = parser.parse_args()
    if args.scale:
        table(
            ["microcircuit", "measured", "target"],
            microcircuit(model.Circuit(args.scale), not args.alone),
        )
    header = ["workload", "no delays, µs a step", "all 15", "all 1,000", "0 to 20", "0 to 1,000"]
    table(header, map(by_delay, args.names))

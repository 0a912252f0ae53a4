"""Izhikevich's (2006) network, in which STDP picks among axonal delays. A step is 1 ms."""

import math
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spikemat as sm
import spikemat.plot

N, EXCITATORY = 1000, 800
A, D = np.repeat(np.float32([[0.02, 0.1], [8, 2]]), [EXCITATORY, N - EXCITATORY], axis=1)


def build() -> tuple[sm.DelayedMatrix, sm.SparseMatrix]:
    """The excitatory synapses, five of each delay for a neuron, and the inhibitory ones."""
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(EXCITATORY), 100)
    columns = np.concatenate([(i + 1 + rng.permutation(N - 1)[:100]) % N for i in rows[::100]])
    W = sm.DelayedMatrix.from_coo(6.0, rows, columns, np.arange(len(rows)) % 20, (N, N))
    inhibitory = sm.MatrixBuilder((N, N))
    inhibitory.connect_random(
        range(EXCITATORY, N), range(EXCITATORY), out_degree=100, weight=-5, seed=0
    )
    return W.with_states(change=0.0, arrived=-1000), inhibitory.build(column_access=False)


def driven(seconds: int) -> jax.Array:
    """The one neuron that gets an input in each step."""
    return jax.random.randint(jax.random.key(0), (seconds, 1000), 0, N)


def simulate(matrices, seconds: int) -> tuple[sm.DelayedMatrix, sm.SpikeLog]:
    W, inhibitory = matrices

    def step(state, inputs):
        (W, queue, v, u, trace, log), (t, chosen) = state, inputs

        def potentiate(s, *_):
            return s._replace(change=s.change + 0.1 * jnp.exp(math.log(0.95) * (t - 1 - s.arrived)))

        def depress(s, _, trace):
            return s._replace(change=s.change - trace, arrived=t), s.weight

        fired = v >= 30
        trace = jnp.where(fired, 0.12, 0.95 * trace)
        W = W.apply_on_post(fired, potentiate)
        W, queue, received = W.transmit(queue, fired, depress, post=trace)
        current = received + (sm.events(fired) @ inhibitory).at[chosen].add(20)
        v, u = jnp.where(fired, -65, v), u + D * fired
        for _ in range(2):
            v += 0.5 * ((0.04 * v + 5) * v + 140 - u + current)
        return (W, queue, v, u + A * (0.2 * v - u), trace, log.record(t, fired)), None

    def second(state, inputs):
        (W, *rest), s = state, state[0].states
        W = W.with_data(jnp.clip(s.weight + 0.01 + s.change, 0, 10)).with_states(
            change=0.9 * s.change
        )
        return jax.lax.scan(step, (W, *rest), inputs)

    v, log = jnp.full(N, -65.0, jnp.float32), sm.SpikeLog(N, 20 * N * seconds)
    inputs = jnp.arange(1000 * seconds).reshape(seconds, 1000), driven(seconds)
    W, *_, log = jax.lax.scan(second, (W, W.queue(), v, 0.2 * v, jnp.zeros(N), log), inputs)[0]
    return W, log


def plot(W: sm.DelayedMatrix, log: sm.SpikeLog, seconds: int, path: str) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    for ax, second in (axes[0], 1), (axes[1], seconds):
        sm.plot.raster(log, step_ms=1, ax=ax)
        ax.set(title=f"Second {second}", xlim=(1000 * (second - 1), 1000 * second))
        ax.locator_params("x", nbins=3)
    axes[2].hist(np.asarray(W.data), 40, range=(0, 10), color="0.3")
    axes[2].set(title="Izhikevich (2006): the weights split", xlabel="weight", ylabel="synapses")
    figure.savefig(path, dpi=110)


def main(seconds: int = 300, path: str = "izhikevich.png"):
    matrices = build()
    run = jax.jit(simulate, static_argnums=1).lower(matrices, seconds).compile()
    start = time.perf_counter()
    W, log = jax.block_until_ready(run(matrices))
    speed = (time.perf_counter() - start) / seconds
    print(f"{len(log.to_arrays()[0]) / N / seconds:.1f} Hz; {speed:.4f} s for a simulated second")
    plot(W, log, seconds, path)
    return W, log


if __name__ == "__main__":
    main()

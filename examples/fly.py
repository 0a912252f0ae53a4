"""The whole-brain model of Shiu et al. (2024): driving a few neurons of a silent fly's brain.

The neurons are theirs. The connectome is a random stand-in of its size, with 140,000 neurons and
15 million connections; `sm.read_edges` reads a real one. Times are in ms, potentials in mV.
"""

import math
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spikemat as sm
import spikemat.plot

STEP, DELAY, REFRACTORY = 0.1, 18, 22
TAU, TAU_SYNAPSE, THRESHOLD, PER_SYNAPSE = 20.0, 5.0, 7.0, 0.275
DRIVEN, DRIVE_HZ = 140, 150.0
LEAK, DECAY = math.exp(-STEP / TAU), math.exp(-STEP / TAU_SYNAPSE)
GAIN = TAU_SYNAPSE / (TAU - TAU_SYNAPSE) * (LEAK - DECAY)


def build(n: int = 140_000) -> sm.DelayedMatrix:
    rng = np.random.default_rng(0)
    signs = np.where((np.arange(n) < DRIVEN) | (rng.random(n) < 0.6), 1, -1)

    def weight(i, j):  # Most connections have a few synapses, and some have hundreds.
        return PER_SYNAPSE * signs[i] * np.ceil(rng.lognormal(0.45, 1.25, len(i)))

    builder = sm.MatrixBuilder((n, n))
    builder.connect_random(out_degree=107, weight=weight, delay=DELAY, seed=0)
    return builder.build("delayed", column_access=False)


def simulate(W: sm.DelayedMatrix, seconds: float) -> sm.SpikeLog:
    n, steps = W.shape[0], round(1000 * seconds / STEP)

    def step(state, inputs):
        (v, g, refractory, queue, log), (t, key) = state, inputs
        v = v.at[np.arange(DRIVEN)].add(
            2 * THRESHOLD * sm.poisson(key, DRIVE_HZ * STEP / 1000, DRIVEN)
        )
        v = jnp.where(refractory > 0, 0, LEAK * v + GAIN * g)
        fired = v > THRESHOLD
        queue, received = W.deliver(queue, fired)
        refractory = jnp.where(fired, REFRACTORY, jnp.maximum(refractory - 1, 0))
        g = jnp.where(refractory > 0, 0, DECAY * g + received)
        return (v, g, refractory, queue, log.record(t, fired)), None

    log = sm.SpikeLog(n, round(100_000 * seconds))
    start = jnp.zeros(n), jnp.zeros(n), jnp.zeros(n, jnp.int8), W.queue(), log
    inputs = jnp.arange(steps), jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, start, inputs)[0][-1]


def plot(log: sm.SpikeLog, seconds: float, path: str) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    sm.plot.raster(log, step_ms=STEP, ax=left)
    hertz = np.bincount(log.to_arrays()[1])[DRIVEN:] / seconds
    ranked = np.sort(hertz[hertz > 0])[::-1]
    right.plot(np.arange(1, len(ranked) + 1), ranked, "k")
    left.set(title=f"{DRIVEN} neurons are driven at {DRIVE_HZ:g} Hz")
    right.set(title=f"{len(ranked):,} others respond", xlabel="rank", ylabel="rate (Hz)", ylim=0)
    figure.savefig(path, dpi=110)


def main(seconds: float = 1, n: int = 140_000, path: str = "fly.png") -> sm.SpikeLog:
    W = build(n)
    run = jax.jit(simulate, static_argnums=1).lower(W, seconds).compile()
    start = time.perf_counter()
    log = jax.block_until_ready(run(W))
    speed = (time.perf_counter() - start) / seconds
    print(f"{len(log.to_arrays()[0]) / n / seconds:.3f} Hz; {speed:.3f} s for a simulated second")
    plot(log, seconds, path)
    return log


if __name__ == "__main__":
    main()

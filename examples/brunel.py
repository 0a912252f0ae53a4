"""Brunel's (2000) sparse balanced network, in the asynchronous irregular state of his figure 8C.

12,500 leaky integrate-and-fire neurons with 1,250 inputs each. Times are in ms, potentials in mV.
"""

import math
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spikemat as sm
import spikemat.plot

STEP, DELAY, REFRACTORY = 0.1, 15, 20
TAU, THRESHOLD, RESET = 20.0, 20.0, 10.0
J, G, DRIVE = 0.1, 5.0, 2.0


def build(n: int = 12_500) -> sm.DelayedMatrix:
    builder, split = sm.MatrixBuilder((n, n)), n * 4 // 5
    builder.connect_random(range(split), in_degree=1000, weight=J, delay=DELAY, seed=0)
    builder.connect_random(range(split, n), in_degree=250, weight=-G * J, delay=DELAY, seed=0)
    return builder.build("delayed", column_access=False)


def simulate(W: sm.DelayedMatrix, seconds: float) -> sm.SpikeLog:
    n, steps = W.shape[0], round(1000 * seconds / STEP)

    def step(state, inputs):
        (v, refractory, queue, log), (t, key) = state, inputs
        fired = v > THRESHOLD
        queue, received = W.deliver(queue, fired)
        refractory = jnp.where(fired, REFRACTORY, jnp.maximum(refractory - 1, 0))
        v = v * math.exp(-STEP / TAU) + received + J * sm.poisson(key, DRIVE, n)
        return (jnp.where(refractory > 0, RESET, v), refractory, queue, log.record(t, fired)), None

    start = jnp.zeros(n), jnp.zeros(n, jnp.int8), W.queue(), sm.SpikeLog(n, round(80 * n * seconds))
    inputs = jnp.arange(steps), jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, start, inputs)[0][-1]


def plot(log: sm.SpikeLog, path: str) -> None:
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 4.5), layout="constrained")
    sm.plot.raster(log, step_ms=STEP, neurons=range(50), ax=top)
    hertz = np.bincount(log.to_arrays()[0]) * 1000 / STEP / log.neurons
    end = len(hertz) * STEP
    bottom.plot(np.arange(len(hertz)) * STEP, hertz, "k", linewidth=0.6)
    top.set(title="Brunel (2000): irregular neurons under a weak global oscillation", xlabel="")
    bottom.set(xlabel="time (ms)", ylabel="rate (Hz)", xlim=(end - 200, end))
    bottom.set_ylim(0, 1.1 * hertz[-2000:].max())
    figure.savefig(path, dpi=110)


def main(seconds: float = 1, n: int = 12_500, path: str = "brunel.png") -> sm.SpikeLog:
    W = build(n)
    run = jax.jit(simulate, static_argnums=1).lower(W, seconds).compile()
    start = time.perf_counter()
    log = jax.block_until_ready(run(W))
    speed = (time.perf_counter() - start) / seconds
    print(f"{len(log.to_arrays()[0]) / n / seconds:.1f} Hz; {speed:.3f} s for a simulated second")
    plot(log, path)
    return log


if __name__ == "__main__":
    main()

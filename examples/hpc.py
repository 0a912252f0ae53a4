"""Morrison, Aertsen and Diesmann's (2007) balanced network with power-law STDP.

It is NEST's hpc_benchmark with 11,250 neurons, a tenth of the in-degree and a drive at threshold.
The delay is dendritic: a synapse reads its weight when the source fires, the current waits, and
the synapse learns of the target's spike late. Times are in ms, potentials in mV, currents in pA.
"""

import math
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import spikemat as sm
import spikemat.plot

STEP, DELAY, REFRACTORY = 0.1, 15, 5
TAU, TAU_SYNAPSE, CAPACITANCE, THRESHOLD = 10.0, 0.3258, 250.0, 20.0
J, G = 45.61, 5.0
RATE, ASYMMETRY, POWER, TAU_PRE, TAU_POST = 0.1, 0.0513, 0.4, 15.0, 30.0
DRIVE = STEP * THRESHOLD * CAPACITANCE / (TAU * J * math.e * TAU_SYNAPSE)
# One exact step of the alpha-shaped current's rise, the current, and the potential.
SLOPES = [[-1 / TAU_SYNAPSE, 0, 0], [1, -1 / TAU_SYNAPSE, 0], [0, 1 / CAPACITANCE, -1 / TAU]]
P = scipy.linalg.expm(STEP * np.array(SLOPES)).tolist()


def build(n: int = 11_250) -> tuple[sm.SparseMatrix, sm.SparseMatrix]:
    """The plastic synapses among the excitatory neurons, and all the others."""
    e, i = range(n * 4 // 5), range(n * 4 // 5, n)
    plastic, static = sm.MatrixBuilder((n, n)), sm.MatrixBuilder((n, n))
    plastic.connect_random(e, e, in_degree=900, weight=J, seed=0, self_connections=False)
    static.connect_random(e, i, in_degree=900, weight=J, seed=0)
    static.connect_random(i, in_degree=225, weight=-G * J, seed=0, self_connections=False)
    return plastic.build(), static.build(column_access=False)


def simulate(matrices, seconds: float) -> tuple[sm.SparseMatrix, sm.SpikeLog]:
    (W, static), blocks = matrices, round(1000 * seconds / STEP / DELAY)
    n = W.shape[0]

    def step(state, inputs):
        (W, rise, current, v, refractory, x, y, log), (t, key, received, late) = state, inputs
        v = jnp.where(refractory > 0, 0, P[2][0] * rise + P[2][1] * current + P[2][2] * v)
        current = P[1][0] * rise + P[1][1] * current
        rise = P[0][0] * rise + math.e / TAU_SYNAPSE * (received + J * sm.poisson(key, DRIVE, n))
        fired = v >= THRESHOLD
        refractory = jnp.where(fired, REFRACTORY, jnp.maximum(refractory - 1, 0))
        W = W.apply_on_post(late, lambda w, x, _: w + RATE * w**POWER * x, pre=x)
        W = W.apply_on_pre(fired, lambda w, _, y: w - RATE * ASYMMETRY * w * y, post=y)
        sent = sm.events(fired) @ W + sm.events(fired) @ static
        x, y = (x + fired) * math.exp(-STEP / TAU_PRE), (y + late) * math.exp(-STEP / TAU_POST)
        return (W, rise, current, v, refractory, x, y, log.record(t, fired)), (sent, fired)

    def block(carry, inputs):
        """What one delay's worth of steps sends and fires is the next one's input."""
        return jax.lax.scan(step, carry[0], (*inputs, *carry[1])), None

    zeros, v = jnp.zeros(n), 5.7 + 7.2 * jax.random.normal(jax.random.key(1), n)
    log = sm.SpikeLog(n, round(60 * n * seconds))
    state = W, zeros, zeros, v, jnp.zeros(n, jnp.int8), zeros, zeros, log
    waiting = jnp.zeros((DELAY, n)), jnp.zeros((DELAY, n), bool)
    steps = jnp.arange(blocks * DELAY).reshape(blocks, DELAY)
    inputs = steps, jax.random.split(jax.random.key(0), steps.shape)
    (W, *_, log), _ = jax.lax.scan(block, (state, waiting), inputs)[0]
    return W, log


def plot(W: sm.SparseMatrix, log: sm.SpikeLog, seconds: float, path: str) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    sm.plot.raster(log, step_ms=STEP, neurons=range(500), ax=left)
    right.hist(np.asarray(W.data), 80, color="0.3", density=True)
    right.axvline(J, color="C3", label="at the start")
    left.set(title="Morrison et al. (2007)", xlim=(max(0, 1000 * seconds - 400), 1000 * seconds))
    right.set(title="The weights stay unimodal", xlabel="weight (pA)", ylabel="density")
    right.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main(seconds: float = 3, n: int = 11_250, path: str = "hpc.png"):
    matrices = build(n)
    run = jax.jit(simulate, static_argnums=1).lower(matrices, seconds).compile()
    start = time.perf_counter()
    W, log = jax.block_until_ready(run(matrices))
    speed = (time.perf_counter() - start) / seconds
    print(f"{len(log.to_arrays()[0]) / n / seconds:.1f} Hz; {speed:.3f} s for a simulated second")
    plot(W, log, seconds, path)
    return W, log


if __name__ == "__main__":
    main()

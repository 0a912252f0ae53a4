"""Izhikevich's (2007) answer to the distal reward problem: reinforcing one synapse of 80,000.

Spike pairs leave an eligibility c, and dw/dt = c · dopamine. Whenever the chosen synapse's target
fires just after its source, a reward follows 1 to 3 s later. A step is 1 ms.

No step passes over the synapses. Each keeps c as of the start of the second, and what the running
sum of dopamine × decay was at its last visit. Its weight has since grown by c × that sum's rise.
"""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spikemat as sm

N, EXCITATORY = 1000, 800
A, D = np.repeat(np.float32([[0.02, 0.1], [8, 2]]), [EXCITATORY, N - EXCITATORY], axis=1)
TAU_ELIGIBILITY, TAU_DOPAMINE, TONIC, REWARD, RATE = 1000.0, 200.0, 0.002, 0.5, 0.1


def build() -> tuple[sm.SparseMatrix, sm.SparseMatrix]:
    """The excitatory synapses, of which the first is chosen, and the inhibitory ones."""
    e, i = range(EXCITATORY), range(EXCITATORY, N)
    W = sm.MatrixBuilder((N, N)).connect_random(e, out_degree=100, seed=0, self_connections=False)
    inhibitory = sm.MatrixBuilder((N, N)).connect_random(i, e, out_degree=100, weight=-1, seed=0)
    W = W.build()
    return W.with_data(W.data.at[0].set(0)).with_states(c=0.0, seen=0.0), inhibitory.build()


def visit(s, total, paired=0.0):
    weight = jnp.clip(s.weight + RATE * s.c * (total - s.seen), 0, 4)
    return s._replace(weight=weight, c=s.c + paired, seen=total)


def simulate(matrices, seconds: int):
    """The last weights; and for each second the chosen weight, the rewards and the spikes."""
    W, inhibitory = matrices
    target = W.indices[0]

    def step(state, inputs):
        (W, v, u, trace, dopamine, total), (decay, noise, reward) = state, inputs
        fired = v >= 30
        dopamine += reward - dopamine / TAU_DOPAMINE
        total += (TONIC + dopamine) * decay
        W = W.apply_on_post(fired, lambda s, x, _: visit(s, total, x / decay), pre=trace)
        W = W.apply_on_pre(fired, lambda s, _, y: visit(s, total, -1.5 * y / decay), post=trace)
        current = noise + sm.events(fired) @ W + sm.events(fired) @ inhibitory
        earned = fired[target] & (trace[0] > 0.1 * 0.95**20)
        v, u = jnp.where(fired, -65, v), u + D * fired
        for _ in range(2):
            v += 0.5 * ((0.04 * v + 5) * v + 140 - u + current)
        state = W, v, u + A * (0.2 * v - u), 0.95 * jnp.where(fired, 0.1, trace), dopamine, total
        return state, (earned, fired.sum())

    def second(carry, key):
        (state, due), t = carry, jnp.arange(1000)
        noise = jax.random.uniform(key, (1000, N), minval=-6.5, maxval=6.5)
        inputs = jnp.exp(-t / TAU_ELIGIBILITY), noise, due[:1000]
        (W, *state, total), (earned, spikes) = jax.lax.scan(step, (*state, 0.0), inputs)
        s = visit(W.states, total)
        W = W.with_data(s.weight).with_states(c=s.c * jnp.exp(-1000 / TAU_ELIGIBILITY), seen=0.0)
        waits = jax.random.randint(jax.random.fold_in(key, 1), 1000, 0, 2000)
        due = jnp.pad(due[1000:], (0, 1000)).at[t + waits].add(REWARD * earned)
        return ((W, *state), due), (s.weight[0], earned.sum(), spikes.sum())

    v = jnp.full(N, -65.0, jnp.float32)
    start = (W, v, 0.2 * v, jnp.zeros(N), 0.0), jnp.zeros(3000)
    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), seconds)
    (state, _), history = jax.lax.scan(second, start, keys)
    return state[0], *history


def plot(W: sm.SparseMatrix, chosen: jax.Array, rewards: jax.Array, path: str) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    minutes = np.arange(len(chosen)) / 60
    left.plot(minutes, chosen, "C3", label="the chosen synapse")
    left.plot(minutes[rewards > 0], chosen[rewards > 0], "k.", markersize=3, label="rewards")
    left.set(title="Izhikevich (2007)", xlabel="time (min)", ylabel="weight", ylim=(-0.1, 4.1))
    left.legend(frameon=False)
    right.hist(np.asarray(W.data), 80, range=(0, 4), color="0.3", log=True)
    right.axvline(chosen[-1], color="C3")
    right.set(title="All the weights at the end", xlabel="weight", ylabel="synapses")
    figure.savefig(path, dpi=110)


def main(seconds: int = 3600, path: str = "dopamine.png"):
    matrices = build()
    run = jax.jit(simulate, static_argnums=1).lower(matrices, seconds).compile()
    start = time.perf_counter()
    W, chosen, rewards, spikes = jax.block_until_ready(run(matrices))
    speed = (time.perf_counter() - start) / seconds
    print(f"{spikes.mean() / N:.2f} Hz; {speed:.4f} s for a simulated second")
    plot(W, chosen, rewards, path)
    return W, spikes


if __name__ == "__main__":
    main()

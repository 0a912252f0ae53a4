"""From a connectome's edge list to a running network, and a picture of both in connectome.png.

    python examples/connectome.py EDGES

EDGES is any file that `read_edges` takes, such as the C. elegans list of Cook et al. (2019). The
neurons are leaky integrators, of which a tenth get a noisy drive. It is no model of the animal.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import spikemat as sm
from spikemat import plot

W, labels = sm.read_edges(sys.argv[1], delay=False)
size = W.shape[0]
driven = jax.random.bernoulli(jax.random.key(0), 0.1, (size,))
# All the inputs of a neuron together lift it to 1.5 times its threshold.
gain = 1.5 / jnp.maximum(jnp.ones(size) @ W.with_data(abs(W.data)), 1e-9)


def step(v: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    spikes = v > 1
    drive = 0.15 * driven * jax.random.uniform(key, (size,))
    return jnp.where(spikes, 0, 0.97 * v + drive + gain * (sm.events(spikes) @ W)), spikes


_, spikes = jax.lax.scan(step, jnp.zeros(size), jax.random.split(jax.random.key(1), 500))
busiest = int(spikes.sum(0).argmax())
print(f"{size} neurons, {W.nnz} synapses; {spikes.any(0).sum()} fired")
print(f"the busiest is {busiest if labels is None else labels[busiest]}")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
plot.heatmap(W, labels=labels, log=True, ax=left)
right.plot(*spikes.nonzero(), "k.", markersize=1)
right.set(xlabel="step", ylabel="neuron", ylim=(size, 0))
figure.savefig("connectome.png", dpi=130)

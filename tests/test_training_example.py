import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm

SCRIPT = Path(__file__).parents[1] / "examples/train_digits.py"


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


@pytest.mark.slow
def test_its_gradients_equal_those_of_a_masked_dense_model(example):
    images, _, labels, _ = example.digits()
    batch, net = (images[:16], labels[:16]), example.create()
    # Sums of these are exact, so that no neuron fires in one model alone.
    weights = jax.tree.map(lambda w: jnp.round(256 * w) / 256, example.weights_of(net))
    net = example.with_weights(net, weights)
    masks = [W.with_data(1).to_dense() for W in net]

    def fire(excess):  # plain floats, which `@` takes to a matmul
        spikes = sm.fire(excess).spikes
        return type("Dense", (), {"spikes": spikes, "__matmul__": lambda _, w: spikes @ w})()

    def dense_loss(dense):
        masked = example.Network(*(w * mask for w, mask in zip(dense, masks, strict=True)))
        return example.loss(masked, *batch, fire)

    ours = jax.jit(jax.grad(lambda w: example.loss(example.with_weights(net, w), *batch)))(weights)
    theirs = jax.jit(jax.grad(dense_loss))([W.to_dense() for W in net])
    for W, sparse, dense in zip(net, ours, theirs, strict=True):
        assert np.count_nonzero(sparse) > W.nnz / 10
        np.testing.assert_allclose(
            W.with_data(sparse).to_dense(), dense, atol=1e-5 * abs(dense).max()
        )


@pytest.mark.slow
def test_it_learns_and_predicts_the_same_in_a_new_process(example, tmp_path):
    example.train(tmp_path, example.SMALL._replace(epochs=5))
    subprocess.run([sys.executable, SCRIPT, "predict", tmp_path], check=True)
    trained, reloaded = (np.loadtxt(tmp_path / f"{name}.txt") for name in ("trained", "reloaded"))
    assert np.mean(trained == example.digits()[3]) >= 0.93
    np.testing.assert_array_equal(trained, reloaded)

"""What the compiled programs hold, and what they do not."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from ops.model import Synapses, operand

S = Synapses.random((50, 50), 1999)


@pytest.fixture(scope="module")
def W():
    return sm.SparseMatrix.from_coo(S.data, S.row, S.col, S.shape)


def compiled(function, *arguments):
    return jax.jit(function, donate_argnums=0).lower(*arguments).compile()


def calls(program):
    return sorted(re.findall(r'custom_call_target="(\w+)"', program.as_text()))


@pytest.mark.parametrize("format", ["coo", "csr"])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_batch_and_its_gradients_are_three_native_calls_with_no_transpose(format, axis):
    product = jax.vmap(S.operator(format, True, True), (None, axis), axis)
    gradient = jax.grad(lambda w, x: jnp.sin(product(w, x)).sum(), (0, 1))
    program = compiled(gradient, S.data, np.moveaxis(operand((7, 50)), 0, axis))
    assert calls(program) == ["spikemat_product", "spikemat_product", "spikemat_sampled"]
    assert not re.search(
        r" (transpose|while|copy)\(.*\[(7,50|50,7)\]|\[(7,50|50,7)\]\S* (transpose|while|copy)\(",
        program.as_text(),
    )


@pytest.mark.parametrize("backend", ["native", "jax"])
def test_training_holds_no_synapses_by_batch_or_by_steps(backend):
    batch, steps = 16, 16

    def temporaries(nnz):
        s = Synapses.random((50, 50), nnz)

        def loss(w, spikes, indices, indptr):
            def product(v):
                return sm.binary_csrmv(
                    w, indices, indptr, v, shape=s.shape, transpose=True, backend=backend
                )

            def step(u, spikes):
                return jnp.tanh(0.9 * u + jax.vmap(product)(spikes)), None

            return jax.lax.scan(step, jnp.zeros((batch, 50)), spikes)[0].sum()

        arguments = s.data, operand((steps, batch, 50)), s.col, s.indptr
        return compiled(jax.grad(loss, (0, 1)), *arguments).memory_analysis().temp_size_in_bytes

    arrays_of_synapses = (temporaries(20_000) - temporaries(10_000)) / 40_000
    assert arrays_of_synapses <= (2 if backend == "native" else 12)


@pytest.mark.parametrize(
    "order",
    [
        "pre",
        "post",
        "send pre",
        "pre send",
        "send pre post",
        "pre send post",
        "pull post",
        "jit pre",
        "mean pre",
        "send jit-pre",
        "send jit-pre jit-post",
    ],
)
def test_a_scan_does_not_copy_the_weights(W, order):
    def step(carry, spikes):
        W, g = carry
        for action in order.split():
            if action in ("pre", "post"):
                W = getattr(W, f"update_on_{action}")(spikes, jnp.ones(50), 0, 1)
            elif action.startswith("jit-"):
                W = jax.jit(getattr(type(W), f"update_on_{action[4:]}"))(W, spikes, jnp.ones(50))
            elif action == "mean":
                g += W.data.mean()
            elif action == "jit":
                g += jax.jit(lambda W: sm.events(spikes) @ W)(W)
            else:
                g += sm.events(spikes) @ W if action == "send" else W @ sm.events(spikes)
        return (W, g), None

    program = compiled(
        lambda W, spikes: jax.lax.scan(step, (W, jnp.zeros(50)), spikes)[0], W, operand((4, 50))
    )
    assert "spikemat_update" in calls(program)
    assert not re.search(rf"f32\[{W.nnz}\]\S* copy\(", program.as_text())


def test_a_step_transmits_the_weights_from_before_its_update(W):
    spikes, trace = operand((6, 50)) > 0, operand(50)

    def step(W, spikes):
        sent = sm.events(spikes) @ W
        return W.update_on_pre(spikes, trace), sent

    dense, mask = np.array(W.to_dense()), np.array(W.with_data(1).to_dense())
    for fired, sent in zip(spikes, jax.lax.scan(step, W, spikes)[1], strict=True):
        np.testing.assert_array_equal(sent, fired @ dense)
        dense += mask * np.outer(fired, trace)

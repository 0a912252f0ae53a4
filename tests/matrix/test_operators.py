"""Products and plasticity on every kind of matrix, against dense algebra."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm

pytestmark = pytest.mark.operators


def numbers(*shape):
    """Small whole numbers of either sign, with which arithmetic is exact."""
    return np.random.default_rng(shape).integers(-2, 3, shape).astype(np.float32)


def test_products(A, W):
    def products(W, events):
        x, xs, y, ys = numbers(5), numbers(2, 3, 5), numbers(7), numbers(2, 7, 3)
        pushed = events(x) @ W, events(xs) @ W, x @ W, jnp.asarray(xs) @ W
        return *pushed, W @ events(y), W @ events(ys), W @ y

    got = jax.jit(lambda W: products(W, sm.events))(W)
    jax.tree.map(assert_array_equal, got, products(A, lambda x: x > 0))


def test_gradients_of_batched_products_in_both_directions(A, W, present):
    x, y = numbers(3, 5), numbers(3, 7)

    def loss(W, x, y):
        both = jax.vmap(lambda x, y: (sm.events(x) @ W, W @ sm.events(y)))(x, y)
        return sum((part**2).sum() / 2 for part in both)

    gradient = jax.grad(lambda data, W, x, y: loss(W.with_data(data), x, y), (0, 2, 3))
    dw, dx, dy = jax.jit(gradient)(W.data, W, x, y)
    pushed, pulled = (x > 0) @ A, (y > 0) @ A.T
    expected = ((x > 0).T @ pushed + pulled.T @ (y > 0)) * present
    assert_array_equal(W.with_data(dw).to_dense(), expected)
    assert_array_equal(dx, pushed @ A.T)
    assert_array_equal(dy, pulled @ A)


def test_a_stack_of_matrices(A, W):
    stack = jax.vmap(lambda scale: W.with_data(scale * W.data))(jnp.arange(3.0))
    x = numbers(3, 5)
    got = jax.jit(jax.vmap(lambda W, x: sm.events(x) @ W))(stack, x)
    assert_array_equal(got, np.arange(3)[:, None] * ((x > 0) @ A))
    with pytest.raises(ValueError, match="not that of one matrix"):
        stack.get_row(0)


def test_the_gradient_of_the_whole_pytree(A):
    x = numbers(5)
    gradient = jax.grad(lambda W: (x @ W).sum(), allow_int=True)(sm.SparseMatrix.from_dense(A))
    assert_array_equal(gradient.data, x[np.nonzero(A)[0]])


def learn(W, pre, post):
    return W.update_on_pre(pre, post / 4, 0, 1.5).update_on_post(sm.events(post), pre / 8, 0.25)


def learn_densely(A, present, pre, post):
    A = jnp.where(present & (pre > 0)[:, None], jnp.clip(A + post / 4, 0, 1.5), A)
    return jnp.where(present & (post > 0), jnp.clip(A + pre[:, None] / 8, 0.25), A)


def test_plasticity_in_a_batch_of_scans(A, W, present):
    def run(W, learn, spikes):
        return jax.lax.scan(lambda W, step: (learn(W, *step), None), W, spikes)[0]

    spikes = numbers(2, 4, 5), numbers(2, 4, 7)
    got = jax.jit(jax.vmap(lambda spikes: run(W, learn, spikes).to_dense()))(spikes)
    for result, pres, posts in zip(got, *spikes, strict=True):
        expected = A
        for pre, post in zip(pres, posts, strict=True):
            expected = learn_densely(expected, present, pre, post)
        assert_array_equal(result, expected)
    assert_array_equal(W.to_dense(), A)


def test_gradients_of_plasticity(A, W, present):
    fired, trace, cotangent = numbers(7) > 0, numbers(5) / 4 + 1 / 16, numbers(5, 7)

    def loss(data, trace):
        return (W.with_data(data).update_on_post(fired, trace, 0, 1).to_dense() * cotangent).sum()

    dw, dtrace = jax.jit(jax.grad(loss, (0, 1)))(W.data, trace)
    moved = A + trace[:, None]
    passed = cotangent * present * (~fired | ((moved > 0) & (moved < 1)))
    assert_array_equal(W.with_data(dw).to_dense(), passed)
    assert_array_equal(dtrace, (passed * fired).sum(1))


def test_events_multiply_plain_arrays(A):
    x, y = numbers(5), numbers(7)
    assert_array_equal(sm.events(x) @ A, (x > 0) @ A)
    assert_array_equal(A @ sm.events(y), A @ (y > 0))
    assert_array_equal(jnp.asarray(A) @ sm.events(y), A @ (y > 0))


def test_events_are_not_mistaken_for_an_array():
    with pytest.raises(TypeError, match=r"use their \.spikes"):
        np.count_nonzero(sm.events(numbers(5)))


def test_operands_of_the_wrong_length(W):
    with pytest.raises(ValueError, match=r"spikes has shape \(7,\), expected \(5,\)"):
        sm.events(numbers(7)) @ W
    with pytest.raises(ValueError, match=r"post_trace has shape \(5,\), expected \(7,\)"):
        W.update_on_pre(numbers(5), numbers(5))
    with pytest.raises(ValueError, match="the spikes come first"):
        W.update_on_post(numbers(5), numbers(7) > 0)


def assign(W, i):
    W[i, i] = 2.0
    W[i, :] = 0.5


def rewire(W, i):
    W.remove(i, i + 1)
    W.insert(i, i + 2, 1.0, where=~W.has_synapse(i, i + 2))
    W[i, i + 3] = W[i, i]


@pytest.mark.parametrize(("structure", "edit"), [("sparse", assign), ("dynamic", rewire)])
def test_a_scan_that_transmits_and_edits_holds_no_copy(structure, edit):
    def step(W, i):
        received = sm.events(jnp.arange(50) == i) @ W
        edit(W, i)
        return W.update_on_pre(jnp.arange(50) == i, received), received

    W = sm.MatrixBuilder((50, 50)).connect_random(p=0.5, seed=0).build(structure)
    run = jax.jit(lambda W: jax.lax.scan(step, W, jnp.arange(9)), donate_argnums=0)
    assert not re.findall(rf"\[{W.data.size}\]\S* copy\(.*", run.lower(W).compile().as_text())

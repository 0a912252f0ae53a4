import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from ops.model import Synapses, operand


@pytest.mark.operators
@pytest.mark.parametrize("batch", [(), (19,)])
def test_garbage_indices_under_jit_reach_only_real_weights(batch):
    """The kernels' own tests run such indices between guard pages."""
    shape, nnz, rng = (40, 40), 300, np.random.default_rng(0)

    def garbage(length):
        wild = rng.integers(-(2**31), 2**31, length)
        return np.where(
            rng.random(length) < 0.3, wild, rng.integers(-3, 50 if length == nnz else 320, length)
        ).astype(np.int32)

    @jax.jit
    def everything(a, b, indptr):
        w, x, ones = jnp.ones(nnz), jnp.ones((40, *batch)), jnp.ones(40)
        coo, csr = (
            (sm.binary_coomm, sm.binary_csrmm) if batch else (sm.binary_coomv, sm.binary_csrmv)
        )

        def products(w, x):
            return [
                product(w, a, second, x, shape=shape, transpose=transpose)
                for product, second in ((coo, b), (csr, indptr))
                for transpose in (False, True)
            ]

        ys, pullback = jax.vjp(products, w, x)
        pre = sm.update_csr_on_binary_pre(w, a, indptr, ones, ones, shape=shape)
        post = sm.update_csr_on_binary_post(w, a, indptr, b, ones, ones, shape=shape)
        return *ys, *pullback([jnp.ones_like(y) for y in ys]), pre, post

    for _ in range(4):
        for result in everything(garbage(nnz), garbage(nnz), garbage(41)):
            assert ((result >= 0) & (result <= 10**5) & (result % 1 == 0)).all()


@pytest.mark.operators
@pytest.mark.parametrize("capacity", [None, 50, 10**6])
def test_garbage_indices_do_not_derail_the_gradient_of_a_rule(capacity):
    """Its numbers are unspecified, but each is a whole one that was computed, or NaN."""
    s, rng = Synapses.random((40, 40), 300), np.random.default_rng(0)
    W = sm.DelayedMatrix.from_coo(s.data, s.row, s.col, s.col % 3, s.shape).with_data(1)

    def garbled(leaf):
        wild = rng.integers(-3, 2 * leaf.size, leaf.shape).astype(leaf.dtype)
        is_index = leaf.dtype.kind == "i"
        return np.where(rng.random(leaf.shape) < 0.2, wild, leaf) if is_index else leaf

    def loss(x, W, queue):
        options = {"pre": x, "post": x, "capacity": capacity}
        W = W.apply_on_post(x, lambda w, a, b: w + a * b, **options)
        W, _, received = W.transmit(queue, sm.events(x), lambda w, a, b: (w + a, b), **options)
        return W.data.sum() + received.sum()

    slope = jax.jit(jax.grad(loss))
    for _ in range(4):
        got = np.nan_to_num(slope(jnp.ones(40), jax.tree.map(garbled, W), W.queue(dtype=float)))
        assert ((got >= 0) & (got <= 10**5) & (got % 1 == 0)).all()


def test_calls_from_several_threads_at_once():
    s = Synapses.random((600, 600), 200_000)  # enough for each call to use the workers too
    dense, products = s.dense(), [jax.jit(s.operator("csr", True, t)) for t in (False, True)]

    def call(seed):
        x, transpose = operand((600, 9), seed=seed), seed % 2
        return np.array_equal(
            products[transpose](s.data, x), (dense.T if transpose else dense) @ (x > 0)
        )

    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(call, range(120)))


def test_subnormal_sums_are_the_same_on_every_thread():
    size = 400_000
    tiny = np.full(size, 2**-140, np.float32)
    y = sm.binary_csrmv(tiny, np.zeros(size, int), np.arange(size + 1), [True], shape=(size, 1))
    np.testing.assert_array_equal(np.asarray(y).view(np.int32), tiny.view(np.int32))


def test_the_environment_chooses_threads_and_instructions():
    script = "from spikemat._core import xla; print(xla.threads(), xla.simd())"
    variables = os.environ | {"SPIKEMAT_NUM_THREADS": "5", "SPIKEMAT_SIMD": "portable"}
    assert subprocess.check_output([sys.executable, "-c", script], env=variables).split() == [
        b"5",
        b"portable",
    ]


def test_a_step_may_have_more_calls_than_a_thread_remembers():
    rng = np.random.default_rng(0)
    dense, spikes = rng.integers(-3, 4, (260, 6, 6)).astype(np.float32), rng.random((3, 6)) < 0.5
    matrices = [sm.SparseMatrix.from_dense(each) for each in dense]

    @jax.jit
    def run(matrices, spikes):
        return jax.lax.map(lambda s: [sm.events(s) @ W for W in matrices], spikes)

    assert np.array_equal(run(matrices, spikes), spikes @ dense)

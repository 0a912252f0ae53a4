"""The operators on bare arrays, and the rest of the package, under JAX's strictest settings."""

from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import spikemat as sm
from ops.model import Synapses, assert_close, operand

S = Synapses.random()
PRE, POST = operand((7, 2)), operand((5, 2), seed=2)


@contextmanager
def strictly():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_infs(),
        jax.debug_nans(),
    ):
        yield


def everything(backend, data, pre, post):
    options = {"shape": S.shape, "backend": backend}

    def loss(data, pre, post):
        ys = [
            S.operator("csr", True, True, backend)(data, pre > 0),
            S.operator("csr", True, False, backend)(data[0], post[:, 0]),
            S.operator("coo", False, False, backend)(data, post),
            sm.binary_csrmm(data, S.col, S.indptr, sm.fire(pre), transpose=True, **options),
            sm.events(pre.T > 0) @ jnp.ones(S.shape, data.dtype) * data[0],
            sm.update_csr_on_binary_pre(
                data, S.col, S.indptr, pre[:, 0] > 0, post[:, 0], **options
            ),
            sm.update_csr_on_binary_post(data, *S.csc, pre[:, 0], post[:, 0], data[0], **options),
        ]
        return sum(y.sum() for y in ys)

    return jax.value_and_grad(loss, (0, 1, 2))(data, pre, post)


@pytest.mark.parametrize("backend", ["native", "jax"])
@pytest.mark.parametrize(("dtype", "x64"), [(jnp.bfloat16, False), (np.float32, True)])
def test_strict_promotion(backend, dtype, x64):
    with jax.enable_x64(x64), strictly():
        arguments = (x.astype(dtype) for x in (S.data, PRE, POST))
        jax.jit(partial(everything, backend)).lower(*arguments)


def test_without_jit_no_infinity_is_found_where_there_is_none():
    dense, spikes, trace = np.float32(S.dense()), PRE[:, 0], POST[:, 0]
    W = sm.SparseMatrix.from_dense(dense)
    D = sm.DelayedMatrix.from_coo(W.data, W.rows, W.indices, 0, W.shape)
    learnt = W.data + (spikes > 0)[W.rows] * trace[W.indices]
    with jax.disable_jit(), strictly():
        queue, received = D.deliver(D.queue(), spikes > 0)
        assert_close([sm.events(spikes) @ W, received], [(spikes > 0) @ dense] * 2)
        assert_close(W.update_on_pre(spikes, trace).data, learnt)
        assert_close(D.update_on_arrival(queue, trace).data, learnt)
        by_weight = jax.grad(lambda w: W.with_data(w).update_on_pre(spikes, trace).data.sum())
        assert_close(by_weight(W.data), np.ones_like(learnt))
    infinite = W.with_data(np.inf)
    with jax.disable_jit(), strictly(), pytest.raises(FloatingPointError, match="inf"):
        sm.events(spikes > 0) @ infinite


@pytest.mark.slow
def test_checkify_finds_nothing():
    checked = checkify.checkify(partial(everything, None), checkify.index_checks)
    assert jax.jit(checked)(S.data, PRE, POST)[0].get() is None


def test_building_files_and_the_monitor(tmp_path):
    with strictly():
        W = sm.MatrixBuilder((3, 4)).connect_full(weight=0.5).build("dynamic")
        sm.save(tmp_path / "saved", W.T)
        sm.write_wmat(tmp_path / "wmat", sm.load(tmp_path / "saved").T)
        with sm.ConnectionMonitor(W, tmp_path / "recording", weight_range=(0, np.inf)) as monitor:
            jax.jit(monitor.record)(1000, W.with_data(2.0))
        assert sm.read_wmat(tmp_path / "wmat").to_dense().sum() == 6
        assert sm.read_snapshots(tmp_path / "recording")[1].to_dense().sum() == 24

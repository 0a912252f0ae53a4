"""Outside `jit` a call is one compiled program, and what `jit` remembers changes no behaviour."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from matrix.kinds import KINDS, weights
from spikemat._matrix import host

A = weights()
S = sm.SparseMatrix.from_dense(A)
CSR = S.data, S.indices, S.indptr
PRE, POST = np.array([True, False, True, True, False]), np.arange(7) / 4


@pytest.mark.parametrize("kind", [k for k in KINDS if "products" not in KINDS[k].lacks])
def test_a_product_is_compiled_once(kind, compilations):
    W = KINDS[kind].make(S)
    dense, spikes = np.asarray(W.to_dense()), jax.device_put(np.stack([PRE] * 11).astype(np.int8))
    compilations.clear()
    for _ in range(2):
        np.testing.assert_allclose(np.asarray(sm.events(spikes) @ W)[10], PRE @ dense, rtol=1e-6)
    assert len(compilations) == 1


def test_so_is_a_step_with_delays(compilations):
    W = sm.DelayedMatrix.from_coo([1.0, 10.0], [0, 0], [0, 12], [0, 2], (1, 13))
    queue, received = W.queue(), []
    compilations.clear()
    for fired in (True, False, False):
        queue, now = W.deliver(queue, np.array([fired]))
        received.append(np.asarray(now).sum())
    assert received == [1, 0, 10]
    assert len(compilations) == 1


def test_bounds_are_values_and_are_checked_in_every_call(compilations):
    trace, fired = jnp.asarray(POST), PRE[np.asarray(S.rows)]
    S.update_on_pre(PRE, trace, 0, 1)
    compilations.clear()
    for high in (0.5, 2):
        moved = np.clip(np.asarray(S.data) + POST[S.indices], 0, high)
        learnt = S.update_on_pre(PRE, trace, 0, high)
        np.testing.assert_array_equal(learnt.data, np.where(fired, moved, np.asarray(S.data)))
    assert not compilations
    with pytest.raises(ValueError, match="w_min is 3 and w_max is 1"):
        S.update_on_pre(PRE, trace, 3, 1)


def test_a_good_call_excuses_no_bad_one():
    x, indices = jnp.asarray(POST), np.array(S.indices)
    for given in (S.indices, indices):
        np.testing.assert_array_equal(sm.csrmv(S.data, given, S.indptr, x, shape=[5, 7]), A @ POST)
    indices[3] = 7
    with pytest.raises(ValueError, match=r"indices\[3\] is 7"):
        sm.csrmv(S.data, indices, S.indptr, x, shape=(5, 7))
    with pytest.raises(ValueError, match="expected two integers"):
        sm.csrmv(*CSR, x, shape=(5.0, 7))
    for _ in range(2):
        with pytest.raises(ValueError, match=r"v has shape \(7,\), expected \(5,\)"):
            sm.csrmv(*CSR, x, shape=(5, 7), transpose=True)


def test_numpy_operands_are_not_narrowed_on_the_way():
    for spikes in (PRE * 1e-300, PRE * 2**32, PRE * np.float32(1e-44)):
        np.testing.assert_array_equal(sm.events(spikes) @ S, PRE @ A)
    np.testing.assert_array_equal(S @ np.full(7, 2**40), A.sum(axis=1) * 2.0**40)


def test_a_buffer_of_spikes_can_be_reused_at_once():
    slowly, ones = jax.jit(lambda a: a @ a), jnp.ones((600, 600))
    spikes = host.allocate(600, np.dtype(bool))  # aligned, so that XLA would not copy it
    for _ in range(3):
        spikes[:] = True
        received = sm.events(spikes) @ slowly(ones)
        spikes[:] = False
        assert (np.asarray(received) == 600 * 600).all()


def test_settings_apply_from_call_to_call():
    counts, x = jnp.ones(S.nnz, np.int32), jnp.asarray(POST)
    for x64, dtype in [(False, np.float32), (True, np.float64), (False, np.float32)]:
        with jax.enable_x64(x64):
            assert sm.csrmv(counts, *CSR[1:], x, shape=S.shape).dtype == dtype
    with jax.disable_jit():
        np.testing.assert_array_equal(S @ x, A @ POST)


@pytest.mark.parametrize(("setting", "value"), [(jax.debug_nans, "nan"), (jax.debug_infs, "inf")])
def test_debugging_names_the_operator(setting, value):
    for product in (S.__matmul__, jax.jit(S.__matmul__)):
        with (
            setting(),
            pytest.raises(FloatingPointError, match=rf"\({value}\) .* spikemat_product"),
        ):
            product(np.full(7, float(value)))


def test_a_traced_call_has_no_jit_of_its_own():
    spikes = jnp.asarray(PRE)
    for program in (
        jax.make_jaxpr(lambda s: sm.events(s) @ S)(spikes),
        jax.make_jaxpr(lambda: sm.events(spikes) @ S)(),
    ):
        names = [eqn.primitive.name for eqn in program.eqns]
        assert "spikemat_product" in names
        assert "jit" not in names


def test_no_argument_is_kept_alive():
    W, x = sm.SparseMatrix.from_dense(A[:3]), jnp.asarray(POST)
    jax.block_until_ready((W @ x, W.update_on_post(x, W @ x, 0, 1)))
    references = [weakref.ref(value) for value in (W, W.data, W.indices, x)]
    del W, x
    gc.collect()
    assert [reference() for reference in references] == [None] * 4

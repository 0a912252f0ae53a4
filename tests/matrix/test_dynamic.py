import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm

pytestmark = pytest.mark.operators


def diagonal(spare):
    return sm.MatrixBuilder((3, 8)).connect_one_to_one(None, range(3)).build("dynamic", spare=spare)


def test_a_full_row_grows_outside_jit():
    W = diagonal(spare=0)
    W.insert(1, np.arange(8), np.arange(8))
    assert (W.nnz, W.dropped) == (10, 0)
    assert_array_equal(list(W), [np.eye(8)[0], np.arange(8), np.eye(8)[2]])


def test_a_scan_counts_what_finds_no_room_and_compiles_once():
    traces = []

    @jax.jit
    def fill(W, row):
        def step(W, col):
            W.insert(row, col, 2.0)
            return W, W.nnz

        traces.append(row)
        return jax.lax.scan(step, W, jnp.arange(4, 8))

    W, counts = fill(diagonal(spare=2), 0)
    W, _ = fill(W, 2)
    assert (len(traces), W.dropped) == (1, 4)
    assert_array_equal(counts, [4, 5, 5, 5])
    assert_array_equal(W.spare, [0, 2, 0])
    W.reserve(1)
    assert (W.nnz, W.dropped, list(W.spare)) == (7, 0, [1, 1, 1])


def test_each_member_of_a_batch_is_rewired_and_differentiated_on_its_own():
    def response(weight, col):
        W = diagonal(spare=1)
        W.remove(0, 0)
        W.insert(0, col, weight)
        return (sm.events(np.ones(3)) @ W) @ jnp.arange(8.0)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(response)))(jnp.ones(2), jnp.array([4, 7]))
    assert_array_equal(values, [3 + 4, 3 + 7])
    assert_array_equal(slopes, [4, 7])


def test_spare_slots_count_for_nothing():
    W = diagonal(spare=2)
    W = W.with_data(np.where(W.indices < 0, np.nan, 1))
    assert_array_equal(sm.events(np.ones(3)) @ W, np.eye(3, 8).sum(0))
    assert_array_equal(W @ np.ones(8), [1, 1, 1])
    assert_array_equal(W.to_dense(), np.eye(3, 8))

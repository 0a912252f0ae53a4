import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm


@pytest.fixture
def W(A):
    W = sm.ComplexMatrix.from_sparse(sm.SparseMatrix.from_dense(A), 3)
    W.set_state_vector(1, -W.data)
    return W


def states(W):
    return [W.to_scipy(state=k).toarray() for k in range(W.num_states)]


@pytest.mark.operators
def test_any_state_transmits_and_learns(A, W):
    pre, post = np.arange(5) % 2 == 0, np.arange(7) < 3

    @jax.jit
    def step(W):
        W = W.update_on_pre(pre, np.arange(7), state=2).update_on_post(post, np.ones(5), state=1)
        return W, sm.events(pre) @ W.state(1)

    W, received = step(W)
    expected = [A, (A != 0) * post - A, (A != 0) * np.outer(pre, np.arange(7))]
    assert_array_equal(states(W), expected)
    assert_array_equal(received, pre @ expected[1])


def test_access_by_state(A, W):
    i, j = np.argwhere(A)[0]
    W.set_row(3, W.get_row(3, state=1), state=2)
    W[i, j, 2] = 9
    third = np.where(np.arange(5)[:, None] == 3, -A, 0)
    third[i, j] = 9
    assert_array_equal(states(W), [A, -A, third])
    assert_array_equal(states(W.T), [A.T, -A.T, third.T])


def test_the_number_of_states(A, W):
    assert_array_equal(states(W.with_num_states(2).with_num_states(4)), [A, -A, 0 * A, 0 * A])
    with pytest.raises(ValueError, match="num_states is 0"):
        W.with_num_states(0)
    with pytest.raises(IndexError, match="state 3 is out of range"):
        W.get_state_vector(3)
    with pytest.raises(ValueError, match="the shape of data"):
        W.set_state_vector(1, np.ones(2))

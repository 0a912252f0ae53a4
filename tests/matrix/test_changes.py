"""Values for each slot follow their synapses through rewiring."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from matrix.kinds import jit
from matrix.test_behaviour import make


def test_adam_is_that_of_a_masked_dense_matrix(A):
    W, present, dense = make("dynamic").W, A != 0, A.copy()
    adam, target = optax.adam(0.1), np.arange(35, dtype=np.float32).reshape(5, 7) / 35
    state, moments = adam.init(W.data), np.zeros((2, 5, 7))

    @jit
    def train(W, state):
        gradient = jax.grad(lambda w: ((W.with_data(w).to_dense() - target) ** 2).sum())(W.data)
        updates, state = adam.update(gradient, state)
        return W.with_data(W.data + updates), state

    gone = np.nonzero(A > 1.25)
    edits = [
        (lambda: W.remove(*gone), gone, None),
        (lambda: W.insert(*gone, 0.5), gone, 0.5),
        (lambda: W.insert(2, np.arange(7), 0.25), np.s_[2], 0.25),  # which makes the rows grow
        (lambda: W.reserve(1), np.s_[:0], None),
    ]
    for t, (edit, where, weight) in enumerate([*edits, (None, None, None)], 1):
        W, state = train(W, state)
        gradient = 2 * (dense - target) * present
        moments += np.array([0.1 * (gradient - moments[0]), 0.001 * (gradient**2 - moments[1])])
        dense -= 0.1 * moments[0] / (1 - 0.9**t) / (np.sqrt(moments[1] / (1 - 0.999**t)) + 1e-8)
        assert_allclose(W.to_scipy().toarray(), dense, atol=1e-5)
        if edit:
            state = edit().follow(state)
            present[where], dense[where] = weight is not None, weight or 0
            moments[0][where] = moments[1][where] = 0


@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize("name", ["dynamic", "dense"])
def test_under_jit(name, sharded):
    case = make(name, sharded)

    @jit
    def grow(W, cols, ages):
        changes = W.insert(2, cols, cols, where=cols > 0)
        return W, changes.slots, changes.follow({"age": ages, "count": 3}, fill=-1)

    ages = np.ones(case.W.data.shape, np.int32)
    W, slots, followed = jax.device_get(grow(case.W, jnp.array([[0, 6], [5, 9], [4, 6]]), ages))
    expected = np.array([[0, 6], [5, 0], [4 * (name == "dense"), 6]])  # Row 2 has two spare slots.
    assert_array_equal(np.where(slots == -1, 0, W.data.ravel()[slots]), expected)
    assert_array_equal(np.flatnonzero(followed["age"] == -1), np.unique(slots)[1:])
    assert followed["count"] == 3


def test_arrays_that_have_missed_a_change_are_refused():
    W = make("dynamic").W
    trace = np.zeros(W.data.shape)
    W.reserve(0)
    with pytest.raises(ValueError, match="no array has shape"):
        W.reserve(1).follow(trace)

"""Elements, rows and columns, with known and with traced indices."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm


def test_reading(A, W, present):
    assert_array_equal(list(W), A)
    assert_array_equal([W[:, j] for j in range(7)], A.T)
    assert_array_equal(W[np.arange(5)[:, None], np.arange(-7, 0)], A)
    assert_array_equal(W.has_synapse(*np.indices(A.shape)), present)
    assert_array_equal(W[0].indices, np.flatnonzero(present[0]))
    assert isinstance(W[0], sm.DenseVector if isinstance(W, sm.DenseMatrix) else sm.SparseVector)


def test_copies_are_unaffected(A, W):
    other = copy.copy(W)
    other.set_row(0, 2 * other.get_row(0))
    assert_array_equal(other[0], 2 * A[0])
    assert_array_equal(W[0], A[0])


def test_traced_indices(A, W, present):
    @jax.jit
    def edit(W, i, j):
        W[i, :] = 2 * W[i, :]
        W[:, j] += jnp.arange(5.0)
        W[i, j] = -W[i, j]
        return W

    i, j = np.argwhere(A)[-1]
    got = edit(W, i, j)
    A[i] *= 2
    A[:, j] += np.arange(5) * present[:, j]
    A[i, j] *= -1
    assert_array_equal(got.to_scipy().toarray(), A)


def test_compiled_code_refuses_bad_writes_too():
    @jax.jit
    def write(W, i, j):
        W[i, j] = 1
        return W

    W = sm.SparseMatrix.from_dense(np.eye(2))
    for pair, message in ((0, 1), "has no synapse"), ((2, 0), "row index is out of range"):
        with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
            jax.block_until_ready(write(W, *pair))


@pytest.mark.parametrize(
    ("key", "value", "error", "message"),
    [
        ((5, 0), 1, IndexError, "row 5 is out of range"),
        ((slice(None), -8), 1, IndexError, "column -8 is out of range"),
        ((2**32, 0), 1, IndexError, "row 4294967296 is out of range"),
        ((0.0, 0), 1, IndexError, "expected integers"),
        ((slice(1, 2), 0), 1, IndexError, "the only slice"),
        ((0, 0, 3), 1, IndexError, "state 3 is out of range"),
        (([0, 1], [0, 1, 2]), 1, IndexError, "do not broadcast"),
        (0, np.ones(5), ValueError, r"expected \(7,\)"),
        (0, 1e39, ValueError, "too large for float32"),
        (0, "a", ValueError, "real numbers"),
    ],
)
def test_a_bad_assignment_changes_nothing(A, W, key, value, error, message):
    with pytest.raises(error, match=message):
        W[key] = value
    assert_array_equal(list(W), A)


def test_vector_arithmetic_keeps_the_pattern():
    v = sm.SparseVector([1.0, 2.0], [1, 3], 4)
    for result, values in [
        (1 - v, [0, -1]),
        (np.exp2(v), [2, 4]),
        (np.arange(4) * v, [1, 6]),
        (sm.DenseVector([5, 6, 7, 8]) + v, [7, 10]),
        (v * sm.SparseVector([3, 4], [1, 3], 4), [3, 8]),
        (v.map(jnp.square), [1, 4]),
        (v.to_dense().to_sparse(), [1, 2]),
    ]:
        assert isinstance(result, sm.SparseVector)
        assert (len(result), list(result.indices), list(result.values)) == (4, [1, 3], values)
    assert (v.sum(), v @ np.arange(4), v[2]) == (3, 7, 0)


def test_sparse_vectors_must_have_the_same_indices():
    W = sm.SparseMatrix.from_dense([[1, 2, 0], [0, 3, 4]])
    with pytest.raises(ValueError, match="different indices"):
        W[0] + W[1]
    with pytest.raises(ValueError, match="different indices"):
        W[0] = W[1]
    with pytest.raises(ValueError, match="ascend strictly"):
        sm.SparseVector([1, 2], [1, 1], 3)


def test_a_dense_matrix_sets_and_zeroes():
    W = sm.DenseMatrix(np.ones((2, 2)))
    W.insert([0, 1], 1, [5, 6], where=[True, False])
    W.remove(1, 0)
    assert_array_equal(W.data, [[1, 5], [0, 1]])

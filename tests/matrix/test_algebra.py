"""Arithmetic, slices, `block` and `find`, against NumPy on the dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spikemat as sm
from matrix.kinds import KINDS, jit
from matrix.test_behaviour import POST, PRE, each, make
from ops.model import assert_close, operand

EXPRESSIONS = [
    lambda W: 2 * W,
    lambda W: -W / 4,
    lambda W: W * POST,
    lambda W: PRE[:, None] * W,
    lambda W: W / (POST[None] + 3) * np.outer(PRE, POST),
    lambda W: sum([W, W]) - W * np.float32(3),
    lambda W: W.astype(np.float16),
]
SUMS = [{}, {"axis": 0}, {"axis": -1, "keepdims": True}, {"axis": (0, 1), "keepdims": True}]


@each("weights")
@pytest.mark.slow
def test_what_keeps_the_structure(case):
    def compute(W):
        return [f(W) for f in EXPRESSIONS], [W.sum(**options) for options in SUMS]

    (matrices, sums), expected = jit(compute)(case.W), compute(case.dense(case.whole))
    assert {type(W) for W in matrices} == {type(case.W)}
    assert_close((list(map(case.dense, matrices)), sums), expected)


@pytest.mark.parametrize("name", ["dynamic", "dense"])
@pytest.mark.slow
def test_gradients(name):
    def loss(W, x):
        W = W * x[:, None] + W / 2
        return (PRE @ (W / (1 + W.sum(0)))) @ POST

    case = make(name)
    A = case.dense(case.whole)

    def both(scale, x):
        gradient = jax.grad(lambda scale, x, W: loss(scale * W, x), (0, 1))
        return gradient(scale, x, case.W), gradient(scale, x, A)

    assert_close(*jit(both)(2.0, abs(PRE)))


def test_dividing_by_0_where_there_is_no_synapse(A):
    W = KINDS["dynamic"].make(sm.SparseMatrix.from_dense(A[:, 4:]))
    normalised = jit(lambda W: W / W.sum(0))(W)
    assert np.isfinite(normalised.data).all()
    assert_allclose(normalised.to_scipy().sum(0), [0, 1, 1], 1e-6)


def test_sums_and_factors_are_not_rounded_to_16_bits():
    W = sm.SparseMatrix.from_dense(np.ones((257, 4)), dtype=jnp.bfloat16)
    assert W.sum() == jnp.bfloat16(1028)
    assert (W.astype(np.float16) * 2**-10 * 2**17).to_scipy().max() == 128


@pytest.mark.slow
def test_adding_other_synapses(A, W):
    B = operand(A.shape)
    for name in "sparse", "dense", "dynamic":
        V = KINDS[name].make(sm.SparseMatrix.from_dense(B))
        assert_array_equal(list(W - V), A - B)
        assert isinstance(W + V, sm.DenseMatrix) == (sm.DenseMatrix in (type(W), type(V)))


def test_adding_under_jit(A):
    W, V = sm.SparseMatrix.from_dense(A), sm.SparseMatrix.from_dense(A[::-1])
    add = jit(lambda W, V: (W + V).to_dense())
    assert_array_equal(add(W, sm.SparseMatrix.from_dense(2 * A)), 3 * A)
    assert_array_equal(add(W, W.with_column_access(False)), 2 * A)
    D = make("delayed").W
    assert_array_equal(add(D.with_column_access(False), D), 2 * A)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="the same synapses"):
        jax.block_until_ready(add(W, V))
    with pytest.raises(TypeError, match="different synapses needs concrete"):
        add(W, sm.SparseMatrix.from_dense(np.eye(5, 7)))
    assert jit(jax.grad(lambda x: (x * W + V).sum()))(1.0) == A.sum()


def test_other_states_are_kept_and_sliced(A):
    C = make("complex").W
    C.set_state_vector(1, 5 * C.data)
    assert_array_equal((2 * C + C).to_scipy(state=1).toarray(), 5 * A)
    assert_array_equal(C[1:, ::2].to_scipy(state=1).toarray(), 5 * A[1:, ::2])
    assert_array_equal(list(C[1:, ::2, 1]), 5 * A[1:, ::2])
    assert C.astype(np.float16).get_state_vector(2).dtype == np.float16


def test_slices(A, W, present):
    keys = np.s_[1:4, ::2], np.s_[[3, 1, 3], :], np.s_[::-1, [-1, 0]], np.s_[3:1], np.s_[PRE > 0]
    for key in (*keys, np.s_[:, 2:99], np.s_[[], 1:]):
        part = W[key]
        assert (type(part), part.shape, part.nnz) == (type(W), A[key].shape, present[key].sum())
        assert_array_equal(part.to_scipy().toarray(), A[key])
        assert_array_equal(part[np.indices(part.shape)[0], np.indices(part.shape)[1]], A[key])
    for key in np.s_[3, 5:0:-2], np.s_[1:, 0]:
        assert_array_equal(W[key], A[key])
        assert_array_equal(W[key].indices, np.flatnonzero(present[key]))


@pytest.mark.slow
def test_slices_of_traced_weights_and_rows(A, W):
    def compute(x, i):
        return jax.grad(lambda x: (W * x)[1:, [0, 5]].sum())(x), W[i, 1::2].to_dense().values

    assert_close(jit(compute)(1.0, 3), (A[1:, [0, 5]].sum(), A[3, 1::2]))


def test_find(A, W, present):
    slots = W.find(*np.indices(A.shape))
    assert_array_equal(slots == -1, ~present)
    assert_array_equal(np.asarray(W.data).ravel()[slots[present]], A[present])
    assert_array_equal(jit(type(W).find)(W, *np.indices(A.shape)), slots)


@pytest.mark.filterwarnings("ignore:the states")
def test_block(A, W):
    V = sm.DenseMatrix(A[:2], dtype=np.float16)
    whole = sm.block([[W, W[:, :3]], [V, None]])
    assert (type(whole), whole.dtype) == (sm.SparseMatrix, np.float32)
    assert_array_equal(list(whole), np.block([[A, A[:, :3]], [A[:2], np.zeros((2, 3))]]))


def test_a_block_has_a_gradient(A):
    W = sm.SparseMatrix.from_dense(A)
    assert jit(jax.grad(lambda x: sm.block([[x * W, None], [None, W]]).sum()))(1.0) == A.sum()


@pytest.mark.parametrize(
    ("misuse", "error", "message"),
    [
        (lambda W: W * PRE, ValueError, r"factor has shape \(5,\), expected one that broadcasts"),
        (lambda W: W / np.ones((2, 5, 7)), ValueError, "divisor has shape"),
        (lambda W: W * "a", ValueError, "real numbers"),
        (lambda W: W * W, TypeError, "unsupported operand"),
        (lambda W: 1 / W, TypeError, "unsupported operand"),
        (lambda W: W + 1, TypeError, "cannot be added"),
        (lambda W: W + W[1:], ValueError, r"shapes \(5, 7\) and \(4, 7\)"),
        (lambda W: W + make("sparse", sharded=True).W, ValueError, "the same synapses"),
        (lambda W: W.sum(2), ValueError, "out of bounds"),
        (lambda W: W.astype(int), ValueError, "expected float16"),
        (lambda W: W[[5], :], IndexError, "row 5 is out of range"),
        (lambda W: W[[[0]], :], IndexError, "at most one axis"),
        (lambda W: W[:, PRE > 0], IndexError, r"mask of shape \(5,\), expected \(7,\)"),
        (lambda W: W[:2, :, 1], IndexError, "state 1 is out of range"),
        (lambda W: jax.jit(lambda W: W[1:])(W), TypeError, "slicing a sparse matrix needs"),
        (lambda W: sm.block([W, W]), TypeError, "list of lists"),
        (lambda W: sm.block([[W, W], [W]]), ValueError, r"\[1, 2\] blocks"),
        (lambda W: sm.block([[W, W[1:]]]), ValueError, r"\(0, 1\) has 4 rows, expected 5"),
        (lambda W: sm.block([[W, None]]), ValueError, "column 1 of blocks is all None"),
        (lambda W: sm.block([[W, 0]]), TypeError, "expected a Matrix or None"),
    ],
)
def test_misuses(A, misuse, error, message):
    with pytest.raises(error, match=message):
        misuse(sm.SparseMatrix.from_dense(A))

"""brainevent's arrays and matrices as input, and the module for brainstate."""

import brainunit as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spikemat as sm
from matrix.kinds import jit
from matrix.test_behaviour import POST, PRE, each


@pytest.fixture
def be():
    reason = "the present brainevent needs Python 3.12: make test-newest has it"
    return pytest.importorskip("brainevent", "0.4.2", reason)


def test_its_keywords(A):
    W = sm.SparseMatrix.from_dense(A)
    arrays, options = (W.data, W.indices, W.indptr), {"max_row_nnz": 7, "workspace": object()}
    for operator, x in (sm.binary_csrmv, POST), (sm.binary_csrmm, POST[:, None]):
        assert_array_equal(operator(*arrays, x, shape=A.shape, **options), A @ (x > 0))
        assert_array_equal(operator(*arrays, x, shape=A.shape, weighted=True), A @ x)


@each("products")
def test_a_binary_array_counts_events_as_brainevent_does(be, case):
    def products(W, pre, post):
        return be.BinaryArray(pre) @ W, W @ be.BinaryArray(post), be.WeightedArray(pre) @ W

    A = case.dense(case.whole)
    expected = (PRE != 0) @ A, A @ (POST != 0), PRE @ A
    jax.tree.map(lambda *p: assert_allclose(*p, 1e-5), jit(products)(case.W, PRE, POST), expected)


def test_binary_arrays_wherever_spikes_go(be, A):
    W, spikes = sm.SparseMatrix.from_dense(A), be.BinaryArray(np.int32(PRE))
    fired = np.int32(PRE) != 0
    assert_array_equal(sm.events(spikes.bitpack()) @ A, fired @ A)
    arrays = W.data, W.indices, W.indptr
    for operator in sm.binary_csrmv, sm.csrmv:
        assert_array_equal(operator(*arrays, spikes, shape=A.shape, transpose=True), fired @ A)
    assert_array_equal(list(W.update_on_pre(spikes, POST)), A + np.outer(fired, POST) * (A != 0))
    assert_array_equal(jit(jax.grad(lambda v: (be.BinaryArray(v) @ W).sum()))(PRE), A.sum(1))


def test_its_matrices(be, A):
    G = jnp.asarray(A) * u.nS
    for matrix in be.CSR.fromdense(G), be.CSC.fromdense(G), be.Dense(G):
        assert_array_equal(list(sm.SparseMatrix.from_brainevent(matrix) / u.nS), A)
    fixed = be.FixedNumPerPre((jnp.array([0.5]), jnp.array([[2, 2], [1, 0]])), shape=(2, 3))
    assert_array_equal(list(sm.SparseMatrix.from_brainevent(fixed)), [[0, 0, 1], [0.5, 0.5, 0]])
    builder = sm.MatrixBuilder((2, 3))
    for misuse in (
        sm.SparseMatrix.from_scipy,
        builder.connect_from_sparse,
        sm.events(PRE).__matmul__,
    ):
        with pytest.raises(TypeError, match="from_brainevent"):
            misuse(fixed)
    with pytest.raises(TypeError, match="expected one of brainevent's"):
        sm.SparseMatrix.from_brainevent(A)


def test_a_connection_trains_in_brainstate(be, A):
    import brainstate

    from spikemat.brainstate import Connection

    module = Connection(sm.SparseMatrix.from_dense(A))
    assert (module.in_size, module.out_size) == ((5,), (7,))
    weights = module.states(brainstate.ParamState)
    gradient = brainstate.transform.grad(lambda s: module(s) @ POST, weights)
    (got,) = brainstate.transform.jit(gradient)(PRE).values()
    assert_array_equal(got, np.outer(PRE > 0, POST)[A != 0])
    drawn = Connection(sm.ProceduralMatrix((5, 7), p=1.0, seed=0))
    assert (drawn.weight, drawn(PRE).tolist()) == (None, [3] * 7)
    with pytest.raises(TypeError, match="expected a spikemat matrix"):
        Connection(A)

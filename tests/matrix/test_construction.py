import copy
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import spikemat as sm
from spikemat import plot
from spikemat._io import matrices

ROW, COL, DATA = [2, 0, 2, 0, 1], [1, 3, 1, 0, 2], [1.0, 2.0, 4.0, 0.0, 8.0]


def test_entries_are_sorted_and_added_and_zeros_are_kept():
    W = sm.SparseMatrix.from_coo(DATA, ROW, COL, (3, 4))
    assert (W.shape, W.nnz, W.dtype) == ((3, 4), 4, np.float32)
    assert_array_equal(W.indptr, [0, 2, 3, 4])
    assert_array_equal(W.rows, [0, 0, 1, 2])
    assert_array_equal(W.indices, [0, 3, 2, 1])
    assert_array_equal(W.data, [0, 2, 8, 5])
    assert repr(W) == "SparseMatrix(shape=(3, 4), nnz=4, dtype=float32)"


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "lil", "dok", "bsr"])
def test_from_scipy(A, format):
    W = sm.SparseMatrix.from_scipy(scipy.sparse.csr_array(A).asformat(format))
    assert_array_equal(W.to_dense(), A)


def test_from_unsorted_csr_with_one_weight_for_all():
    W = sm.SparseMatrix.from_csr(0.5, [2, 0, 2], [0, 3, 3], (2, 3))
    assert_array_equal(W.to_dense(), [[0.5, 0, 1], [0, 0, 0]])


def test_construction_is_differentiable_in_the_weights():
    def loss(data):
        return (sm.SparseMatrix.from_coo(data, ROW, COL, (3, 4)) @ jnp.arange(4.0)).sum()

    assert_array_equal(jax.jit(jax.grad(loss))(jnp.array(DATA)), COL)


def test_the_source_arrays_are_not_shared(A):
    source = scipy.sparse.csr_array(A)
    W = sm.SparseMatrix.from_scipy(source)
    source.data[:], source.indices[:] = 0, 0
    W.to_scipy().data[:] = 0
    assert_array_equal(W.to_dense(), A)


def test_large_weights_are_copied_too_and_can_be_donated():
    source = np.random.default_rng(0).random((1100, 1000), np.float32).T
    expected, double = source.copy(), jax.jit(lambda W: 2 * W, donate_argnums=0)
    matrices = sm.DenseMatrix(source), sm.SparseMatrix.from_dense(source, column_access=False)
    source[:] = 0
    for W in matrices:
        assert_array_equal(double(W).to_dense(), 2 * expected)


@pytest.mark.parametrize(
    "take",
    [sm.DynamicMatrix.from_sparse, lambda W: sm.ComplexMatrix.from_sparse(W, 2), plot.heatmap],
)
def test_a_procedural_matrix_is_told_how_to_be_stored(take):
    with pytest.raises(TypeError, match=r"is a ProceduralMatrix.*with to_sparse\(\)"):
        take(sm.ProceduralMatrix((3, 3), p=0.5, seed=0))


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_16_bit_weights(A, dtype):
    W = sm.SparseMatrix.from_dense(A, dtype=dtype)
    W[0, :] = 2 * W[0, :]
    A[0] *= 2
    assert W.dtype == dtype
    assert_array_equal(W.to_scipy().toarray(), A)


def test_float64_needs_x64():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        sm.SparseMatrix.from_dense([[0.1]], dtype=np.float64)
    with jax.enable_x64():
        assert sm.SparseMatrix.from_dense([[0.1]])[0, 0] == np.float64(0.1)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        ("from_coo", (1, [0, 3], [0, 0], (3, 4)), r"row\[1\] is 3"),
        ("from_coo", (1, [0], jnp.array([-1]), (3, 4)), r"col\[0\] is -1"),
        ("from_coo", (1, [0], [2**32], (3, 4)), r"col\[0\] is 4294967296"),
        ("from_coo", (1, [0.5], [0], (3, 4)), "row has dtype float64"),
        ("from_coo", ([1, 2, 3], [0, 1], [0, 1], (3, 4)), r"data has shape \(3,\)"),
        ("from_coo", (1e39, [0], [0], (3, 4)), "too large for float32"),
        ("from_coo", (1, [0], [0], (3, -4)), "shape is"),
        ("from_coo", (1, [0], [0], (3, 2**31)), "64-bit indices"),
        ("from_csr", (1, [0, 1], [0, 2, 1], (2, 2)), "indptr must ascend"),
        ("from_csr", (1, [0, 1], [0, 2], (2, 2)), "indptr has length 2, expected 3"),
        ("from_dense", ([1, 2],), "2-D"),
        ("from_dense", ([[1j]],), "real numbers"),
    ],
)
def test_bad_arguments(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(sm.SparseMatrix, make)(*arguments)


def test_conversions(A, W, present):
    assert W.nnz == W.to_scipy().nnz == W.to_sparse().nnz == present.sum()
    for dense in W.to_dense(), W.to_scipy().toarray(), W.to_sparse().to_dense(), W.T.to_dense().T:
        assert_array_equal(dense, A)
    assert type(W.T) is type(W)


@pytest.mark.parametrize("shape", [(0, 2), (2, 0), (2, 2)])
def test_no_synapses(convert, shape):
    W = convert(sm.SparseMatrix.from_coo([], [], [], shape))
    assert_array_equal(sm.events(np.ones(shape[0])) @ W, np.zeros(shape[1]))
    assert W.T.to_scipy().shape == shape[::-1]
    assert [row.sum() for row in W] == [0] * shape[0]


@pytest.mark.parametrize(("column_access", "size"), [(True, 16), (False, 8)])
def test_bytes_for_each_synapse(A, column_access, size):
    W = sm.SparseMatrix.from_dense(A, column_access=column_access)
    pointers = 4 * (A.shape[0] + 1) + 4 * (A.shape[1] + 1) * column_access
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(W)) == size * W.nnz + pointers


def test_the_name_is_no_part_of_the_pytree(W):
    named = copy.copy(W)
    named.name = "E to I"
    assert jax.tree.structure(named) == jax.tree.structure(W)
    assert named.with_data(1).to_sparse().name == "E to I"


def test_pickles_and_checkpoints(A, W):
    W.name, W.comments = "E to I", ("one", "two")
    meta, arrays = matrices.to_arrays(W)
    restored = matrices.from_arrays(type(W), json.loads(json.dumps(meta)), arrays)
    for same in restored, pickle.loads(pickle.dumps(W)):
        assert (same.name, same.comments) == (W.name, W.comments)
        jax.tree.map(assert_array_equal, same, W)


def test_damaged_checkpoints(W):
    meta, arrays = matrices.to_arrays(W)
    for name, array in arrays.items():
        damages = [array[1:], array.astype(np.uint8)] + [array + 7] * (array.dtype.kind == "i")
        for damaged in damages:
            with pytest.raises(ValueError, match=r"expected|must"):
                matrices.from_arrays(type(W), meta, arrays | {name: damaged})
        with pytest.raises(ValueError, match=f"'{name}' is missing"):
            matrices.from_arrays(type(W), meta, {k: a for k, a in arrays.items() if k != name})

"""Long sums and duplicates, in types too narrow to add in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import spikemat as sm

NARROW = [jnp.bfloat16, jnp.float16]


@pytest.mark.parametrize("dtype", NARROW)
@pytest.mark.parametrize(
    "reduce",
    [
        *(np.sum, np.nansum, np.mean, np.var, np.std, np.cumsum, np.linalg.norm),
        *(np.add.reduce, np.add.accumulate),
        lambda v: v.sum(),
        lambda v: v @ v,
        lambda v: np.dot(v, v),
    ],
)
def test_reductions_of_vectors(dtype, reduce):
    values = np.arange(3000) % 3
    expected = np.asarray(reduce(values.astype(np.float32))).astype(dtype)
    W = sm.SparseMatrix.from_dense(values[None], dtype=dtype)
    for vector in W[0], W[0].to_dense():
        assert_array_equal(reduce(vector), expected, strict=True)


def test_other_functions_and_options_work_on_vectors():
    v = sm.DenseVector(np.ones(1001, jnp.bfloat16))
    assert v.sum(dtype=np.float32) == np.sum(v, dtype=np.float64) == 1001
    assert v @ np.ones(1001, np.float32) == 1001
    assert np.concatenate([v, v]).shape == (2002,)
    assert jax.jit(lambda v: np.sum(v))(v) == 1000


@pytest.mark.parametrize("dtype", NARROW)
@pytest.mark.parametrize("data", [np.ones(3072), 1.0], ids=["each", "one"])
def test_duplicates_add_alike_inside_and_outside_jit(dtype, data):
    zeros = np.zeros(3072, int)

    def make(data):
        coo = sm.SparseMatrix.from_coo(data, zeros, zeros, (1, 1), dtype=dtype)
        return coo.data, sm.SparseMatrix.from_csr(data, zeros, [0, 3072], (1, 1), dtype=dtype).data

    assert_array_equal(np.float32([make(data), jax.jit(make)(data)]), 3072)


def test_duplicates_that_overflow():
    with pytest.raises(ValueError, match="add up to more than float16"):
        sm.SparseMatrix.from_coo([6e4, 6e4], [0, 0], [0, 0], (1, 1), dtype=np.float16)


@pytest.mark.parametrize(
    ("values", "total"), [(np.uint8([200, 100]), 300), (np.int8([100, 100]), 200), ([True] * 2, 2)]
)
def test_scipys_duplicates_do_not_wrap(values, total):
    coo = scipy.sparse.coo_array((values, ([0, 0], [1, 1])), (2, 2))
    for source in coo, scipy.sparse.csr_array((values, [1, 1], [0, 2, 2]), (2, 2)):
        assigned = sm.MatrixBuilder((2, 2))
        assigned[:, :] = source
        connected = sm.MatrixBuilder((2, 2)).connect_from_sparse(source)
        assert (
            assigned[0, 1] == connected[0, 1] == sm.SparseMatrix.from_scipy(source)[0, 1] == total
        )
        assert source.nnz == 2

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_array_equal

import spikemat as sm


def pattern(builder):
    return builder[:, :].toarray() != 0


def assert_binomial(counts, trials, p):
    """A two-sided chi-squared test, which too even a spread fails as well."""
    statistic = ((counts - trials * p) ** 2 / (trials * p * (1 - p))).sum()
    assert 1e-4 < scipy.special.chdtr(counts.size, statistic) < 1 - 1e-4


@pytest.mark.parametrize("p", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("function", [False, True])
def test_pairs_are_drawn_independently(p, function):
    builder = sm.MatrixBuilder((600, 700))
    made = pattern(builder.connect_random(p=(lambda i, j: p) if function else p, seed=1))
    assert_binomial(made.sum(0), 600, p)
    assert_binomial(made.sum(1), 700, p)
    assert_binomial((made[::2] & made[1::2]).sum(0), 300, p * p)
    assert_binomial((made[:, ::2] & made[:, 1::2]).sum(1), 350, p * p)


def test_blocks_of_one_seed_are_independent():
    builder = sm.MatrixBuilder((400, 400))
    for source in slice(200), slice(200, None):
        for target in range(200), range(200, 400):
            builder.connect_random(source, target, p=0.5, seed=0)
    made = pattern(builder)
    assert_binomial((made[:200] == made[200:]).sum(0), 200, 0.5)
    assert_binomial((made[:, :200] == made[:, 200:]).sum(1), 200, 0.5)


def test_a_fixed_in_degree():
    builder = sm.MatrixBuilder((301, 301))
    made = pattern(builder.connect_random(in_degree=30, seed=0, self_connections=False))
    assert_array_equal(made.sum(0), 30)
    assert not made.diagonal().any()
    assert_binomial(made.sum(1), 300, 0.1)


@pytest.mark.parametrize("degree", [30, 200])
def test_a_fixed_out_degree(degree):
    builder = sm.MatrixBuilder((301, 301))
    made = pattern(builder.connect_random(out_degree=degree, seed=0, self_connections=False))
    assert_array_equal(made.sum(1), degree)
    assert not made.diagonal().any()
    assert_binomial(made.sum(0), 300, degree / 300)


def test_a_total_is_drawn_with_replacement():
    builder = sm.MatrixBuilder((200, 3))
    counts = builder.connect_random(total=60_000, seed=0, self_connections=False)[:, :].toarray()
    assert counts.sum() == 60_000
    assert builder.nnz == 597
    assert_binomial(counts[np.eye(200, 3) == 0], 60_000, 1 / 597)
    assert abs(counts[:3].sum() - 6 * 60_000 / 597) < 100


@pytest.mark.parametrize(
    "rule",
    [{"p": 0.4}, {"p": lambda i, j: i > j}, {"in_degree": 2}, {"out_degree": 2}, {"total": 30}],
)
def test_index_arrays_are_as_ranges(rule):
    def connect(source, target):
        options = {"weight": lambda i, j: 1 + i + 10 * j, "seed": 3, "self_connections": False}
        return sm.MatrixBuilder((9, 12)).connect_random(source, target, **rule, **options)[:, :]

    expected = connect(range(2, 8), range(4, 11)).toarray()
    assert_array_equal(
        connect(jnp.arange(2, 8), np.isin(range(12), range(4, 11))).toarray(), expected
    )
    source, target = [7, 0, 3, -1], [11, 3, 5, 7]
    made = connect(source, target).toarray()
    inside = made[np.ix_(source, target)]
    assert inside.sum() == made.sum() > 0
    assert not made.diagonal().any()
    assert not (inside % np.add.outer(1 + np.arange(4), 10 * np.arange(4))).any()


def test_index_arrays_keep_their_order_and_spare_the_neurons_between(A):
    source, target = [8, 0, 3, 6, 1], [2, 9, 4, 0, 7, 5, 8]
    builder, expected = sm.MatrixBuilder((9, 10)).connect_full(weight=9), np.full((9, 10), 9.0)
    builder.connect_from_sparse(scipy.sparse.csr_array(A), source, target)
    expected[np.ix_(source, target)] = np.where(A, A, 9)
    builder.connect_one_to_one(source, slice(None, None, -2), weight=lambda i, j: i + j)
    expected[source, [9, 7, 5, 3, 1]] = [0, 2, 4, 6, 8]
    assert_array_equal(builder.connect_full([], target)[:, :].toarray(), expected)


@pytest.mark.parametrize(
    "rule", [{"p": 1}, {"p": lambda i, j: 1}, {"in_degree": 3}, {"out_degree": 3}]
)
def test_certain_synapses(rule):
    builder = sm.MatrixBuilder((5, 6))
    builder.connect_random(range(1, 5), slice(1, -1), self_connections=False, **rule)
    builder.connect_random(p=0, weight=7)
    assert_array_equal(builder[:, :].toarray(), np.pad(1 - np.eye(4), ((1, 0), (1, 1))))


def test_a_seed_keeps_its_network():
    """Users' scripts name networks by seed, so no release may change these."""

    def indices(**rule):
        return sm.MatrixBuilder((3, 20)).connect_random(range(3), range(8), **rule).build().indices

    assert_array_equal(indices(p=0.3, seed=7), [3, 4, 7, 1, 4, 5, 6, 7, 1, 6])
    assert_array_equal(indices(p=lambda i, j: 0.3, seed=7), [7, 7, 1, 3, 4])
    assert_array_equal(indices(in_degree=1, seed=7), [0, 3, 4, 7, 1, 2, 5, 6])
    assert_array_equal(indices(out_degree=1, seed=7), [4, 5, 6])
    assert_array_equal(indices(out_degree=3, seed=7), [2, 5, 6, 1, 4, 6, 1, 5, 6])
    assert_array_equal(indices(total=9, seed=7), [0, 4, 2, 3, 2, 3, 6])


def test_no_seed_gives_a_new_network():
    first, second = (pattern(sm.MatrixBuilder((20, 20)).connect_random(p=0.5)) for _ in range(2))
    assert (first != second).any()


def test_functions_see_many_chunks_of_pairs_counted_within_the_ranges():
    builder = sm.MatrixBuilder((810, 720))
    ranges = slice(10, None), slice(20, None)
    builder.connect_random(*ranges, p=lambda i, j: i >= j, weight=lambda i, j: 1000 * i + j)
    expected = np.tril(np.add.outer(1000 * np.arange(800), np.arange(700)))
    assert_array_equal(builder[:, :].toarray(), np.pad(expected, ((10, 0), (20, 0))))


def test_one_to_one_and_from_sparse_add_to_what_is_there(A):
    builder = sm.MatrixBuilder((6, 9)).connect_one_to_one(None, range(3, 9), weight=-1)
    builder.connect_from_sparse(sm.SparseMatrix.from_dense(A), range(1, 6), range(7))
    twice = scipy.sparse.coo_array(([1, 2], ([0, 0], [1, 1])), (1, 2))
    builder.connect_from_sparse(twice, range(1), range(2))
    placed = np.pad(A, ((1, 0), (0, 2)))
    placed[0, 1] = 3
    assert_array_equal(builder[:, :].toarray(), np.where(placed, placed, -np.eye(6, 9, 3)))


@pytest.mark.parametrize(
    ("structure", "kind"),
    [("sparse", sm.SparseMatrix), ("dense", sm.DenseMatrix), ("dynamic", sm.DynamicMatrix)],
)
def test_build_freezes(A, structure, kind):
    builder = sm.MatrixBuilder(A.shape)
    builder[:] = A
    W = builder.build(structure)
    builder[:, :] = 1
    assert type(W) is kind
    assert_array_equal(W.to_scipy().toarray(), A)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float64])
def test_dtypes(dtype):
    with jax.enable_x64(dtype == jnp.float64):
        builder = sm.MatrixBuilder((1, 1), dtype=dtype).connect_full(weight=0.1)
        for weight in builder[0, 0], builder[0, :].values[0], builder.build()[0, 0]:
            assert (weight, weight.dtype) == (np.array(0.1, dtype), dtype)


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (lambda B: B.connect_random(p=1.5), ValueError, "probability is 1.5"),
        (lambda B: B.connect_random(p=lambda i, j: i), ValueError, "row 2 to column 0 is 2"),
        (lambda B: B.connect_random(), ValueError, "either p or in_degree"),
        (lambda B: B.connect_random(in_degree=4), ValueError, "there are 3 sources"),
        (lambda B: B.connect_random(p=1, seed=-1), ValueError, "seed is -1"),
        (lambda B: B.connect_full(weight=[1, 2]), ValueError, "one number, or a function"),
        (lambda B: B.connect_full(weight=lambda i, j: i[:2]), ValueError, "weight has shape"),
        (lambda B: B.connect_full(weight=lambda i, j: 1 / 0), ZeroDivisionError, "zero"),
        (lambda B: B.connect_full(weight=1e39), ValueError, "too large for float32"),
        (lambda B: B.connect_full(slice(0, 4)), IndexError, "within a matrix of shape"),
        (lambda B: B.connect_full(range(0, 5, 2)), IndexError, "row 4 is out of range"),
        (lambda B: B.connect_full(slice(0, 5, 2)), IndexError, "within a matrix of shape"),
        (lambda B: B.connect_full([1, -2]), ValueError, "source has neuron 1 more than once"),
        (lambda B: B.connect_full(None, [0.5]), IndexError, "expected integers"),
        (lambda B: B.connect_full([True, False]), ValueError, "a mask of all the neurons"),
        (lambda B: B.connect_random(p=1, total=1), ValueError, "either p or"),
        (lambda B: B.connect_random(out_degree=5), ValueError, "there are 4 targets"),
        (lambda B: B.connect_random(out_degree=4, self_connections=False), ValueError, "are 3"),
        (lambda B: B.connect_random(total=-1), ValueError, "total is -1"),
        (lambda B: B.connect_random(total=2**60), MemoryError, "not enough memory"),
        (lambda B: B.connect_random([1], [1], total=1, self_connections=False), ValueError, "no p"),
        (lambda B: B.connect_full(delay=1.5), ValueError, "delay holds 1.5, expected a whole"),
        (lambda B: B.connect_full(delay=65536), ValueError, "delay holds 65536,"),
        (lambda B: B.connect_full(delay=np.nan), ValueError, "delay holds nan"),
        (lambda B: B.connect_full(delay=lambda i, j: 1 - i), ValueError, "delay holds -1,"),
        (lambda B: B.connect_full(delay=[1, 2]), ValueError, "delay has shape"),
        (lambda B: B.__getitem__(slice(0, 3, 2)), IndexError, "consecutive"),
        (lambda B: B.connect_full(2), TypeError, "expected a range"),
        (lambda B: B.connect_one_to_one(), ValueError, "3 sources and 4 targets"),
        (lambda B: B.connect_from_sparse(scipy.sparse.eye(3)), ValueError, "has shape"),
        (lambda B: B.__setitem__(0, [1, 2, 3]), ValueError, r"broadcasts to \(4,\)"),
        (lambda B: B.build("csr"), ValueError, "structure is 'csr'"),
        (lambda B: B.build(spare=1), ValueError, "spare is for a dynamic matrix"),
    ],
)
def test_a_call_that_fails_changes_nothing(edit, error, message):
    builder = sm.MatrixBuilder((3, 4)).connect_one_to_one(None, range(3), weight=5)
    with pytest.raises(error, match=message):
        edit(builder)
    assert_array_equal(builder[:, :].toarray(), 5 * np.eye(3, 4))


def test_a_weight_function_may_read_the_builder():
    builder = sm.MatrixBuilder((2, 2)).connect_one_to_one()
    builder.connect_full(weight=lambda i, j: builder[i, j] + 1)
    assert_array_equal(builder[:, :].toarray(), np.eye(2) + 1)


def test_more_synapses_than_memory_fail_at_once():
    with pytest.raises(MemoryError, match="not enough memory"):
        sm.MatrixBuilder((10**5, 10**9)).connect_full()


def test_copies_and_pickles_are_builders_of_their_own():
    builder = sm.MatrixBuilder((2, 2), dtype=np.float16).connect_one_to_one(weight=lambda i, j: i)
    for other in copy.copy(builder), pickle.loads(pickle.dumps(builder)):
        other[0, 1] = 3
        assert (other.nnz, builder.nnz, other.dtype) == (3, 2, np.float16)
        assert_array_equal(other[:, :].toarray(), [[0, 3], [0, 1]])

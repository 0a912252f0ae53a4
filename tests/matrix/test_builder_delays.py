import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import spikemat as sm


def listed(builder):
    """The row, delay, column and weight of each synapse, in the order of the built matrix."""
    W = builder.build("delayed", column_access=False)
    rows = np.repeat(np.arange(W.shape[0]), np.diff(W.indptr))
    return list(zip(*(a.tolist() for a in (rows, W.delays, W.indices, W.data)), strict=True))


@pytest.mark.filterwarnings("ignore:.*several delays")
@pytest.mark.parametrize("longest", [3, 65535])
def test_random_edits_agree_with_a_dictionary(longest):
    rng, builder, model = np.random.default_rng(0), sm.MatrixBuilder((6, 7)), {}

    def connect(source, target, delayed):
        draws = []

        def weight(i, j):
            draws.extend([source[i], target[j], rng.integers(1, 9, i.size), 0 * i])
            return draws[2]

        def delay(i, j):
            draws[3] = rng.choice([0, 1, longest], i.size)
            return draws[3]

        builder.connect_random(
            source, target, total=20, weight=weight, delay=delay if delayed else 0, seed=step
        )
        new = {}
        for row, col, w, steps in zip(*draws, strict=True):
            pair = new.setdefault((row, col), {})
            pair[steps] = pair.get(steps, 0) + w
        model.update(new)

    for step in range(30):
        connect(rng.permutation(6)[:3], rng.permutation(7)[:4], delayed=step % 3 == 1)
        pair = rng.integers(6), rng.integers(7)
        builder[pair] = 0.5
        model[pair] = {min(model.get(pair, [0])): 0.5}
        pair = list(model)[rng.integers(len(model))]
        del builder[pair], model[pair]
        if step % 10 == 5:
            builder = pickle.loads(pickle.dumps(builder))
            del builder[2:4, 1:3]
            model = {(i, j): v for (i, j), v in model.items() if i not in (2, 3) or j not in (1, 2)}
        expected = [(i, d, j, w) for (i, j), pair in model.items() for d, w in pair.items()]
        assert builder.nnz == len(expected)
    assert listed(builder) == sorted(expected)

    dense = np.zeros((6, 7))
    for pair, synapses in model.items():
        dense[pair] = sum(synapses.values())
    assert_array_equal(builder[:, :].toarray(), dense)
    assert_array_equal(builder[np.indices((6, 7))[0], np.arange(7)], dense)
    assert_array_equal([builder[i, :].to_dense().values for i in range(6)], dense)
    for structure in "sparse", "dense", "dynamic":
        with pytest.warns(UserWarning, match="delays are dropped"):
            assert_array_equal(builder.build(structure).to_scipy().toarray(), dense)


def test_every_rule_takes_delays():
    builder = sm.MatrixBuilder((5, 2)).connect_full([0], delay=lambda i, j: 3.0 - j)
    builder.connect_one_to_one([1], [1], delay=4).connect_random([2], [0], p=1, delay=65535)
    builder.connect_from_sparse(scipy.sparse.eye(1, 2), [3], delay=lambda i, j: 6)
    places = {"source_positions": [0], "target_positions": [7, 9]}
    builder.connect_by_distance([4], radius=8, delay=np.rint, **places)
    expected = [(0, 2, 1), (0, 3, 0), (1, 4, 1), (2, 65535, 0), (3, 6, 0), (4, 7, 0)]
    assert [synapse[:3] for synapse in listed(builder)] == expected


def test_a_delayed_matrix_keeps_its_delays():
    builder = sm.MatrixBuilder((2, 3)).connect_random(
        total=30, delay=lambda i, j: np.arange(30) % 4
    )
    W, expected = builder.build("delayed"), listed(builder)
    assert listed(sm.MatrixBuilder((2, 3)).connect_from_sparse(W)) == expected
    later = sm.MatrixBuilder((3, 3)).connect_from_sparse(W, range(1, 3), delay=2)
    assert listed(later) == [(i + 1, d + 2, j, w) for i, d, j, w in expected]
    with pytest.raises(ValueError, match="delay holds 6553"):
        builder.connect_from_sparse(W, delay=65535)


@pytest.mark.filterwarnings("error")
def test_delays_of_zero_are_no_delays():
    builder = sm.MatrixBuilder((2, 2)).connect_one_to_one(delay=5)
    assert builder.connect_one_to_one(delay=lambda i, j: 0).build().nnz == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("key", [np.s_[1, :], np.s_[1:, 2], np.s_[1:3, 1:], np.s_[[0, 2], [3, 1]]])
def test_scaling_keeps_the_delays(key):
    builder = sm.MatrixBuilder((3, 4)).connect_full(delay=lambda i, j: 4 * i + j)
    weights = np.ones((3, 4))
    builder[key] *= 2
    weights[key] *= 2
    assert listed(builder) == [(i, 4 * i + j, j, w) for (i, j), w in np.ndenumerate(weights)]


def test_assigning_gives_new_pairs_no_delay_and_warns_of_what_it_loses():
    builder = sm.MatrixBuilder((1, 3)).connect_full(None, [0, 1], delay=5)
    builder[0, :] = [0, 2, 3]
    assert listed(builder) == [(0, 0, 2, 3), (0, 5, 1, 2)]
    twice = sm.DelayedMatrix.from_coo([1.0, 2.0], [0, 0], [1, 1], [7, 4], (1, 3))
    for key in np.s_[0, 1], np.s_[0, :], np.s_[:, :]:
        builder[:, :] = twice
        with pytest.warns(UserWarning, match="1 of the pairs .* several delays"):
            builder[key] *= 2
        assert listed(builder) == [(0, 4, 1, 6)]


def test_states_are_dropped_with_a_warning():
    W = sm.ComplexMatrix.from_sparse(sm.SparseMatrix.from_dense(np.eye(2)), 2)
    with pytest.warns(UserWarning, match="all but the weight are dropped"):
        assert sm.MatrixBuilder((2, 2)).connect_from_sparse(W).nnz == 2

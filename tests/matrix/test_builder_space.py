import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spikemat as sm


def distances(sources, targets, period=None):
    apart = sources[:, None] - targets
    for axis, length in enumerate(np.broadcast_to(period or np.inf, apart.shape[2])):
        if np.isfinite(length):
            apart[..., axis] -= length * np.rint(apart[..., axis] / length)
    return np.linalg.norm(apart, axis=2)


def connect(sources, targets, *populations, **options):
    builder = sm.MatrixBuilder((len(sources), len(targets)))
    places = {"source_positions": sources, "target_positions": targets}
    return builder.connect_by_distance(*populations, **places, **options)[:, :].toarray()


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("period", [None, 1.0, (np.inf, 0.7, 2.0)])
def test_the_pairs_are_those_within_the_radius(axes, period):
    rng, period = np.random.default_rng(axes), period[:axes] if type(period) is tuple else period
    sources, targets = rng.uniform(-1, 2, (150, axes)), rng.uniform(0, 1, (200, axes))
    apart = distances(sources, targets, period)
    for radius in 0.05, 0.3, 0.4, 0.6, np.inf:
        made = connect(sources, targets, radius=radius, period=period, weight=lambda d: 1 + d)
        assert_allclose(made, np.where(apart <= radius, 1 + apart, 0), rtol=1e-6)


@pytest.mark.parametrize("radius", [0, 1, 5])
def test_a_lattice_keeps_the_pairs_at_the_radius(radius):
    places = np.indices((15, 15), float).reshape(2, -1).T
    made = connect(places, places, radius=radius, period=15, self_connections=radius == 0)
    expected = distances(places, places, 15) <= radius
    np.fill_diagonal(expected, radius == 0)
    assert_array_equal(made, expected)


@pytest.mark.parametrize("period", [1.0, 0.7, 9.0])
@pytest.mark.parametrize("radius", [0.1, 0.2, 0.3])
def test_a_period_never_puts_a_pair_further_apart(period, radius):
    places = np.arange(-15, 16) / 10
    made = connect(places, places, radius=radius, period=period, weight=lambda d: d <= radius)
    assert made[abs(places[:, None] - places) <= radius].all()
    assert connect([-0.3], [0], radius=0.3, period=period) == 1


def test_outliers_and_index_arrays():
    places, order = np.array([3, 0, 1e30, 1, -1e12, 3.5]), [4, 2, 0, 5, 1, 3]
    made = connect(places, places, order, None, radius=1)
    assert_array_equal(made[order], abs(places[:, None] - places) <= 1)


def test_probabilities_follow_distance():
    places = np.random.default_rng(0).random((900, 2))
    apart, options = (
        distances(places, places),
        {"radius": 0.5, "seed": 1, "self_connections": False},
    )
    made = connect(places, places, p=lambda d: 1 - 2 * d, **options)
    for near in 0.0, 0.2, 0.4:
        ring = (near < apart) & (apart <= near + 0.1)
        p = 1 - 2 * apart[ring]
        assert abs(made[ring].sum() - p.sum()) < 4 * np.sqrt(np.sum(p * (1 - p)))
    constant = connect(places, places, p=0.25, **options)
    assert_array_equal(constant, connect(places, places, p=lambda d: 0.25, **options))


def test_a_seed_keeps_its_network():
    made = connect([0, 4], np.arange(8), radius=3, p=0.5, seed=7)
    assert_array_equal(np.flatnonzero(made), [0, 9, 10, 11, 12])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": -1}, "radius is -1"),
        ({"radius": np.nan}, "radius is nan"),
        ({"period": 0}, "period is 0"),
        ({"period": (1, 2)}, "period has shape"),
        ({"p": 2}, "probability is 2"),
        ({"p": lambda d: -d}, "from row 0 to column 1 is -1"),
        ({"source_positions": [0, 1, 2]}, "for each of 2 neurons"),
        ({"source_positions": np.zeros((2, 4))}, "one to three coordinates"),
        ({"source_positions": np.zeros((2, 2))}, "2 dimensions, and target_positions 1"),
        ({"target_positions": [0, np.inf]}, "target_positions holds inf"),
    ],
)
def test_bad_arguments(options, message):
    good = {"source_positions": [0, 1], "target_positions": [0, 1], "radius": 1}
    with pytest.raises(ValueError, match=message):
        sm.MatrixBuilder((2, 2)).connect_by_distance(**good | options)

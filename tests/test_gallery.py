"""A small version of each published model runs, and does what the model is known for."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.image
import numpy as np
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:the log was full")]


@pytest.fixture
def run(tmp_path, capsys):
    def run(name, *arguments):
        path = Path(__file__).parents[1] / "examples" / f"{name}.py"
        example = SimpleNamespace(**runpy.run_path(str(path)))
        result = example.main(*arguments, path=tmp_path / "plot.png")
        assert matplotlib.image.imread(tmp_path / "plot.png").std() > 0.05
        return example, result, float(capsys.readouterr().out.partition(" Hz")[0])

    return run


def test_izhikevich_weights_move_to_both_bounds(run):
    _, (W, _), hertz = run("izhikevich", 30)
    assert 2 < hertz < 15
    assert (W.data.min(), W.data.max()) == (0, 10)


def test_tsodyks_synapses_follow_the_published_recursion(run):
    example, _, hertz = run("tsodyks", 0.5, 400)
    assert hertz == pytest.approx(10, rel=0.1)
    U, recovery, facilitation = np.array([[0.5, 0.03], [800, 130], [1, 530]])
    u, r, peaks = U, 1, np.asarray(example.two_synapses())[10:4000:500]
    for peak in peaks:
        np.testing.assert_allclose(peak, u * r, rtol=1e-4)
        r = 1 + (r - u * r - 1) * np.exp(-50 / recovery)
        u = U + u * (1 - U) * np.exp(-50 / facilitation)
    assert peaks[-1, 0] < peaks[0, 0] / 4
    assert peaks[-1, 1] > 4 * peaks[0, 1]


def test_dopamine_moves_the_weights_of_a_network_at_about_one_hertz(run):
    example, (W, _), hertz = run("dopamine", 5)
    assert 0.5 < hertz < 2
    # The first second earns a reward, which comes only after it.
    before, _, earned, _ = example.simulate(example.build(), 1)
    assert earned[0] == 1
    assert 0 < np.std(before.data[1:]) < 0.1 < np.std(W.data[1:])


def test_hpc_weights_spread_around_their_start(run):
    example, (W, _), hertz = run("hpc", 0.06, 1250)
    assert hertz > 1
    assert W.data.min() < example.J < W.data.max()
    assert W.data.mean() == pytest.approx(example.J, rel=0.05)


def test_brunel_fires_near_the_published_rate(run):
    assert 30 < run("brunel", 0.2, 2500)[2] < 60


def test_fly_is_silent_but_for_the_driven_neurons_and_their_targets(run):
    example, log, _ = run("fly", 0.2, 20_000)
    counts = np.bincount(log.to_arrays()[1], minlength=log.neurons)
    assert counts[: example.DRIVEN].mean() / 0.2 == pytest.approx(150 / (1 + 0.15 * 2.2), rel=0.4)
    assert 0 < np.mean(counts[example.DRIVEN :] > 0) < 0.5

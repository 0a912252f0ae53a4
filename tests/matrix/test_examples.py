import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.image
import numpy as np
import pytest

import spikemat as sm

pytestmark = pytest.mark.slow


def run(name, folder, *arguments):
    """The example's definitions and its result, after checking that it can be plotted."""
    path = Path(__file__).parents[2] / "examples" / f"{name}.py"
    example = SimpleNamespace(**runpy.run_path(str(path)))
    result = example.simulate(*arguments)
    example.plot(result, folder / "plot.png")
    assert matplotlib.image.imread(folder / "plot.png").std() > 0.05
    return example, result


def test_inhibitory_plasticity_settles_at_its_target_rate(tmp_path):
    example, result = run("inhibitory_plasticity", tmp_path, tmp_path / "weights", 2000)
    assert result.rates_hz[0] > 3 * example.TARGET_HZ
    assert result.final_rate_hz == pytest.approx(example.TARGET_HZ, rel=0.2)
    snapshots = sm.read_snapshots(result.recording)
    assert snapshots[0].data.max() == 0 < snapshots[-1].data.mean()


def test_a_weak_stimulus_lasts_only_beside_a_strong_one(tmp_path):
    example, history = run("three_state_synapse", tmp_path)
    weights = {name: states[:, example.WEIGHT] for name, states in history.items()}
    assert weights["weak alone"].max() > 1.5
    assert weights["weak alone"][-1] < 1.02
    assert 1.2 < weights["weak, then strong"][-1] < weights["strong"][-1]


def test_rewiring_makes_a_map(tmp_path):
    example, result = run("rewiring", tmp_path)

    def local(W):
        synapses = W.to_scipy().tocoo()
        return np.mean(example.distance(synapses.row, synapses.col) <= 2 * example.PATCH)

    assert local(result.before) < 0.2 < 0.9 < local(result.after)
    assert (result.after.nnz, result.after.dropped) == (result.before.nnz, 0)


def test_a_drawn_network_fires_as_its_stored_twin(tmp_path):
    example, drawn = run("million_neurons", tmp_path, 4000, 400, 120)
    np.testing.assert_array_equal(drawn.raster, example.simulate(4000, 400, 120, True).raster)
    assert drawn.rate_hz == pytest.approx(example.TARGET_HZ, rel=0.25)

import re

import numpy as np
import pytest

from spikemat._cli import demo, main
from spikemat._demo import microcircuit, network, weights

pytestmark = pytest.mark.filterwarnings("ignore::spikemat.WmatWarning")


@pytest.fixture
def files(outside_data):
    return [outside_data / f"auryn-coba/pynn.{name}.wmat" for name in weights.CONNECTIONS]


def rates(capsys, *arguments):
    assert main(["demo", *map(str, arguments)]) == 0
    return [float(rate) for rate in re.findall(r"([\d.]+) Hz", capsys.readouterr().out)]


def test_the_first_100_ms_have_auryns_spikes(files):
    auryn = np.loadtxt(files[0].parent / "spikes-first-200ms.txt", int)
    _, spikes = demo.advance(weights.read(files).matrix, network.at_rest(4000))
    assert sorted(auryn[auryn[:, 0] < 1000].tolist()) == np.argwhere(spikes).tolist()


@pytest.mark.slow
def test_the_rates_over_10_s_are_auryns(files, capsys, tmp_path):
    measured = rates(capsys, *files, "--plot", tmp_path / "raster.png")
    np.testing.assert_allclose(measured, [17.42, 16.97], rtol=0.05)


def test_the_generated_network_fires_irregularly(capsys, tmp_path):
    measured = rates(capsys, "--seconds", 0.5, "--plot", tmp_path / "raster.png")
    assert len(measured) == 2
    assert all(10 < rate < 30 for rate in measured)  # unconnected neurons would fire at 53 Hz
    assert (tmp_path / "raster.png").read_bytes().startswith(b"\x89PNG")


def test_files_in_the_wrong_order_are_refused(files, capsys):
    assert main(["demo", *map(str, [files[0], files[2], files[1], files[3]])]) == 1
    assert "give the files in the order ee, ei, ie, ii" in capsys.readouterr().err


@pytest.mark.slow
def test_a_small_microcircuit_is_active_and_balanced(capsys, tmp_path):
    options = "--microcircuit", "--scale", "0.1", "--seconds", "0.3"
    assert main(["demo", *options, "--plot", str(tmp_path / "raster.png")]) == 0
    table = np.float64(re.findall(r"L\S+ [EI] +([\d.]+) +([\d.]+)", capsys.readouterr().out))
    assert table.shape == (8, 2)
    assert ((table[:, 0] > 0.3) & (table[:, 0] < 40)).all()
    assert (table[[1, 3, 7], 0] > table[[0, 2, 6], 0]).all()  # as published, for L2/3, L4 and L6
    assert (tmp_path / "raster.png").read_bytes().startswith(b"\x89PNG")


def test_the_microcircuit_has_the_published_numbers_of_neurons_and_synapses():
    circuit = microcircuit.Circuit()
    assert circuit.sizes.sum() == 77_169
    assert 2.988e8 < circuit.synapses.sum() < 2.990e8


def test_too_little_memory_for_the_microcircuit_is_said_before_the_build(capsys, monkeypatch):
    monkeypatch.setattr(demo.microcircuit.core, "free_memory", lambda: 1e9)
    assert main(["demo", "--microcircuit"]) == 1
    assert re.search(
        r"needs [\d.]+ GB, and 1.0 GB is free: try --scale 0.13", capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [("--microcircuit --scale 0", "--scale is 0"), ("--scale 1", "--scale is for --microcircuit")],
)
def test_a_wrong_scale_is_refused(capsys, options, message):
    assert main(["demo", *options.split()]) == 1
    assert message in capsys.readouterr().err

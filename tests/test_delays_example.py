import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import spikemat as sm

SCRIPT = Path(__file__).parents[1] / "examples/learn_delays.py"


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def write_digits(path, times, units, labels):
    with h5py.File(path, "w") as file:
        for name, rows, dtype in ("times", times, np.float16), ("units", units, np.uint16):
            lists = file.create_dataset(f"spikes/{name}", len(rows), h5py.vlen_dtype(dtype))
            for k, row in enumerate(rows):
                lists[k] = np.array(row, dtype)
        file["labels"] = np.uint16(labels)
    return path


@pytest.mark.slow
def test_learnt_delays_beat_fixed_ones(example, tmp_path):
    data, held_out = example.patterns(2000, seed=1), example.patterns(250, seed=2)
    right = example.compare(tmp_path, data, held_out, example.PATTERNS._replace(updates=150), [0])
    assert right["learnt"] > right["fixed"] + 0.05
    assert sm.load(tmp_path / "delayed.safetensors").shape == (40, example.PATTERNS.neurons)
    assert (tmp_path / "delays.png").read_bytes().startswith(b"\x89PNG")


def test_the_heidelberg_digits_are_binned(example, tmp_path):
    times, units = [[0, 0.013, 0.015, 1.39], [], [0.5]], [[5, 5, 699, 0], [], [7]]
    data = example.heidelberg(write_digits(tmp_path / "shd.h5", times, units, [19, 0, 3]))
    assert data.spikes.shape == (3, 100, 700)
    assert np.argwhere(data.spikes).tolist() == [[0, 0, 5], [0, 1, 699], [0, 99, 0], [2, 35, 7]]
    assert data.labels.tolist() == [19, 0, 3]


@pytest.mark.parametrize(
    ("times", "units", "message"),
    [
        ([[500]], [[1]], "sample 0 of"),
        ([[0.5]], [[700]], "sample 0 of"),
        ([[0.5]], [[1, 2]], "sample 0 of"),
        ([[0.5], [0.5]], [[1], [1]], "not as many"),
    ],
)
def test_another_file_is_refused(example, tmp_path, times, units, message, monkeypatch, capsys):
    path = write_digits(tmp_path / "other.h5", times, units, [0])
    monkeypatch.setattr(sys, "argv", ["learn_delays.py", str(tmp_path), "--data", str(path)])
    with pytest.raises(SystemExit):
        example.main()
    assert message in capsys.readouterr().err

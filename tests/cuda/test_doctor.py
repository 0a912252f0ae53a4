import argparse
import re

import jax
import numpy as np
import pytest

from spikemat import _ops
from spikemat._cli import doctor as command
from spikemat._cli import trial_network


def doctor(capsys, *argv):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args(argv)), capsys.readouterr().out


@pytest.fixture(autouse=True)
def one_device_of_each_kind(monkeypatch):
    every = jax.local_devices
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: every(backend=backend)[-1:])


@pytest.mark.slow
@pytest.mark.operators
def test_a_sound_installation_passes(capsys):
    code, report = doctor(capsys)
    assert code == 0, report
    for fact in (jax.__version__, "SIMD", "threads", str(jax.local_devices()[0]), "rewiring"):
        assert fact in report
    assert "plastic network  ok" in report


def test_the_network_fires_and_learns_in_both_directions():
    drive = np.random.default_rng(0).poisson(2, (30, 48))
    _, spikes, weights, arrivals, _ = trial_network.in_numpy(drive)
    assert 0.1 < spikes.mean() < 0.4
    assert arrivals.min() > 0
    assert {-1, 1} <= set(weights - trial_network._synapses()[0])


def test_another_devices_network_is_compared_with_the_cpus(capsys, monkeypatch):
    right, errors = trial_network.simulate, iter([0, 0, 1, 0])

    def simulate(dtype):
        drive, spikes, weights, *others = right(dtype)
        return [drive, spikes, weights.at[5].add(next(errors)), *others]

    monkeypatch.setattr(trial_network, "simulate", simulate)
    monkeypatch.setattr(command, "_is_on_cpu", lambda _: False)
    monkeypatch.setattr(command, "_CHECKS", {"network": command._network})
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: jax.devices("cpu")[:1])
    code, report = doctor(capsys, "--dtype", "float16", "--dtype", "float32")
    assert code == 1
    assert re.search(r"FAILED\n    float32: 1 of \d+ numbers differ from the CPU's", report)


def test_wrong_numbers_and_errors_are_reported(capsys, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("the launch failed\nand much more")

    right = _ops.csrmv
    monkeypatch.setattr(_ops, "csrmv", lambda *a, **k: right(*a, **k).at[0].add(1))
    monkeypatch.setattr(_ops, "coomm", broken)
    code, report = doctor(capsys, "--dtype", "float32")
    assert code == 1
    assert "CSR products     FAILED\n    float32: 1 of 40 numbers differ from NumPy's\n" in report
    assert "COO products     FAILED\n    float32: RuntimeError: the launch failed\n" in report
    assert "gradients        ok" in report


def test_a_driver_that_jax_does_not_use_is_pointed_out(capsys, monkeypatch):
    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpus)
    monkeypatch.setattr(command.cuda, "driver_version", lambda: (12, 4))
    monkeypatch.setattr(command, "_CHECKS", {})
    code, report = doctor(capsys)
    assert code == 0
    assert "for CUDA 12.4" in report
    assert "jax[cuda12]" in report

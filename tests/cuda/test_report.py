"""`make gpu-report`, with stand-ins for the GPU's tools."""

import getpass
import importlib.util
import socket
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "benches/gpu_report.py"
spec = importlib.util.spec_from_file_location("gpu_report", SCRIPT)
gpu_report = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(gpu_report)


def run_with(folder: Path, tools: dict[str, str]) -> subprocess.CompletedProcess[str]:
    """Runs the script with nothing on its path but these shell scripts."""
    for name, body in tools.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    command = [sys.executable, SCRIPT, folder / "report.md"]
    return subprocess.run(command, env={"PATH": str(folder)}, capture_output=True, text=True)


@pytest.mark.parametrize("tools", [{}, {"nvidia-smi": "echo No devices were found; exit 6"}])
def test_without_a_gpu_it_stops_before_it_installs(tmp_path: Path, tools: dict[str, str]):
    result = run_with(tmp_path, tools)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.startswith("This needs an NVIDIA GPU")
    assert not (tmp_path / "report.md").exists()


def test_a_failed_installation_is_reported(tmp_path: Path):
    tools = {"nvidia-smi": "echo name; echo Some GPU, 8.0", "make": "echo no cargo >&2; exit 2"}
    assert run_with(tmp_path, tools).returncode == 1
    text = (tmp_path / "report.md").read_text()
    for wanted in "Some GPU, 8.0", "no cargo", "| install spikemat | FAILED, exit status 2 |":
        assert wanted in text
    assert "| operator tests | not run" in text


def test_it_carries_on_past_parts_that_fail(tmp_path: Path):
    Part, file = gpu_report.Part, tmp_path / "report.md"
    parts = [
        Part("fails", ["sh", "-c", "seq 1000; exit 3"]),
        Part("hangs", ["sleep", "600"], seconds=0.1),
        Part("is missing", [str(tmp_path / "nothing")]),
        Part("depends", ["true"], needs="fails"),
        Part("works", ["expr", "6", "*", "7"]),
    ]
    assert not gpu_report.report(parts, "a machine", file)
    lines = file.read_text().splitlines()
    assert lines[4:9] == [
        "| fails | FAILED, exit status 3 |",
        "| hangs | FAILED, stopped after 0.1 s |",
        "| is missing | FAILED, cannot start |",
        '| depends | not run, as it needs "fails" |',
        "| works | passed |",
    ]
    assert {"1", "(601 lines left out)", "1000", "42"} <= set(lines)
    assert gpu_report.report(parts[-1:], "a machine", file)


def test_it_names_no_one(tmp_path: Path, monkeypatch: pytest.MonkeyPatch):
    monkeypatch.setenv("HOME", "/srv/people/al")
    monkeypatch.setattr(getpass, "getuser", lambda: "al")
    monkeypatch.setattr(socket, "gethostname", lambda: "node7.lab.example")
    private = f"{SCRIPT} /srv/people/al/.cargo /home/bo/x pytest-of-al al@node7 node7.lab.example"
    part = gpu_report.Part("echo", ["echo", private, "https://al:secret@lab.example/simple", "all"])
    gpu_report.report([part], "on node7", tmp_path / "report.md")
    lines = (tmp_path / "report.md").read_text().splitlines()
    paths = "<checkout>/benches/gpu_report.py <home>/.cargo <home>/x"
    assert f"{paths} pytest-of-<user> <user>@<host> <host> <address> all" in lines
    assert "on <host>" in lines

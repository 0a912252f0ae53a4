"""The GPU report, with stand-ins for the GPU's tools."""

import getpass
import importlib.util
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "benches/gpu_report.py"
spec = importlib.util.spec_from_file_location("gpu_report", SCRIPT)
gpu_report = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(gpu_report)


def command_with(folder, tools, *arguments, script=SCRIPT):
    """Popen's arguments for a Python with no packages, and only these shell scripts on its path."""
    for name, body in tools.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    (folder / "scratch").mkdir(exist_ok=True)
    return {
        "args": [sys.executable, "-S", script, "report.md", *arguments],
        "env": {"PATH": str(folder), "TMPDIR": str(folder / "scratch")},
        "cwd": folder,
        "text": True,
    }


def run_with(folder, tools, *arguments, script=SCRIPT):
    command = command_with(folder, tools, *arguments, script=script)
    return subprocess.run(**command, capture_output=True)


def checkout_and_wheel(folder, gallery, backend="gpu"):
    """A copy of the script among stand-ins, and a wheel that also holds a stand-in for JAX."""
    benches = folder / "checkout/benches"
    benches.mkdir(parents=True)
    (benches / "gallery.py").write_text(gallery)
    for name in "operators", "training", "procedural":
        (benches / f"{name}.py").write_text("print('skipped: a peer, which is not installed')")
    with zipfile.ZipFile(folder / "spikemat.whl", "w") as wheel:
        wheel.writestr("spikemat/__init__.py", "origin = 'the wheel'")
        wheel.writestr("spikemat/__main__.py", "print('the doctor of the wheel')")
        wheel.writestr("jax.py", f"devices = default_backend = lambda: {backend!r}")
    return shutil.copy(SCRIPT, benches)


@pytest.mark.parametrize("tools", [{}, {"nvidia-smi": "echo No devices were found; exit 6"}])
def test_without_a_gpu_it_stops_before_it_installs(tmp_path: Path, tools: dict[str, str]):
    result = run_with(tmp_path, tools)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.startswith("This needs an NVIDIA GPU")
    assert not (tmp_path / "report.md").exists()


@pytest.mark.parametrize("arguments", [(), ("--jax", "jax[cuda13]")])
def test_a_failed_installation_is_reported(tmp_path: Path, arguments):
    tools = {"nvidia-smi": "echo name; echo Some GPU, 8.0", "make": "echo no cargo >&2; exit 2"}
    assert run_with(tmp_path, tools, *arguments).returncode == 1
    text = (tmp_path / "report.md").read_text()
    for wanted in "Some GPU, 8.0", "no cargo", "| install spikemat | FAILED, exit status 2 |":
        assert wanted in text
    assert "| operator tests | not run" in text


@pytest.mark.parametrize("quick", [False, True])
def test_with_a_wheel_it_builds_and_installs_nothing(tmp_path: Path, quick):
    script = checkout_and_wheel(tmp_path, "import spikemat; print('from', spikemat.origin)")
    tools = dict.fromkeys(("make", "cargo", "pip"), f": > {tmp_path}/used")
    arguments = "--wheel", "spikemat.whl", *["--quick"] * quick
    assert run_with(tmp_path, tools, *arguments, script=script).returncode == 0
    lines = (tmp_path / "report.md").read_text().splitlines()
    assert lines[4:10] == [
        "| doctor | passed |",
        "| JAX finds the GPU | passed |",
        "| packages | passed |",
        "| gallery | passed |",
        "| benchmark: operators | passed; skipped: a peer, which is not installed |",
        "| operator tests | skipped, for lack of pytest and hypothesis |",
    ]
    assert {"the doctor of the wheel", "from the wheel", "git: none"} <= set(lines)
    assert ("## benchmark: training" in lines) != quick
    allowed = next(int(x.split("--seconds ")[1].split()[0]) for x in lines if "--seconds" in x)
    assert (allowed < 300) == quick
    assert not (tmp_path / "used").exists()
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("rehearsal", [False, True])
def test_the_cpu_is_timed_only_in_a_rehearsal_that_says_so(tmp_path: Path, rehearsal):
    script = checkout_and_wheel(tmp_path, "print('a timing')", backend="cpu")
    result = run_with(
        tmp_path, {}, "--wheel", "spikemat.whl", *["--cpu"] * rehearsal, script=script
    )
    text = (tmp_path / "report.md").read_text()
    assert (result.returncode == 0) == ("a timing" in text) == ("rehearsal" in text) == rehearsal


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--quick"], "--quick has no time to build spikemat"),
        (["--wheel", "nothing.whl"], "cannot unpack nothing.whl"),
        (["--wheel", "other.whl"], "other.whl is not a wheel of spikemat"),
    ],
)
def test_it_says_what_is_wrong_with_its_arguments(tmp_path: Path, arguments, message):
    zipfile.ZipFile(tmp_path / "other.whl", "w").close()
    result = run_with(tmp_path, {}, *arguments)
    assert result.returncode
    assert message in result.stderr
    assert not (tmp_path / "report.md").exists()


HANGS = """
import os, subprocess, sys, time
held = os.open({pipe!r}, os.O_WRONLY)
subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"], pass_fds=[held])
print("| the first row |")
time.sleep(60)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_killed_in_a_part_it_keeps_what_it_showed_and_leaves_no_process(tmp_path: Path, number):
    # The part and its worker hold this pipe open, so it ends when both have died.
    os.mkfifo(pipe := tmp_path / "pipe")
    script = checkout_and_wheel(tmp_path, HANGS.format(pipe=str(pipe)))
    command = command_with(tmp_path, {}, "--wheel", "spikemat.whl", script=script)
    with (
        open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as held,
        subprocess.Popen(**command, stdout=subprocess.PIPE) as process,
    ):
        assert "| the first row |\n" in process.stdout
        assert held.read(1) is None
        process.send_signal(number)
        assert process.wait() in (128 + number, -signal.SIGKILL)
        assert select.select([held], [], [], 30)[0]
        assert held.read(1) == b""
    lines = set((tmp_path / "report.md").read_text().splitlines())
    assert {"| doctor | passed |", "| gallery | cut short |", "| the first row |"} <= lines
    assert "| operator tests | not reached |" in lines


def test_at_the_deadline_it_stops_and_says_what_it_did_not_reach(tmp_path: Path):
    Part, file = gpu_report.Part, tmp_path / "report.md"
    parts = [Part("slow", ["sleep", "600"]), Part("late", ["true"])]
    assert gpu_report.report(parts, "a machine", file, time.monotonic() + 1)
    assert file.read_text().splitlines()[4:6] == [
        "| slow | cut short, as time ran out |",
        "| late | not reached, as time ran out |",
    ]


def test_only_tests_whose_packages_are_absent_are_skipped(tmp_path: Path):
    (tmp_path / "test_file.py").write_text("import absent_a.part")
    (tmp_path / "test_each.py").write_text(
        "def test_skipped(): import absent_b\ndef test_fails(): import os.absent_c\n"
    )
    command = [sys.executable, "-m", "pytest", "-p", "skip_absent", "-q"]
    variables = {"PYTHONPATH": str(SCRIPT.parent), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    result = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert "\nskipped: the tests that need absent_a, absent_b\n" in result.stdout
    assert "1 failed, 2 skipped" in result.stdout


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
    assert {"1", "(603 lines left out)", "1000", "42"} <= set(lines)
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

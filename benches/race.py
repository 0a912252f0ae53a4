"""Timing libraries side by side."""

import argparse
import importlib.util
import multiprocessing
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np

from workloads import Workload

ROUNDS = 7
ROOT = Path(__file__).parents[1]
COO_PYTHON = os.environ.get("SPIKEMAT_COO_PYTHON", ROOT / ".venv-bench-coo/bin/python")
"""The interpreter that has brainevent 0.0.7, the last with COO operators."""


class Library:
    """A worker process."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.failure: str | None = None
        """Why it could not run the last workload, if it tried."""
        self.connection, theirs = multiprocessing.Pipe()
        python = COO_PYTHON if "0.0.7" in name else sys.executable
        command = [python, ROOT / "benches/worker.py", name, str(theirs.fileno())]
        sharing_a_gpu = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        self.process = subprocess.Popen(command, pass_fds=[theirs.fileno()], env=sharing_a_gpu)
        theirs.close()

    def __call__(self, method: str, *arguments: Any, seconds: float | None = None) -> Any:
        self.connection.send((method, arguments))
        if not self.connection.poll(seconds):
            raise TimeoutError(f"{self.name} gave no answer in {seconds:g} s")
        if isinstance(answer := self.connection.recv(), Exception):
            raise answer
        return answer

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()


def installed(peer: str) -> bool:
    if "0.0.7" in peer:
        return Path(COO_PYTHON).exists()
    return peer == "dense" or importlib.util.find_spec(peer) is not None


@contextmanager
def libraries(*peers: str) -> Iterator[list[Library]]:
    """spikemat, then the `peers` that are installed, with each brainevent in both its modes."""
    with ExitStack() as stack:
        started = [stack.enter_context(Library("spikemat"))]
        on_cpu = started[0]("platform") == "cpu"
        for peer in peers:
            if not installed(peer):
                print(f"skipped: {peer}, which is not installed", flush=True)
                continue
            names = [peer]
            if peer.startswith("brainevent"):
                names.append(f"{peer} parallel" if on_cpu else f"{peer} cuSPARSE")
            started += [stack.enter_context(Library(name)) for name in names]
        yield started


def race(entrants: Sequence[Library], rounds: int = ROUNDS) -> dict[str, float]:
    """Each prepared library's median seconds. They take turns, so that noise hits all alike."""
    turns = [[library("time") for library in entrants] for _ in range(rounds)]
    return dict(zip((library.name for library in entrants), np.median(turns, axis=0), strict=True))


def timed(run: Callable[[], Any], simulated: float = 1) -> float:
    """The seconds that a JAX program takes, in all or for each of its `simulated` seconds."""
    start = time.perf_counter()
    jax.block_until_ready(run())
    return (time.perf_counter() - start) / simulated


class Simulator(Protocol):
    """A peer with a whole model, ready to run."""

    def time(self) -> float: ...

    def results(self) -> dict[str, Any]: ...


class Entrant(NamedTuple):
    """spikemat with a whole model."""

    time: Callable[[], float]
    """Runs it, and returns the seconds for a simulated second."""
    results: dict[str, Any]
    tolerance: float
    """By what share of its largest value a peer's result may differ."""

    def beside(
        self, make: Callable[[Path, int], Simulator], threads: Iterable[int], target: float | None
    ) -> list[str]:
        """A table's `BESIDE` cells, for a peer that is made in a folder with each of `threads`."""
        found, notes = [], []
        for count in threads:
            with tempfile.TemporaryDirectory() as folder:
                try:
                    peer = make(Path(folder), count)
                    ours, theirs = best_of_turns(self.time, peer.time)
                    results = peer.results()
                except Exception as error:
                    print(f"  failed, {error!r:.200}", file=sys.stderr)
                    notes.append(f"{count}: failed")
                    continue
            check(self.results, results, self.tolerance)
            found.append((theirs, ours, results))
            notes.append(f"{count}: {theirs:.3g}")
        if not found:
            return ["", "failed", "", "", "; ".join(notes), ""]
        theirs, ours, results = min(found, key=lambda turns: turns[0])
        rates = f"{self.results['Hz']:.3g}, {results['Hz']:.3g}" if "Hz" in results else "imposed"
        cells = verdict(theirs / ours, target)
        return [f"{ours:.3g}", f"{theirs:.3g}", *cells, "; ".join(notes), rates]


BESIDE = "spikemat, s", "peer, s", "ratio", "target", "peer by threads, s", "rates, Hz"


def check(ours: dict[str, Any], theirs: dict[str, Any], tolerance: float) -> None:
    for what, values in theirs.items():
        np.testing.assert_allclose(ours[what], values, 0, tolerance * np.max(values), err_msg=what)


def best_of_turns(*runs: Callable[[], float], seconds: float = 10) -> list[float]:
    """The least that each run returns in ten turns, or in three or more if `seconds` run out."""
    turns, end = [], time.monotonic() + seconds
    while len(turns) < 3 or (len(turns) < 10 and time.monotonic() < end):
        turns.append([run() for run in runs])
    return np.min(turns, axis=0).tolist()


def agreeing(workload: Workload, entrants: Sequence[Library]) -> list[Library]:
    """Prepares the libraries, checks their results, and returns those that can run `workload`."""
    ours, able = entrants[0]("prepare", workload), [entrants[0]]
    # Two roundings to the workload's type, and the order of float32 sums.
    rounding = 2.0 ** -{"float32": 22, "bfloat16": 7}[workload.dtype]
    for peer in entrants[1:]:
        try:
            theirs, peer.failure = peer("prepare", workload), None
        except RuntimeError as error:
            theirs, peer.failure = None, str(error)
            print(f"  failed, {str(error)[:200]}", file=sys.stderr)
        if theirs is not None:
            able.append(peer)
            for a, b in zip(ours, theirs, strict=True):
                margin, message = 1e-4 * np.abs(b).max(), f"{peer.name} differs"
                np.testing.assert_allclose(a, b, rtol=rounding, atol=margin, err_msg=message)
    return able


def measure(
    workload: Workload, entrants: Sequence[Library], rounds: int = ROUNDS
) -> dict[str, float]:
    """The seconds a step of each library that can run `workload`."""
    times = race(agreeing(workload, entrants), rounds)
    return {name: seconds / workload.steps for name, seconds in times.items()}


def contenders(workload: Workload, entrants: Sequence[Library], margin: float = 3) -> list[Library]:
    """spikemat, and the peers that come within `margin` times the best one in a short heat."""
    times = measure(replace(workload, steps=max(2, workload.steps // 20)), entrants, rounds=1)
    del times["spikemat"]
    close = [name for name, seconds in times.items() if seconds <= margin * min(times.values())]
    return [entrants[0], *(library for library in entrants if library.name in close)]


def failures(entrants: Sequence[Library]) -> str:
    """A table's cell with the libraries that failed on the last workload."""
    return ", ".join(library.name for library in entrants if library.failure)


def named(description: str | None, known: Collection[str]) -> list[str]:
    """The workloads on the command line, or else all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(known))
    names = parser.parse_args().names or list(known)
    if unknown := set(names).difference(known):
        parser.error(f"there is no workload {min(unknown)}")
    return names


def processor() -> str:
    """Its name, and the family and model too, as a virtual machine's name may be vague."""
    path = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"(.+?)\s*: (.+)", path.read_text() if path.exists() else ""))
    name = fields.get("model name") or platform.processor() or platform.machine()
    numbers = [f"{key} {fields[key]}" for key in ("cpu family", "model") if key in fields]
    return ", ".join([name, *numbers, f"{os.cpu_count()} cores"])


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Prints a Markdown table, each row as soon as it is there."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def beside_best(
    ours: float, theirs: dict[str, float], target: float | None
) -> tuple[str, str, str, str]:
    """A table's cells with the quickest peer, its µs, the ratio and the target, if any peer ran."""
    if not theirs:
        return "none", "", "", ""
    best = min(theirs, key=theirs.__getitem__)
    return best, f"{theirs[best] * 1e6:,.0f}", *verdict(theirs[best] / ours, target)


def verdict(ratio: float, target: float | None) -> tuple[str, str]:
    if target is None:
        return f"{ratio:.1f}×", ""
    return f"{ratio:.1f}×", f"{target:g}×{'' if ratio >= target else ', missed'}"

"""Timing libraries side by side."""

import multiprocessing
import os
import statistics
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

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
        self.connection, theirs = multiprocessing.Pipe()
        python = COO_PYTHON if "0.0.7" in name else sys.executable
        command = [python, ROOT / "benches/worker.py", name, str(theirs.fileno())]
        sharing_a_gpu = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        self.process = subprocess.Popen(command, pass_fds=[theirs.fileno()], env=sharing_a_gpu)
        theirs.close()

    def __call__(self, method: str, *arguments: Any) -> Any:
        self.connection.send((method, arguments))
        if isinstance(answer := self.connection.recv(), Exception):
            raise answer
        return answer

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()


@contextmanager
def libraries(*peers: str) -> Iterator[list[Library]]:
    """spikemat, then `peers`, with each brainevent in both of the modes that it has here."""
    with ExitStack() as stack:
        started = [stack.enter_context(Library("spikemat"))]
        on_cpu = started[0]("platform") == "cpu"
        for peer in peers:
            names = [peer]
            if peer.startswith("brainevent"):
                names.append(f"{peer} parallel" if on_cpu else f"{peer} cuSPARSE")
            started += [stack.enter_context(Library(name)) for name in names]
        yield started


def race(entrants: Sequence[Library], rounds: int = ROUNDS) -> dict[str, float]:
    """Each prepared library's median seconds. They take turns, so that noise hits all alike.

    After one run, a peer that is three times slower than the best peer stops.
    """
    times = {library.name: [library("time")] for library in entrants}
    best = min((times[peer.name][0] for peer in entrants[1:]), default=0)
    staying = [entrants[0], *(peer for peer in entrants[1:] if times[peer.name][0] < 3 * best)]
    for _ in range(rounds - 1):
        for library in staying:
            times[library.name].append(library("time"))
    return {name: statistics.median(runs) for name, runs in times.items()}


def measure(workload: Workload, entrants: Sequence[Library], rounds: int = ROUNDS) -> dict[str, float]:
    """The seconds a step of each library that can run `workload`, once their results agree."""
    ours, able = entrants[0]("prepare", workload), [entrants[0]]
    tolerance = 1e-3 if workload.dtype == "float32" else 0.1
    for peer in entrants[1:]:
        try:
            theirs = peer("prepare", workload)
        except RuntimeError as error:
            print(f"  left out, {str(error)[:200]}", file=sys.stderr)
            continue
        if theirs is not None:
            able.append(peer)
            for a, b in zip(ours, theirs, strict=True):
                margin = tolerance * np.abs(b).max()
                np.testing.assert_allclose(a, b, rtol=0, atol=margin, err_msg=f"{peer.name} differs")
    return {name: seconds / workload.steps for name, seconds in race(able, rounds).items()}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Prints a Markdown table, each row as soon as it is there."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def verdict(ratio: float, target: float) -> tuple[str, str]:
    return f"{ratio:.1f}×", f"{target:g}×{'' if ratio >= target else ', missed'}"

"""All threads beside one, on a quiet machine and beside a spinning process on each core."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np

from race import Library, table
from workloads import Workload

ROUNDS = 5
WORKLOADS = {
    "busy": Workload("push", 80_000, 120, 0.01, 1000),
    "short steps": Workload("push", 10_000, 1_000, 0.015, 2000),
    "long steps": Workload("pull", 80_000, 120, 0.01, 50),
}
CORES = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else range(os.cpu_count() or 1)


@contextmanager
def spinning() -> Iterator[None]:
    with ExitStack() as stack:
        for core in CORES:
            command = [sys.executable, "-Sc", "print(flush=True)\nwhile True: pass"]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            if sys.platform == "linux":
                os.sched_setaffinity(process.pid, [core])
            assert process.stdout
            process.stdout.readline()
        yield


def with_threads(count: int) -> Library:
    with mock.patch.dict(os.environ, SPIKEMAT_NUM_THREADS=str(count)):
        return Library("spikemat")


def compare(workload: Workload, both: Sequence[Library]) -> list[str]:
    """The mean counts and not the median, since a rare long wait is what there is to fear."""
    turns = [[library("time") for library in both] for _ in range(ROUNDS)]
    one, many = 1e6 * np.mean(turns, axis=0) / workload.steps
    return [f"{one:,.0f}", f"{many:,.0f}", f"{many / one:.2f}"]


def rows(both: Sequence[Library]) -> Iterator[list[str]]:
    for name, workload in WORKLOADS.items():
        results, _ = (library("prepare", workload) for library in both)
        quiet = compare(workload, both)
        with spinning():
            busy = compare(workload, both)
            np.testing.assert_array_equal(both[1]("prepare", workload), results, "the bits differ")
        size = f"{workload.operation}, {workload.neurons:,} × {workload.synapses:,}"
        yield [name, f"{size}, {workload.active:.1%} active", *quiet, *busy]


if __name__ == "__main__":
    columns = ["1 thread, µs", f"{len(CORES)} threads, µs", "ratio"]
    header = [f"{machine}: {column}" for machine in ("quiet", "busy") for column in columns]
    with with_threads(1) as one, with_threads(len(CORES)) as many:
        table(["workload", "is", *header], rows([one, many]))

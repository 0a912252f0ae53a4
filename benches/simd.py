"""Each SIMD level of this machine beside the narrower ones. Name workloads to run only those."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from unittest import mock

from race import ROUNDS, Library, measure, named, table
from spikemat._core import xla
from workloads import TARGETS, Workload

WORKLOADS = {name: workload for name, (workload, _) in TARGETS.items()}
# Rows this short, with so few hits, have the pull search for each hit's row.
WORKLOADS["short-40"] = Workload("pull", 10_000, 40, 0.05, 200)
NOISE = 1.15
"""A level is called slower if it takes more than this many times as long."""


def at_level(level: str) -> Library:
    with mock.patch.dict(os.environ, SPIKEMAT_SIMD=level):
        library = Library("spikemat")
    library.name = level
    return library


def slower_than_a_narrower(times: dict[str, float]) -> list[str]:
    seconds = list(times.values())
    return [level for k, level in enumerate(times) if k and seconds[k] > NOISE * min(seconds[:k])]


def rows(names: Sequence[str], levels: Sequence[Library]) -> Iterator[list[str]]:
    for name in names:
        workload = replace(WORKLOADS[name], steps=max(2, WORKLOADS[name].steps // 2))
        if slower_than_a_narrower(found := measure(workload, levels)):
            found = measure(workload, levels, 5 * ROUNDS)  # It may have been noise.
        times, slower = list(found.values()), slower_than_a_narrower(found)
        wider = (f"{times[0] / time:.2f}×" for time in times[1:])
        yield [name, f"{1e6 * times[0]:,.1f}", *wider, ", ".join(slower)]


if __name__ == "__main__":
    names, (portable, *wider) = named(__doc__, WORKLOADS), xla.simd_levels()
    with ExitStack() as stack:
        levels = [stack.enter_context(at_level(level)) for level in (portable, *wider)]
        header = ["workload", f"{portable}, µs a step", *wider, "slower than a narrower level"]
        table(header, rows(names, levels))

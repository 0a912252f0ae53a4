"""How the operators gain from threads on this machine. Name workloads to run only those."""

from collections.abc import Iterator, Sequence

import numpy as np

from busy import CORES, with_threads
from race import named, race, table
from workloads import TARGETS

WORKLOADS = "push-medium", "push-large", "push-busy", "pull-large", "vmap-push", "train", "stdp"
COUNTS = sorted({2**k for k in range(len(CORES).bit_length())} | {len(CORES)})


def measure(names: Sequence[str], threads: int) -> Iterator[tuple[float, list[np.ndarray]]]:
    """Each workload's µs a step, and a sample of its results."""
    with with_threads(threads) as library:
        for name in names:
            workload = TARGETS[name][0]
            results = library("prepare", workload)
            yield 1e6 * race([library], 5)["spikemat"] / workload.steps, results


def rows(names: Sequence[str]) -> Iterator[list[str]]:
    by_count = [list(measure(names, threads)) for threads in COUNTS]
    for name, (alone, expected), *others in zip(names, *by_count, strict=True):
        for _, results in others:
            np.testing.assert_equal(results, expected, "the bits differ")
        yield [name, f"{alone:,.0f}", *(f"{time:,.0f} ({alone / time:.1f}×)" for time, _ in others)]


if __name__ == "__main__":
    header = ["µs a step", "1 thread", *(f"{threads} threads" for threads in COUNTS[1:])]
    table(header, rows(named(__doc__, WORKLOADS)))

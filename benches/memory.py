"""The peak memory of the train workload, and of the same at ten times its neurons."""

from collections.abc import Iterator
from dataclasses import replace

from race import Library, table
from workloads import TARGETS, Workload


def measure(name: str, workload: Workload) -> list[str]:
    with Library(name) as library:  # a new process, since a peak never falls
        try:
            if library("prepare", workload) is None:
                return ["does not fit", ""]
        except RuntimeError as error:
            if "MemoryError" not in str(error):
                raise
            return ["does not fit", f"{library('memory')[1] / 1e6:,.0f}"]
        return [f"{size / 1e6:,.0f}" for size in library("memory")]


def rows(small: Workload, large: Workload) -> Iterator[list[str]]:
    for name in "spikemat", "brainevent", "jax.experimental.sparse", "dense":
        yield [name, *measure(name, small), *measure(name, large)]


if __name__ == "__main__":
    small = TARGETS["train"][0]
    large = replace(small, neurons=10 * small.neurons)
    columns = [
        f"{w.neurons:,}: {what}, MB" for w in (small, large) for what in ("process", "temporaries")
    ]
    table(["train, by neurons", *columns], rows(small, large))

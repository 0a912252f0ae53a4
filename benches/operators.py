"""The operators beside their peers, on JAX's default device. Name workloads to run only those."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from race import Library, beside_best, contenders, failures, libraries, measure, named, table
from workloads import TARGETS, Workload

PEERS = "brainevent", "brainevent 0.0.7", "jax.experimental.sparse", "dense"


def entrants(workload: Workload, everyone: Sequence[Library]) -> list[Library]:
    """Only the old brainevent has COO operators, and for the rest the newest one stands."""
    old = workload.operation == "coo"
    return [e for e in everyone if "brainevent" not in e.name or ("0.0.7" in e.name) == old]


def cpu_rows(names: Sequence[str], everyone: Sequence[Library]) -> Iterator[list[str]]:
    for name in names:
        workload, target = TARGETS[name]
        entered = entrants(workload, everyone)
        times = measure(workload, contenders(workload, entered))
        ours = times.pop("spikemat")
        size = f"{workload.neurons:,} × {workload.synapses:,}", f"{workload.active:.1%}"
        speeds = f"{ours * 1e6:,.{int(ours < 1e-4)}f}", *beside_best(ours, times, target)
        yield [name, *size, str(workload.batch or ""), *speeds, failures(entered)]


def gpu_rows(names: Sequence[str], everyone: Sequence[Library]) -> Iterator[list[str]]:
    """Every library's time, since the targets are for CPUs. More steps hide the dispatch."""
    for name in names:
        workload = replace(TARGETS[name][0], steps=10 * TARGETS[name][0].steps)
        times = measure(workload, entrants(workload, everyone))
        yield [name, *(f"{times[e.name] * 1e6:,.1f}" if e.name in times else "" for e in everyone)]


if __name__ == "__main__":
    names = named(__doc__, TARGETS)
    with libraries(*PEERS) as everyone:
        if everyone[0]("platform") == "cpu":
            header = [
                "workload",
                "neurons × synapses each",
                "active",
                "batch",
                "spikemat, µs a step",
            ]
            table(
                [*header, "best peer", "µs a step", "ratio", "target", "failed"],
                cpu_rows(names, everyone),
            )
        else:
            table(["µs a step", *(e.name for e in everyone)], gpu_rows(names, everyone))

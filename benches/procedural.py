"""Synapses that are drawn, beside brainevent's just-in-time connectivity and beside stored ones."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from race import Library, beside_best, libraries, race, table
from workloads import Workload

TARGET = 4
LONG, SHORT = Workload("push", 200_000, 5_000, 0.001, 50), Workload("push", 100_000, 100, 0.01, 100)
BESIDE_PEERS = [
    (LONG, 0.0),
    (Workload("push", 20_000, 1_000, 0.01, 50), 0.0),
    (SHORT, 0.0),
    (Workload("push", 100_000, 10, 0.01, 200), 0.0),
    (replace(LONG, steps=20), 0.1),
    (SHORT, 0.1),
]
"""Each workload, with the spread of its weights."""
BESIDE_STORED = [
    Workload("push", 4_000, 80, 0.005, 2000),
    SHORT,
    Workload("push", 20_000, 5_000, 0.01, 40),
]
FORMS = [("drawn", 0.0), ("drawn", 0.1), ("one weight", 0.0), ("stored", 0.1)]


def size(workload: Workload) -> list[str]:
    return [f"{workload.neurons:,} × {workload.synapses:,}", f"{workload.active:.1%}"]


def prepare(library: Library, workload: Workload, form: str, spread: float) -> None:
    """Libraries draw different networks, so each one's mean input is checked against theory."""
    expected = workload.steps * workload.active * workload.synapses
    mean = library("prepare_drawn", workload, form, spread)
    np.testing.assert_allclose(mean, expected, rtol=0.05, err_msg=f"{library.name} differs")


def beside_peers(everyone: Sequence[Library]) -> Iterator[list[str]]:
    for workload, spread in BESIDE_PEERS:
        prepare(everyone[0], workload, "drawn", spread)
        able = [everyone[0]]
        for peer in everyone[1:]:
            try:
                prepare(peer, workload, "drawn", spread)
                able.append(peer)
            except RuntimeError as error:  # On a GPU, brainevent needs nvcc.
                print(f"  failed, {str(error)[:200]}", file=sys.stderr)
        times = {name: seconds / workload.steps for name, seconds in race(able).items()}
        ours, weights = times.pop("spikemat"), "normal" if spread else "one"
        yield [*size(workload), weights, f"{ours * 1e6:,.0f}", *beside_best(ours, times, TARGET)]


def beside_stored(ours: Library) -> Iterator[list[str]]:
    def time(workload: Workload, form: str, spread: float) -> str:
        prepare(ours, workload, form, spread)
        return f"{1e6 * race([ours])['spikemat'] / workload.steps:,.0f}"

    for workload in BESIDE_STORED:
        yield [*size(workload), *(time(workload, *form) for form in FORMS)]


if __name__ == "__main__":
    with libraries("brainevent") as everyone:
        sizes = ["neurons × synapses each", "active"]
        header = ["weights", "spikemat, µs a step", "best peer", "µs a step", "ratio", "target"]
        table([*sizes, *header], beside_peers(everyone))
        header = [
            "drawn, one weight",
            "drawn, normal",
            "stored, one weight",
            "stored, each its own",
        ]
        table([*sizes, *header], beside_stored(everyone[0]))

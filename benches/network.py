"""The Vogels-Abbott network beside brainevent and Brian 2, in seconds for each simulated second."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from brian_models import vogels_abbott
from brian_standalone import Standalone
from race import ROUNDS, libraries, race, table, verdict
from spikemat._demo import network, weights

SECONDS = 1
STEPS = round(1000 * SECONDS / network.STEP_MS)


def rows(folder: Path) -> Iterator[list[str]]:
    matrix, excitatory = weights.generate()
    A = matrix.to_scipy()
    brian = Standalone(lambda: vogels_abbott(A, excitatory), SECONDS, folder)
    with libraries("brainevent") as everyone:
        for name, in_blocks in ("step by step", False), ("in blocks", True):
            (first, count), *others = [
                library("prepare_network", A, STEPS, in_blocks) for library in everyone
            ]
            for theirs, _ in others:
                np.testing.assert_array_equal(first, theirs, "the first 100 ms differ")
            times = race(everyone)
            ours, best = times.pop("spikemat"), min(times, key=times.__getitem__)
            ratio = times[best] / ours
            cells = (f"{ratio:.1f}×", "") if in_blocks else verdict(ratio, 4)
            yield [name, f"{ours / SECONDS:.3f}", best, f"{times[best] / SECONDS:.3f}", *cells]
        turns = [(everyone[0]("time") / SECONDS, brian.time()) for _ in range(ROUNDS)]
        # Brian integrates in another order, and the network is chaotic, so only the rates agree.
        np.testing.assert_allclose(brian.results()["spikes"], count, rtol=0.1)
        ours, theirs = (statistics.median(times) for times in zip(*turns, strict=True))
        yield [
            name,
            f"{ours:.3f}",
            "Brian 2, C++ standalone",
            f"{theirs:.3f}",
            *verdict(theirs / ours, 1),
        ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table(["Vogels-Abbott", "spikemat, s", "peer", "s", "ratio", "target"], rows(Path(folder)))

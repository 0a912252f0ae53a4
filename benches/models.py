"""The gallery's models beside Brian 2 and NEST, in seconds for each simulated second."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

import brian_models
import nest_models
from brian_standalone import Standalone
from gallery import MODELS, ROUNDS, example
from race import named, table, verdict
from spikemat._core import xla

CORES = xla.threads()


def peers(name: str, m: ModuleType, network: Any, ours: Any) -> Iterator[tuple[str, Any]]:
    """Each peer in each of its modes, ready to be timed."""
    model = MODELS[name]
    for threads in sorted({1, CORES}) if "Brian 2" in model.peers else ():
        define = partial(getattr(brian_models, name), m, network, model.seconds, ours)
        with tempfile.TemporaryDirectory() as folder:
            label = "Brian 2, OpenMP" if threads > 1 else "Brian 2"
            yield label, Standalone(define, model.seconds, Path(folder), threads)
    if "NEST" in model.peers:
        size = (network[0] if isinstance(network, tuple) else network).shape[0]
        yield "NEST", nest_models.Network(name, m, size, model.seconds, CORES)


def race(name: str) -> list[str]:
    model, m = MODELS[name], example(name)
    network = m.build()
    run = jax.jit(m.simulate, static_argnums=1).lower(network, model.seconds).compile()
    result = run(network)
    ours = model.results(result, model.seconds)

    def timed() -> float:
        start = time.perf_counter()
        jax.block_until_ready(run(network))
        return (time.perf_counter() - start) / model.seconds

    own, times, found = [], {}, {}
    for label, peer in peers(name, m, network, result):
        turns = [(timed(), peer.time()) for _ in range(ROUNDS)]
        own += [turn[0] for turn in turns]
        times[label], found[label] = statistics.median(turn[1] for turn in turns), peer.results()
        for what, theirs in found[label].items():
            margin = model.tolerance * np.max(theirs)
            np.testing.assert_allclose(ours[what], theirs, 0, margin, err_msg=f"{label}: {what}")
    best, seconds = min(times, key=times.__getitem__), statistics.median(own)
    others = "; ".join(f"{label}: {value:.3g}" for label, value in times.items() if label != best)
    rates = f"{ours['Hz']:.3g}, {found[best]['Hz']:.3g}" if "Hz" in ours else "imposed"
    cells = verdict(times[best] / seconds, model.target)
    return [name, f"{seconds:.3g}", best, f"{times[best]:.3g}", *cells, others, rates]


if __name__ == "__main__":
    header = [
        "model",
        "spikemat, s",
        "best peer",
        "s",
        "ratio",
        "target",
        "other peers, s",
        "rates, Hz",
    ]
    known = [name for name, model in MODELS.items() if model.peers]
    table(header, map(race, named(__doc__, known)))

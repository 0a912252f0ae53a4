"""The gallery's models beside Brian 2 and NEST, in seconds for each simulated second."""

import importlib
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

import brian_models
import nest_models
from brian_standalone import Standalone
from race import ROOT, named, table, verdict
from spikemat._core import xla

sys.path.append(str(ROOT / "examples"))
ROUNDS, CORES = 3, xla.threads()


def rate(log: Any, seconds: float) -> dict[str, Any]:
    return {"Hz": len(log.to_arrays()[0]) / log.neurons / seconds}


class Model(NamedTuple):
    seconds: float
    target: float
    results: Callable[[Any, float], dict[str, Any]]
    """What must agree with the peer's, from the result of `simulate` and the seconds."""
    tolerance: float
    """The networks are chaotic and most draw their own noise, so only statistics can agree."""
    peers: tuple[str, ...] = ("Brian 2",)


MODELS = {
    "izhikevich": Model(
        30, 1, lambda r, s: rate(r[1], s) | {"weights' spread": r[0].data.std()}, 0.1
    ),
    "tsodyks": Model(2, 1.5, lambda r, s: {"currents": r[0]}, 1e-4),
    "dopamine": Model(
        30,
        1.2,
        lambda r, s: {"Hz": r[3].mean() / 1000, "weights' spread": r[0].data[1:].std()},
        0.1,
    ),
    "hpc": Model(0.3, 3, lambda r, s: rate(r[1], s), 0.1, ("NEST",)),
    "brunel": Model(0.5, 5, rate, 0.05, ("Brian 2", "NEST")),
    "fly": Model(1, 2, rate, 0.1),
}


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
    model, m = MODELS[name], importlib.import_module(name)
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
    table(header, map(race, named(__doc__, MODELS)))

"""The gallery's models on a GPU, beside the same machine's CPU, in µs a step."""

import importlib
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from race import ROOT, named, table

sys.path.append(str(ROOT / "examples"))
ROUNDS = 3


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


GPU_STEPS = 3000


def on(device: jax.Device, name: str) -> tuple[float, dict[str, Any]]:
    """The seconds that a step takes on `device`, and the model's results."""
    m = importlib.import_module(name)
    seconds = GPU_STEPS * m.STEP / 1000 if hasattr(m, "STEP") else GPU_STEPS // 1000
    with jax.default_device(device):
        network = m.build()
        run = jax.jit(m.simulate, static_argnums=1).lower(network, seconds).compile()
        results, times = MODELS[name].results(run(network), seconds), []
        for _ in range(ROUNDS):
            start = time.perf_counter()
            jax.block_until_ready(run(network))
            times.append(time.perf_counter() - start)
    return statistics.median(times) / GPU_STEPS, results


def row(name: str) -> list[str]:
    (gpu, ours), (cpu, expected) = (on(jax.devices(kind)[0], name) for kind in (None, "cpu"))
    for what, values in expected.items():
        margin = MODELS[name].tolerance * np.max(values)
        np.testing.assert_allclose(ours[what], values, 0, margin, err_msg=f"{name}: {what}")
    rates = f"{ours['Hz']:.3g}, {expected['Hz']:.3g}" if "Hz" in ours else "imposed"
    return [name, f"{gpu * 1e6:,.1f}", f"{cpu * 1e6:,.1f}", f"{cpu / gpu:.2g}×", rates]


if __name__ == "__main__":
    header = ["model", f"{jax.devices()[0].device_kind}, µs a step", "CPU", "ratio", "rates, Hz"]
    table(header, map(row, named(__doc__, MODELS)))

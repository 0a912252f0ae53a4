"""A balanced network of a million neurons and 10¹⁰ synapses, in the memory of its neurons.

Leaky integrate-and-fire neurons get a strong constant drive, which their own inhibition cancels,
and fire irregularly on the fluctuations that remain. With weights in proportion to 1/√K for K
synapses each, the rate hardly depends on the size. So the same model is first run at a size whose
synapses fit in memory, both stored and drawn, and the rates are compared.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spikemat as sm

STEP_MS, TAU_MS, SETTLING_MS = 0.1, 20.0, 50.0
EXCITATORY, INHIBITION = 0.8, 8.0
"""The share of excitatory neurons, and how much stronger an inhibitory synapse is."""
TARGET_HZ, RESTING = 5.0, 0.3
"""The drive leaves a mean potential of `RESTING` at this rate. The threshold is 1, the reset 0."""
SHOWN = 2000


class Result(NamedTuple):
    rates_hz: np.ndarray
    """Of the whole network, at each step."""
    raster: np.ndarray
    """The spikes of the first neurons."""

    @property
    def rate_hz(self) -> float:
        return float(self.rates_hz[round(SETTLING_MS / STEP_MS) :].mean())


def simulate(neurons: int, synapses: int, duration_ms: float, stored: bool = False) -> Result:
    p, weight, split = synapses / neurons, 0.5 / synapses**0.5, round(EXCITATORY * neurons)
    matrices: list[Any] = [
        sm.ProceduralMatrix((split, neurons), p=p, weight=weight, seed=1),
        sm.ProceduralMatrix((neurons - split, neurons), p=p, weight=-INHIBITION * weight, seed=2),
    ]
    if stored:
        matrices = [W.to_sparse(column_access=False) for W in matrices]
    net_weight = synapses * weight * (EXCITATORY - (1 - EXCITATORY) * INHIBITION)
    drive = RESTING - net_weight * TARGET_HZ * TAU_MS / 1000

    @jax.jit
    def run(excitatory: Any, inhibitory: Any, v: jax.Array) -> Any:
        def step(v: jax.Array, _: None) -> Any:
            fired = v > 1
            received = sm.events(fired[:split]) @ excitatory + sm.events(fired[split:]) @ inhibitory
            v = jnp.where(fired, 0, v + (drive - v) * (STEP_MS / TAU_MS) + received)
            return v, (fired.sum(), fired[:SHOWN])

        return jax.lax.scan(step, v, length=round(duration_ms / STEP_MS))[1]

    start = np.minimum(np.random.default_rng(0).normal(RESTING, 0.35, neurons), 1)
    counts, raster = map(np.asarray, run(*matrices, np.float32(start)))
    return Result(counts / neurons * 1000 / STEP_MS, raster)


def plot(result: Result, path: Path) -> None:
    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")
    steps, neurons = np.nonzero(result.raster)
    top.scatter(steps * STEP_MS, neurons, s=2, color="black")
    top.set(ylabel="neuron")
    bottom.plot(np.arange(len(result.rates_hz)) * STEP_MS, result.rates_hz, linewidth=0.5)
    bottom.set(xlabel="time, ms", ylabel="rate, Hz", ylim=(0, 3 * TARGET_HZ))
    figure.savefig(path, dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neurons", type=int, default=1_000_000)
    parser.add_argument("--synapses", type=int, default=10_000, help="of each neuron")
    parser.add_argument("--duration", type=float, default=200, help="in ms, more than 50")
    parser.add_argument("--plot", type=Path, default=Path("million_neurons.png"))
    args = parser.parse_args()
    small = 20_000, 1_000
    for size, stored in (small, True), (small, False), ((args.neurons, args.synapses), False):
        start = time.perf_counter()
        result = simulate(*size, args.duration, stored)
        print(
            f"{size[0]:,} neurons, {size[0] * size[1]:.0e} synapses, "
            f"{'stored' if stored else 'drawn'}: {result.rate_hz:.3f} Hz, "
            f"in {time.perf_counter() - start:.1f} s"
        )
    plot(result, args.plot)
    if sys.platform != "win32":
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
        print(f"The process peaked at {peak / 1e9:.2f} GB.")
    print(f"Saved {args.plot}.")


if __name__ == "__main__":
    main()

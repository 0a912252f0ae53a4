"""`spikemat demo --microcircuit`: builds and runs the model, and compares its rates."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from .._core import matrix as core
from .._demo import microcircuit as model
from .._matrix import DelayedMatrix

_CHUNK_MS, _SETTLING_MS, _RASTER_MS = 100, 500, 300
_CHUNK_STEPS = round(_CHUNK_MS / model.STEP_MS)
_PEAK_BYTES = 22
"""For each synapse, while the builder and the matrix both hold it."""


@partial(jax.jit, donate_argnums=2, compiler_options=model.ONE_THREAD)
def advance(matrix: DelayedMatrix, drive: jax.Array, state: Any) -> Any:
    return model.simulate(matrix.deliver, drive, state, _CHUNK_STEPS)


def run(scale: float, chunks: int) -> Any:
    """Prints the report, and returns a function that makes the picture."""
    circuit = model.Circuit(scale)
    matrix = _build(circuit)
    settling, drive = _SETTLING_MS // _CHUNK_MS, circuit.drive()
    state, found, start = (circuit.start(), matrix.queue()), [], 0.0
    for chunk in tqdm(range(settling + chunks), "simulating", unit="ms", unit_scale=_CHUNK_MS):
        start = time.perf_counter() if chunk == settling else start
        state, log = advance(matrix, drive, state)
        steps, neurons = log.to_arrays()
        if chunk >= settling:
            found.append([steps + chunk * _CHUNK_STEPS, neurons])
    elapsed, seconds = time.perf_counter() - start, chunks * _CHUNK_MS / 1000

    steps, neurons = np.concatenate(found, axis=1)
    rates = np.histogram(neurons, circuit.ends)[0] / circuit.sizes / seconds
    print(f"rates in Hz, after {_SETTLING_MS} ms to settle, beside NEST's for the full model:")
    for name, rate, published in zip(model.POPULATIONS, rates, model.PUBLISHED_HZ, strict=True):
        print(f"  {name:<7}{rate:7.3f}{published:7.3f}{rate / published - 1:+8.1%}")
    print(f"speed: {seconds:g} s simulated in {elapsed:.2f} s, or {elapsed / seconds:.3f} s each")
    end_ms = (settling + chunks) * _CHUNK_MS
    return partial(_plot, circuit, steps * model.STEP_MS, neurons, rates, end_ms)


def _build(circuit: model.Circuit) -> DelayedMatrix:
    total = int(circuit.synapses.sum())
    needed, free = _PEAK_BYTES * total, core.free_memory()
    if needed > free:
        fitting = np.floor(90 * circuit.scale * free / needed) / 100
        raise MemoryError(
            f"building {total:,} synapses needs {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB "
            f"is free: try --scale {fitting:g}"
        )
    start = time.perf_counter()
    with tqdm(desc="building", total=total, unit=" synapses", unit_scale=True) as progress:
        matrix = circuit.build(progress.update)
    size = f"{matrix.shape[0]:,} neurons and {matrix.nnz:,} synapses"
    print(f"{size} on {jax.devices()[0].device_kind}, built in {time.perf_counter() - start:.0f} s")
    return matrix


def _plot(
    circuit: model.Circuit,
    times_ms: NDArray[Any],
    neurons: NDArray[Any],
    rates: NDArray[Any],
    end_ms: float,
) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5.5), layout="constrained")
    raster, bars = figure.subplots(1, 2, width_ratios=(3, 1))
    start_ms, ends = max(_SETTLING_MS, end_ms - _RASTER_MS), circuit.ends
    every, colours = max(1, round(10 * circuit.scale)), ["C3", "C0"] * 4
    shown = (times_ms >= start_ms) & (neurons % every == 0)
    for first, end, colour in zip(ends, ends[1:], colours, strict=False):
        own = shown & (neurons >= first) & (neurons < end)
        raster.plot(times_ms[own], neurons[own], ".", ms=1.5, color=colour)
    raster.hlines(ends[2:-1:2], start_ms, end_ms, color="0.3", linewidth=0.5)
    raster.set_yticks((ends[:-1] + ends[1:]) / 2, model.POPULATIONS)
    title = f"Cortical microcircuit: {ends[-1] // every:,} of {ends[-1]:,} neurons"
    raster.set(title=title, xlabel="time (ms)", xlim=(start_ms, end_ms), ylim=(ends[-1], 0))
    bars.barh(model.POPULATIONS, rates, color=colours)
    bars.plot(model.PUBLISHED_HZ, model.POPULATIONS, "k|", ms=16, mew=2, label="published")
    bars.set(xlabel="rate (Hz)", ylim=(7.6, -0.6))
    bars.legend(frameon=False)
    return figure

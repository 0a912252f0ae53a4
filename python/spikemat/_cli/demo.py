"""Simulate a network, print its rates and speed, and save a raster plot."""

import argparse
import importlib.util
import math
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from .. import SparseMatrix, events
from .._demo import network, weights
from . import console, microcircuit, pictures

CHUNK_MS = 100
"""The simulated time of one call to the compiled program."""
_RASTER_CHUNKS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files = "wmat files from excitatory to excitatory, to inhibitory, and so on: EE EI IE II"
    console.add_files(parser, "files", "WMAT", f"{files} (default: a random network)", nargs="*")
    parser.add_argument(
        "--microcircuit",
        action="store_true",
        help="simulate 1 mm² of cortex, and not the Vogels-Abbott network",
    )
    parser.add_argument(
        "--scale", type=float, help="the share of the microcircuit's neurons (default: 1)"
    )
    parser.add_argument(
        "--seconds", type=float, help="how long to simulate (default: 10, or 1 of the microcircuit)"
    )
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("raster.png"),
        help="where to save the plot (default: raster.png)",
    )


@jax.jit
def advance(matrix: SparseMatrix, state: network.State) -> tuple[network.State, jax.Array]:
    steps = round(CHUNK_MS / network.STEP_MS)
    return network.simulate(lambda s: jnp.split(events(s) @ matrix, 2, axis=-1), state, steps)


def run(args: argparse.Namespace) -> int:
    seconds = (1 if args.microcircuit else 10) if args.seconds is None else args.seconds
    if not 0 < seconds < math.inf:
        raise ValueError(f"--seconds is {seconds}, expected a time above 0")
    if not args.plot.absolute().parent.is_dir():
        raise ValueError(f"--plot is in {args.plot.parent}, which is no folder")
    chunks = math.ceil(round(seconds * 1000 / CHUNK_MS, 6))
    if args.microcircuit:
        scale = 1 if args.scale is None else args.scale
        if args.files:
            raise ValueError("files are named, but the microcircuit draws its own synapses")
        if not 0.01 <= scale <= 1:
            raise ValueError(f"--scale is {scale}, expected a share from 0.01 to 1")
        picture = microcircuit.run(scale, chunks)
    elif args.scale is not None:
        raise ValueError("--scale is for --microcircuit")
    else:
        picture = _vogels_abbott(args.files, chunks)
    if importlib.util.find_spec("matplotlib") is None:
        print("no plot, which needs matplotlib: pip install 'spikemat[plot]'")
    else:
        pictures.write(args.plot, lambda path: picture().savefig(path, dpi=130))
        print(f"raster plot: {args.plot}")
    return 0


def _vogels_abbott(files: list[str], chunks: int) -> Any:
    """Prints the report, and returns a function that makes the picture."""
    if len(files) not in (0, 4):
        raise ValueError(f"{len(files)} files are named, expected 4 (EE EI IE II) or none")
    matrix, excitatory = weights.read(files) if files else weights.generate()
    size = matrix.shape[0]
    print(f"{size:,} neurons and {matrix.nnz:,} synapses on {jax.devices()[0].device_kind}")

    state, counts, raster = network.at_rest(size), np.zeros(2), []
    jax.block_until_ready(advance(matrix, state))  # compiles
    start = time.perf_counter()
    for chunk in tqdm(range(chunks), unit="ms", unit_scale=CHUNK_MS):
        state, fired = advance(matrix, state)
        spikes = np.asarray(fired)
        total = np.count_nonzero(spikes)
        inhibitory = np.count_nonzero(spikes[:, excitatory:])
        counts += total - inhibitory, inhibitory
        if chunk >= chunks - _RASTER_CHUNKS:
            raster.append(spikes)
    elapsed, seconds = time.perf_counter() - start, chunks * CHUNK_MS / 1000

    rates = counts / (excitatory, size - excitatory) / seconds
    print(f"rates: {rates[0]:.2f} Hz excitatory, {rates[1]:.2f} Hz inhibitory")
    print(f"speed: {seconds:g} s simulated in {elapsed:.2f} s, or {elapsed / seconds:.3f} s each")
    return lambda: _plot(np.concatenate(raster), excitatory, 1000 * seconds)


def _plot(spikes: NDArray[np.bool_], excitatory: int, end_ms: float) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    raster, rate = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    start_ms, per_ms = end_ms - len(spikes) * network.STEP_MS, round(1 / network.STEP_MS)
    groups = ("excitatory", "C3", 0, excitatory), ("inhibitory", "C0", excitatory, None)
    for name, colour, first, last in groups:
        group = spikes[:, first:last]
        steps, neurons = np.nonzero(group)
        raster.plot(start_ms + steps * network.STEP_MS, first + neurons, ".", ms=1, color=colour)
        hertz = group.reshape(-1, per_ms * group.shape[1]).mean(axis=1) * per_ms * 1000
        rate.stairs(
            hertz, start_ms + np.arange(len(hertz) + 1), baseline=None, color=colour, label=name
        )
    raster.set(title="Vogels-Abbott network", ylabel="neuron", ylim=(0, spikes.shape[1]))
    rate.set(xlabel="time (ms)", ylabel="rate (Hz)", xlim=(start_ms, end_ms), ylim=0)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure

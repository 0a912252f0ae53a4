"""Batched products over activity, batch, row lengths and dtype, beside brainevent and dense."""

import argparse
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from race import ROOT, libraries, measure, table
from workloads import Workload

BASE = Workload("push", neurons=4_000, synapses=100, active=0, steps=0)
ACTIVITIES = (0.001, 0.01, 0.1, 1.0)
BATCHES = (1, 3, 17, 64, 256)
VARIANTS = {
    "uniform, f32": {},
    "heavy-tailed, f32": {"heavy_tailed": True},
    "uniform, bf16": {"dtype": "bfloat16"},
    "heavy-tailed, bf16": {"heavy_tailed": True, "dtype": "bfloat16"},
    "1,000 × 250, f32": {"neurons": 1_000, "synapses": 250},
}
PANELS = list(itertools.product(VARIANTS, ("push", "pull")))
PEERS = ("brainevent", "dense")


def sweep() -> np.ndarray:
    """How many times faster spikemat is, by panel, batch, activity and peer."""
    ratios = np.empty((len(PANELS), len(BATCHES), len(ACTIVITIES), len(PEERS)))
    with libraries(*PEERS) as everyone:
        for panel, b, a in tqdm(list(np.ndindex(ratios.shape[:3]))):
            (variant, operation), batch = PANELS[panel], BATCHES[b]
            point = {"active": ACTIVITIES[a], "steps": max(2, 128 // batch), "batch": batch}
            workload = replace(BASE, operation=operation, **point, **VARIANTS[variant])
            times = measure(workload, everyone, rounds=3)
            for k, peer in enumerate(PEERS):
                best = min(
                    (t for name, t in times.items() if name.startswith(peer)), default=np.nan
                )
                ratios[panel, b, a, k] = best / times["spikemat"]
    return ratios


def plot(ratios: np.ndarray) -> Figure:
    figure = Figure(figsize=(12, 9), layout="constrained")
    grid = figure.subplots(2 * len(PEERS), len(VARIANTS), sharex=True, sharey="row")
    for (panel, (variant, operation)), (k, peer) in itertools.product(
        enumerate(PANELS), enumerate(PEERS)
    ):
        axes = grid[2 * k + panel % 2, panel // 2]
        for batch, line in zip(BATCHES, ratios[panel, :, :, k], strict=True):
            axes.loglog(100 * np.array(ACTIVITIES), line, ".-", label=f"batch {batch}")
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set(xlabel="active (%)", ylabel=f"{peer}, {operation}")
        axes.label_outer()
        grid[0, panel // 2].set_title(variant)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(BATCHES)
    )
    size = f"{BASE.neurons:,} neurons × {BASE.synapses} synapses each unless noted"
    figure.suptitle(f"The peer's time over spikemat's, for {size}")
    return figure


def rows(ratios: np.ndarray) -> Iterator[list[str]]:
    for k, peer in enumerate(PEERS):
        own = ratios[..., k]
        panel, b, a = np.unravel_index(np.nanargmin(own), own.shape)
        where = f"{', '.join(PANELS[panel])}, batch {BATCHES[b]}, {ACTIVITIES[a]:.1%} active"
        counts = f"{np.sum(own < 1)} of {np.sum(np.isfinite(own))}"
        extremes = f"{np.nanmedian(own):.1f}×", f"{np.nanmin(own):.2f}×"
        yield [peer, *extremes, where, counts, str(np.isnan(own).sum())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=ROOT / "build/sweep.png")
    path = parser.parse_args().plot
    ratios = sweep()
    table(
        ["sweep, beside", "median ratio", "lowest", "at", "points where the peer wins", "or fails"],
        rows(ratios),
    )
    path.parent.mkdir(exist_ok=True)
    plot(ratios).savefig(path, dpi=80)
    np.save(path.with_suffix(".npy"), ratios)
    print(f"\nplot: {path}")

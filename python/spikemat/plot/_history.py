"""The course of the weights."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from .._matrix import checks
from .._matrix.host import HostArray
from .._monitor import Snapshots
from ._frame import Frame, axes, expect_snapshots


def weights_over_time(
    snapshots: Snapshots,
    *,
    synapses: int | Iterable[tuple[int, int]] = 12,
    ax: Axes | None = None,
) -> Axes:
    """The mean weight, the band from the 5th to the 95th percentile, and single synapses.

    The line of a synapse has a gap while it does not exist.

    Args:
        snapshots: The result of `read_snapshots`.
        synapses: Their `(pre, post)` pairs, or how many to take evenly from the last snapshot.
        ax: The axes to draw into: by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: There is no snapshot.
        IndexError: A pair is out of range.
    """
    expect_snapshots(snapshots, "a plot over time")
    if isinstance(synapses, Iterable):
        given = np.asarray(list(synapses)).reshape(-1, 2)
        pairs = np.stack(checks.pairs(given[:, 0], given[:, 1], snapshots.shape), axis=1)
    else:
        pairs = _spread(Frame.of(snapshots), checks.count("synapses", synapses))
    summary = np.full((len(snapshots), 3), np.nan)
    single = np.full((len(snapshots), len(pairs)), np.nan)
    for k in range(len(snapshots)):
        frame = Frame.of(snapshots, k)
        slots = frame.layout.find(*pairs.T)
        single[k, slots >= 0] = frame.data[slots[slots >= 0]]
        if (weights := frame.finite()).size:
            summary[k] = weights.mean(dtype=np.float64), *np.percentile(weights, [5, 95])

    ax, seconds, (mean, low, high) = axes(ax), snapshots.times_ms / 1000, summary.T
    marker = "o" if len(snapshots) == 1 else None
    ax.plot(seconds, mean, color="black", linewidth=2, marker=marker, label="mean", zorder=3)
    ax.fill_between(seconds, low, high, color="C0", alpha=0.2, linewidth=0, label="5% to 95%")
    for k, (row, column) in enumerate(pairs):
        if isinstance(synapses, Iterable):
            ax.plot(
                seconds, single[:, k], color=f"C{k + 1}", marker=marker, label=f"{row} → {column}"
            )
        else:
            label = None if k else "single synapses"
            ax.plot(seconds, single[:, k], color="C0", linewidth=0.7, marker=marker, label=label)
    ax.set(xlabel="time (s)", ylabel="weight")
    ax.margins(x=0)
    ax.legend(frameon=False)
    return ax


def _spread(frame: Frame, count: int) -> HostArray:
    slots = np.linspace(0, frame.data.size - 1, min(count, frame.data.size)).round().astype(int)
    rows = np.searchsorted(frame.indptr, slots, side="right") - 1
    return np.stack([rows, frame.indices[slots]], axis=1)

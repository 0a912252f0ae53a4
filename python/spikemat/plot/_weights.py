"""All the weights at one time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from .._matrix import checks
from .._matrix.host import HostArray
from ._frame import ABSENT, Frame, Range, Source, axes, check_range, colour_bar, colours, span

# The opacity of a block with next to no synapses, which must still show.
_FAINTEST = 0.25
# More labels than this could not be read.
_MOST_LABELS = 100


def heatmap(
    source: Source,
    *,
    snapshot: int = -1,
    labels: Any = None,
    bins: int = 256,
    weight_range: Range | None = None,
    cmap: Any = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The matrix as an image, grey where there is no synapse.

    More neurons than `bins` are drawn in blocks, so nothing dense is made. A block's colour is the
    mean weight of its synapses, and it is the fainter the fewer they are.

    Args:
        source: A stored matrix, or the result of `read_snapshots`.
        snapshot: Which snapshot of a recording.
        labels: The name or id of each neuron of a square matrix, as `read_edges` gives them. The
            axes show them if there are at most 100.
        bins: The most cells along a side.
        weight_range: The weights that the colours span: by default those drawn.
        cmap: A matplotlib colour map, or its name.
        log: Whether the colours have a logarithmic scale.
        ax: The axes to draw into: by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: The labels do not fit the matrix, or the range is empty.
    """
    frame, bins = Frame.of(source, snapshot), checks.count("bins", bins, 1)
    rows, columns = (max(size, 1) for size in frame.shape)
    height, width = -(-rows // bins), -(-columns // bins)
    image, counts = _blocks(frame, height, width)
    style = colours(span(image) if weight_range is None else weight_range, cmap, log)
    names = frame.names(labels)
    names = names if names and len(names) <= min(bins, _MOST_LABELS) else []
    side = 2 + max(len(names) / 9, 3) + max(map(len, names), default=0) / 15
    ax = axes(ax, (side + 1.2, side) if names else None)
    extent = -0.5, image.shape[1] * width - 0.5, image.shape[0] * height - 0.5, -0.5
    drawn = ax.imshow(image, aspect="auto", extent=extent, interpolation="nearest", **style)
    label = "weight" if height == width == 1 else f"mean weight in {height} × {width} neurons"
    # A few crowded blocks must not make all the others faint.
    full = float(np.ceil(np.percentile(counts[counts > 0], 99))) if counts.any() else 0.0
    if ((counts > 0) & (counts < full)).any():
        drawn.set_alpha(_FAINTEST + (1 - _FAINTEST) * np.minimum(counts / full, 1))
        ax.set_facecolor(ABSENT)
        _density_bar(ax, full)
    colour_bar(drawn, ax, label=label)
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5), title=frame.title)
    ax.set(xlabel="postsynaptic neuron", ylabel="presynaptic neuron")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    if names:
        # In points. The labels themselves take about a fifth of the space.
        space = 0.8 * 72 * min(ax.bbox.size) / ax.figure.dpi
        size = min(space / len(names), 9)
        upright = max(map(len, names)) * size * 0.7 < space / len(names)
        ax.set_xticks(range(columns), names, fontsize=size, rotation=0 if upright else 90)
        ax.set_yticks(range(rows), names, fontsize=size)
    return ax


def _density_bar(ax: Axes, full: float) -> None:
    shades = LinearSegmentedColormap.from_list("", [str(float(ABSENT) * (1 - _FAINTEST)), "0"])
    scale = ScalarMappable(Normalize(0, full), shades)
    ticks = MaxNLocator(5, integer=True)
    ax.figure.colorbar(
        scale,
        ax=ax,
        location="bottom",
        label="synapses in a block",
        ticks=ticks,
        aspect=40,
        shrink=0.6,
    )


def _blocks(frame: Frame, height: int, width: int) -> tuple[HostArray, HostArray]:
    """The mean weight in each block, and its number of synapses."""
    rows, columns = frame.shape
    image = np.full((max(-(-rows // height), 1), max(-(-columns // width), 1)), np.nan)
    counts = np.zeros(image.shape, int)
    for line, count, first in zip(image, counts, range(0, rows, height), strict=False):
        slots = slice(frame.indptr[first], frame.indptr[min(first + height, rows)])
        finite = np.isfinite(frame.data[slots])
        blocks = frame.indices[slots][finite] // width
        count[:] = np.bincount(blocks, minlength=line.size)
        sums = np.bincount(blocks, frame.data[slots][finite], line.size)
        np.divide(sums, count, out=line, where=count > 0)
    return image, counts


def histogram(
    source: Source,
    *,
    snapshot: int = -1,
    bins: int = 50,
    weight_range: Range | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The distribution of the weights. Any that are NaN or infinite are counted in the label.

    Args:
        source: A stored matrix, or the result of `read_snapshots`.
        snapshot: Which snapshot of a recording.
        bins: The number of bins.
        weight_range: The weights that the bins span: by default all.
        log: Whether the counts have a logarithmic scale.
        ax: The axes to draw into: by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: The range is empty.
    """
    frame = Frame.of(source, snapshot)
    weights = frame.finite()
    low, high = span(weights) if weight_range is None else check_range(weight_range)
    edges = np.linspace(low, high, checks.count("bins", bins, 1) + 1)
    ax = axes(ax)
    ax.stairs(np.histogram(weights, edges)[0], edges, fill=True)
    lost = frame.data.size - weights.size
    label = f"weight ({lost:,} not finite)" if lost else "weight"
    ax.set(xlabel=label, ylabel="synapses", title=frame.title)
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if log:
        ax.set(ylim=(0.5, max(2 * ax.get_ylim()[1], 10)), yscale="log")
    return ax

"""All the weights at one time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._matrix import checks
from .._matrix.host import HostArray
from ._frame import Frame, Range, Source, axes, colours, span


def heatmap(
    source: Source,
    *,
    snapshot: int = -1,
    bins: int = 256,
    weight_range: Range | None = None,
    cmap: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The matrix as an image, grey where there is no synapse.

    More neurons than `bins` are drawn in blocks, each with the mean weight of its synapses, so
    nothing dense is made. The colours span what is drawn unless `weight_range` is given.
    """
    frame, bins = Frame.of(source, snapshot), checks.count("bins", bins, 1)
    rows, columns = (max(size, 1) for size in frame.shape)
    height, width = -(-rows // bins), -(-columns // bins)
    image = _block_means(frame, height, width)
    style = colours(span(image) if weight_range is None else weight_range, cmap)
    ax = axes(ax)
    extent = -0.5, image.shape[1] * width - 0.5, image.shape[0] * height - 0.5, -0.5
    drawn = ax.imshow(image, aspect="auto", extent=extent, **style)
    label = "weight" if height == width == 1 else f"mean weight in {height} × {width} neurons"
    ax.figure.colorbar(drawn, ax=ax, label=label)
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5), title=frame.title)
    ax.set(xlabel="postsynaptic neuron", ylabel="presynaptic neuron")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    return ax


def _block_means(frame: Frame, height: int, width: int) -> HostArray:
    rows, columns = frame.shape
    image = np.full((max(-(-rows // height), 1), max(-(-columns // width), 1)), np.nan)
    for line, first in zip(image, range(0, rows, height), strict=False):
        slots = slice(frame.indptr[first], frame.indptr[min(first + height, rows)])
        finite = np.isfinite(frame.data[slots])
        blocks = frame.indices[slots][finite] // width
        counts = np.bincount(blocks, minlength=line.size)
        sums = np.bincount(blocks, frame.data[slots][finite], line.size)
        np.divide(sums, counts, out=line, where=counts > 0)
    return image


def histogram(
    source: Source,
    *,
    snapshot: int = -1,
    bins: int = 50,
    weight_range: Range | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The distribution of the weights. Any that are NaN or infinite are counted in the label."""
    frame = Frame.of(source, snapshot)
    weights = frame.finite()
    low, high = span(weights) if weight_range is None else weight_range
    edges = np.linspace(low, high, checks.count("bins", bins, 1) + 1)
    ax = axes(ax)
    ax.stairs(np.histogram(weights, edges)[0], edges, fill=True)
    lost = frame.data.size - weights.size
    label = f"weight ({lost:,} not finite)" if lost else "weight"
    ax.set(xlabel=label, ylabel="synapses", title=frame.title)
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    return ax

"""The weights of single neurons, laid out on the grid of their partners."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._matrix import checks
from .._matrix.host import HostArray
from .._monitor.group import extents
from ._frame import ABSENT, Frame, Range, Source, colour_bar, colours, span

_DEFAULT_PANELS = 16
# With more cells than this, none would be as large as its mark, and only the marks are drawn.
_MOST_CELLS = 1 << 20
# The least size of a synapse, in points. At 72 dots an inch it still covers a pixel.
_MARK = 1.1


def receptive_fields(
    source: Source,
    *,
    neurons: Sequence[int] | None = None,
    grid: Sequence[int] | None = None,
    snapshot: int = -1,
    labels: Any = None,
    weight_range: Range | None = None,
    cmap: Any = None,
    log: bool = False,
    figure: Figure | None = None,
) -> Figure:
    """The weights onto each of some postsynaptic `neurons`, on the presynaptic `grid`.

    A synapse whose cell is too small to see gets a mark.

    Args:
        source: A stored matrix, or the result of `read_snapshots`.
        neurons: Their indices: by default up to 16, evenly spread.
        grid: The extents x, y and z, with x varying fastest: by default the recording's. The
            layers in z are drawn side by side.
        snapshot: Which snapshot of a recording.
        labels: The name or id of each neuron of a square matrix, for the panels' titles.
        weight_range: The weights that the colours span: by default those drawn.
        cmap: A matplotlib colour map, or its name.
        log: Whether the colours have a logarithmic scale.
        figure: The figure to draw into: by default a new one.

    Returns:
        The figure.

    Raises:
        ValueError: The grid or the labels do not fit the matrix, or there is no field to draw.
        IndexError: A neuron is out of range.
    """
    frame = Frame.of(source, snapshot)
    return _draw(frame, 1, neurons, frame.names(labels), grid, weight_range, cmap, log, figure)


def response_fields(
    source: Source,
    *,
    neurons: Sequence[int] | None = None,
    grid: Sequence[int] | None = None,
    snapshot: int = -1,
    labels: Any = None,
    weight_range: Range | None = None,
    cmap: Any = None,
    log: bool = False,
    figure: Figure | None = None,
) -> Figure:
    """The weights from each of some presynaptic `neurons`, on the postsynaptic `grid`.

    Args:
        source: A stored matrix, or the result of `read_snapshots`.
        neurons: Their indices: by default up to 16, evenly spread.
        grid: The extents x, y and z, as in `receptive_fields`.
        snapshot: Which snapshot of a recording.
        labels: The name or id of each neuron of a square matrix, for the panels' titles.
        weight_range: The weights that the colours span: by default those drawn.
        cmap: A matplotlib colour map, or its name.
        log: Whether the colours have a logarithmic scale.
        figure: The figure to draw into: by default a new one.

    Returns:
        The figure.

    Raises:
        ValueError: The grid or the labels do not fit the matrix, or there is no field to draw.
        IndexError: A neuron is out of range.
    """
    frame = Frame.of(source, snapshot)
    return _draw(frame, 0, neurons, frame.names(labels), grid, weight_range, cmap, log, figure)


def _draw(
    frame: Frame,
    axis: int,
    neurons: Sequence[int] | None,
    names: list[str] | None,
    grid: Sequence[int] | None,
    weight_range: Range | None,
    cmap: Any,
    log: bool,
    figure: Figure | None,
) -> Figure:
    count, partners = frame.shape[axis], frame.shape[1 - axis]
    spread = np.linspace(0, count - 1, min(count, _DEFAULT_PANELS)).round().astype(int)
    chosen = checks.neurons(spread if neurons is None else neurons, frame.shape, axis, wrap=False)
    if not (chosen.size and partners):
        raise ValueError(f"there is no field to draw: {chosen.size} neurons, {partners} partners")
    recorded = (frame.post, frame.pre)[axis].grid or (partners,)
    x, y, z = extents("grid", recorded if grid is None else grid)
    if x * y * z != partners:
        raise ValueError(f"grid {(x, y, z)} has {x * y * z} neurons, expected {partners}")
    lines = (frame.layout.line(axis, neuron) for neuron in chosen.reshape(-1))
    fields = [(np.asarray(others), frame.data[slots]) for others, slots in lines]
    weights = np.concatenate([field[1] for field in fields])
    style = colours(span(weights) if weight_range is None else weight_range, cmap, log)

    # The panels make a rough square. The fields of a line of neurons are strips, one above another.
    shape = x * z / y if y > 1 else 16
    columns = min(max(round(math.sqrt(len(fields) / shape)), 1), len(fields))
    rows = -(-len(fields) // columns)
    height = min(6 / columns / shape + 0.3, 4.5) * rows + 0.5
    figure = figure or plt.figure(figsize=(7, min(max(height, 2), 10)), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).reshape(-1)
    for ax, neuron, field in zip(panels, chosen.reshape(-1), fields, strict=False):
        image = _panel(ax, *field, (x, y, z), style)
        # The marks of the outermost partners must not fall on the frame.
        pad = max(0.5, max(x * z, y) * columns / 200)
        ylim = (-pad, y - 1 + pad) if y > 1 else (-0.5, 0.5)
        ax.set(xticks=[], yticks=[], xlim=(-pad, x * z - 1 + pad), ylim=ylim, facecolor=ABSENT)
        name = names[neuron] if names else neuron
        ax.set_title(f"{('pre', 'post')[axis]} {name}", fontsize="small", pad=3)
    for ax in panels[len(fields) :]:
        ax.set_visible(False)
    colour_bar(image, panels, label="weight", aspect=30)
    kind = ("Response fields", "Receptive fields")[axis]
    figure.suptitle(f"{kind}: {frame.title}" if frame.title else kind)
    return figure


def _panel(
    ax: Axes,
    partners: HostArray,
    weights: HostArray,
    grid: tuple[int, int, int],
    style: dict[str, Any],
) -> Any:
    """Draws a cell for each partner, and on top of that a mark for each synapse."""
    x, y, z = grid
    across, up = partners // (x * y) * x + partners % x, partners // x % y
    cells = np.full((y, x * z) if x * y * z <= _MOST_CELLS else (1, 1), np.nan)
    if cells.size == x * y * z:
        cells[up, across] = weights
    extent = -0.5, x * z - 0.5, -0.5, y - 0.5
    aspect: Any = "equal" if y > 1 else "auto"
    image = ax.imshow(
        cells, origin="lower", extent=extent, aspect=aspect, interpolation="nearest", **style
    )
    ax.vlines(np.arange(1, z) * x - 0.5, -0.5, y - 0.5, color="white")
    # Where marks overlap, the strongest is on top.
    order = np.argsort(np.abs(weights))[: np.count_nonzero(~np.isnan(weights))]
    marks = {"rasterized": order.size > 10_000, "zorder": 3, **style}
    if y > 1:
        ax.scatter(across[order], up[order], _MARK**2, weights[order], marker="s", lw=0, **marks)
    else:
        ax.vlines(across[order], -0.5, 0.5, array=weights[order], lw=_MARK, **marks)
    return image

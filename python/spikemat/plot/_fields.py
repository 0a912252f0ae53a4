"""The weights of single neurons, laid out on the grid of their partners."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._matrix import checks
from .._matrix.host import HostArray
from .._monitor.group import extents
from ._frame import Frame, Range, Source, colours, span

_DEFAULT_PANELS = 16


def receptive_fields(
    source: Source,
    *,
    neurons: Sequence[int] | None = None,
    grid: Sequence[int] | None = None,
    snapshot: int = -1,
    weight_range: Range | None = None,
    cmap: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """The weights onto each of some postsynaptic `neurons`, on the presynaptic `grid`.

    By default they are up to 16, evenly spread, and the grid is the recording's. It has extents
    x, y and z, with x varying fastest; its layers in z are drawn side by side.
    """
    return _draw(Frame.of(source, snapshot), 1, neurons, grid, weight_range, cmap, figure)


def response_fields(
    source: Source,
    *,
    neurons: Sequence[int] | None = None,
    grid: Sequence[int] | None = None,
    snapshot: int = -1,
    weight_range: Range | None = None,
    cmap: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """`receptive_fields` for the weights from presynaptic `neurons`, on the postsynaptic `grid`."""
    return _draw(Frame.of(source, snapshot), 0, neurons, grid, weight_range, cmap, figure)


def _draw(
    frame: Frame,
    axis: int,
    neurons: Sequence[int] | None,
    grid: Sequence[int] | None,
    weight_range: Range | None,
    cmap: Any,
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
    fields = [np.hstack([*_field(frame, axis, n).reshape(z, y, x)]) for n in chosen.reshape(-1)]
    style = colours(span(np.stack(fields)) if weight_range is None else weight_range, cmap)

    # The panels make a rough square. The fields of a line of neurons are strips, one above another.
    shape = x * z / y if y > 1 else 16
    columns = min(max(round(math.sqrt(len(fields) / shape)), 1), len(fields))
    rows = -(-len(fields) // columns)
    height = min(6 / columns / shape + 0.3, 4.5) * rows + 0.5
    figure = figure or plt.figure(figsize=(7, min(max(height, 2), 10)), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).reshape(-1)
    for ax, neuron, field in zip(panels, chosen.reshape(-1), fields, strict=False):
        image = ax.imshow(field, origin="lower", aspect="equal" if y > 1 else "auto", **style)
        ax.vlines(np.arange(1, z) * x - 0.5, -0.5, y - 0.5, color="white")
        ax.set(xticks=[], yticks=[], xlim=(-0.5, x * z - 0.5), ylim=(-0.5, y - 0.5))
        ax.set_title(f"{('pre', 'post')[axis]} {neuron}", fontsize="small", pad=3)
    for ax in panels[len(fields) :]:
        ax.set_visible(False)
    figure.colorbar(image, ax=panels, label="weight", aspect=30)
    kind = ("Response fields", "Receptive fields")[axis]
    figure.suptitle(f"{kind}: {frame.title}" if frame.title else kind)
    return figure


def _field(frame: Frame, axis: int, neuron: int) -> HostArray:
    """A row or a column, with NaN where there is no synapse."""
    field = np.full(frame.shape[1 - axis], np.nan)
    if axis == 0:
        slots = np.arange(*frame.indptr[neuron : neuron + 2])
        field[frame.indices[slots]] = frame.data[slots]
    else:
        slots = np.flatnonzero(frame.indices == neuron)
        field[np.searchsorted(frame.indptr, slots, side="right") - 1] = frame.data[slots]
    return field

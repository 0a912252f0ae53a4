"""Spikes over time."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .._ops.spike_log import SpikeLog
from ._frame import axes


def raster(
    log: SpikeLog,
    *,
    step_ms: float | None = None,
    neurons: range | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draws a dot for each spike of a log.

    Args:
        log: The spikes.
        step_ms: The length of a step. Without it, time is counted in steps.
        neurons: The neurons to show, such as `range(0, 10_000, 20)`. By default all.
        ax: The axes to draw on. By default those of a new figure.
        **style: Options for matplotlib's `plot`, such as `color` or `markersize`.

    Returns:
        The axes.

    Raises:
        TypeError: `log` is no `SpikeLog`.
        ValueError: `step_ms` is not above 0, or `neurons` is no rising range of the log's neurons.
    """
    if not isinstance(log, SpikeLog):
        raise TypeError(f"log is a {type(log).__name__}, expected a SpikeLog")
    if step_ms is not None and not 0 < step_ms < float("inf"):
        raise ValueError(f"step_ms is {step_ms}, expected a time above 0")
    shown = range(log.neurons) if neurons is None else neurons
    if (
        not isinstance(shown, range)
        or shown.step < 0
        or not 0 <= shown.start <= shown.stop <= log.neurons
    ):
        raise ValueError(
            f"neurons is {neurons!r}, expected a rising range within 0 to {log.neurons}"
        )
    steps, fired = log.to_arrays()
    kept = (fired >= shown.start) & (fired < shown.stop) & ((fired - shown.start) % shown.step == 0)
    ax = axes(ax)
    size = min(6.0, max(2.0, 600 / max(len(shown), 1)))
    defaults = {
        "marker": ".",
        "linestyle": "",
        "color": "k",
        "markersize": size,
        "markeredgewidth": 0,
    }
    options: dict[str, Any] = defaults | {"rasterized": True} | normalize_kwargs(style, Line2D)
    ax.plot(steps[kept] * (step_ms or 1), fired[kept], **options)
    ax.set(xlabel="step" if step_ms is None else "time (ms)", ylabel="neuron")
    ax.set_ylim(shown.start - 0.5, max(shown.stop, shown.start + 1) - 0.5)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return ax

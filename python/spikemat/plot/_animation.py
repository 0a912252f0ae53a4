"""A plot of each snapshot in turn."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation

from .._monitor import Snapshots
from ._fields import receptive_fields, response_fields
from ._frame import Frame, expect_snapshots, span
from ._weights import heatmap, histogram

_PLOTS: dict[str, Callable[..., Any]] = {
    plot.__name__: plot for plot in (heatmap, histogram, receptive_fields, response_fields)
}


def animate(
    snapshots: Snapshots, kind: str = "heatmap", *, fps: float = 5, **options: Any
) -> FuncAnimation:
    """A movie of the plot named `kind`, which takes the `options`. Try `.save("weights.gif")`.

    All frames have one range of weights. Only one snapshot is in memory at a time.

    Args:
        snapshots: The result of `read_snapshots`.
        kind: `"heatmap"`, `"histogram"`, `"receptive_fields"` or `"response_fields"`.
        fps: Frames a second.
        **options: The keywords of that plot.

    Returns:
        Matplotlib's animation.

    Raises:
        ValueError: There is no snapshot, the kind is unknown, or `fps` is not positive.
    """
    expect_snapshots(snapshots, "an animation")
    if kind not in _PLOTS:
        raise ValueError(f"kind is {kind!r}, expected one of {', '.join(_PLOTS)} to animate")
    if not fps > 0:
        raise ValueError(f"fps is {fps}, expected a positive number")
    if options.get("weight_range") is None:
        weights = (Frame.of(snapshots, k).finite() for k in range(len(snapshots)))
        options["weight_range"] = span(np.array([(w.min(), w.max()) for w in weights if w.size]))
    figure = _PLOTS[kind](snapshots, snapshot=0, **options).figure

    def draw(k: int) -> tuple[()]:
        figure.clear()
        place = {"figure": figure} if kind.endswith("fields") else {"ax": figure.add_subplot()}
        _PLOTS[kind](snapshots, snapshot=k, **options | place)
        return ()

    return FuncAnimation(figure, draw, len(snapshots), init_func=tuple, interval=1000 / fps)

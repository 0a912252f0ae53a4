"""What all plots share: one matrix on the host, and its colours."""

from typing import Any, NamedTuple, TypeAlias

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, SymLogNorm, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from .._formats.errors import printable
from .._formats.labels import check_labels
from .._matrix import DelayedMatrix, Matrix
from .._matrix.abstract import not_a_matrix
from .._matrix.host import HostArray, Shape
from .._matrix.layout import Fixed
from .._monitor import Group, Snapshots

Source: TypeAlias = Matrix | DelayedMatrix | Snapshots
Range: TypeAlias = tuple[float, float]

ABSENT = "0.85"
# A logarithmic scale that reaches 0 is linear below about this fraction of its largest weight.
_LINEAR = 1e-3
_LONGEST_LABEL = 24


class Frame(NamedTuple):
    """A matrix in sorted rows, and what is known about it."""

    shape: Shape
    indptr: HostArray
    indices: HostArray
    data: HostArray
    pre: Group
    post: Group
    title: str

    @classmethod
    def of(cls, source: Source, snapshot: int = -1) -> "Frame":
        if isinstance(source, Snapshots):
            matrix: Matrix | DelayedMatrix = source[snapshot]
            pre, post = source.pre, source.post
            title = f"{pre.name} → {post.name} at {source.times_ms[snapshot] / 1000:g} s"
        elif not isinstance(source, Matrix | DelayedMatrix):
            raise not_a_matrix(source, "source", "a matrix or read_snapshots(path)")
        elif snapshot not in (0, -1):
            raise IndexError(f"snapshot {snapshot} is out of range: a matrix is one snapshot")
        else:
            matrix, pre, post, title = source, Group("pre"), Group("post"), source.name or ""
        indptr, indices, data = matrix._host_csr()
        data = data.astype(np.float32) if data.itemsize < 4 else data
        return cls(matrix.shape, indptr, indices, data, pre, post, _plain(title))

    def names(self, labels: Any) -> list[str] | None:
        """The neurons' labels as they are shown, if there are any."""
        if labels is None:
            return None
        texts = map(str, check_labels(labels, self.shape).tolist())
        # Both ends are kept, for long labels often differ only in one of them.
        half = _LONGEST_LABEL // 2
        return [_plain(t if len(t) <= 2 * half else f"{t[: half - 1]}…{t[-half:]}") for t in texts]

    @property
    def layout(self) -> Fixed:
        """The rows as a layout, for looking up synapses. Its arrays stay on the host."""
        return Fixed(self.shape, self.indices, self.indptr, ())  # type: ignore[arg-type]

    def finite(self) -> HostArray:
        """The weights that can be drawn."""
        finite = np.isfinite(self.data)
        return self.data if finite.all() else self.data[finite]


def _plain(name: str) -> str:
    """A name is plain text, never matplotlib's mathematics."""
    return printable(name).replace("$", r"\$")


def expect_snapshots(source: Any, purpose: str) -> None:
    if not isinstance(source, Snapshots):
        raise ValueError(f"{purpose} needs a recording, but was given a {type(source).__name__}")
    if not source:
        raise ValueError(f"{purpose} needs a snapshot, but the recording has none")


def span(values: HostArray) -> Range:
    """A range of some width that holds all finite `values`."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if high - low > 1e-5 * abs(high):
        return low, high
    return (min(low, 0.0), max(high, 0.0)) if low or high else (0.0, 1.0)


def check_range(weight_range: Range) -> Range:
    low, high = weight_range
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"weight_range is {weight_range}, expected a minimum below a maximum")
    return low, high


def colours(weight_range: Range, cmap: Any, log: bool) -> dict[str, Any]:
    """The `cmap` and the `norm` of an artist. Absent synapses are grey.

    Weights of both signs diverge from 0, each sign over its own range, so that weak excitation
    shows beside strong inhibition.
    """
    low, high = check_range(weight_range)
    diverging, largest = cmap is None and low < 0 < high, max(-low, high)
    norm: Normalize
    if log and low > 0:
        norm = LogNorm(low, high)
    elif log:
        low, high = (-largest, largest) if diverging else (low, high)
        norm = SymLogNorm(10 ** np.ceil(np.log10(_LINEAR * largest)), vmin=low, vmax=high)
    else:
        norm = TwoSlopeNorm(0, low, high) if diverging else Normalize(low, high)
    chosen = matplotlib.colormaps.get_cmap("RdBu_r" if diverging else cmap or "viridis")
    return {"cmap": chosen.with_extremes(bad=ABSENT), "norm": norm}


def colour_bar(drawn: Any, ax: Any, **options: Any) -> None:
    bar = drawn.figure.colorbar(drawn, ax=ax, **options)
    if isinstance(norm := drawn.norm, TwoSlopeNorm):
        low, high = float(norm.vmin or 0), float(norm.vmax or 0)
        ticks = [*MaxNLocator(3).tick_values(low, 0), *MaxNLocator(3).tick_values(0, high)]
        ticks = sorted({tick for tick in ticks if low <= tick <= high})
        bar.set_ticks(ticks, labels=[f"{tick:.4g}".replace("-", "−") for tick in ticks])


def axes(given: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if given is None else given

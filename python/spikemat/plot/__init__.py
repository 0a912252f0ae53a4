"""Plots of weights and spikes. They need matplotlib: `pip install 'spikemat[plot]'`.

A `source` is a matrix of any class, or the result of `read_snapshots`, of which `snapshot` picks
one. For a further state of a `ComplexMatrix`, pass `W.to_sparse(state=k)`.
"""

from importlib.util import find_spec as _find_spec

if _find_spec("matplotlib") is None:
    raise ImportError("plots need matplotlib: run `pip install 'spikemat[plot]'`")

from ._animation import animate
from ._fields import receptive_fields, response_fields
from ._history import weights_over_time
from ._raster import raster
from ._weights import heatmap, histogram

__all__ = [
    "animate",
    "heatmap",
    "histogram",
    "raster",
    "receptive_fields",
    "response_fields",
    "weights_over_time",
]

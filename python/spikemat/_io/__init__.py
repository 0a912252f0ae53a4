"""This package reads matrices from files, and writes them to files."""

from .checkpoint import load, load_queue, save
from .edges import read_edges, write_edges
from .sharded import load_sharded
from .sharded import read_columns as read_columns
from .sharded import read_shape as read_shape
from .wmat import WmatWarning, read_wmat, write_wmat

__all__ = [
    "WmatWarning",
    "load",
    "load_queue",
    "load_sharded",
    "read_edges",
    "read_wmat",
    "save",
    "write_edges",
    "write_wmat",
]

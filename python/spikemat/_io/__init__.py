"""Weight files."""

from .checkpoint import load, save
from .formats import read_any as read_any
from .formats import read_columns as read_columns
from .formats import read_shape as read_shape
from .sharded import load_sharded
from .wmat import WmatWarning, read_wmat, write_wmat

__all__ = ["WmatWarning", "load", "load_sharded", "read_wmat", "save", "write_wmat"]

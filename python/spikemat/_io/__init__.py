"""Weight files."""

from .wmat import WmatWarning, read_wmat, write_wmat

__all__ = ["WmatWarning", "read_wmat", "write_wmat"]

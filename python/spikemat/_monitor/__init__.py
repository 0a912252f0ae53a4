"""This package holds the connection monitor, and the reader of its recordings."""

from .group import Group
from .monitor import ConnectionMonitor
from .snapshots import Snapshots, read_snapshots

__all__ = ["ConnectionMonitor", "Group", "Snapshots", "read_snapshots"]

"""The connection monitor and its recordings."""

from .group import Group
from .monitor import ConnectionMonitor

__all__ = ["ConnectionMonitor", "Group"]

"""The name under which pickles of release 0.1.0 look for events."""

from .._ops.events import Events

__all__ = ["Events"]

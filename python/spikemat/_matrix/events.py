"""Pickles of release 0.1.0 look for `Events` in this module, which exists only for them."""

from .._ops.events import Events

__all__ = ["Events"]

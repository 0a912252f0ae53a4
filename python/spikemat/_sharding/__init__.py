"""Matrices split over devices."""

from .matrix import ShardedMatrix, load_sharded

__all__ = ["ShardedMatrix", "load_sharded"]

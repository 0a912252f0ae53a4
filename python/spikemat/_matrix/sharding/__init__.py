"""Matrices split over devices. Nothing here knows one class of matrix from another."""

from .matrix import Shardable, ShardedMatrix

__all__ = ["Shardable", "ShardedMatrix"]

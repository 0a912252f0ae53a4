"""Matrices split over devices. Nothing here knows one class of matrix from another."""

from .matrix import ShardableMatrix, ShardedMatrix

__all__ = ["ShardableMatrix", "ShardedMatrix"]

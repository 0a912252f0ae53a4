"""Matrices split over devices. Nothing here knows one class of matrix from another."""

from .matrix import ShardedMatrix, distribute

__all__ = ["ShardedMatrix", "distribute"]

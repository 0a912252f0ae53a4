"""This package splits matrices over devices by their columns."""

from .matrix import ShardableMatrix, ShardedMatrix

__all__ = ["ShardableMatrix", "ShardedMatrix"]

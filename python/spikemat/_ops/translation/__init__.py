"""This package translates a user's learning rule into a program for the CPU's rule kernel.

A small array within a rule becomes a NumPy array of values, one for each element. What the kernel
cannot compute raises `UnsupportedError`, and is then left to XLA.
"""

from .jaxpr import loops_in_a_branch, translate

__all__ = ["loops_in_a_branch", "translate"]

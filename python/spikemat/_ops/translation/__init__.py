"""This package translates a user's learning rule into a program for the rule kernels.

A small array within a rule becomes a NumPy array of values, one for each element. What the kernels
cannot compute raises `UnsupportedError`, and is then left to XLA.
"""

from .jaxpr import Translated, loops_in_a_branch, translate
from .writer import UnsupportedError

__all__ = ["Translated", "UnsupportedError", "loops_in_a_branch", "translate"]

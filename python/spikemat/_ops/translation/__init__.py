"""This package translates a user's learning rule into a program for the rule kernels.

A small array within a rule becomes a NumPy array of values, one for each element. What the kernels
cannot compute raises `UnsupportedError`, and is then left to XLA.
"""

from .jaxpr import RuleInputs, Translated, has_custom_vjp, loops_in_a_branch, translate
from .listing import gathering, listing, scattering, spoiling
from .reverse import STRIPES, translate_reverse
from .writer import UnsupportedError, is_float

__all__ = ["STRIPES", "RuleInputs", "Translated", "UnsupportedError"]
__all__ += ["has_custom_vjp", "is_float", "loops_in_a_branch", "translate", "translate_reverse"]
__all__ += ["gathering", "listing", "scattering", "spoiling"]

"""The operators, as JAX primitives."""

from .api import (
    binary_coomm,
    binary_coomv,
    binary_csrmm,
    binary_csrmv,
    coomm,
    coomv,
    csrmm,
    csrmv,
    update_csr_on_binary_post,
    update_csr_on_binary_pre,
)
from .events import events, fire

__all__ = [
    "binary_coomm",
    "binary_coomv",
    "binary_csrmm",
    "binary_csrmv",
    "coomm",
    "coomv",
    "csrmm",
    "csrmv",
    "events",
    "fire",
    "update_csr_on_binary_post",
    "update_csr_on_binary_pre",
]

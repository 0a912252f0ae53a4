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

__all__ = [
    "binary_coomm",
    "binary_coomv",
    "binary_csrmm",
    "binary_csrmv",
    "coomm",
    "coomv",
    "csrmm",
    "csrmv",
    "update_csr_on_binary_post",
    "update_csr_on_binary_pre",
]

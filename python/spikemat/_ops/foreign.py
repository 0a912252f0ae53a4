"""Recognising brainevent's arrays of events, without importing it."""

import sys
from typing import Any

import jax
import jax.numpy as jnp

from . import units
from .surrogate import surrogate


def _is(value: Any, *classes: str) -> bool:
    # A program that has not imported it holds none of its objects.
    names = getattr(sys.modules.get("brainevent"), "__dict__", {})
    return bool(names) and any(isinstance(value, names.get(name, ())) for name in classes)


def is_binary(value: Any) -> bool:
    return _is(value, "BinaryArray", "BitPackedBinary", "CompactBinary")


def is_matrix(value: Any) -> bool:
    return _is(value, "DataRepresentation")


def refuse_matrix(value: Any) -> None:
    if is_matrix(value):
        raise TypeError("convert brainevent's matrix first, with SparseMatrix.from_brainevent")


def numbers(value: Any) -> Any:
    """What a `WeightedArray` holds. Anything else stays as it is."""
    return value.value if _is(value, "WeightedArray") else value


def spikes(binary: Any) -> Any:
    """A binary array's events, which for brainevent are all numbers but 0."""
    values, unit = units.split(binary.value)
    is_float = jnp.issubdtype(jnp.result_type(values), jnp.floating)
    return units.attach(_nonzero(jnp.asarray(values)) if is_float else values != 0, unit)


def _nonzero(values: jax.Array) -> jax.Array:
    return surrogate((values != 0).astype(values.dtype), jnp.ones_like(values), values)

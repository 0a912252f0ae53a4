"""These functions recognise brainevent's arrays and matrices, without importing brainevent."""

import sys

import jax.numpy as jnp

from . import units
from .surrogate import surrogate
from .units import Argument


def _is(value: Argument, *classes: str) -> bool:
    # A program that has not imported it holds none of its objects.
    names = getattr(sys.modules.get("brainevent"), "__dict__", {})
    return bool(names) and any(isinstance(value, names.get(name, ())) for name in classes)


def is_binary(value: Argument) -> bool:
    return _is(value, "BinaryArray", "BitPackedBinary", "CompactBinary")


def is_matrix(value: Argument) -> bool:
    return _is(value, "DataRepresentation")


def refuse_matrix(value: Argument) -> None:
    if is_matrix(value):
        raise TypeError("convert brainevent's matrix first, with SparseMatrix.from_brainevent")


def numbers(value: Argument) -> Argument:
    """What a `WeightedArray` holds. Argumentthing else stays as it is."""
    return value.value if _is(value, "WeightedArray") else value


def spikes(binary: Argument) -> Argument:
    """A binary array's events, which for brainevent are all numbers but 0."""
    values, unit = units.split(binary.value)
    if not jnp.issubdtype(jnp.result_type(values), jnp.floating):
        return units.attach(values != 0, unit)
    x = jnp.asarray(values)
    return units.attach(surrogate((x != 0).astype(x.dtype), jnp.ones_like(x), x), unit)

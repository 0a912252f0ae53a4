"""Splitting off and putting back brainunit's units, without importing it."""

import sys
from typing import Any

Unit = Any
"""A brainunit `Unit`, or `None` for a plain number."""


def _library() -> Any:
    # brainunit re-exports saiunit. A program that has not imported it holds no quantities.
    return sys.modules.get("saiunit")


def split(value: Any) -> tuple[Any, Unit]:
    library = _library()
    if library is not None and isinstance(value, library.Quantity):
        return value.mantissa, value.unit
    return value, None


def attach(value: Any, *units: Unit) -> Any:
    """`value` in the product of `units`."""
    present = [unit for unit in units if unit is not None]
    for unit in present:
        value = value * _library().Quantity(1, unit=unit)
    return _library().maybe_decimal(value) if present else value


def express(name: str, value: Any, unit: Unit) -> Any:
    """The number that `value` is in the weights' `unit`."""
    number, own = split(value)
    if own is None and unit is None:
        return number
    library = _library()
    own, unit = (library.UNITLESS if u is None else u for u in (own, unit))
    if own.dim != unit.dim:
        raise ValueError(f"{name} has unit {own}, expected one convertible to the weights' {unit}")
    return library.Quantity(number, unit=own).to_decimal(unit)

"""These functions split brainunit's units off numbers and put them back.

They never import brainunit, which is optional, so its types cannot be named here.
"""

import numbers
import sys
from typing import Any

Argument = Any
"""What a user may pass for an array: anything that NumPy makes one of, a brainunit `Quantity`, or
another library's wrapper. A result with a unit has this type too."""
Unit = Any
"""A brainunit `Unit`, or `None` for a plain number."""


def _library() -> Any:
    # brainunit re-exports saiunit. A program that has not imported it holds no quantities.
    return sys.modules.get("saiunit")


def split(value: Argument) -> tuple[Argument, Unit]:
    library = _library()
    if library is not None and isinstance(value, library.Quantity):
        return value.mantissa, value.unit
    return value, None


def attach(value: Argument, *units: Unit) -> Argument:
    """`value` in the product of `units`."""
    present = [unit for unit in units if unit is not None]
    library = _library()
    for unit in present:
        number, own = split(value)
        value = library.Quantity(number, unit=unit if own is None else own * unit)
    return library.maybe_decimal(value) if present else value


def factor(value: Argument) -> tuple[Argument, Unit]:
    """Splits a value as `split` does, but also takes a bare unit, as 1 of that unit."""
    library = _library()
    return (1, value) if library is not None and isinstance(value, library.Unit) else split(value)


def combine(left: Unit, right: Unit, power: int) -> tuple[float, Unit]:
    """`left · right ** power`. If no dimension is left, that is a number and no unit."""
    return split(attach(1.0, left, right if right is None or power == 1 else right**power))


def express(name: str, value: Argument, unit: Unit) -> Argument:
    """The number that `value` is in the weights' `unit`."""
    number, own = split(value)
    if own is None and (unit is None or (isinstance(number, numbers.Real) and number == 0)):
        return number  # 0 is 0 in every unit
    library = _library()
    own, unit = (library.UNITLESS if u is None else u for u in (own, unit))
    if own.dim != unit.dim:
        raise ValueError(f"{name} has unit {own}, expected one convertible to the weights' {unit}")
    return library.Quantity(number, unit=own).to_decimal(unit)

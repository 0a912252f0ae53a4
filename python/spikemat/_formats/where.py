"""Keeping the lines of a list that have certain values. The core does the same for text."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import columns
from .errors import listing, warn
from .options import Options

Coded = tuple[Sequence[Any], NDArray[Any]]
"""A column's distinct values, and the position among them of each line's."""


def conditions(names: Sequence[str], count: int, options: Options) -> dict[int, list[Any]]:
    """The wanted values of each column."""
    found: dict[int, list[Any]] = {}
    for name, values in (options.where or {}).items():
        found.setdefault(columns.position("`where` has", name, names, count), []).extend(values)
    return found


def spellings(value: Any) -> set[str]:
    """How a table may write a value."""
    if isinstance(value, bool):
        return {str(value), str(value).lower(), str(value).upper(), str(int(value))}
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    found = {"" if value is None else str(value).strip()}
    with suppress(ValueError):
        if "." in str(value) and abs(number := float(value)) < 2**53:
            found.add(str(int(number) if number.is_integer() else number))
    return found


def coded(column: NDArray[Any]) -> Coded:
    distinct, places = np.unique(column, return_inverse=True)
    # Through text, the float32 that is nearest to 0.1 is 0.1.
    return (distinct.astype(str) if column.dtype.kind == "f" else distinct).tolist(), places


def lines(
    file: str, names: Sequence[str], count: int, load: Callable[[int], Coded], options: Options
) -> Any:
    """Selects the lines to keep, among those of `count` columns."""
    keep = None
    for k, values in conditions(names, count, options).items():
        distinct, places = load(k)
        there, wanted = list(map(spellings, distinct)), set().union(*map(spellings, values))
        report(file, names[k] if names else k, values, set().union(*there), distinct)
        mask = np.array([bool(each & wanted) for each in there], bool)[places]
        keep = mask if keep is None else keep & mask
    return slice(None) if keep is None else keep


def report(
    file: str, column: str | int, values: list[Any], seen: set[str], some: Collection[Any]
) -> None:
    """Tells of values that no line has, which may be misspelled. The column has `some` others."""
    if absent := [value for value in values if not spellings(value) & seen]:
        cause = f"`where` asks for {listing(absent)} in the column {column!r}, which no line has"
        cause += f": it holds {listing(some)}" if some else ""
        if len(absent) == len(values):
            raise ValueError(cause)
        warn(f"{file}: {cause}")

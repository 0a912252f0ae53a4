"""A `Group` describes the neurons at one end of a connection."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._matrix import checks


class Group(NamedTuple):
    """A group of neurons, as a recording describes it."""

    name: str
    grid: tuple[int, ...] | None = None
    """Its extent in x, y and z, with x varying fastest. By default it is a line."""
    id: int | None = None
    """Its number: by default 0 for the presynaptic group, and 1 for the postsynaptic one."""


def encode(name: str, given: Group | str, size: int, default_id: int) -> tuple[int, str, list[int]]:
    """The argument `name` as the core takes it."""
    group = Group(given) if isinstance(given, str) else given
    if not isinstance(group, Group):
        raise TypeError(f"{name} is {given!r}, expected a name or a Group")
    number = default_id if group.id is None else identifier(f"{name}.id", group.id, 32)
    grid = extents(f"{name}.grid", (size,) if group.grid is None else group.grid)
    return number, group.name, grid


def decode(group: tuple[int, str, list[int]]) -> Group:
    return Group(group[1], tuple(group[2]), group[0])


def extents(name: str, grid: Any) -> list[int]:
    """The x, y and z of a grid of up to three dimensions."""
    if not (isinstance(grid, Sequence) and 1 <= len(grid) <= 3):
        raise ValueError(f"{name} is {grid!r}, expected one to three extents")
    return [checks.count(name, extent) for extent in (*grid, 1, 1)[:3]]


def identifier(name: str, value: int, bits: int) -> int:
    if not 0 <= operator.index(value) < 2 ** (bits - 1):
        raise ValueError(f"{name} is {value}, expected 0 to {2 ** (bits - 1) - 1}")
    return operator.index(value)

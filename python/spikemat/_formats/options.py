"""What a user may say about a connection list."""

import codecs
import math
import numbers
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

from .errors import warn
from .labels import check_labels
from .streams import Path

Column: TypeAlias = str | int | None
"""A column's name or its position from 0, or `None` to go by the names."""

# The options that each kind of file has a use for.
NEURONS = ("base", "shape", "labels")
LIST = ("source", "target", "weight", "delay", "where", "dense", *NEURONS)
MATRIX = ("dense", "rows", "header", "labels")
TABLE = (*LIST, *MATRIX)
SPELLING = ("separator", "decimal", "encoding")
_ALWAYS = ("member", "step_ms")


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of `read_edges`. `None` leaves each to the file."""

    source: Column = None
    target: Column = None
    weight: Column | Literal[False] = None
    delay: Column | Literal[False] = None
    step_ms: float | None = None
    base: int | None = None
    shape: tuple[int, int] | None = None
    labels: Any = None
    dense: bool | None = None
    rows: str | None = None
    where: Any = None
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    member: str | None = None
    sheet: str | None = None
    variable: str | None = None
    population: str | None = None
    edge_types: Path | None = None

    def __post_init__(self) -> None:
        for name in ("source", "target", "weight", "delay"):
            column = getattr(self, name)
            off = column is False and name in ("weight", "delay")
            if not (off or isinstance(column, str | None) or _is_count(column)):
                raise TypeError(f"{name} is {column!r}, expected a column's name or position")
        if self.step_ms is not None:
            check_step(self.step_ms)
        if self.base is not None and not _is_count(self.base):
            raise ValueError(f"`base` is {self.base!r}, expected the index of the first neuron")
        if self.shape is not None:
            object.__setattr__(self, "shape", check_shape(self.shape))
        if self.rows not in (None, "source", "target"):
            raise ValueError(f"`rows` is {self.rows!r}, expected 'source' or 'target'")
        if self.rows is not None and self.dense is False:
            raise ValueError("`rows` is for a matrix, and does not go with `dense=False`")
        if self.rows is not None:
            object.__setattr__(self, "dense", True)
        if self.where is not None:
            object.__setattr__(self, "where", _check_where(self.where))
        if not isinstance(self.labels, bool | None):
            object.__setattr__(self, "labels", check_labels(self.labels))
        if self.has_labels and (self.base is not None or self.shape is not None):
            raise ValueError("`base` and `shape` are for indices, and do not go with `labels`")
        if self.separator not in (None, *",;\t |:~^/"):
            raise ValueError(f"`separator` is {self.separator!r}, expected a mark, tab or space")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` is {self.decimal!r}, expected '.' or ','")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise ValueError(f"`encoding` is {self.encoding!r}, which is unknown") from None

    @property
    def has_labels(self) -> bool:
        """Whether the user says that the neurons have labels."""
        return self.labels is not None and self.labels is not False

    @property
    def suggest_list(self) -> bool:
        """Whether there is an option that a dense matrix would have no use for."""
        given = self.weight, self.where, self.base, self.shape
        return self.has_labels or any(option is not None for option in given)

    def warn_of_idle_step(self, file: str) -> None:
        """For a file in which no delays were found."""
        if self.step_ms is not None and self.delay is not False:
            warn(f"{file}: `step_ms` is given, but no delays were found: choose them with `delay`")

    def expect_only(self, what: str, *useful: str) -> None:
        """Refuses an option that `what` would ignore."""
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            idle = value is None or (value is False and name in ("delay", "labels"))
            if not idle and name not in (*useful, *_ALWAYS):
                raise ValueError(f"`{name}` does not apply to {what}")


def _check_where(where: Any) -> dict[str | int, list[Any]] | None:
    if not isinstance(where, Mapping):
        raise TypeError(f"where is {where!r}, expected a dict of columns and the values to keep")
    checked = {}
    for column, given in where.items():
        given = given.tolist() if hasattr(given, "tolist") else given
        several = isinstance(given, Iterable) and not isinstance(given, str)
        values = [v.item() if hasattr(v, "item") else v for v in given] if several else [given]
        if not (isinstance(column, str) or _is_count(column)):
            raise TypeError(f"where has {column!r}, expected a column's name or position")
        if not values or not all(isinstance(value, str | int | float) for value in values):
            raise TypeError(f"where has {given!r} for {column!r}, expected texts or numbers")
        checked[column] = values
    return checked or None


def check_step(step_ms: Any) -> float:
    if not (isinstance(step_ms, numbers.Real) and 0 < float(step_ms) < math.inf):
        raise ValueError(f"`step_ms` is {step_ms!r}, expected a time above 0")
    return float(step_ms)


def check_shape(shape: Any) -> tuple[int, int]:
    if not (hasattr(shape, "__len__") and len(shape) == 2 and all(map(_is_count, shape))):
        raise ValueError(f"the shape is {shape!r}, expected the numbers of rows and columns")
    return operator.index(shape[0]), operator.index(shape[1])


def _is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0

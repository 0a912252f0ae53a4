"""What a user may say about a connection list."""

import codecs
import math
import numbers
import operator
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

from .labels import check_labels
from .streams import Path

Column: TypeAlias = str | int | None
"""A column's name or its position from 0, or `None` to go by the names."""

# The options that each kind of file has a use for.
NEURONS = ("base", "shape", "labels")
LIST = ("source", "target", "weight", "delay", "dense", *NEURONS)
TEXT = (*LIST, "header", "separator", "decimal", "encoding")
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
        if self.labels is False:
            object.__setattr__(self, "labels", None)
        elif self.labels is not None and self.labels is not True:
            object.__setattr__(self, "labels", check_labels(self.labels))
        if self.labels is not None and (self.base is not None or self.shape is not None):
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
    def suggest_list(self) -> bool:
        """Whether there is an option that a dense matrix would have no use for."""
        return any(getattr(self, name) is not None for name in ("weight", *NEURONS))

    def expect_only(self, what: str, *useful: str) -> None:
        """Refuses an option that `what` would ignore."""
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            idle = value is None or (value is False and name == "delay")
            if not idle and name not in (*useful, *_ALWAYS):
                raise ValueError(f"`{name}` does not apply to {what}")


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

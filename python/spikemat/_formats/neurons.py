"""From the ids in a table to rows and columns: are they indices, or labels?"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .errors import quote, warn
from .labels import label_array
from .options import Options

MOST_NEURONS = 10**9
"""Whole numbers below this are indices."""
# Few synapses between indices beyond this, and none at 0, would make a huge and empty matrix.
_DOUBTFUL_INDEX = 10**8
_CHUNK = 1 << 18

NUMBER = re.compile(r"[+-]?(\d{1,40}([.,]\d{0,40})?|[.,]\d{1,40})([eE][+-]?\d{1,3})?", re.ASCII)
_ANY_NUMBER = re.compile(
    r"(?i)[+-]?(nan|inf|infinity)|[+\-−]?"
    r"(\d{1,3}([ \xa0\u2009\u202f'\u2019]\d{3})+[\d.,]*|[.,]*\d[\d.,]*)([de][+-]?\d+)?"
)
_INTEGER = re.compile(r"0|-?[1-9]\d{0,39}", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}", re.ASCII)
_IF_LABELS = "if these are labels, pass `labels=True`"
_IF_MATRIX = "and for a dense matrix `dense=True`"
_MISSING = {"na", "n/a", "#n/a", "nan", "-nan", "null", "none", "inf", "-inf", "-", "?"}


@dataclass
class Ends:
    """The source and the target of each synapse."""

    pre: NDArray[Any]
    post: NDArray[Any]
    ids: NDArray[Any] | list[str] | None = None
    """If present, `pre` and `post` are `int32` positions in it, and will be overwritten."""
    lines: Mapping[int, int] = field(default_factory=dict)
    """The line on which an id comes first, where that is known."""
    verbatim: bool = False
    """Whether the file marks the ids as labels."""
    from_zero: bool = False
    """Whether the format says that indices count from 0."""

    @classmethod
    def of(cls, pre: NDArray[Any], post: NDArray[Any]) -> "Ends":
        """From two columns of any type."""
        if pre.dtype.kind in "SUT" or post.dtype.kind in "SUT":
            texts = [np.char.decode(c, "utf-8") if c.dtype.kind == "S" else c for c in (pre, post)]
            ends = cls(texts[0].astype(str), texts[1].astype(str)).distinct()
            return cls(ends.pre, ends.post, np.asarray(ends.ids).tolist())
        pre, post = whole("source", pre), whole("target", post)
        if pre.dtype != post.dtype:
            return cls.of(pre.astype(str), post.astype(str))
        return cls(pre, post)

    def distinct(self) -> "Ends":
        if self.ids is not None:
            return self
        ids, places = np.unique(np.concatenate([self.pre, self.post]), return_inverse=True)
        pre, post = np.split(places.astype(np.int32), 2)
        return Ends(pre, post, ids)

    def blame(self, k: int, cause: str) -> ValueError:
        assert isinstance(self.ids, list)
        line = f"line {self.lines[k]}: " if k in self.lines else ""
        return ValueError(f"{line}the neuron {quote(self.ids[k])} {cause}")


class Numbered(NamedTuple):
    row: NDArray[np.int32]
    col: NDArray[np.int32]
    shape: tuple[int, int]
    labels: NDArray[Any] | None


def is_number(text: str) -> bool:
    """Whether text is a number, however it is spelled."""
    return len(text) < 400 and bool(_ANY_NUMBER.fullmatch(text))


def spelled_plainly(label: str) -> str:
    """A label, which is spelled as an integer if it is a whole number that was saved as a float."""
    if not re.fullmatch(r"-?\d+(\.0*|\.\d+[eE]\+\d+)", label):
        return label
    value = _value(Ends(np.zeros(0), np.zeros(0), [label]), 0, label, Options())
    return str(int(value)) if value is not None and value == int(value) else label


def whole(what: str, column: NDArray[Any]) -> NDArray[Any]:
    """A column of numbers as `int64`, or as `uint64` if they need that."""
    if column.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(column.dtype).nmant + 1)
        if (bad := np.flatnonzero(~np.isfinite(column) | (column != np.floor(column)))).size:
            raise ValueError(f"the {what} in row {bad[0]} is {column[bad[0]]}, which is no index")
        if (bad := np.flatnonzero(np.abs(column) > exact)).size:
            raise ValueError(
                f"the {what} {column[bad[0]]:.0f} in row {bad[0]} is a {column.dtype.name}, "
                "which has lost its last digits: store ids as integers or as text"
            )
    elif column.dtype.kind not in "iu":
        raise ValueError(f"the {what} column holds {column.dtype}, expected integers or text")
    elif column.max(initial=0) > np.iinfo(np.int64).max:
        return column.astype(np.uint64, copy=False)
    return column.astype(np.int64, copy=False)


def number(file: str, ends: Ends, options: Options) -> Numbered:
    ids, labelled = ends.ids, options.has_labels or ends.verbatim
    if isinstance(ids, list):
        ids = _interpret(file, ends, ids, options)
    values = [ends.pre, ends.post] if ids is None else [ids]
    if values[0].size == 0 or (not labelled and values[0].dtype.kind in "iu"):
        low = min((int(each.min()) for each in values if each.size), default=0)
        high = max((int(each.max()) for each in values if each.size), default=-1)
        if not labelled and low > -MOST_NEURONS and high < MOST_NEURONS:
            return _as_indices(file, ends, ids, low, high, options)
    if options.base is not None or options.shape is not None:
        raise ValueError(
            "`base` and `shape` are for indices, and these neurons have labels: "
            "to include others, list them all in `labels`"
        )
    ends = ends.distinct()
    ids = np.asarray(ends.ids) if ids is None else ids
    lookup: NDArray[Any]
    if isinstance(labels := options.labels, np.ndarray):
        places = {str(label): k for k, label in enumerate(labels.tolist())}
        lookup = np.array([places.get(str(each), -1) for each in ids.tolist()], np.int32)
        if (absent := np.flatnonzero(lookup < 0)).size:
            raise ValueError(f"the neuron {quote(ids[absent].tolist()[0])} is not in `labels`")
    else:
        # NumPy crashes where its quicksort of strings falls back on a heapsort, as for two runs.
        order = np.argsort(ids, kind="stable")
        ids, lookup = ids[order], np.empty(ids.size, np.int32)
        first = np.append(True, ids[1:] != ids[:-1])[: ids.size]
        labels, lookup[order] = ids[first], np.cumsum(first) - 1
    return Numbered(*_renumber(ends, lookup), (labels.size, labels.size), labels)


def _as_indices(
    file: str, ends: Ends, ids: NDArray[Any] | None, low: int, high: int, options: Options
) -> Numbered:
    base, count = options.base or 0, ends.pre.size
    if count and low < base:
        advice = "check `base`" if low >= 0 else f"{_IF_LABELS}, {_IF_MATRIX}"
        raise ValueError(f"the index {low} is below the first, {base}: {advice}")
    if options.base is None and low > 0 and not ends.from_zero:
        doubt = f"the neurons are {low} to {high}, and none is 0"
        advice = "pass `base=1` if they count from 1, `labels=True` if they are ids, or `base=0`"
        if options.shape is None and high > max(_DOUBTFUL_INDEX, 100 * count):
            raise ValueError(f"{doubt}: {advice}")
        warn(f"{file}: {doubt}, but they are taken to count from 0: {advice}")
    if ids is None:
        row, col = ((each - base).astype(np.int32) for each in (ends.pre, ends.post))
    else:
        row, col = _renumber(ends, ids - base)
    shape = options.shape or (max(high + 1 - base, 0),) * 2
    for what, indices, size in ("source", row, shape[0]), ("target", col, shape[1]):
        if options.shape and count and (last := int(indices.max())) >= size:
            raise ValueError(f"the {what} {last + base} is beyond the shape {shape}, from {base}")
    return Numbered(row, col, shape, None)


def _renumber(ends: Ends, lookup: NDArray[Any]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    lookup = lookup.astype(np.int32)
    for column in ends.pre, ends.post:
        for start in range(0, column.size, _CHUNK):
            part = column[start : start + _CHUNK]
            part[:] = lookup.take(part)
    return ends.pre, ends.post


def _interpret(file: str, ends: Ends, ids: list[str], options: Options) -> NDArray[Any]:
    """Integers if every id spells one, and otherwise the texts."""
    texts = [text.replace("\ufeff", "").strip() for text in ids]
    for k, text in enumerate(texts):
        if not text or "\n" in text or "\r" in text:
            raise ends.blame(k, "has a line break: check the quotes" if text else "is blank")
    if all(map(_INTEGER.fullmatch, texts)):
        return label_array(list(map(int, texts)))
    if ends.verbatim:
        return label_array(texts)
    values = [_value(ends, k, text, options) for k, text in enumerate(texts)]
    names = [k for k, value in enumerate(values) if value is None]
    numbers = [value for value in values if value is not None]
    if not names and all(value == value.to_integral_value() for value in numbers):
        are_labels = options.has_labels or max(map(abs, numbers)) >= MOST_NEURONS
        padded = are_labels and any(re.match(r"0\d", text) for text in texts)
        return label_array(texts if padded else list(map(int, numbers)))
    if not options.has_labels and numbers:
        if not names:
            k = next(k for k, value in enumerate(numbers) if value != value.to_integral_value())
            raise ends.blame(k, f"is no index: {_IF_LABELS}, {_IF_MATRIX}")
        if all(texts[k].casefold() in _MISSING for k in names):
            raise ends.blame(names[0], f"stands for a missing value: {_IF_LABELS}")
        if len(names) <= len(numbers):
            cause = ends.blame(names[0], f"makes labels of all the numbers too: {_IF_LABELS}")
            warn(f"{file}: {cause}")
    if not options.has_labels and not all(map(str.isascii, texts)):
        _warn_of_twins(file, texts)
    return label_array(texts)


def _warn_of_twins(file: str, texts: list[str]) -> None:
    """Labels may look alike and differ, as in their kind of space or the coding of an accent."""
    seen: dict[str, str] = {}
    for text in texts:
        if (first := seen.setdefault(unicodedata.normalize("NFKC", text), text)) != text:
            twins = f"{first[:60]!a} and {text[:60]!a} may be one neuron"
            warn(f"{file}: {twins}, but are taken as two: `labels=True` confirms that")
            return


def _value(ends: Ends, k: int, text: str, options: Options) -> Decimal | None:
    if options.decimal:
        mark = "," if options.decimal == "." else "."
        if re.fullmatch(rf"[1-9]\d{{0,2}}([{mark}]\d{{3}})+", text):
            text = text.replace(mark, "")
    elif _GROUPED.fullmatch(text) and not options.has_labels:
        raise ends.blame(k, "has a comma: give the decimal mark with `decimal`")
    if not NUMBER.fullmatch(text):
        return None
    value = Decimal(text.replace(",", "."))
    _, digits, exponent = value.as_tuple()
    # A name such as 12E10 has neither a decimal mark nor a sign in its exponent.
    if re.search(r"[.,]|[eE]\+", text):
        rounded = int(exponent) > 0 and (abs(value) >= MOST_NEURONS or len(digits) > 5)
        if rounded or abs(value) > 2**53:
            raise ends.blame(k, "was saved as a float, and has lost digits: store ids as text")
    return None if abs(value) >= 10**40 else value

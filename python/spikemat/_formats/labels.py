"""Neurons' labels: an array of distinct integers, or of distinct texts."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A spreadsheet leaves text alone that starts with a letter, unless it is a date or a truth value.
_MONTHS = "jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_CONVERTED = re.compile(rf"(?i)[\W\d_].*|true|false|({_MONTHS})[a-z]*[-/., ]*\d[-/.,\d ]*")


def guard(label: str) -> str:
    """A label as it stays text in a spreadsheet: after an apostrophe, if it needs one."""
    return f"'{label}" if _CONVERTED.fullmatch(label) else label


def unguard(text: str) -> str:
    """Undoes `guard`, and the formula `="007"` that others use for the same end."""
    if text.startswith("'") and guard(text[1:]) == text:
        return text[1:]
    return text[2:-1] if re.fullmatch(r'="[^"]+"', text) else text


def check_labels(given: Any, shape: tuple[int, int] | None = None) -> NDArray[Any]:
    """The labels that a user or a file gives, for the neurons of a matrix of `shape` if known."""
    if isinstance(given, str | bytes | dict | set) or not isinstance(given, Iterable):
        raise TypeError(f"labels is a {type(given).__name__}, expected a list of names or of ids")
    items = list(given.tolist() if hasattr(given, "tolist") else given)
    if not all(isinstance(item, str) for item in items):
        if not all(isinstance(item, int | np.integer) for item in items):
            raise TypeError("labels must be all text or all integers")
        items = list(map(int, items))
    if len(set(items)) < len(items):
        raise ValueError(f"the label {Counter(items).most_common(1)[0][0]!r} is there twice")
    if shape is not None and tuple(shape) != (len(items), len(items)):
        raise ValueError(
            f"there are {len(items)} labels for a matrix of shape {tuple(shape)}, "
            "expected one for each neuron of a square matrix"
        )
    return label_array(items)


def label_array(items: list[Any]) -> NDArray[Any]:
    """Texts as strings of varying length, and integers in a type that holds them exactly."""
    if items and isinstance(items[0], str):
        return np.array(items, np.dtypes.StringDType())
    low, high = min(items, default=0), max(items, default=0)
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return np.array(items, dtype)
    return label_array(list(map(str, items)))

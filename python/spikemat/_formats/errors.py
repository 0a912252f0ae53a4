"""Telling the user what is wrong with a file."""

import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_MOST_LISTED = 24


class WmatWarning(UserWarning):
    """A file was read or written, but may not hold what you expect."""


def warn(message: str) -> None:
    """Warns in the name of whoever called into the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("spikemat."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, WmatWarning, stacklevel=level)


@contextmanager
def named(name: str) -> Iterator[None]:
    """Has a `ValueError` start with the file's name."""
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError or (cause := str(error)).startswith(name):
            raise
        raise ValueError(f"{name}{',' if cause.startswith('line ') else ':'} {cause}") from None


@contextmanager
def damage(what: str) -> Iterator[None]:
    """Makes a `ValueError` of whatever a library raises about the contents of `what`."""
    try:
        yield
    except (MemoryError, ImportError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no `Exception`.
        if type(error) is ValueError or (isinstance(error, OSError) and error.filename):
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"{what} is damaged or cut short: {cause}") from error


def library(module: str, purpose: str) -> Any:
    """A module of the optional extra."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        advice = "run `pip install 'spikemat[files]'`"
        raise ImportError(f"{purpose} needs {module.split('.')[0]}: {advice}") from error


def quote(text: object) -> str:
    """A file's own text, escaped and not too long."""
    return repr(f"{text[:60]}..." if isinstance(text, str) and len(text) > 60 else text)


def listing(names: Iterable[object]) -> str:
    every = list(names)
    more = f" and {len(every) - _MOST_LISTED} more" if len(every) > _MOST_LISTED else ""
    return (", ".join(map(quote, every[:_MOST_LISTED])) or "none") + more


def ambiguous(doubt: str, option: str) -> ValueError:
    """The error for a file with two readings, between which a boolean `option` decides."""
    return ValueError(f"{doubt}: pass `{option}=True` or `{option}=False`")


def pick(option: str, wanted: str | None, candidates: list[str], others: Iterable[str] = ()) -> str:
    """The one that the user's `option` names, which may be among `others`, or else the only one."""
    if wanted is None and len(candidates) == 1:
        return candidates[0]
    if wanted is None and not candidates:
        raise ValueError(f"no {option} holds a matrix or a connection list")
    if wanted is None:
        raise ValueError(f"choose with `{option}` among {listing(candidates)}")
    if wanted not in (every := dict.fromkeys([*candidates, *others])):
        raise ValueError(f"there is no {option} {wanted!r}, only {listing(every)}")
    return wanted


def printable(text: str) -> str:
    """A file's own text, which must not steer a terminal or break a picture."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)

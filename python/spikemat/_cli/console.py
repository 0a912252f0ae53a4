"""The shell and the standard streams, made to behave alike on every system."""

import argparse
import errno
import glob
import io
import os
import sys
from typing import Any

WINDOWS = sys.platform == "win32"


def add_files(
    parser: argparse.ArgumentParser, name: str, metavar: str, help: str, nargs: str = "+"
) -> None:
    """Adds a list of files, and expands the wildcards that the shells of Windows leave in it."""
    parser.add_argument(name, nargs=nargs, action=_Files, metavar=metavar, help=help)


class _Files(argparse.Action):
    def __call__(self, _: Any, namespace: argparse.Namespace, words: Any, __: Any = None) -> None:
        setattr(namespace, self.dest, [path for word in words for path in _expand(word)])


def _expand(word: str) -> list[str]:
    # Only * and ? are wildcards there, and no file's name holds them.
    matches = glob.glob(word.replace("[", "[[]")) if WINDOWS and {"*", "?"} & set(word) else []
    return sorted(matches) or [word]


def escape_unencodable() -> None:
    """Lets any name be printed. A pipe on Windows has a code page, which lacks most characters."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def is_closed_pipe(error: Exception) -> bool:
    """Whether the reader of the output has left, which Windows reports as an invalid argument."""
    invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and error.filename is None
    return isinstance(error, BrokenPipeError) or (WINDOWS and invalid)


def discard_output() -> None:
    """Drops further output, since Python flushes as it exits and would report a closed pipe."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

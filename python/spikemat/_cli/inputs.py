"""The files that a command reads, and the flags for them."""

import argparse
import csv
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._formats.options import Options
from .._formats.streams import Progress

STANDARD_STREAM = "-"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow-truncated",
        action="store_true",
        help="take what there is of a wmat that is cut short",
    )
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal, after a second)",
    )


def add_list_options(parser: argparse.ArgumentParser) -> None:
    """The keywords of `read_edges`."""
    add = parser.add_argument_group("connection lists (default: as the file shows)").add_argument
    for name in ("source", "target", "weight", "delay"):
        add(
            f"--{name}",
            type=name_or_number,
            metavar="COLUMN",
            help=f"the {name}s: a name, or from 0",
        )
    off: dict[str, Any] = {"action": "store_const", "const": False}
    add("--no-weight", dest="weight", help="give each line the weight 1", **off)
    add("--no-delay", dest="delay", help="leave the delays out", **off)
    add("--step-ms", type=float, metavar="MS", help="the time step, for delays in ms")
    add("--base", type=int, help="the index of the first neuron: 1 for NEST and MATLAB")
    add("--shape", type=int, nargs=2, metavar=("ROWS", "COLUMNS"))
    either = argparse.BooleanOptionalAction
    add("--labels", action=either, help="take even small numbers as labels")
    add("--dense", action=either, help="the table is a dense matrix, not a list")
    add("--rows", choices=("source", "target"), help="what the rows of a matrix are")
    add(
        "--where",
        type=_condition,
        action="append",
        metavar="COLUMN=VALUE,...",
        help="keep the lines whose column has one of the values; may be repeated",
    )
    add("--header", action=either, help="the first row names the columns")
    add("--separator", type=_separator, metavar="MARK", help="a mark, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of text that is not Unicode, such as cp1251")
    add("--member", help="which file of an archive")
    add("--sheet", help="which sheet of a workbook")
    add("--variable", help="which array of an npz, MAT or HDF5 file")
    add("--population", help="which population of SONATA's edges")
    add("--edge-types", metavar="FILE", help="SONATA's table of edge types")


def name_or_number(word: str) -> str | int:
    return int(word) if word.isdecimal() else word


def _condition(word: str) -> tuple[str | int, list[str]]:
    column, equals, values = word.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{word!r} is not COLUMN=VALUE")
    return name_or_number(column), next(csv.reader([values])) or [""]


def _separator(word: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": " "}.get(word, word)


def options(args: argparse.Namespace) -> Options:
    given = {name: getattr(args, name, None) for name in Options.__dataclass_fields__}
    where: dict[str | int, list[str]] = {}
    for column, values in given.pop("where") or ():
        where.setdefault(column, []).extend(values)
    return Options(**given, where=where)


def sources(paths: list[str]) -> list[Any]:
    return [sys.stdin.buffer if path == STANDARD_STREAM else path for path in paths]


def reading(args: argparse.Namespace, paths: list[str]) -> Any:
    """A progress bar in bytes."""
    size = sum(map(os.path.getsize, paths)) if all(map(os.path.isfile, paths)) else None
    return bar(args, "reading", size, "B")


@contextmanager
def bar(args: argparse.Namespace, action: str, total: int | None, unit: str) -> Iterator[Progress]:
    if not (sys.stderr.isatty() if args.progress is None else args.progress):
        yield None
        return
    from tqdm import tqdm  # here, because it is slow to import

    delay = 0 if args.progress else 1
    with tqdm(desc=action, total=total, unit=unit, unit_scale=True, delay=delay) as shown:
        yield shown.update
        shown.update(max((total or 0) - shown.n, 0))

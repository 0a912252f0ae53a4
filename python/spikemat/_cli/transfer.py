"""Reading and writing the files that a command line names."""

import argparse
import errno
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, get_args

import jax
from tqdm import tqdm

from .._io import checkpoint, formats, npz, wmat
from .._io.files import Progress
from .._io.formats import Format
from .._matrix import Matrix
from .._ops.operands import FLOATS

STANDARD_STREAM = "-"

_SUFFIXES: dict[Format, str] = {
    "wmat": r"(\.wmat\d*|\.mtx|\.mm)(\.gz)?",
    "checkpoint": r"\.safetensors",
    "npz": r"\.npz",
}


def add_input_options(parser: argparse.ArgumentParser) -> None:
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


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--to",
        choices=get_args(Format),
        help="the format to write (default: by the output's suffix)",
    )
    parser.add_argument(
        "--dtype",
        choices=[dtype.name for dtype in FLOATS],
        help="round the weights to this type (default: the input's; for a wmat, float32 in a "
        "checkpoint and otherwise float64)",
    )
    parser.add_argument("--name", help="the connection name to write (default: the input's)")


@contextmanager
def on_host() -> Iterator[None]:
    """Keeps matrices in main memory, and lets them have 64-bit weights and indices."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield


def sources(paths: list[str]) -> list[Any]:
    return [sys.stdin.buffer if path == STANDARD_STREAM else path for path in paths]


def read(
    args: argparse.Namespace, paths: list[str], *, dtype: str | None, text_dtype: str
) -> Matrix:
    """Reads the inputs. Without a `dtype`, text gets `text_dtype` and the rest keep theirs."""
    given = sources(paths)
    kind = formats.detect(given)
    size = sum(map(os.path.getsize, paths)) if all(map(os.path.isfile, paths)) else None
    with _bar(args, "reading", size, "B") as progress:
        return formats.read_any(
            given,
            dtype=dtype or (text_dtype if kind == "wmat" else None),
            column_access=False,
            allow_truncated=args.allow_truncated,
            progress=progress,
        )


def copy(args: argparse.Namespace, paths: list[str], state: int | None = None) -> None:
    """Writes the matrix in `paths` to `args.output`."""
    kind = _output_format(args)
    text_dtype = "float32" if kind == "checkpoint" else "float64"
    with on_host():
        matrix = read(args, paths, dtype=args.dtype, text_dtype=text_dtype)
        if args.name is not None:
            matrix.name = args.name
        if kind == "wmat":
            output = sys.stdout.buffer if args.output == STANDARD_STREAM else args.output
            with _bar(args, "writing", matrix.nnz, " synapses") as progress:
                wmat.write(output, matrix, state=state, progress=progress)
        elif kind == "npz":
            npz.write(args.output, matrix, state=state)
        else:
            if state is not None:
                matrix = matrix.to_sparse(state=state, column_access=False)
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(matrix))
            with _bar(args, "writing", size, "B") as progress:
                checkpoint.write(
                    args.output, matrix, column_access=_column_access(paths), progress=progress
                )


def _column_access(paths: list[str]) -> bool:
    """Whether `load` should index the columns: yes, unless an input checkpoint says no."""
    if formats.detect(sources(paths)) != "checkpoint":
        return True
    return bool(checkpoint.Checkpoint(paths[0]).meta.get("column_access", True))


def _output_format(args: argparse.Namespace) -> Format:
    """Checks the output before any long work."""
    if args.output == STANDARD_STREAM:
        if args.to not in (None, "wmat"):
            raise ValueError("only a wmat can go to standard output")
        return "wmat"
    if not os.path.isdir(folder := os.path.dirname(args.output) or os.curdir):
        raise FileNotFoundError(errno.ENOENT, "No such folder", folder)
    by_suffix = (k for k, suffix in _SUFFIXES.items() if re.search(f"(?i){suffix}$", args.output))
    kind: Format | None = args.to or next(by_suffix, None)
    if kind is None:
        raise ValueError(
            f"{args.output}: the name gives no format: end it in .wmat, .mtx, .wmat.gz, "
            ".safetensors or .npz, or use --to"
        )
    return kind


@contextmanager
def _bar(args: argparse.Namespace, action: str, total: int | None, unit: str) -> Iterator[Progress]:
    shown = sys.stderr.isatty() if args.progress is None else args.progress
    delay = 0 if args.progress else 1
    with tqdm(
        desc=action, total=total, unit=unit, unit_scale=True, delay=delay, disable=not shown
    ) as bar:
        yield bar.update
        bar.update((total or bar.n) - bar.n)

"""From the files that a command line names to a matrix, and from that to a file."""

import argparse
import errno
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from .._core import monitor
from .._formats import write as lists
from .._formats.errors import warn
from .._io import checkpoint, edges, npz, wmat
from .._io.edges import Loaded
from .._matrix import DelayedMatrix, ProceduralMatrix
from .._monitor import read_snapshots
from .._ops.operands import FLOATS
from . import inputs
from .inputs import STANDARD_STREAM

_SUFFIXES: dict[Any, str] = {
    "wmat": r"(\.wmat\d*|\.mtx|\.mm)(\.gz)?",
    "checkpoint": r"\.safetensors",
    "npz": r"\.npz",
    **lists.SUFFIXES,
}
_BINARY = ("checkpoint", "npz", "parquet")


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--to",
        choices=list(_SUFFIXES),
        help="the format to write (default: by the output's suffix)",
    )
    parser.add_argument(
        "--dtype",
        choices=[dtype.name for dtype in FLOATS],
        help="round the weights to this type (default: the input's; for text, float32 in a "
        "checkpoint and otherwise float64)",
    )
    parser.add_argument("--name", help="the connection name to write (default: the input's)")


@contextmanager
def on_host() -> Iterator[None]:
    """Keeps matrices in main memory, and lets them have 64-bit weights and indices."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield


def read(args: argparse.Namespace, paths: list[str], **how: Any) -> Loaded:
    """Reads the inputs, with further keywords of `edges.read`."""
    with inputs.reading(args, paths) as progress:
        return edges.read(
            inputs.sources(paths),
            inputs.options(args),
            column_access=False,
            allow_truncated=args.allow_truncated,
            progress=progress,
            **how,
        )


def _snapshot(args: argparse.Namespace, paths: list[str], chosen: int | None) -> Loaded:
    inputs.options(args).expect_only("a recording")
    snapshots = read_snapshots(paths)
    if chosen is None and len(snapshots) > 1:
        warn(f"{paths[0]}: taking the last of {len(snapshots)} snapshots: choose with `snapshot`")
    matrix = snapshots[-1 if chosen is None else chosen]
    if args.dtype:
        matrix = matrix.from_scipy(matrix.to_scipy(), dtype=args.dtype, column_access=False)
    return Loaded(matrix, None, True)


def copy(
    args: argparse.Namespace,
    paths: list[str],
    state: int | str | None = None,
    snapshot: int | None = None,
) -> None:
    """Writes the matrix in `paths` to `args.output`."""
    kind = _output_format(args)
    output = sys.stdout.buffer if args.output == STANDARD_STREAM else args.output
    how: dict[str, Any]
    with on_host():
        if monitor.Recording.is_at(paths[0]):
            loaded = _snapshot(args, paths, snapshot)
        elif snapshot is not None:
            raise ValueError(f"`snapshot` is for a recording, and {paths[0]} is none")
        else:
            text_dtype = "float32" if kind == "checkpoint" else "float64"
            loaded = read(args, paths, dtype=args.dtype, text_dtype=text_dtype)
        matrix, labels, column_access, has_queue = loaded
        if has_queue:
            warn("the spikes in flight are dropped: only the matrix is copied")
        if isinstance(matrix, ProceduralMatrix) and kind != "checkpoint":
            matrix = matrix.to_sparse(column_access=False)
        if args.name is not None:
            matrix.name = args.name
        if labels is not None and kind in ("wmat", "npz"):
            warn("the labels are dropped, as the file holds indices: a checkpoint keeps them")
        if kind == "npz":
            npz.write(args.output, matrix, state=state)
        elif kind == "checkpoint":
            if state is not None and isinstance(matrix, DelayedMatrix):
                matrix = matrix._only_state(matrix._state_number(state))
            elif state is not None:
                matrix = matrix.to_sparse(state=state, column_access=False)
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(matrix))
            with inputs.bar(args, "writing", size, "B") as progress:
                how = {"labels": labels, "column_access": column_access, "progress": progress}
                checkpoint.write(args.output, matrix, **how)
        else:
            with inputs.bar(args, "writing", matrix.nnz, " synapses") as progress:
                if kind == "wmat":
                    wmat.write(output, matrix, state=state, progress=progress)
                else:
                    how = {"labels": labels, "step_ms": inputs.options(args).step_ms}
                    edges.write(output, matrix, format=kind, state=state, progress=progress, **how)


def _output_format(args: argparse.Namespace) -> Any:
    """Checks the output before any long work."""
    if args.output == STANDARD_STREAM:
        if args.to in _BINARY:
            raise ValueError("only a wmat or a list as text can go to standard output")
        return args.to or "wmat"
    if not os.path.isdir(folder := os.path.dirname(args.output) or os.curdir):
        raise FileNotFoundError(errno.ENOENT, "No such folder", folder)
    by_suffix = (k for k, suffix in _SUFFIXES.items() if re.search(f"(?i){suffix}$", args.output))
    if (kind := args.to or next(by_suffix, None)) is None:
        raise ValueError(
            f"{args.output}: the name gives no format: end it in .wmat, .mtx, .safetensors, .npz, "
            ".csv, .tsv, .parquet or .conn, or use --to"
        )
    return kind

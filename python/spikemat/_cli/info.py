"""`spikemat info`."""

import argparse
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core import monitor
from .._formats import detect
from .._formats.edges import Edges
from .._formats.errors import printable
from .._formats.wmat import Wmat
from . import console, facts, inputs

# A list of more numbers than this is abridged, except in JSON.
_LONGEST_LIST = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files = "a matrix file, a connection list or a recording, or the wmat file of each rank"
    console.add_files(parser, "inputs", "input", f"{files}; - for standard input")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    inputs.add_options(parser)
    inputs.add_list_options(parser)


def run(args: argparse.Namespace) -> int:
    known = _look(args)
    print(json.dumps(_finite(known), indent=2) if args.json else "\n".join(_lines(known)))
    return 0


def _look(args: argparse.Namespace) -> facts.Facts:
    options = inputs.options(args)
    if monitor.Recording.is_at(args.inputs[0]):
        options.expect_only("a recording")
        return facts.of_recording(args.inputs)
    with inputs.reading(args, args.inputs) as progress:
        found = detect.read(
            inputs.sources(args.inputs),
            options,
            np.dtype(np.float64),
            may_widen=True,
            column_access=False,
            allow_truncated=args.allow_truncated,
            progress=progress,
        )
    if isinstance(found, Wmat) or (isinstance(found, Edges) and found.delays is None):
        options.warn_of_idle_step(args.inputs[0])
    if isinstance(found, Edges):
        return facts.of_edges(found)
    return facts.of_wmat(found) if isinstance(found, Wmat) else facts.of_checkpoint(found.path)


def _finite(value: Any) -> Any:
    """`value` with `None` for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _lines(known: facts.Facts) -> Iterator[str]:
    width = max(map(len, known))
    for key, value in known.items():
        if key == "shape":
            value = " x ".join(map(str, value))
        for k, item in enumerate(value if key == "comments" else [value]):
            if item is not None:
                yield f"{'' if k else key.replace('_', ' '):{width}}  {_show(item)}"


def _show(value: Any) -> str:
    if isinstance(value, dict):
        known = ((key, item) for key, item in value.items() if item is not None)
        return ", ".join(f"{key.replace('_', ' ')} {_show(item)}" for key, item in known)
    if isinstance(value, list | tuple):
        items = [*value[:3], "...", value[-1]] if len(value) > _LONGEST_LIST else value
        return ", ".join(map(_show, items))
    if isinstance(value, float):
        return f"{value:.6g}"
    return printable(str(value))

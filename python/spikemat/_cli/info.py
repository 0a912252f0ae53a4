"""`spikemat info`."""

import argparse
import json
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core import io as core
from .._core import monitor
from .._io import formats
from .._matrix import ComplexMatrix, DynamicMatrix, Matrix, host
from .._monitor import read_snapshots
from . import transfer

# The order in which statistics are shown.
_ORDER = ("min", "mean", "max", "std", "sum", "zero", "negative", "not_finite", "unconnected")
# A list of more numbers than this is abridged, except in JSON.
_LONGEST_LIST = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="input",
        help="a wmat, a checkpoint, an npz file or a recording, or the wmat file of each rank; "
        "- for standard input",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    transfer.add_input_options(parser)


def run(args: argparse.Namespace) -> int:
    with transfer.on_host():
        if monitor.Recording.is_at(first := args.inputs[0]):
            facts = _describe_recording(args.inputs if args.inputs[1:] else first)
        else:
            matrix = transfer.read(args, args.inputs, dtype=None, text_dtype="float64")
            facts = _describe(matrix, formats.detect(transfer.sources(args.inputs)))
    text = json.dumps(_finite(facts), indent=2) if args.json else "\n".join(_lines(facts))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _describe(matrix: Matrix, kind: formats.Format) -> dict[str, Any]:
    indptr, indices, data = matrix._host_csr()
    pairs, wide = math.prod(matrix.shape), bool(indices.dtype == np.int64)
    degrees = json.loads(
        core.summarise_degrees(matrix.shape, host.raw(indptr), host.raw(indices), wide)
    )
    facts = {
        "format": kind,
        "class": type(matrix).__name__,
        "name": matrix.name,
        "comments": list(matrix.comments),
        "shape": list(matrix.shape),
        "dtype": None if kind == "wmat" else matrix.dtype.name,
        "synapses": data.size,
        "density": data.size / pairs if pairs else None,
        "out_degree": _ordered(degrees["out_degree"]),
        "in_degree": _ordered(degrees["in_degree"]),
        "weights": _statistics(data),
    }
    if isinstance(matrix, ComplexMatrix):
        facts["num_states"] = matrix.num_states
        facts |= {
            f"state_{k}": _statistics(matrix.get_state_vector(k))
            for k in range(1, matrix.num_states)
        }
    if isinstance(matrix, DynamicMatrix):
        facts["spare_slots"] = matrix.data.size - data.size
    return facts


def _describe_recording(path: Any) -> dict[str, Any]:
    """JSON values about a recording, or the indexes of its ranks, and about its last snapshot."""
    snapshots = read_snapshots(path)
    facts: dict[str, Any] = {
        "format": f"{snapshots.format} recording",
        "shape": list(snapshots.shape),
    }
    if snapshots.weight_range is not None:
        facts |= {
            "connect_id": snapshots.connect_id,
            "pre": snapshots.pre._asdict(),
            "post": snapshots.post._asdict(),
            "plastic": snapshots.plastic,
            "weight_range": [b if np.isfinite(b) else None for b in snapshots.weight_range],
        }
    facts |= {"snapshots": len(snapshots), "partial": snapshots.partial}
    if snapshots:
        times, weights = snapshots.times_ms.tolist(), np.asarray(snapshots[-1].data)
        facts |= {"first_ms": times[0], "last_ms": times[-1], "nnz": weights.size}
        if (weights := weights[np.isfinite(weights)].astype(np.float64)).size:
            facts |= {
                name: float(getattr(weights, name)()) for name in ("min", "max", "mean", "std")
            }
    return facts


def _statistics(values: Any) -> dict[str, Any]:
    return _ordered(json.loads(core.summarise_values(host.raw(values), values.dtype.name)))


def _ordered(statistics: dict[str, Any]) -> dict[str, Any]:
    return {key: statistics[key] for key in _ORDER if key in statistics}


def _finite(value: Any) -> Any:
    """`value` with `None` for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    width = max(map(len, facts))
    for key, value in facts.items():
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
    # A file's own text must not steer the terminal.
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))

"""What `spikemat info` tells of each kind of file, as JSON values. None of it needs JAX."""

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import io as core
from .._core import matrix as structure
from .._core import monitor
from .._formats.edges import Edges
from .._formats.errors import named, warn
from .._formats.options import check_shape
from .._formats.wmat import Wmat

Facts = dict[str, Any]

_CLASSES = ("SparseMatrix", "DenseMatrix", "DynamicMatrix", "ComplexMatrix", "DelayedMatrix")
# The order in which statistics are shown.
_ORDER = ("min", "mean", "max", "std", "sum", "zero", "negative", "not_finite", "unconnected")


def of_wmat(
    file: Wmat, kind: str = "wmat", cls: str = "SparseMatrix", typed: bool = False
) -> Facts:
    pairs = math.prod(file.shape)
    return {
        "format": kind,
        "class": cls,
        "name": file.name,
        "comments": list(file.comments),
        "shape": list(file.shape),
        "dtype": file.data.dtype.name if typed else None,
        "synapses": file.data.size,
        "density": file.data.size / pairs if pairs else None,
        "out_degree": _degrees(np.diff(file.indptr)),
        "in_degree": _degrees(np.bincount(file.indices, minlength=file.shape[1])),
        "weights": _statistics(file.data),
    }


def of_edges(edges: Edges) -> Facts:
    """The synapses are the distinct pairs, whatever their delays."""
    listed = edges.into_rows()
    index, dtype = listed[1].dtype, listed[2].dtype
    raw, wide = list(map(_raw, listed)), bool(index == np.int64)
    indptr, indices, data = structure.compress(edges.shape, raw, True, dtype.name, wide)
    rows = Wmat(edges.shape, indptr.view(index), indices.view(index), data.view(dtype), None, [])
    facts = {"format": edges.format} | edges.reading
    facts |= of_wmat(rows, edges.format, typed=edges.typed) | {"entries": listed[1].size}
    if edges.delays is not None:
        facts |= _delays("steps" if edges.in_steps else "ms", edges.delays)
    return facts | ({} if edges.labels is None else {"labels": edges.labels.tolist()})


def of_checkpoint(path: str) -> Facts:
    file = core.Checkpoint(path)
    cls, description = file.description()
    meta, arrays, dtypes = json.loads(description), {}, {}
    for name, dtype, shape in file.arrays():
        array = np.empty(shape, np.uint16 if dtype == "bfloat16" else dtype)
        file.read(name, _raw(np.array([0, array.size], np.uintp)), _raw(array), None)
        # NumPy has no bfloat16, which is the upper half of a float32.
        arrays[name] = (array.astype(np.uint32) << 16).view("f4") if dtype == "bfloat16" else array
        dtypes[name] = dtype
    with named(path):
        try:
            return _of_arrays(cls, meta, arrays) | {"dtype": dtypes["data"]}
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            raise ValueError(
                f"the checkpoint is damaged, or from a later release: {error}"
            ) from None


def _of_arrays(cls: str, meta: Facts, arrays: dict[str, NDArray[Any]]) -> Facts:
    shape, data = check_shape(meta["shape"]), arrays["data"]
    if cls == "ProceduralMatrix":
        weight, spread = map(float, data)
        facts: Facts = {"format": "checkpoint", "class": cls, "name": meta.get("name")}
        facts |= {"comments": meta.get("comments", []), "shape": list(shape)}
        facts |= {"dtype": data.dtype.name, "p": meta["p"], "seed": meta["seed"]}
        return facts | {"weight": weight, "spread": spread}
    if cls == "SparseMatrix" and data.shape == ():
        data = np.broadcast_to(data, arrays["indices"].shape)
    present: Any = slice(None)
    extra: Facts = {}
    if cls not in _CLASSES:
        raise ValueError(f"the class {cls!r} is unknown: a later spikemat may read it")
    if cls == "DenseMatrix":
        if data.shape != shape:
            raise ValueError(f"data has shape {data.shape}, expected {shape}")
        indptr, indices = np.arange(shape[0] + 1) * shape[1], np.tile(np.arange(shape[1]), shape[0])
    else:
        indptr, indices, spare = arrays["indptr"], arrays["indices"], cls == "DynamicMatrix"
        index = np.result_type(indptr, indices, np.int32)
        # The rows of a DelayedMatrix are stored as bundles, one for each of their delays.
        delays = arrays["bundle_delays"] if cls == "DelayedMatrix" else None
        if delays is None:
            structure.check(shape, _raw(indptr, index), _raw(indices, index), spare, index == "i8")
        else:
            _check_bundles((delays.size, shape[1]), indptr, indices)
            extra = _delays("steps", np.repeat(delays, np.diff(indptr)))
            indptr = indptr[arrays["first_bundles"]]
            if indptr.shape != (shape[0] + 1,) or (np.diff(indptr) < 0).any():
                raise ValueError("the bundles are not sorted by row")
        if data.shape != indices.shape:
            raise ValueError(f"data has shape {data.shape}, expected {indices.shape}")
        if spare:
            present = indices >= 0
            indptr = np.concatenate([[0], np.cumsum(present)])[indptr]
    rows = indptr, indices[present], data.reshape(-1)[present]
    file = Wmat(shape, *rows, meta.get("name"), meta.get("comments", []))
    facts = of_wmat(file, "checkpoint", cls) | extra
    if cls == "ComplexMatrix":
        facts["num_states"] = count = meta["num_states"]
        facts |= {f"state_{k}": _statistics(arrays[f"state{k}"]) for k in range(1, count)}
    for name in meta.get("states", []):
        values = arrays[f"state.{name}"].reshape(-1)[present]
        facts[f"state_{name}"] = _statistics(values if values.dtype.kind == "f" else 1.0 * values)
    if cls == "DynamicMatrix":
        facts["spare_slots"] = data.size - file.data.size
    return facts | ({"labels": list(meta["labels"])} if "labels" in meta else {})


def _check_bundles(shape: tuple[int, int], indptr: NDArray[Any], indices: NDArray[Any]) -> None:
    """Unlike a row, a bundle may have a column several times."""
    if indptr.shape != (shape[0] + 1,) or (indptr[0], indptr[-1]) != (0, indices.size):
        raise ValueError(f"indptr does not divide {indices.size} synapses among {shape[0]} bundles")
    if (np.diff(indptr) < 0).any() or ((indices < 0) | (indices >= shape[1])).any():
        raise ValueError(f"the bundles are not sorted, or have an index beyond {shape[1]} columns")


def of_recording(paths: list[str]) -> Facts:
    """About a recording, or the indexes of its ranks, and about its last snapshot."""
    recording = monitor.Recording(paths)
    connect_id, pre, post, plastic, weight_range = recording.connection()
    shape = math.prod(pre[2]), math.prod(post[2])
    facts: Facts = {"format": f"{recording.format()} recording", "shape": list(shape)}
    if weight_range is not None:
        facts |= {
            "connect_id": connect_id,
            "pre": {"name": pre[1], "grid": pre[2], "id": pre[0]},
            "post": {"name": post[1], "grid": post[2], "id": post[0]},
            "plastic": plastic,
            "weight_range": [bound if math.isfinite(bound) else None for bound in weight_range],
        }
    times = [int(time) if time.is_integer() else time for time in recording.times_ms()]
    facts |= {"snapshots": len(times), "partial": recording.partial()}
    if facts["partial"]:
        warn(f"{paths[0]}: {facts['partial']}; it is left out")
    if times:
        double = recording.is_double(last := len(times) - 1)
        data = recording.read(last, double, math.prod(shape) >= 2**31)[2]
        weights = data.view(np.float64 if double else np.float32)
        facts |= {"first_ms": times[0], "last_ms": times[-1], "nnz": weights.size}
        if (statistics := _statistics(weights))["mean"] is not None:
            facts |= {name: statistics[name] for name in ("min", "max", "mean", "std")}
    return facts


def _raw(array: NDArray[Any], dtype: Any = None) -> NDArray[np.uint8]:
    return np.require(array, dtype, ["C", "A"]).reshape(-1).view(np.uint8)


def _degrees(counts: NDArray[Any]) -> Facts:
    """How many synapses the neurons on one side have."""
    known = counts.size > 0
    return {
        "min": int(counts.min()) if known else None,
        "mean": int(counts.sum()) / counts.size if known else None,
        "max": int(counts.max()) if known else None,
        "unconnected": counts.size - int(np.count_nonzero(counts)),
    }


def _statistics(values: NDArray[Any]) -> Facts:
    found = json.loads(core.summarise_values(_raw(values), values.dtype.name))
    return {key: found[key] for key in _ORDER if key in found}


def _delays(unit: str, delays: NDArray[Any]) -> Facts:
    statistics = _statistics(delays.astype(np.float64))
    return {f"delay_{unit}": {key: statistics[key] for key in ("min", "mean", "max")}}

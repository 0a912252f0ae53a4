"""A checkpoint keeps a matrix of any class in a safetensors file, bit for bit."""

import json
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core import io as core
from .._formats.labels import check_labels
from .._matrix import DenseMatrix, ProceduralMatrix, host
from .._matrix.host import HostArray, Shape
from .._ops import operands
from .._ops.queue import Queue
from . import files, matrices, queues
from .files import Path, Progress
from .matrices import CLASSES, Savable

_BUNDLES = ("bundle_delays", "first_bundles")
_STRUCTURE = ("indptr", "indices", *_BUNDLES)


def save(path: Path, matrix: Savable, *, labels: Any = None, queue: Queue | None = None) -> None:
    """Writes a checkpoint in safetensors format, from which `load` gives the matrix bit for bit.

    Args:
        path: Exactly where the file appears, once it is whole.
        matrix: One of any class, with no unit. A sharded one must be joined first.
        labels: The names or ids of a square matrix's neurons, which `read_edges` gives back.
        queue: The spikes in flight in a `DelayedMatrix`, which `load_queue` gives back.

    Raises:
        ValueError: The matrix has a unit, or the labels or the queue are not its own.
        OSError: The file cannot be written.
    """
    write(path, matrix, labels=labels, queue=queue)


def load(path: Path, *, dtype: Any = None, column_access: bool | None = None) -> Any:
    """Reads a checkpoint that `save` wrote, in this release or an earlier one.

    Args:
        path: The file.
        dtype: A type to round every state of floats to; by default the one that it was saved in.
        column_access: Whether a matrix of fixed structure gets a column index; by default as it
            was saved.

    Returns:
        A matrix of the class that was saved, with its states, spare slots, name and comments.

    Raises:
        ValueError: The file is no checkpoint, is damaged, or is from a later release.
        OSError: The file cannot be read.
    """
    return read(path, dtype=dtype, column_access=column_access)


def load_queue(path: Path, matrix: Any) -> Queue:
    """Reads the queue that `save` put in a checkpoint.

    Args:
        path: The file.
        matrix: The matrix in it, from `load` or `load_sharded`.

    Returns:
        The queue, sharded as `matrix` is.

    Raises:
        ValueError: The file holds another matrix, or no queue.
    """
    file, signature = Checkpoint(path), queues.timing(matrix).signature
    with files.blamed(path):
        if file.meta.get("signature") != signature:
            raise ValueError("it holds another matrix")
        return queues.from_arrays({name: file.array(name) for name in file.queue}, matrix)


def write(
    path: Path,
    matrix: Savable,
    *,
    labels: Any = None,
    queue: Queue | None = None,
    column_access: bool | None = None,
    progress: Progress = None,
) -> None:
    """`save`, reporting progress in bytes. `column_access` overrides what `load` will build."""
    if not isinstance(matrix, Savable):
        files.expect_matrix(matrix)
    kind = next((name for name, cls in CLASSES.items() if isinstance(matrix, cls)), None)
    if kind is None:
        raise TypeError(
            f"matrix is a {type(matrix).__name__}, expected one of {', '.join(CLASSES)}"
        )
    meta, arrays = matrices.to_arrays(matrix)
    if labels is not None:
        meta["labels"] = check_labels(labels, matrix.shape).tolist()
    if column_access is not None and "column_access" in meta:
        meta["column_access"] = column_access
    if queue is not None:
        arrays |= queues.to_arrays(queue, matrix)
    tensors = [((name, a.dtype.name, a.shape), host.raw(a)) for name, a in arrays.items()]
    core.save_checkpoint(files.path(path), kind, json.dumps(meta), tensors, progress)


def read(
    path: Path,
    *,
    dtype: Any,
    column_access: bool | None,
    columns: tuple[int, int] | None = None,
    progress: Progress = None,
) -> Any:
    """`load`, of a range of columns if given, reporting progress in bytes."""
    dtype = None if dtype is None else host.weight_dtype(dtype)
    file = Checkpoint(path, progress)
    meta = dict(file.meta)
    if column_access is not None:
        meta["column_access"] = bool(column_access)
    if columns is None or file.cls is ProceduralMatrix:
        arrays = {name: file.array(name) for name in file.matrix}
    else:
        arrays, meta["shape"] = file.columns(*columns), (file.shape[0], columns[1] - columns[0])
    with files.blamed(path):
        for name in arrays.keys() - _STRUCTURE:
            if name.startswith(matrices.NAMED) and not host.is_float(arrays[name].dtype):
                continue
            if dtype is not None:
                arrays[name] = np.asarray(host.cast(name, arrays[name], dtype))
            elif arrays[name].dtype == np.float64 and not host.has_x64():
                raise ValueError(f"{name} is float64: set jax_enable_x64, or pass dtype='float32'")
        matrix = matrices.from_arrays(file.cls, meta, arrays)
    return matrix._take_columns(*columns) if columns and file.cls is ProceduralMatrix else matrix


class Checkpoint:
    """An open checkpoint, of which only the header has been read."""

    def __init__(self, path: Path, progress: Progress = None) -> None:
        self._path, self._progress = files.path(path), progress
        self._file = core.Checkpoint(self._path)
        self.arrays = {name: (dtype, tuple(shape)) for name, dtype, shape in self._file.arrays()}
        self.queue = {name for name in self.arrays if name.startswith(queues.PREFIX)}
        self.matrix = self.arrays.keys() - self.queue
        kind, description = self._file.description()
        self.meta: dict[str, Any] = json.loads(description)
        with files.blamed(path):
            if kind not in CLASSES:
                raise ValueError(f"the class {kind!r} is unknown: a later spikemat may read it")
            if not isinstance(self.meta, dict):
                raise ValueError("the description of the matrix is damaged")
            self.cls = CLASSES[kind]
            self.shape: Shape = operands.matrix_shape(self.meta.get("shape"))

    def array(self, name: str) -> HostArray:
        shape = self.arrays[name][1]
        return self._runs(name, np.array([[0, math.prod(shape)]])).reshape(shape)

    def _runs(self, name: str, runs: HostArray) -> HostArray:
        """The elements of a flattened array from `runs[k, 0]` up to `runs[k, 1]`, for each `k`."""
        out = host.allocate(int(np.diff(runs).sum()), jnp.dtype(self.arrays[name][0]))
        self._file.read(name, host.raw(runs, np.uintp), host.raw(out), self._progress)
        return out

    def _expect(self, name: str, shape: tuple[int, ...]) -> None:
        with files.blamed(self._path):
            if name not in self.arrays:
                raise ValueError(f"the array {name!r} is missing")
            if (found := self.arrays[name][1]) != shape:
                raise ValueError(f"{name} has shape {found}, expected {shape}")

    def columns(self, start: int, stop: int) -> dict[str, HostArray]:
        """The arrays of a matrix of these columns alone."""
        rows, count = self.shape
        if stop > count:
            raise ValueError(f"the columns are {start}..{stop}, expected a range within 0..{count}")
        if self.cls is DenseMatrix:
            for name in {"data", *self.matrix}:
                self._expect(name, self.shape)
            runs: HostArray = np.arange(rows)[:, None] * count + [start, stop]
            return {
                name: self._runs(name, runs).reshape(rows, stop - start) for name in self.matrix
            }
        bundles = {name: self.array(name) for name in self.matrix.intersection(_BUNDLES)}
        groups = bundles["bundle_delays"].size if "bundle_delays" in bundles else rows
        self._expect("indptr", (groups + 1,))
        whole = self.array("indptr").astype(np.int64)
        indptr, found = self._file.find_columns(whole, start, stop, count)
        runs = found.view(np.uintp).reshape(-1, 2)
        arrays = {"indptr": indptr.view(np.int64).astype(self.arrays["indptr"][0])}
        if self.arrays.get("data", ("", None))[1] == ():  # one weight for all
            arrays["data"] = self.array("data")
        for name in self.matrix - {*arrays, *bundles}:
            self._expect(name, self.arrays["indices"][1])
            arrays[name] = self._runs(name, runs)
        np.subtract(indices := arrays["indices"], start, out=indices, where=indices >= 0)
        return arrays | bundles

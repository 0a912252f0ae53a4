"""This module reads and writes connection lists, which are tables with a line for each synapse."""

import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from .._formats import arrow, detect
from .._formats import write as lists
from .._formats.edges import Edges
from .._formats.errors import named
from .._formats.labels import check_labels
from .._formats.options import Options, check_step
from .._formats.wmat import Wmat
from .._formats.write import ListFormat
from .._matrix import DelayedMatrix, SparseMatrix, host
from .._matrix.host import HostArray, Shape
from .._matrix.states import StateKey
from . import checkpoint, files, wmat
from .files import AnyMatrix, File, Path, Progress


class Loaded(NamedTuple):
    matrix: AnyMatrix
    labels: HostArray | None
    column_access: bool
    """Whether the file asks for a column index, as every file but some checkpoints does."""
    has_queue: bool = False


def read_edges(
    path: File | Any,
    *,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | Literal[False] | None = None,
    delay: str | int | Literal[False] | None = None,
    step_ms: float | None = None,
    base: int | None = None,
    shape: Shape | None = None,
    labels: Any = None,
    dense: bool | None = None,
    rows: Literal["source", "target"] | None = None,
    where: Mapping[Any, Any] | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    population: str | None = None,
    edge_types: Path | None = None,
    dtype: Any = None,
    column_access: bool = True,
) -> tuple[Any, HostArray | None]:
    """Reads a table with a line for each synapse, or any other matrix file that spikemat knows.

    The contents tell the format: delimited text, PyNN's or NEST's list, NumPy, MATLAB, Parquet,
    Feather, a spreadsheet, HDF5, SONATA, a wmat or a checkpoint, perhaps compressed or in an
    archive. Repeated pairs add. What a file leaves open is an error or a `WmatWarning` that names
    the keyword.

    Args:
        path: A path, a file object, or a table of pandas, Polars or Arrow.
        source: The column of the presynaptic neurons, by name or by position from 0.
        target: That of the postsynaptic ones.
        weight: That of the weights, or `False` for weights of 1.
        delay: That of the delays, or `False` to leave them out.
        step_ms: The time step, without which delays that are times are dropped.
        base: The index of the first neuron: 0 unless given, and 1 for NEST and MATLAB.
        shape: By default a square that holds the largest index.
        labels: `True` to take even small numbers as labels, or all the labels in their order.
            For a matrix, `True` and `False` say whether its first column holds ids.
        dense: Whether the table is a dense matrix, and not a list.
        rows: Whether a matrix has a row for each `"source"` or for each `"target"`: by default
            as the file says, and otherwise for each source. It implies `dense=True`.
        where: Columns, and the values that a line must have in each to be kept, as in
            `{"Type": ["chemical"]}`.
        header: Whether the first row names the columns.
        separator: What separates the fields; `" "` is any run of blanks.
        decimal: The decimal mark, `"."` or `","`. The other one then separates thousands.
        encoding: That of text which is not Unicode.
        member: Which file of an archive.
        sheet: Which sheet of a workbook.
        variable: Which array of an npz or MAT-file, or which dataset or group of an HDF5 file.
        population: Which population of SONATA's edges.
        edge_types: SONATA's table of edge types, unless it lies beside the edges.
        dtype: The type of the weights: by default the file's as far as JAX has it, and for text
            JAX's default.
        column_access: Whether to build the column index; see `SparseMatrix`.

    Returns:
        The matrix, and the label of each neuron or `None` if the file has indices. The matrix is
        a `SparseMatrix`, a `DelayedMatrix` if there are delays, or whatever a checkpoint holds.

    Raises:
        ValueError: The contents are invalid or ambiguous. The message gives the cause.
        ImportError: The format needs `pip install 'spikemat[files]'`.
        OSError: The file cannot be read.
    """
    given = locals()
    options = Options(**{name: given[name] for name in Options.__dataclass_fields__})
    inputs = [path] if arrow.is_table(path) else files.listed(path)
    return read(inputs, options, dtype=dtype, column_access=column_access)[:2]


def read(
    given: list[Any],
    options: Options,
    *,
    dtype: Any,
    column_access: bool,
    text_dtype: Any = None,
    keep_delays: bool = True,
    allow_truncated: bool = False,
    progress: Progress = None,
) -> Loaded:
    """`read_edges`. Without a `dtype`, weights to which the file gives no type get `text_dtype`."""
    untyped = host.weight_dtype(text_dtype if dtype is None else dtype)
    found = detect.read(
        given,
        options,
        untyped,
        may_widen=host.has_x64(),
        column_access=column_access,
        allow_truncated=allow_truncated,
        progress=progress,
    )
    name = files.name(given[0])
    if isinstance(found, Wmat):
        options.warn_of_idle_step(name)
        return Loaded(wmat.to_matrix(found, column_access), None, True)
    if isinstance(found, detect.Saved):
        meta = (file := checkpoint.Checkpoint(found.path)).meta
        matrix = checkpoint.read(
            found.path, dtype=dtype, column_access=column_access, progress=progress
        )
        with files.blamed(found.path):
            labels = check_labels(meta["labels"], matrix.shape) if "labels" in meta else None
        if not isinstance(matrix, DelayedMatrix):
            options.warn_of_idle_step(name)
        return Loaded(matrix, labels, bool(meta.get("column_access", True)), bool(file.queue))
    if found.delays is None:
        options.warn_of_idle_step(name)
    with named(name):
        steps = found.steps(name, options.step_ms) if keep_delays else None
        matrix = _to_matrix(found, steps, dtype if found.typed else untyped, column_access)
    return Loaded(matrix, found.labels, True)


def _to_matrix(edges: Edges, steps: HostArray | None, dtype: Any, column_access: bool) -> AnyMatrix:
    if steps is not None:
        listed = edges.weights, edges.row, edges.col, steps
        return DelayedMatrix.from_coo(
            *listed, edges.shape, dtype=dtype, column_access=column_access
        )
    indptr, indices, data = edges.into_rows()
    matrix = SparseMatrix.from_csr(
        data, indices, indptr, edges.shape, dtype=dtype, column_access=False
    )
    del indices, data  # to free their memory before the column index is built
    return matrix.with_column_access(column_access)


def write_edges(
    path: File,
    matrix: AnyMatrix,
    *,
    labels: Any = None,
    format: ListFormat | None = None,
    step_ms: float | None = None,
    state: StateKey | None = None,
) -> None:
    """Writes a line for each synapse, with its source, target and weight, and its delay if any.

    Args:
        path: A file object, or exactly the path to write, where a file appears only once it is
            whole. Text is gzipped if the path ends in `.gz`.
        matrix: A matrix of any class.
        labels: The name or id of each neuron of a square matrix. By default indices from 0 are
            written. In CSV, one that a spreadsheet would change gets an apostrophe before it.
        format: `"csv"`, `"tsv"`, `"parquet"` or `"pynn"`; by default as the suffix says, which
            for PyNN is `.conn`.
        step_ms: The time step, with which delays are written in milliseconds and not in steps.
        state: Which state to write as the weights, by name or number, as for `write_wmat`.

    Raises:
        ValueError: The format is unknown, or cannot hold the labels or the delays as they are.
        OSError: The file cannot be written. Any older one is left whole.
    """
    write(path, matrix, labels=labels, format=format, step_ms=step_ms, state=state)


def write(
    path: File,
    matrix: AnyMatrix,
    *,
    labels: Any,
    format: ListFormat | None,
    step_ms: float | None,
    state: StateKey | None,
    progress: Progress = None,
) -> None:
    """`write_edges`, reporting progress in synapses."""
    files.expect_matrix(matrix)
    name = files.name(path)
    by_suffix = (kind for kind, end in lists.SUFFIXES.items() if re.search(f"(?i){end}$", name))
    if (kind := format or next(by_suffix, None)) is None or kind not in get_args(ListFormat):
        fault = f"`format` is {format!r}" if format else f"{name}: the name gives no `format`"
        raise ValueError(f"{fault}, expected {', '.join(get_args(ListFormat))}")
    labels = None if labels is None else check_labels(labels, matrix.shape)
    step_ms = None if step_ms is None else check_step(step_ms)
    if isinstance(matrix, DelayedMatrix):
        host.expect_concrete("exporting a matrix", matrix)
        values = matrix._unbatched(wmat.choose_state(matrix, state, keeps_delays=True))
        arrays = matrix.indptr, matrix.indices, values, matrix.delays
        indptr, col, data, delays = map(np.asarray, arrays)
        data = data if host.is_float(data.dtype) else data.astype(np.float64)
    else:
        (indptr, col, data), delays = matrix._host_csr(wmat.choose_state(matrix, state)), None
    row = np.repeat(np.arange(matrix.shape[0], dtype=col.dtype), np.diff(indptr))
    weights = data.astype(np.float32) if data.itemsize < 4 else data
    edges = Edges(kind, row, col, matrix.shape, labels, weights, delays, in_steps=True)
    lists.write(path, edges, step_ms, progress)

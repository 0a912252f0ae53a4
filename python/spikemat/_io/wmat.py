"""This module reads and writes Auryn's wmat files, and reads other Matrix Market files."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core import io as core
from .._formats import streams, wmat
from .._formats.errors import WmatWarning as WmatWarning
from .._formats.errors import warn
from .._matrix import ComplexMatrix, DelayedMatrix, SparseMatrix, host, states
from .._matrix.states import StateKey
from . import files
from .files import AnyMatrix, File, Progress

_STATE_COMMENT = re.compile(r"State \d+ of a ComplexMatrix with states 0 to \d+")


def read_wmat(
    path: File | Iterable[File],
    *,
    dtype: Any = np.float32,
    column_access: bool = True,
    allow_truncated: bool = False,
) -> SparseMatrix:
    """Reads a wmat file or any other real Matrix Market matrix, perhaps compressed or archived.

    Args:
        path: A path, a file object, or a list of the files that Auryn wrote on several ranks,
            which are merged.
        dtype: The type of the weights. `None` is JAX's default float type.
        column_access: Whether to build the column index; see `SparseMatrix`.
        allow_truncated: Whether a file that is cut short gives its whole lines and a warning.

    Returns:
        The matrix, with the file's connection name as `name` and its other comments as `comments`.

    Raises:
        ValueError: The contents are invalid. The message gives the file, the line and the cause.
        OSError: The file cannot be read.

    A `WmatWarning` tells of duplicates, which are added, of ranks whose files were not given, and
    of a count that includes the header's lines.
    """
    return read(path, dtype=dtype, column_access=column_access, allow_truncated=allow_truncated)


def read(
    path: File | Iterable[File],
    *,
    dtype: Any,
    column_access: bool,
    allow_truncated: bool = False,
    columns: tuple[int, int] | None = None,
) -> SparseMatrix:
    """`read_wmat`, of a range of columns if given."""
    given, dtype = files.listed(path), host.weight_dtype(dtype)
    with wmat.sources(given) as sources:
        found = wmat.read(
            sources,
            dtype,
            may_widen=host.has_x64(),
            column_access=column_access,
            allow_truncated=allow_truncated,
            columns=columns,
        )
    return to_matrix(found, column_access)


def to_matrix(found: wmat.Wmat, column_access: bool) -> SparseMatrix:
    matrix = SparseMatrix._from_canonical(*found[:4], column_access=column_access)
    matrix.name, matrix.comments = found.name, tuple(found.comments)
    return matrix


def write_wmat(
    path: File, matrix: AnyMatrix, *, name: str | None = None, state: StateKey | None = None
) -> None:
    """Writes a matrix as a wmat file that Auryn, SciPy and MATLAB load.

    Each weight gets the shortest digits that read back to the same bits in its dtype, or in
    float32 if it has 16 bits.

    Args:
        path: A file object, or exactly the path to write, where a file appears only once it is
            whole. A path that ends in `.gz` is gzipped.
        matrix: A matrix of any class. Its `comments` are written too.
        name: The connection's name; by default `matrix.name`.
        state: The name or number of the state to write, as a wmat holds only one. The default is
            the weight, with a `WmatWarning` if there are others. `save` keeps them all.
    """
    write(path, matrix, name=name, state=state)


def write(
    path: File,
    matrix: AnyMatrix,
    *,
    name: str | None = None,
    state: StateKey | None = None,
    progress: Progress = None,
) -> None:
    """`write_wmat`, reporting progress in entries."""
    files.expect_matrix(matrix)
    name, comments = files.labels(matrix.name if name is None else name, matrix.comments)
    sink = streams.sink(path)
    indptr, indices, data = matrix._host_csr(chosen := choose_state(matrix, state))
    if isinstance(matrix, ComplexMatrix) and chosen < matrix.num_states:
        note = f"State {chosen:d} of a ComplexMatrix with states 0 to {matrix.num_states - 1}"
        comments = [*(line for line in comments if not _STATE_COMMENT.fullmatch(line)), note]
    arrays = [host.raw(indptr, indices.dtype), host.raw(indices), host.raw(data)]
    wide = bool(indices.dtype == np.int64)
    core.write_wmat(sink, matrix.shape, arrays, data.dtype.name, wide, (name, comments), progress)


def choose_state(matrix: AnyMatrix, state: StateKey | None, *, keeps_delays: bool = False) -> int:
    """The state to write to a file that holds one, with a warning of what else is lost."""
    if isinstance(matrix, DelayedMatrix) and not keeps_delays:
        warn(
            "the delays are dropped and each pair's synapses added, as the file holds no delays: "
            "a checkpoint or a connection list keeps them"
        )
    if state is None and len(names := states.names(matrix._states)) > 1:
        warn(
            f"writing state 0 alone of {len(names)} states, as the file holds one: "
            f"choose {' or '.join(names)} with `state`, or keep them all in a checkpoint"
        )
    return matrix._state_number(0 if state is None else state)

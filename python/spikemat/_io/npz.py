"""This module writes a matrix as `scipy.sparse.save_npz` does."""

import io

import numpy as np

from .._core import io as core
from .._matrix.states import StateKey
from . import files, wmat
from .files import AnyMatrix, Path


def write(path: Path, matrix: AnyMatrix, *, state: StateKey | None) -> None:
    import scipy.sparse  # here, because it is slow to import

    archive = io.BytesIO()
    chosen = wmat.choose_state(matrix, state)
    scipy.sparse.save_npz(archive, matrix.to_scipy(state=chosen), compressed=False)
    core.write_bytes(files.path(path), np.frombuffer(archive.getbuffer(), np.uint8))

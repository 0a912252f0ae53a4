"""The files of `scipy.sparse.save_npz`."""

import io
import zipfile
import zlib
from typing import Any

import numpy as np

from .._core import io as core
from .._matrix import Matrix, SparseMatrix
from . import files, wmat
from .files import Path

# What a damaged or foreign archive raises, besides `ValueError`.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, NotImplementedError)


def read(path: Path, *, dtype: Any, column_access: bool) -> SparseMatrix:
    import scipy.sparse  # here, because it is slow to import

    with files.blamed(path, *_DAMAGE), open(path, "rb") as file:
        matrix: Any = scipy.sparse.load_npz(file)
        if hasattr(matrix, "check_format"):
            # SciPy's conversions trust the indices, and loading checks only their lengths.
            matrix.check_format(full_check=True)
        return SparseMatrix.from_scipy(matrix, dtype=dtype, column_access=column_access)


def write(path: Path, matrix: Matrix, *, state: int | None) -> None:
    import scipy.sparse

    archive = io.BytesIO()
    chosen = wmat.choose_state(matrix, state)
    scipy.sparse.save_npz(archive, matrix.to_scipy(state=chosen), compressed=False)
    core.write_bytes(files.path(path), np.frombuffer(archive.getbuffer(), np.uint8))

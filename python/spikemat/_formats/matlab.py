"""MATLAB's files: version 5 to 7 through SciPy, and 7.3, which is HDF5."""

import os
import struct
import zlib
from typing import Any

import numpy as np

from . import arrays, hdf5
from .edges import Edges
from .errors import damage
from .options import Options
from .unpack import Input

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER, _COMPRESSED = 128, 15


def read(found: Input, options: Options) -> Edges:
    if b"\2" in found.head[124:126]:
        return _read_hdf5(found, options)
    import scipy.io  # here, because it is slow to import

    with damage("the MAT-file"):
        found.expect_room(_expanded_size(file := found.seekable()), "the MAT-file")
        file.seek(0)
        listed = scipy.io.whosmat(file)

    def load(name: str) -> Any:
        file.seek(0)
        with damage("the MAT-file"):
            return scipy.io.loadmat(file, variable_names=[name])[name]

    shapes = {name: tuple(shape) for name, shape, kind in listed if kind in _NUMERIC}
    return arrays.of_variables("mat", found.name, shapes, load, options)


def _expanded_size(file: Any) -> int:
    """The bytes in all variables. Each starts with its type and size, even once it is inflated."""
    tag = struct.Struct("<2I" if file.read(_HEADER).endswith(b"IM") else ">2I")
    total = 0
    while len(start := file.read(tag.size)) == tag.size:
        (kind, size), position = tag.unpack(start), file.tell()
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size)
        total += tag.unpack(start)[1]
        file.seek(position + size)
    if file.tell() > file.seek(0, os.SEEK_END) or start:
        raise ValueError("the MAT-file is cut short")
    return total


def _read_hdf5(found: Input, options: Options) -> Edges:
    """Arrays lie transposed, and a sparse matrix is a group of its compressed columns."""
    import scipy.sparse

    with hdf5.opened(found.seekable()) as root:
        shapes = {}
        for name, node in hdf5.children(root).items():
            if hdf5.text(node, "MATLAB_class") not in _NUMERIC or node.attrs.get("MATLAB_empty"):
                continue
            if "MATLAB_sparse" in node.attrs:
                columns = hdf5.children(node)["jc"].size - 1
                shapes[name] = int(node.attrs["MATLAB_sparse"]), columns
            else:
                shapes[name] = node.shape[::-1]

        def load(name: str) -> Any:
            if "MATLAB_sparse" not in root[name].attrs:
                return hdf5.array(found, root, name).T
            starts = hdf5.array(found, root[name], "jc").astype(np.int64)
            if not starts[-1]:
                return scipy.sparse.csc_array(shapes[name])
            data, rows = (hdf5.array(found, root[name], part) for part in ("data", "ir"))
            return scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shapes[name])

        return arrays.of_variables("mat", found.name, shapes, load, options)

"""MATLAB's files: version 5 to 7 through SciPy, and 7.3, which is HDF5."""

import io
import os
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from . import arrays, hdf5
from .edges import Edges
from .errors import damage
from .options import Options
from .unpack import Input

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER, _TAG = 128, 8
# The types of elements that hold numbers, and that of a compressed variable.
_NUMBERS, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}, 15
# In a variable's flags.
_SPARSE_CLASS, _COMPLEX = 5, 0x800


class _Variable(NamedTuple):
    start: int
    stored: int
    """Its bytes in the file."""
    compressed: bool
    size: int
    """Its bytes once inflated."""


def read(found: Input, options: Options) -> Edges:
    if b"\2" in found.head[124:126]:
        return _read_hdf5(found, options)
    import scipy.io  # here, because it is slow to import

    header, file = found.head[:_HEADER], found.seekable()
    tag = struct.Struct("<2I" if header.endswith(b"IM") else ">2I")
    with damage("the MAT-file"):
        variables = _variables(file, tag)
        found.expect_room(sum(variable.size for variable in variables), "the MAT-file")
        file.seek(0)
        listed = scipy.io.whosmat(file)

    def load(name: str) -> Any:
        with damage("the MAT-file"):
            variable = variables[[each[0] for each in listed].index(name)]
            file.seek(variable.start)
            contents = file.read(variable.stored)
            if variable.compressed:
                contents = (stream := zlib.decompressobj()).decompress(contents, variable.size + 1)
                if not stream.eof:
                    raise ValueError(f"the variable {name!r} is damaged: its size is wrong")
            if not _is_sound(contents, tag):
                raise ValueError(f"the variable {name!r} is damaged: it holds no numbers")
            alone: Any = io.BytesIO(header + contents)
            del contents
            # SciPy 1.15 added the keyword, and later releases warn without it.
            modern = np.lib.NumpyVersion(scipy.__version__) >= "1.15.0"
            kind: dict[str, Any] = {"spmatrix": False} if modern else {}
            return scipy.io.loadmat(alone, **kind)[name]

    shapes = {name: tuple(shape) for name, shape, kind in listed if kind in _NUMERIC}
    return arrays.of_variables("mat", found.name, shapes, load, options)


def _variables(file: Any, tag: struct.Struct) -> list[_Variable]:
    """Finds the variables by their tags of type and size. A compressed one has a second inside."""
    variables, at, end = [], _HEADER, file.seek(0, os.SEEK_END)
    while at < end:
        file.seek(at)
        kind, size = tag.unpack(file.read(_TAG))
        if kind == _COMPRESSED:
            inner = zlib.decompressobj().decompress(file.read(min(size, 4096)), _TAG)
            variables.append(_Variable(at + _TAG, size, True, _TAG + tag.unpack(inner)[1]))
        else:
            variables.append(_Variable(at, _TAG + size, False, _TAG + size))
        at += _TAG + size
    if at > end:
        raise ValueError("the MAT-file is cut short")
    return variables


def _is_sound(contents: bytes, tag: struct.Struct) -> bool:
    """Whether a variable has the numeric elements that its flags promise. SciPy would crash."""
    flags = tag.unpack_from(contents, 2 * _TAG)[0]
    arrays = (3 if flags & 0xFF == _SPARSE_CLASS else 1) + bool(flags & _COMPLEX)
    at, kinds = 3 * _TAG, []
    for _ in range(2 + arrays):  # after the shape and the name
        kind, size = tag.unpack_from(contents, at)
        # A small element lies within its tag, and has its size in the upper half of its type.
        at += _TAG + (0 if kind >> 16 else size + -size % 8)
        kinds.append(kind & 0xFFFF)
    return _NUMBERS.issuperset(kinds[2:])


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

"""NumPy's files, and what they share with MATLAB's: arrays that may be a list or a matrix."""

import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import columns, dense, doubts, layout, text, where
from .edges import Edges
from .errors import damage, pick, warn
from .neurons import Ends
from .options import LIST, MATRIX, TABLE, Options
from .unpack import Input, limit

Shapes = Mapping[str, tuple[int, ...]]


def read_npy(found: Input, options: Options) -> Edges:
    options.expect_only("an npy file", *TABLE)
    with damage("the array"):
        _header(found, file := found.seekable())
        file.seek(0)
        array = np.lib.format.read_array(file)
    return of_array("npy", found.name, array, options)


def read_npz(found: Input, options: Options) -> Edges:
    with damage("the archive"):
        archive = zipfile.ZipFile(found.seekable())
        shapes = {n[:-4]: _header(found, archive.open(n)) for n in archive.namelist()}
        found.file.seek(0)
        if {"format", "shape", "data"} <= shapes.keys():
            import scipy.sparse  # here, because it is slow to import

            options.expect_only("SciPy's npz", *_turning(options))
            return Edges.of_scipy("npz", scipy.sparse.load_npz(found.file), options)

    def load(name: str) -> Any:
        with damage("the archive"):
            return np.lib.format.read_array(archive.open(f"{name}.npy"))

    return of_variables("npz", found.name, shapes, load, options)


def _header(found: Input, file: Any) -> tuple[int, ...]:
    """The shape of an array, which must be within the limit before memory is set aside for it."""
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    found.expect_room(math.prod(shape) * max(dtype.itemsize, 1), "an array")
    return shape


def of_variables(
    kind: str, file: str, shapes: Shapes, load: Callable[[str], Any], options: Options
) -> Edges:
    """From vectors that are named as columns, or else from one of the other variables."""
    options.expect_only("a file of arrays", *TABLE, "variable")
    vectors = [name for name, s in shapes.items() if math.prod(s) == max(s, default=1) or 0 in s]
    matrices = [name for name, s in shapes.items() if len(s) == 2 and name not in vectors]
    by_name = isinstance(options.source, str) or isinstance(options.target, str)
    listed = columns.are_named(vectors, options)
    listed = (listed or bool(vectors[1:] and not matrices)) and not (options.dense and matrices)
    if options.variable is None and (by_name or listed):
        if matrices and not by_name and options.dense is not False:
            raise ValueError(
                "there are both a list and a matrix: pass `dense=False` for the list, or choose "
                f"with `variable` among {', '.join(map(repr, matrices))}"
            )
        return _of_columns(kind, file, {n: shapes[n] for n in vectors}, load, options)
    others = [name for name in vectors if shapes[name]]
    name = pick("variable", options.variable, matrices or others, shapes)
    if isinstance(array := load(name), np.ndarray):
        # The Virtual Brain's HDF5 file, or its arrays in another.
        turned = name == "weights" and "tract_lengths" in shapes
        return of_array(kind, file, array, options, ["rows: target"] if turned else [])
    options.expect_only("a sparse matrix", "variable", *_turning(options))
    with damage("the sparse matrix"):
        return Edges.of_scipy(kind, array, options)


def _turning(options: Options) -> tuple[str, ...]:
    """`rows` holds for a sparse matrix too."""
    return ("rows", "dense") if options.rows else ()


def of_array(
    kind: str, file: str, array: NDArray[Any], options: Options, notes: Sequence[str] = ()
) -> Edges:
    """From records, a list of synapses or a dense matrix."""
    if array.dtype.names:
        shapes = dict.fromkeys(array.dtype.names, array.shape)
        return _of_columns(kind, file, shapes, array.__getitem__, options)
    if array.ndim != 2:
        raise ValueError(f"the array has shape {array.shape}, expected two dimensions")
    if array.dtype.kind == "U" and options.dense:
        found, options = Input(file, None, limit(array.nbytes)), replace(options, variable=None)
        return text.read_cells(kind, found, array.tolist(), options, True)
    if (axis := doubts.list_axis(array, options)) is None:
        return _of_matrix(kind, file, array, options, notes)
    table = array if axis else array[int(bool(options.header)) :].T
    if axis and 4 < table.shape[1] < 8 and doubts.may_be_list(array):
        warn(f"{file}: each of the {table.shape[1]} columns is taken for a synapse, not each row")
    chosen = columns.by_position(len(table), range(len(table)), options)
    keep = where.lines(file, [], len(table), lambda k: where.coded(table[k]), options)
    return _listed(kind, file, lambda k: table[k][keep], chosen, options)


def _of_matrix(
    kind: str, file: str, array: NDArray[Any], options: Options, notes: Sequence[str]
) -> Edges:
    """Its first row and column may be ids, around a corner that is NaN or means nothing."""
    options.expect_only("a dense matrix", *MATRIX, "variable")
    block, beside = layout.Block(0, 0, array.shape[1], [], [], []), []
    if array.size and (options.header or options.labels is True):
        block = layout.find(_spelled(array[:10]), options, int(bool(options.header)))
        beside = _spelled(array[block.top :, : block.left].T)
    values = array[block.top :, block.left : block.right]
    return dense.read(kind, file, values, block._replace(notes=list(notes)), beside, options)


def _spelled(array: NDArray[Any]) -> layout.Rows:
    return [["" if cell != cell else str(cell) for cell in row] for row in array.tolist()]


def _of_columns(
    kind: str, file: str, shapes: Shapes, load: Callable[[str], Any], options: Options
) -> Edges:
    options.expect_only("named columns", *LIST, "variable")
    names, sizes = list(shapes), [math.prod(shape) for shape in shapes.values()]
    long = [k for k, size in enumerate(sizes) if size == max(sizes)]
    chosen = columns.by_name(file, names, long, options)

    def column(k: int) -> NDArray[Any]:
        values: NDArray[Any] = np.asarray(load(names[k])).reshape(-1)
        count = sizes[chosen.source]
        if values.size != count and (values.size != 1 or k == chosen.target):
            raise ValueError(f"{names[k]!r} has {values.size} elements, expected {count}")
        return np.broadcast_to(values, count)

    keep = where.lines(file, names, len(names), lambda k: where.coded(column(k)), options)
    return _listed(kind, file, lambda k: column(k)[keep], chosen, options)


def _listed(
    kind: str,
    file: str,
    column: Callable[[int], NDArray[Any]],
    chosen: columns.Chosen,
    options: Options,
) -> Edges:
    ends = Ends.of(column(chosen.source), column(chosen.target))
    weights, delays = (None if k is None else column(k) for k in (chosen.weight, chosen.delay))
    return Edges.listed(kind, file, ends, (weights, delays), chosen, options)

"""NumPy's files, and what they share with MATLAB's: arrays that may be a list or a matrix."""

import math
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import columns
from .edges import Edges
from .errors import damage, pick
from .neurons import Ends
from .options import LIST, Options
from .unpack import Input

Shapes = Mapping[str, tuple[int, ...]]


def read_npy(found: Input, options: Options) -> Edges:
    options.expect_only("an npy file", *LIST)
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

            options.expect_only("SciPy's npz")
            return Edges.of_scipy("npz", scipy.sparse.load_npz(found.file))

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
    options.expect_only("NumPy's or MATLAB's files", *LIST, "variable")
    vectors = [name for name, s in shapes.items() if math.prod(s) == max(s, default=1) or 0 in s]
    matrices = [name for name, s in shapes.items() if len(s) == 2 and name not in vectors]
    by_name = isinstance(options.source, str) or isinstance(options.target, str)
    listed = columns.are_named(vectors, options)
    if options.variable is None and (by_name or listed or (vectors[1:] and not matrices)):
        if matrices and not by_name and options.dense is not False:
            raise ValueError(
                "there are both a list and a matrix: pass `dense=False` for the list, or choose "
                f"with `variable` among {', '.join(map(repr, matrices))}"
            )
        return _of_columns(kind, file, {n: shapes[n] for n in vectors}, load, options)
    others = [name for name in vectors if shapes[name]]
    array = load(pick("variable", options.variable, matrices or others, shapes))
    if isinstance(array, np.ndarray):
        return of_array(kind, file, array, options)
    options.expect_only("a sparse matrix", "variable")
    with damage("the sparse matrix"):
        return Edges.of_scipy(kind, array)


def of_array(kind: str, file: str, array: NDArray[Any], options: Options) -> Edges:
    """From records, a list of synapses or a dense matrix."""
    if array.dtype.names:
        shapes = dict.fromkeys(array.dtype.names, array.shape)
        return _of_columns(kind, file, shapes, array.__getitem__, options)
    if array.ndim != 2:
        raise ValueError(f"the array has shape {array.shape}, expected two dimensions")
    dense = options.dense
    if dense is None:
        dense = options.source is None and options.target is None and _is_dense(array, options)
    if dense:
        options.expect_only("a dense matrix", "dense", "variable")
        return Edges.of_dense(kind, array)
    across = 2 <= len(array) <= 4 and not _may_be_list(array) and _may_be_list(array.T)
    table = array if across else array.T
    chosen = columns.by_position(len(table), range(len(table)), options)
    ends = Ends.of(table[chosen.source], table[chosen.target])
    weights, delays = (None if k is None else table[k] for k in (chosen.weight, chosen.delay))
    return Edges.listed(kind, file, ends, (weights, delays), False, options)


def _may_be_list(array: NDArray[Any]) -> bool:
    """Whether there are two to four columns, and the first two hold indices."""
    if array.dtype.kind not in "iuf" or not 2 <= array.shape[1] <= 4:
        return False
    ends = array[:, :2]
    return bool(((ends >= 0) & (ends == np.floor(ends))).all())


def _is_dense(array: NDArray[Any], options: Options) -> bool:
    down = _may_be_list(array)
    # A square may be either, and a long list between two neurons is unlikely.
    if down and not (len(array) == array.shape[1] or (len(array) > 4 and array[:, :2].max() < 2)):
        return False
    if down or _may_be_list(array.T):
        if options.suggest_list:
            return False
        raise ValueError(
            f"the array of shape {array.shape} may be a list of synapses or a dense matrix: "
            "pass `dense=False` or `dense=True`"
        )
    return True


def _of_columns(
    kind: str, file: str, shapes: Shapes, load: Callable[[str], Any], options: Options
) -> Edges:
    names, sizes = list(shapes), [math.prod(shape) for shape in shapes.values()]
    long = [k for k, size in enumerate(sizes) if size == max(sizes)]
    chosen = columns.by_name(file, names, long, options)

    def column(k: int) -> NDArray[Any]:
        values: NDArray[Any] = np.asarray(load(names[k])).reshape(-1)
        count = sizes[chosen.source]
        if values.size != count and (values.size != 1 or k == chosen.target):
            raise ValueError(f"{names[k]!r} has {values.size} elements, expected {count}")
        return np.broadcast_to(values, count)

    ends = Ends.of(column(chosen.source), column(chosen.target))
    weights, delays = (None if k is None else column(k) for k in (chosen.weight, chosen.delay))
    return Edges.listed(kind, file, ends, (weights, delays), chosen.in_steps, options)

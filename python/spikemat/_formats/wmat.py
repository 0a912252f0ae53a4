"""Matrix Market text, in whatever it is packed."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core import io as core
from . import unpack
from .errors import warn
from .streams import Progress
from .unpack import Input

_BANNER = re.compile(r'(?i)[\s"]*[%#][\s"%#,;]*matrixmarket|\s*%%\s*matrix')
_SUFFIX = re.compile(r"(?i)\.(wmat\d*|mtx|mm)(\.(gz|bz2|xz|zst))?$")
_SIZE_LINE = re.compile(r"\s*(\d+\s+){2}\d+\s*")
_OTHERS = {
    "checkpoint": "in safetensors format: `load` opens a checkpoint",
    "npy": "a NumPy array",
    "npz": "NumPy's or SciPy's npz",
    "mat": "a MAT-file",
    "hdf5": "in HDF5",
    "parquet": "in Parquet",
    "feather": "in Feather",
    "spreadsheet": "a spreadsheet",
}


class Wmat(NamedTuple):
    shape: tuple[int, int]
    indptr: NDArray[Any]
    indices: NDArray[Any]
    data: NDArray[Any]
    name: str | None
    comments: list[str]


def is_wmat(found: Input) -> bool:
    """Whether text has a banner, or else a wmat's name and size line and has lost the banner."""
    if found.kind != "text" or any(map(_BANNER.match, found.lines)):
        return found.kind == "text"
    first = next((line for line in found.lines if line.strip()[:1] not in ("", "%")), "0 0 0")
    return bool(_SUFFIX.search(found.name) and _SIZE_LINE.fullmatch(first))


@contextmanager
def sources(given: list[Any], member: str | None = None) -> Iterator[list[Any]]:
    """Files that must be text, as the core takes them."""
    with ExitStack() as stack:
        found = []
        for file in given:
            own = stack.enter_context(ExitStack())
            text = own.enter_context(unpack.opened(file, member))
            if what := _OTHERS.get(text.kind):
                advice = "" if text.kind == "checkpoint" else ", not text: `read_edges` opens it"
                raise ValueError(f"{text.name}: the file is {what}{advice}")
            found.append(source := text.source())
            if isinstance(source, str):
                own.close()  # There may be more ranks than files can be open.
        yield found


def read(
    sources: list[Any],
    dtype: np.dtype[Any],
    *,
    may_widen: bool,
    column_access: bool,
    allow_truncated: bool,
    columns: tuple[int, int] | None = None,
    progress: Progress = None,
) -> Wmat:
    """Reads and merges files. With `column_access`, there must be room for a column index too."""
    flags = may_widen, bool(column_access)
    found = core.read_wmat(sources, dtype.name, flags, bool(allow_truncated), columns, progress)
    for message in found["warnings"]:
        warn(message)
    (indptr, indices, data), index = found["arrays"], np.int64 if found["wide"] else np.int32
    arrays = indptr.view(index), indices.view(index), data.view(dtype)
    return Wmat(found["shape"], *arrays, found["name"], found["comments"])

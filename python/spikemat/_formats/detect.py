"""Reading a file of any format, which its contents tell."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import arrays, arrow, matlab, parquet, sonata, spreadsheet, text, unpack, wmat
from .edges import Edges
from .errors import named
from .options import Options
from .streams import Progress
from .wmat import Wmat

_READERS = {
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": matlab.read,
    "hdf5": sonata.read,
    "parquet": parquet.read,
    "feather": arrow.read_feather,
}


class Saved(NamedTuple):
    """A checkpoint, which is for its class to read."""

    path: str


def read(
    given: list[Any],
    options: Options,
    text_dtype: np.dtype[Any],
    *,
    may_widen: bool,
    column_access: bool,
    allow_truncated: bool = False,
    progress: Progress = None,
) -> Edges | Wmat | Saved:
    """Reads one file, or the wmat files of several ranks. Text is parsed for `text_dtype`."""
    read_wmat = partial(
        wmat.read,
        dtype=text_dtype,
        may_widen=may_widen,
        column_access=column_access,
        allow_truncated=allow_truncated,
        progress=progress,
    )
    if arrow.is_table(given[0]):
        with named(f"<{type(given[0]).__name__}>"):
            return arrow.read_table(given[0], options)
    if len(given) > 1:
        options.expect_only("the wmat files of several ranks")
        with wmat.sources(given, options.member) as sources:
            return read_wmat(sources)
    with unpack.opened(given[0], options.member, options.encoding) as found, named(found.name):
        # Going through float32 would round twice on the way to 16 bits.
        double = text_dtype != np.float32
        if wmat.is_wmat(found):
            options.expect_only("a wmat", "encoding")
            return read_wmat([found.source()])
        if found.kind == "text":
            return text.read(found, options, double, progress)
        if found.kind == "checkpoint":
            options.expect_only("a checkpoint")
            if found.path is None:
                raise ValueError("a checkpoint must be a file of its own, not packed or piped")
            return Saved(found.path)
        if found.kind == "spreadsheet":
            return spreadsheet.read(found, options, double)
        return _READERS[found.kind](found, options)

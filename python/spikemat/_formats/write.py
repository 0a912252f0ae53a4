"""Writing connection lists."""

import re
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._core import io as core
from . import columns, parquet, streams
from .edges import Edges
from .errors import quote, warn
from .labels import guard
from .streams import Progress

ListFormat: TypeAlias = Literal["csv", "tsv", "parquet", "pynn"]

SUFFIXES: dict[ListFormat, str] = {
    "csv": r"\.csv(\.gz)?",
    "tsv": r"\.tsv(\.gz)?",
    "parquet": r"\.(parquet|pq)",
    "pynn": r"\.(conn|pynn)(\.gz)?",
}


def write(file: Any, edges: Edges, step_ms: float | None, progress: Progress) -> None:
    """Writes `edges.format`. The delays are in steps, and become milliseconds with `step_ms`."""
    kind, labels, steps = edges.format, edges.labels, edges.delays
    names = ("i", "j") if kind == "pynn" else ("source", "target")
    ends = (np.ascontiguousarray(end, np.int32) for end in (edges.row, edges.col))
    table: dict[str, NDArray[Any]] = dict(zip(names, ends, strict=True))
    table["weight"] = np.ascontiguousarray(edges.weights)
    if steps is not None and step_ms is not None:
        # Without the noise of binary fractions: 3 steps of 0.1 ms are 0.3 ms.
        times = [float(f"{k * step_ms:.14g}") for k in range(int(steps.max(initial=0)) + 1)]
        table["delay"] = np.array(times)[steps]
    elif steps is not None and kind == "pynn":
        raise ValueError("PyNN's delays are in ms: give the time step with `step_ms`")
    elif steps is not None:
        table[columns.STEPS] = np.ascontiguousarray(steps, np.int32)

    if kind == "parquet":
        return _write_bytes(file, parquet.encode(table, edges.shape, labels))
    separator = "," if kind == "csv" else "\t"
    header, words = separator.join(table) + "\n", None
    if kind == "pynn":
        header = f"# columns = {list(table)}\n# shape = {edges.shape}\n"
        if labels is not None:
            warn("the labels are dropped, as PyNN's list holds indices: a CSV file keeps them")
    elif labels is not None:
        words = [_field(str(label)) for label in labels.tolist()]
    typed = [
        (column.dtype.name, column.view(np.uint8), words if name in names else None)
        for name, column in table.items()
    ]
    return core.write_table(streams.sink(file), header, typed, edges.row.size, separator, progress)


def _field(label: str) -> str:
    if label != label.strip() or not label or re.search("[\0\n\r\x1a\ufeff]", label):
        raise ValueError(
            f"the label {quote(label)} would not read back: it is blank, padded or several lines"
        )
    # Whichever separator a spreadsheet expects, no part of a label may become a cell of its own.
    text = guard(label)
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'[,;|"\s]', text) else text


def _write_bytes(file: Any, contents: NDArray[np.uint8]) -> None:
    if isinstance(sink := streams.sink(file), str):
        core.write_bytes(sink, contents)
    elif streams.is_text(file):
        raise ValueError("Parquet is binary: open the file in binary mode")
    else:
        sink[1](contents.tobytes())

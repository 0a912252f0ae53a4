"""Parquet. What a table cannot say, the shape and all the labels, lies in its metadata."""

import io
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import arrow
from .edges import Edges
from .errors import damage, library
from .options import TABLE, Options
from .unpack import Input

_NOTE = b"spikemat"


def read(found: Input, options: Options) -> Edges:
    options.expect_only("Parquet", *(name for name in TABLE if name != "header"))
    pa, pq = library("pyarrow", "Parquet"), library("pyarrow.parquet", "Parquet")
    # Arrow's threads must not be left with a Python file when the interpreter exits.
    source = pa.OSFile(found.path) if found.path else pa.BufferReader(found.seekable().read())

    def load(wanted: list[int], coded: list[int]) -> list[Any]:
        with damage("the Parquet file"):
            groups = map(about.row_group, range(about.num_row_groups))
            sizes = (max(each.total_byte_size, 8 * len(wanted) * each.num_rows) for each in groups)
            found.expect_room(sum(sizes), "the table")
            # Columns of labels stay dictionary-encoded, so a long label is held only once.
            names, repeated = ([every[k] for k in each] for each in (wanted, coded))
            file = pq.ParquetFile(source, metadata=about, read_dictionary=repeated)
            return list(map(file.read(names).column, names))

    with source:
        with damage("the Parquet file"):
            about = pq.read_metadata(source)
            schema = about.schema.to_arrow_schema().with_metadata(about.metadata or {})
            every, note = schema.names, json.loads((about.metadata or {}).get(_NOTE, "{}"))
            if note and not options.has_labels and options.base is None and options.shape is None:
                key = "labels" if "labels" in note else "shape"
                options = replace(options, **{key: note[key]})
        return arrow.of_columns("parquet", found.name, schema, load, options, bool(note))


def encode(
    table: Mapping[str, NDArray[Any]], shape: tuple[int, int], labels: NDArray[Any] | None
) -> NDArray[np.uint8]:
    """The bytes of a file. With `labels`, the first two columns are positions among them."""
    pa, pq = library("pyarrow", "Parquet"), library("pyarrow.parquet", "Parquet")
    arrays = [pa.array(column) for column in table.values()]
    note: dict[str, Any] = {"shape": list(shape)}
    if labels is not None:
        note["labels"] = labels.tolist()
        ids = (
            pa.array(labels)
            if labels.dtype.kind in "iu"
            else pa.array(note["labels"], "large_string")
        )
        arrays[:2] = map(ids.take, arrays[:2])
    rows = pa.table(arrays, list(table))
    with pq.ParquetWriter(file := io.BytesIO(), rows.schema) as out:
        out.write_table(rows)
        out.add_key_value_metadata({_NOTE: json.dumps(note)})
    return np.frombuffer(file.getbuffer(), np.uint8)

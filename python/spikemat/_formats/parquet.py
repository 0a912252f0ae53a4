"""Parquet. What a table cannot say, the shape and all the labels, lies in its metadata."""

import io
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import columns
from .edges import Edges
from .errors import damage, library
from .neurons import Ends, whole
from .options import LIST, Options
from .unpack import Input

_NOTE = b"spikemat"


def read(found: Input, options: Options) -> Edges:
    options.expect_only("Parquet", *(name for name in LIST if name != "dense"))
    pa, pq = library("pyarrow", "Parquet"), library("pyarrow.parquet", "Parquet")
    with damage("the Parquet file"):
        # Arrow's threads must not be left with a Python file when the interpreter exits.
        source = pa.OSFile(found.path) if found.path else pa.BufferReader(found.seekable().read())
        with source:
            about = pq.read_metadata(source)
            schema = about.schema.to_arrow_schema()
            names, types = schema.names, schema.types
            numbers = (pa.types.is_integer, pa.types.is_floating)
            numeric = [k for k, kind in enumerate(types) if any(test(kind) for test in numbers)]
            # pandas stores its index as a column.
            numeric = [k for k in numeric if not names[k].startswith("__index")]
            chosen = columns.by_name(found.name, names, numeric, options)
            wanted = [names[k] for k in chosen[:4] if k is not None]
            groups = map(about.row_group, range(about.num_row_groups))
            sizes = [
                max(group.total_byte_size, 8 * len(wanted) * group.num_rows) for group in groups
            ]
            found.expect_room(sum(sizes), "the table")
            # Repeated names stay numbers, however long they are.
            file = pq.ParquetFile(source, metadata=about, read_dictionary=wanted[:2])
            table = file.read(wanted)
        for name in wanted:
            if table[name].null_count:
                row = table[name].is_null().index(True).as_py()
                raise ValueError(f"{name!r} is missing in row {row}")
        ends = _ends(pa, table[wanted[0]], table[wanted[1]])
        weights, delays = (None if k is None else _values(pa, table[names[k]]) for k in chosen[2:4])
        note = json.loads((about.metadata or {}).get(_NOTE, "{}"))
        ends.from_zero = bool(note)
        if note and options.labels is None and options.base is None and options.shape is None:
            key = "labels" if "labels" in note else "shape"
            options = replace(options, **{key: note[key]})
    return Edges.listed("parquet", found.name, ends, (weights, delays), chosen.in_steps, options)


def _values(pa: Any, column: Any) -> NDArray[Any]:
    exact = pa.types.is_decimal(column.type)
    return np.asarray((column.cast(pa.float64()) if exact else column).to_numpy())


def _ends(pa: Any, pre: Any, post: Any) -> Ends:
    if pa.types.is_floating(pre.type) or pa.types.is_floating(post.type):
        return Ends.of(_values(pa, pre), _values(pa, post))
    coded = [column.dictionary_encode().unify_dictionaries() for column in (pre, post)]
    if not len(pre):
        return Ends.of(np.zeros(0, int), np.zeros(0, int))
    ids = [column.chunk(0).dictionary for column in coded]
    codes = [np.concatenate([part.indices for part in c.chunks], dtype=np.int32) for c in coded]
    # A dictionary may have entries that no row uses.
    for k, column in enumerate(codes):
        used = np.zeros(len(ids[k]), bool)
        used[column] = True
        places = np.cumsum(used, dtype=np.int32) - 1 + k * len(ids[0])
        codes[k], ids[k] = places.take(column), ids[k].filter(used)
    if all(pa.types.is_integer(each.type) for each in ids):
        numbers = [whole("id", each.to_numpy()) for each in ids]
        if numbers[0].dtype == numbers[1].dtype:
            return Ends(codes[0], codes[1], np.concatenate(numbers))
    texts = [text for each in ids for text in each.cast(pa.string()).to_pylist()]
    return Ends(codes[0], codes[1], texts)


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
    with pq.ParquetWriter(
        file := io.BytesIO(), (rows := pa.table(arrays, list(table))).schema
    ) as out:
        out.write_table(rows)
        out.add_key_value_metadata({_NOTE: json.dumps(note)})
    return np.frombuffer(file.getbuffer(), np.uint8)

"""Tables with named and typed columns, as Arrow holds them: in memory, or in a Feather file."""

import ast
import json
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import arrays, columns, dense, doubts, layout, unpack, where
from .edges import Edges
from .errors import damage, library
from .neurons import Ends, is_number, whole
from .options import MATRIX, TABLE, Options
from .unpack import Input

_SAMPLE = 50


def is_table(value: object) -> bool:
    return hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__")


def read_table(given: Any, options: Options) -> Edges:
    """From whatever has Arrow's PyCapsule interface, as the tables of pandas and Polars do."""
    pa, name = library("pyarrow", "a table"), f"<{type(given).__name__}>"
    try:
        table = pa.table(given)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise ValueError(f"Arrow cannot take it as a table: {error}") from None
    size = table.get_total_buffer_size()
    return _of_whole("table", Input(name, None, unpack.limit(size)), table, options)


def read_feather(found: Input, options: Options) -> Edges:
    """From Arrow's file or stream format, of which the first is Feather's."""
    pa = library("pyarrow", "Feather")
    if found.head.startswith(b"FEA1"):
        raise ValueError("the file is in Feather's version 1: save it again, which gives version 2")
    with damage("the Feather file"):
        contents = pa.py_buffer(found.seekable().read())
        is_file = found.head.startswith(b"ARROW1")
        messages = _listed(pa, contents) if is_file else pa.ipc.MessageReader.open_stream(contents)
        found.expect_room(sum(map(_expanded_size, messages)), "the table")
        # Arrow's threads must not be left with Python's bytes when the interpreter exits.
        how = {"options": pa.ipc.IpcReadOptions(use_threads=False)}
        table = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(contents, **how).read_all()
        table.validate(full=True)
    return _of_whole("feather", found, table, options)


def _field(buffer: Any, table: int, k: int) -> int:
    """Where the `k`th field of a FlatBuffers table points, or 0 if it is absent."""
    index = table - struct.unpack_from("<i", buffer, table)[0]
    size, entry = struct.unpack_from("<H", buffer, index)[0], 4 + 2 * k
    offset = struct.unpack_from("<H", buffer, index + entry)[0] if entry < size else 0
    return offset and int(table + offset + struct.unpack_from("<I", buffer, table + offset)[0])


def _records(buffer: Any, vector: int, layout: str) -> Iterator[tuple[int, ...]]:
    size = vector and struct.unpack_from("<I", buffer, vector)[0] * struct.calcsize(layout)
    return struct.iter_unpack(layout, memoryview(buffer)[vector + 4 : vector + 4 + size])


def _listed(pa: Any, contents: Any) -> Iterator[Any]:
    """The dictionaries and the batches that a file's footer lists."""
    start = contents.size - 10 - struct.unpack_from("<i", contents, contents.size - 10)[0]
    footer = start + struct.unpack_from("<I", contents, start)[0]
    for k in 2, 3:
        for offset, *_ in _records(contents, _field(contents, footer, k), "<qi4xq"):
            yield pa.ipc.read_message(contents.slice(offset))


def _expanded_size(message: Any) -> int:
    """The bytes of a message's buffers. Arrow trusts the size that a compressed one starts with."""
    if message.type not in ("dictionary", "record batch"):
        return 0
    about = message.metadata
    batch = _field(about, struct.unpack_from("<I", about)[0], 2)
    batch = _field(about, batch, 1) if message.type == "dictionary" else batch
    if not _field(about, batch, 3):
        return int(message.body.size)
    buffers = _records(about, _field(about, batch, 2), "<qq")
    return sum(max(struct.unpack_from("<q", message.body, at)[0], n) for at, n in buffers if n)


def _of_whole(kind: str, found: Input, table: Any, options: Options) -> Edges:
    def load(wanted: list[int], _coded: list[int]) -> list[Any]:
        # Run-length encoded and null columns take no memory until they are read.
        found.expect_room(8 * len(wanted) * table.num_rows, "the table")
        return [table.column(k) for k in wanted]

    options.expect_only("a table", *(name for name in TABLE if name != "header"))
    return of_columns(kind, found.name, table.schema, load, options)


Load = Callable[[list[int], list[int]], list[Any]]
"""Gives the columns at some positions. Those at the second ones have few distinct values."""


def of_columns(
    kind: str, file: str, schema: Any, load: Load, options: Options, exact: bool = False
) -> Edges:
    """A list or a matrix. With `exact`, its indices count from 0 and its labels are as spelled."""
    pa, names = library("pyarrow", "a table"), schema.names
    with damage("the description of the table"):
        pandas = json.loads((schema.metadata or {}).get(b"pandas", "{}"))
        stored = [name for name in pandas.get("index_columns", []) if isinstance(name, str)]
    index = [names.index(name) for name in stored if name in names]
    data = [k for k in range(len(names)) if k not in index]
    unnamed = all(names[k].startswith("__index") for k in index)
    positional = unnamed and columns.are_positions([names[k] for k in data])
    if positional and not index and not options.dense:
        array = np.column_stack([_values(pa, each) for each in load(data, [])])
        if array.dtype.kind in "iuf" and doubts.list_axis(array, options) is None:
            return arrays.of_array(kind, file, array, options)
    if options.dense:
        return _of_matrix(pa, kind, file, names, pandas, load, index, options)
    if columns.are_named(names, options) and not any(map(columns.role_of, names)):
        # A matrix may have neurons that are called i and j.
        axes = [k for role in columns.ENDS for k in columns.candidates(role, names)]
        first = [
            k for k in (index + data)[:3] if k not in axes and "string" in str(schema.types[k])
        ]
        cells = [_texts(each[:_SAMPLE]) for each in load(first, first)] if first else []
        doubts.expect_list(list(map(list, zip(*cells, strict=True))), names, options)
    numbers = (pa.types.is_integer, pa.types.is_floating)
    numeric = [k for k in data if any(test(schema.types[k]) for test in numbers)]
    shown = [names[k] for k in data] if positional else names
    chosen = columns.by_name(file, shown, numeric, options)
    used = [k for k in chosen[:4] if k is not None]
    asked = list(where.conditions(names, len(names), options))
    wanted = list(dict.fromkeys(used + asked))
    table = dict(zip(wanted, load(wanted, used[:2] + asked), strict=True))
    with damage("the table"):
        keep = where.lines(file, names, len(names), lambda k: _coded(pa, table[k]), options)
        for k in used:
            table[k] = table[k].filter(pa.array(keep)) if asked else table[k]
            if table[k].null_count:
                row = table[k].is_null().index(True).as_py()
                row = np.flatnonzero(keep)[row] if asked else row
                raise ValueError(f"{names[k]!r} is missing in row {row}")
        ends = _ends(pa, table[chosen.source], table[chosen.target], exact)
        weights, delays = (None if k is None else _values(pa, table[k]) for k in chosen[2:4])
    ends.from_zero = exact
    return Edges.listed(kind, file, ends, (weights, delays), chosen, options)


def _of_matrix(
    pa: Any,
    kind: str,
    file: str,
    names: list[str],
    pandas: dict[str, Any],
    load: Load,
    index: list[int],
    options: Options,
) -> Edges:
    """The table as pandas would write it: the index first, and a heading for each level."""
    options.expect_only("a dense matrix", *MATRIX)
    data = [k for k in range(len(names)) if k not in index]
    with damage("the table"):
        table = load(index + data, [])
        levels = [level.get("name") or "" for level in pandas.get("column_indexes", [])]
        headings = _headings([names[k] for k in data], len(levels))
        titles = [names[k] for k in index]
        # An index that counts is not stored. It is left out unless it may be meant as ids.
        for run in (each for each in pandas.get("index_columns", []) if isinstance(each, dict)):
            ids = range(run["start"], run["stop"], run["step"])
            meant = run["name"] or ids != range(len(ids)) or all(map(is_number, headings[-1]))
            if meant and table and len(ids) == len(table[0]):
                table.insert(0, pa.chunked_array([np.asarray(ids, np.int64)]))
                titles.insert(0, str(run["name"] or ""))
        if not data or not len(table[0]):
            raise ValueError("there are labels, but no weights")
        above = [[""] * len(titles) + heading for heading in headings]
        first = zip(*(_texts(each[:10]) for each in table), strict=True)
        block = layout.find(above + list(map(list, first)), options, len(above))
        block = block._replace(left=max(block.left, len(titles)), above=above, names=[])
        notes = [f"rows: {role}" for role in map(columns.role_of, titles) if role]
        notes += [f"columns: {role}" for role in map(columns.role_of, map(str, levels)) if role]
        beside = [_texts(each) for each in table[: block.left]]
        beside += [_texts(table[block.right])] if block.last else []
        if block.left >= block.right:
            raise ValueError("there are labels, but no weights")
        values = np.stack([_elements(pa, each) for each in table[block.left : block.right]], 1)
    # The names of the columns are labels, whatever they look like.
    sure = Options(rows=options.rows, labels=options.labels, header=True)
    if any(title and not title.startswith("__index") for title in titles):
        above[-1][0] = "index"
    return dense.read(kind, file, values, block._replace(notes=notes), beside, sure)


def _headings(names: list[str], levels: int) -> list[list[str]]:
    """pandas names a column with several levels by spelling their tuple."""
    if levels > 1:
        with suppress(ValueError, SyntaxError, TypeError, RecursionError):
            parts = (map(str, ast.literal_eval(name[:1000])) for name in names)
            return list(map(list, zip(*parts, strict=True))) or [names]
    return [[name.strip() for name in names]]


def _decoded(pa: Any, column: Any) -> Any:
    """A column as one of the types that all of Arrow's functions take."""
    if pa.types.is_run_end_encoded(column.type):
        return library("pyarrow.compute", "a table").run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        parts = [_decoded(pa, part.dictionary).take(part.indices) for part in column.chunks]
        return pa.chunked_array(parts, None if parts else column.type.value_type)
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column


def _texts(column: Any) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in column.to_pylist()]


def _values(pa: Any, column: Any) -> NDArray[Any]:
    column = _decoded(pa, column)
    exact = pa.types.is_decimal(column.type)
    return np.asarray((column.cast(pa.float64()) if exact else column).to_numpy())


def _elements(pa: Any, column: Any) -> NDArray[Any]:
    """A matrix's column, in which a missing value is no synapse."""
    if column.null_count == len(column):
        return np.zeros(len(column), np.int8)
    column = _decoded(pa, column)
    if column.null_count and (pa.types.is_primitive(column.type) or "decimal" in str(column.type)):
        column = column.fill_null(pa.scalar(0).cast(column.type))
    return _values(pa, column)


def _coded(pa: Any, column: Any) -> where.Coded:
    """A column's distinct values, as `where` takes them."""
    if pa.types.is_floating(column.type):
        return where.coded(_values(pa, column))
    ids, codes = _dictionary(pa, _decoded(pa, column), "encode")
    return ids.to_pylist(), codes


def _dictionary(pa: Any, column: Any, nulls: str = "mask") -> tuple[Any, NDArray[np.int32]]:
    """A column's distinct values, and the position among them of each row's."""
    if not len(column):
        return pa.array([], pa.int64()), np.zeros(0, np.int32)
    if not pa.types.is_dictionary(column.type) or pa.types.is_string_view(column.type.value_type):
        column = _decoded(pa, column).dictionary_encode(null_encoding=nulls)
    column = column.unify_dictionaries()
    ids = column.chunk(0).dictionary
    codes = np.concatenate(
        [part.indices for part in column.chunks], dtype=np.int32, casting="unsafe"
    )
    # A dictionary may have entries that no row uses.
    used = np.zeros(len(ids), bool)
    used[codes] = True
    return ids.filter(used), (np.cumsum(used, dtype=np.int32) - 1).take(codes)


def _ends(pa: Any, pre: Any, post: Any, exact: bool) -> Ends:
    if pa.types.is_floating(pre.type) or pa.types.is_floating(post.type):
        return Ends.of(_values(pa, pre), _values(pa, post))
    ids, codes = zip(*(_dictionary(pa, column) for column in (pre, post)), strict=True)
    np.add(codes[1], len(ids[0]), out=codes[1])
    if all(pa.types.is_integer(each.type) for each in ids):
        numbers = [whole("id", each.to_numpy()) for each in ids]
        if numbers[0].dtype == numbers[1].dtype:
            return Ends(codes[0], codes[1], np.concatenate(numbers))
    texts = [text for each in ids for text in each.cast(pa.large_string()).to_pylist()]
    return Ends(codes[0], codes[1], np.array(texts, np.dtypes.StringDType()) if exact else texts)

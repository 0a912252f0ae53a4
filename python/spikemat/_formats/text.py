"""Connection lists and dense matrices as delimited text."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import io as core
from . import columns, dialect
from .dialect import Head
from .edges import Edges
from .errors import quote, warn
from .labels import unguard
from .neurons import Ends, number
from .options import TEXT, Options, check_shape
from .streams import Progress
from .unpack import Input

# NEST's lists are the widest with no header: they may have a displacement in three dimensions.
_WIDEST_LIST = 7
_GROUPED = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_FORMATS = {",": "csv", ";": "csv", "\t": "tsv"}


def read(found: Input, options: Options, double: bool, progress: Progress) -> Edges:
    """The weights are `float64` if `double`, and otherwise `float32`."""
    options.expect_only("text", *TEXT)
    if any("\0" in line for line in found.lines[: dialect.SAMPLE]):
        raise ValueError("the file is not text, and is in no format that spikemat reads")
    head = dialect.read_head(found.lines, options)
    kind = "pynn" if "columns" in head.notes else _FORMATS.get(head.separator, "text")
    if options.dense:
        options.expect_only("a dense matrix", "dense", "header", "separator", "decimal", "encoding")
        return replace(_dense(found, head, options, double, progress), format=kind, typed=False)
    _expect_list(head, options)
    if head.names is None:
        width = len(head.rows[0])
        chosen = columns.by_position(width, head.numeric, options)
    else:
        width = len(head.names)
        chosen = columns.by_name(found.name, head.names, head.numeric, options)
    if head.separator == ";" and options.decimal is None and chosen.weight is not None:
        _expect_decimal_points(head, chosen.weight)
    roles = dict(zip(chosen[:4], "stwd", strict=True))
    letters = "".join(roles.get(k, "-") for k in range(width))
    ends, weights, delays = _parse(found, head, letters, options, double, progress)
    if head.names is None and options.header is None and _is_size_line(head, ends.pre.size):
        raise ValueError(
            "the banner is missing, if this is Matrix Market text: its first row is like a size "
            "line. If that is a synapse, pass `header=False`"
        )
    ends.from_zero = kind == "pynn"
    if ends.from_zero and options.labels is None and "shape" in head.notes:
        options = replace(options, shape=options.shape or check_shape(head.notes["shape"]))
    values = (None if chosen.weight is None else weights, None if chosen.delay is None else delays)
    edges = Edges.listed(kind, found.name, ends, values, chosen.in_steps, options)
    edges.typed = False
    return edges


def _expect_list(head: Head, options: Options) -> None:
    """Refuses what may well be a dense matrix, unless the user says that it is not."""
    if options.dense is False or options.source is not None or not head.rows:
        return
    rows, width = head.rows, len(head.rows[0])
    if head.names is not None:
        doubtful = not head.names[0] and not columns.candidates("source", head.names)
    elif len(head.numeric) == width == len(rows) > 2 and all(len(row) == width for row in rows):
        repeats = len({tuple(row[:2]) for row in rows}) < width
        doubtful = (
            width > 4 or repeats or any(re.fullmatch(r"0([.,]0*)?(e\+0+)?", r[2]) for r in rows)
        )
        doubtful = doubtful and not options.suggest_list
    else:
        doubtful = width > _WIDEST_LIST
    if doubtful:
        raise ValueError(
            "the table may be a dense matrix: pass `dense=True`, or else `dense=False` or the "
            "columns as `source` and `target`"
        )


def _expect_decimal_points(head: Head, column: int) -> None:
    """Where semicolons are usual, counts are written as 7 and 1.250."""
    values = [row[column] for row in head.rows if column < len(row)]
    others = [value for value in values if not value.isdecimal()]
    if 0 < len(others) < len(values) and all(map(_GROUPED.fullmatch, others)):
        raise ValueError(
            f"the weight {others[0]} may mean {others[0]} or {others[0].replace('.', '')}: "
            "give the decimal mark with `decimal`"
        )


def _is_size_line(head: Head, count: int) -> bool:
    """Whether the first of `count` rows gives the shape and the number of the others."""
    size, *others = head.rows
    indices = [text for row in head.rows for text in row[:2]]
    if size[2:] != [str(count - 1)] or not all(re.fullmatch("[0-9]{1,10}", i) for i in indices):
        return False
    return bool(others) and all(
        0 < int(index) <= int(last)
        for row in others
        for index, last in zip(row, size[:2], strict=False)
    )


def _dense(found: Input, head: Head, options: Options, double: bool, progress: Progress) -> Edges:
    """A matrix, perhaps with its neurons' labels above it and to its left."""
    if not head.rows:
        raise ValueError("there is a header, but no row")
    names, first = head.names or [], head.rows[0]
    labelled = not dialect.is_number(first[0]) or (bool(names) and not names[0])
    width = len(names or first) - labelled
    letters = "s" + "e" * width if labelled else "w" * width
    ends, weights, _ = _parse(found, head, letters, options, double, progress)
    if not width:
        raise ValueError("there are labels, but no weights")
    edges = Edges.of_dense("", weights.reshape(-1, width))
    pre = [str(each) for each in np.array(ends.ids, object)[ends.pre]]
    post = [unguard(_decode(n.encode(errors="surrogateescape"))) for n in names[labelled:]]
    pre, post = pre or post, post or pre
    counted = [[str(k + base) for k in range(len(pre))] for base in (0, 1)]
    if (len(pre), len(post)) != edges.shape or not pre or pre in counted:
        return edges
    ends = Ends(edges.row.astype(np.int32), edges.col.astype(np.int32) + len(pre), pre + post)
    return Edges("", *number(found.name, replace(ends, verbatim=True), Options()), edges.weights)


def _parse(
    found: Input, head: Head, roles: str, options: Options, double: bool, progress: Progress
) -> tuple[Ends, NDArray[Any], NDArray[Any]]:
    separator = None if head.separator == " " else head.separator
    header = [name.encode(errors="replace").decode() for name in head.names or []]
    given = head.skip, separator, options.decimal, roles, header
    arrays, spelled = core.read_table(found.source(), given, double, progress)
    pre, post, weights, delays, ids = arrays
    ends = Ends(pre.view(np.int32), post.view(np.int32), ids.view(np.int64))
    if spelled:
        texts = list(map(str, ids.view(np.int64).tolist()))
        foreign = None
        for k, line, raw in spelled:
            try:
                text = raw.decode()
            except UnicodeDecodeError:
                text = _decode(raw)
                foreign = foreign or f"line {line}: the label {quote(text)}"
            texts[k] = unguard(text)
            ends.verbatim |= texts[k] != text
        if foreign:
            advice = "is not UTF-8, and is taken as Windows-1252: `encoding` names the code page"
            warn(f"{found.name}, {foreign} {advice}")
        ends.ids, ends.lines = texts, {k: line for k, line, _ in spelled}
    return ends, weights.view(np.float64 if double else np.float32), delays.view(np.float64)


def _decode(raw: bytes) -> str:
    """UTF-8, or else Windows-1252 with Latin-1 in its gaps, so that labels stay distinct."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)

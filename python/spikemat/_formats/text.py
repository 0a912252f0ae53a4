"""Connection lists and dense matrices as delimited text."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import io as core
from . import columns, dense, dialect, doubts, foreign, layout, where
from .dialect import Head
from .edges import Edges
from .errors import ambiguous, named, quote, warn
from .labels import guard, unguard
from .neurons import Ends, is_number
from .options import MATRIX, SPELLING, TABLE, Options, check_shape
from .streams import Progress
from .unpack import HEAD, Input

_GROUPED = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_FORMATS = {",": "csv", ";": "csv", "\t": "tsv"}


def read(found: Input, options: Options, double: bool, progress: Progress) -> Edges:
    """The weights are `float64` if `double`, and otherwise `float32`."""
    options.expect_only("text", *TABLE, *SPELLING)
    foreign.expect_table(found)
    if regions := foreign.virtual_brain(found):
        options = replace(options, dense=options.dense is not False)
    head = dialect.read_head(found.name, found.lines, options)
    kind = "pynn" if "columns" in head.notes else _FORMATS.get(head.separator, "text")
    parser = _Parser(found, head, options, double, progress)
    edges = _matrix(kind, parser, regions) if options.dense else _list(kind, parser)
    edges.typed = False
    return edges


def read_cells(
    kind: str, found: Input, rows: Iterable[Iterable[str]], options: Options, double: bool
) -> Edges:
    """From the cells that a file holds, as from the text that they would be saved as."""
    writer = csv.writer(saved := io.StringIO(), delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow(row)
        found.expect_room(saved.tell(), "the table")
    contents = saved.getvalue().encode()
    table = Input(found.name, io.BytesIO(contents), 0, head=contents[:HEAD])
    with named(found.name):
        return replace(read(table, replace(options, separator="\t"), double, None), format=kind)


def _list(kind: str, parser: "_Parser") -> Edges:
    found, head, options = parser.found, parser.head, parser.options
    doubts.expect_list(head.rows if head.names else head.cells, head.names, options)
    given = options.source is not None and options.target is not None
    if head.names is None:
        width = min(map(len, head.rows[:2])) if given else len(head.rows[0])
        chosen = columns.by_position(width, head.numeric, options)
    else:
        width = len(head.names)
        chosen = columns.by_name(found.name, head.names, head.numeric, options)
    if chosen.weight is not None and options.weight is None and options.where is None:
        _expect_numbers(head, chosen.weight)
    if head.separator == ";" and options.decimal is None and chosen.weight is not None:
        _expect_decimal_points(head, chosen.weight)
    roles = dict(zip(chosen[:4], "stwd", strict=True))
    letters = "".join(roles.get(k, "-") for k in range(width))
    # A weight after the neurons shows that no separator within a label has moved the fields.
    notes = given or (head.names is not None and (chosen.weight or 0) > max(chosen[:2]))
    ends, weights, delays = parser.parse(head.skip, letters, head.names or [], notes)
    if head.names is None and options.header is None and _is_size_line(head, ends.pre.size):
        raise ValueError(
            "the banner is missing, if this is Matrix Market text: its first row is like a size "
            "line. If that is a synapse, pass `header=False`"
        )
    ends.from_zero = kind == "pynn"
    if ends.from_zero and not options.has_labels and "shape" in head.notes:
        options = replace(options, shape=options.shape or check_shape(head.notes["shape"]))
    values = (None if chosen.weight is None else weights, None if chosen.delay is None else delays)
    return Edges.listed(kind, found.name, ends, values, chosen, options)


def _expect_numbers(head: Head, column: int) -> None:
    cells = [row[column] for row in head.rows if column < len(row)]
    if any(cells) and not any(map(is_number, cells)):
        raise ValueError(
            f"the weight {quote(next(filter(None, cells)))} is not a number: choose another "
            "column with `weight`, or pass `weight=False`"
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


def _matrix(kind: str, parser: "_Parser", regions: foreign.Regions | None) -> Edges:
    found, head, options = parser.found, parser.head, parser.options
    options.expect_only("a dense matrix", *MATRIX, *SPELLING)
    if not head.cells:
        raise ValueError("there is a header, but no row")
    block = layout.find(head.cells, options)
    top, left, right = block[:3]
    if top == len(head.cells) or left == right:
        raise ValueError("there are labels, but no weights")
    cells = [row[left:right] for row in layout.sample(head.cells[top:])]
    labelled = left + block.last
    hollow = not labelled and not all(map(all, cells))
    if hollow and not block.above and options.header is None:
        doubt = "the matrix has empty cells, and its first row may be ids or weights"
        raise ambiguous(doubt, "header")
    # With no labels, an empty cell may be one of an empty row, which would go unseen.
    worded = labelled or hollow or not all(is_number(cell) for row in cells for cell in row[:50])
    letters = "l" * left + ("e" if worded else "w") * (right - left) + "l" * block.last
    heading = block.above[-1] if block.above else []
    skip = head.places[top] if top else head.skip
    ends, weights, _ = parser.parse(skip, letters, heading, bool(left or heading))
    values = weights.reshape(-1, right - left)
    if hollow and len(values) != right - left:
        raise ValueError("the matrix has empty cells, is no square, and its rows have no labels")
    texts = np.array([str(each) for each in np.asarray(ends.ids, object)], object)
    beside = texts[ends.pre].reshape(len(values), labelled).T.tolist()
    above = block.above
    if left and not above and head.comments:
        # A heading may start as a comment does.
        noted = dialect.split(head.comments[-1], head.separator)[left - right :]
        above = [[""] * left + noted] if set(noted) & set(beside[-1]) else []
    above = [[unguard(_decode(c.encode(errors="surrogateescape"))) for c in row] for row in above]
    block = block._replace(above=above, notes=block.notes + head.comments)
    edges = dense.read(kind, found.name, values, block, beside, options, cells)
    return regions.describe(edges, options) if regions else edges


@dataclass
class _Parser:
    """The core's parser, for one file."""

    found: Input
    head: Head
    options: Options
    double: bool
    progress: Progress

    def parse(
        self, skip: int, roles: str, header: list[str], notes: bool
    ) -> tuple[Ends, NDArray[Any], NDArray[Any]]:
        """The rows after `skip` lines, without any that repeat the `header`."""
        head, names = self.head, self.head.names or []
        header = [name.encode(errors="replace").decode() for name in dialect.trimmed(header)]
        header = [] if all(map(is_number, header)) else header
        conditions = where.conditions(names, len(roles), self.options)
        wanted = [
            (k, text)
            for k, values in conditions.items()
            for plain in set().union(*map(where.spellings, values))
            for text in {plain, guard(plain), plain.replace('"', '""')}
        ]
        separator = {" ": None, dialect.ONE_SPACE: " "}.get(head.separator, head.separator)
        given = skip, separator, self.options.decimal, roles, header, notes, wanted
        source = self.found.source()
        arrays, spelled, seen = core.read_table(source, given, self.double, self.progress)
        there = [(k, unguard(text)) for (k, text), s in zip(wanted, seen, strict=True) if s]
        for k, values in conditions.items():
            texts = {text.replace('""', '"') for column, text in there if column == k}
            some = dict.fromkeys(row[k] for row in head.rows if k < len(row))
            where.report(self.found.name, names[k] if names else k, values, texts, some)
        pre, post, weights, delays, ids = arrays
        ends = Ends(pre.view(np.int32), post.view(np.int32), ids.view(np.int64))
        if spelled:
            _spell(self.found.name, ends, spelled)
        return ends, weights.view("f8" if self.double else "f4"), delays.view(np.float64)


def _spell(file: str, ends: Ends, spelled: list[tuple[int, int, bytes]]) -> None:
    """Makes texts of the ids, some of which are `spelled` on a line."""
    texts = list(map(str, np.asarray(ends.ids).tolist()))
    undecoded = None
    for k, line, raw in spelled:
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = _decode(raw)
            undecoded = undecoded or f"line {line}: the label {quote(text)}"
        texts[k] = unguard(text)
        ends.verbatim |= texts[k] != text
    if undecoded:
        advice = "is not UTF-8, and is taken as Windows-1252: `encoding` names the code page"
        warn(f"{file}, {undecoded} {advice}")
    ends.ids, ends.lines = texts, {k: line for k, line, _ in spelled}


def _decode(raw: bytes) -> str:
    """UTF-8, or else Windows-1252 with Latin-1 in its gaps, so that labels stay distinct."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)

"""Taking a table apart: where its block of numbers lies, and the labels above and beside that.

Text, sheets, arrays and Arrow's tables all come here as the cells of their first rows. Titles are
set aside, then the columns of text, then the headings, and last the ids that lie below a corner.
"""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

from . import columns
from .errors import quote
from .neurons import is_number
from .options import Options

Rows = list[list[str]]

TOTAL = re.compile(r"(?i)all|sum|(grand |row |column )?totals?|Σ")
# How many cells are looked at, although never fewer than so many rows.
_CELLS, _ROWS = 20_000, 10
# How many columns of labels there may be.
_MARGIN = 8
_ABSENT = {"", "-", "\u2013", ".", "na", "n/a", "#n/a", "null", "none", "nan"}
_CORNER = re.compile(r"(?i)unnamed: 0|row labels|#|.*\w\W*\\\W*\w.*")


class Block(NamedTuple):
    """Where a matrix's numbers lie: from row `top` on, in the columns from `left` to `right`."""

    top: int
    left: int
    right: int
    above: Rows
    """The heading rows, whole."""
    names: list[str]
    """The row below those in which pandas names the columns of labels, if there is one."""
    notes: list[str]
    """What else is written about the matrix."""
    named_rows: bool = False
    """Whether a column beside the block tells the rows apart, and does more than count them."""
    last: bool = False
    """Whether that is the column at its right."""


@lru_cache(1024)
def _kind(cell: str) -> str:
    """The code "n" for a number, "t" for text, or " " if empty, so that a regex can match a row."""
    if (word := cell.lower()) in _ABSENT:
        return " "
    return "n" if is_number(cell) or word in ("true", "false") else "t"


def _kinds(cells: Iterable[str]) -> str:
    return "".join(map(_kind, cells))


def _column(rows: Rows, k: int) -> list[str]:
    return [row[k] if k < len(row) else "" for row in rows]


def _extent(row: Sequence[str]) -> int:
    return next((k for k in range(len(row), 0, -1) if row[k - 1]), 0)


def is_corner(cell: str) -> bool:
    """Whether a cell is one that stands above the labels of the rows."""
    return bool(_CORNER.fullmatch(cell)) or columns.names_neurons(cell)


def _shared(labels: Iterable[str], column: Sequence[str]) -> int:
    """How many of a column's labels are among `labels`, if half of either side's are."""
    above, beside = ({re.sub(r"\.0+$", "", c) for c in each if c} for each in (labels, column))
    count = len(above & beside)
    return count if 2 * count >= min(len(above), len(beside)) else 0


def recurring(labels: Sequence[str], below: Rows, count: int = _MARGIN) -> int:
    """How many labels come again in one of the first columns."""
    return max((_shared(labels, _column(below, k)) for k in range(count)), default=0)


def sample(rows: Rows) -> Rows:
    return rows[: max(_ROWS, _CELLS // max(map(len, rows), default=1))]


def find(rows: Rows, options: Options, top: int | None = None) -> Block:
    """Finds the block in a table's first rows. `top` is the number of headings, if it is known."""
    rows, start = sample(rows), 0
    while top is None and start < len(rows) - 1:
        if options.header is not False:
            rows[start] = [""] * _missing_corner(rows[start], rows[start + 1 :]) + rows[start]
        if not _is_title(rows[start], rows[start + 1 :]):
            break
        start += 1
    titles, table = rows[:start], _Table(rows[start:], options, top)
    for row in rows[start : start + table.top]:
        if "n" in _kinds(row) and (len(row) < _extent(rows[-1]) or _extent(row) > len(rows[-1])):
            raise ValueError(f"the heading {quote(' '.join(row))} does not fit the rows below it")
    above = table.rows[: table.top]
    if above:
        # An upper heading, whose cells are merged, may look like a title.
        above[:0] = reversed(list(takewhile(lambda t: len(t) == len(above[0]), titles[::-1])))
    names = table.names
    notes = [" ".join(filter(None, row)) for row in titles]
    top, left = start + table.top + bool(names), table.left
    named = table.are_told_apart(table.top, left)
    after = _column(table.rows[table.top :], table.right)
    last = not named and any(_shared(row[left : table.right], after) for row in above)
    return Block(top, left, table.right, above, names, notes, named or last, last)


def _missing_corner(row: list[str], below: Rows) -> int:
    """How many cells a heading lacks above the rows' labels, as R and printed tables have it."""
    count = len(below[-1]) - len(row)
    if not 0 < count <= min(len(row), _MARGIN) or not row[0] or is_corner(row[0]):
        return 0
    labels = [each[count - 1] for each in below if len(each) == len(below[-1])]
    last = _kinds(_column(below, len(below[-1]) - 1))
    if "t" in last[1:] or (row[1:2] == labels[:1] and row[0] not in labels):
        return 0
    if len(below[0]) > len(row) and "n" not in _kinds(below[0]) and any(below[0][count:]):
        return 0
    ids = set(labels) <= set(row) and len(set(row)) == len(row)
    counted = "n" not in _kinds(row) and columns.are_positions(["0", *labels])
    even = len(below[0]) == len(below[-1]) and not re.fullmatch("tn+", _kinds(row))
    named = "t" in _kinds(labels) and (even or bool(_shared(row, labels)) or "n" not in _kinds(row))
    return count if ids or counted or named else 0


def _is_title(row: list[str], below: Rows) -> bool:
    """Whether a row is words that do not span the table, and that are no labels."""
    kinds = _kinds(row[: _extent(row)])
    like_next = len(row) == len(below[-1]) or re.fullmatch("t[n ]+", _kinds(below[0]))
    if kinds[:1] != "t" or (re.fullmatch("t[n ]+", kinds) and like_next):
        return False
    numbers = max(_kinds(each).rfind("n") for each in below[-3:]) + 1
    spans = max(numbers, 2) <= len(kinds) <= len(below[-1])
    spans = spans and not {"of", "the", "and", "for", "in", "with"} & set(row)
    return not spans and not recurring([cell for cell in row[1:] if not is_number(cell)], below)


class _Table:
    """The rows below a title. Text is a label, and so is a number where only a label can lie."""

    def __init__(self, rows: Rows, options: Options, top: int | None) -> None:
        width = max(map(_extent, rows))
        self.rows = [row + [""] * (width - len(row)) for row in rows]
        self.kinds = [_kinds(row[:width]) for row in self.rows]
        self.labelled = options.labels
        # The columns of text at either side. The first row with numbers may be a heading.
        filled = [kinds for kinds in self.kinds[top or 0 :] if "n" in kinds]
        if top is None and filled[1:]:
            corner = filled[0][0] if not any(kinds[0] != " " for kinds in filled[1:]) else " "
            filled[0] = corner.ljust(width)
        filled = filled or self.kinds[-1:]
        worded = [k for k in range(width) if _is_mostly_text([kinds[k] for kinds in filled])]
        self.right = next((k for k in range(width, 0, -1) if k - 1 not in worded), width)
        self.left = max((k + 1 for k in worded if k < self.right), default=0)
        # The headings, and then the columns of ids that those show.
        self.top = top or 0
        for k, kinds in enumerate(self.kinds[:-1] if top is None else []):
            if options.header is False or ("n" in kinds and not self._is_heading(k, options)):
                break
            self.top = k + 1 if kinds[max(self.left, 1) :].strip() or "n" in kinds else self.top
        if self.top:
            self.right = min(self.right, max(map(_extent, self.rows[: self.top])))
        labels = self._labels()
        self.left = self._margin(labels)
        while self.top > (top or 0) and not any(self.rows[self.top - 1][self.left : self.right]):
            self.top -= 1
        beside = {cell for row in self._body(self.top) for cell in row[: self.left] if cell}
        outside = {*labels[: self.left], *labels[self.right :]}
        if self.left > _MARGIN or not all(map(TOTAL.fullmatch, beside & outside)):
            raise ValueError(
                f"there is text among the numbers{self._stray()}, or cells are missing"
            )
        self.names = self._names(labels)

    def _stray(self) -> str:
        """For a message, some text that has a number to its left or in its column."""
        body = self._body(self.top)
        numbered = ["n" in _kinds(_column(body, k)) for k in range(max(map(len, body), default=0))]
        for row, kinds in zip(body, map(_kinds, body), strict=True):
            for k, cell in enumerate(row):
                if kinds[k] == "t" and (numbered[k] or 0 <= kinds.find("n") < k):
                    return f", such as {quote(cell)}"
        return ""

    def _labels(self) -> list[str]:
        """The last heading that spans the block."""
        above, edge = self.rows[: self.top][::-1], max(self.right - 2, self.left, 1)
        spanning = [row for row in above if any(row[edge : self.right])]
        named = [row for row in spanning if not title(row[max(self.left, 1) :])]
        return [*named, *spanning, *above, []][0]

    def _margin(self, labels: list[str]) -> int:
        """How many columns are not weights: those of text, and those of ids that `labels` shows."""
        blank = (k for k in range(min(_MARGIN, self.right - 1)) if labels and not labels[k])
        left = max([self.left, *(k + 1 for k in blank if self._may_be_ids(self.top, k))])
        while left < (self.right - 1 if labels else 1) and self._holds_labels(labels, left):
            left += 1
        return left

    def _body(self, top: int) -> Rows:
        """The rows from `top` on that have numbers, and are not totals."""
        below = zip(self.rows[top:], self.kinds[top:], strict=True)
        body = [row for row, kinds in below if "n" in kinds and not TOTAL.fullmatch(row[0])]
        return body or self.rows[top:]

    def _may_be_ids(self, top: int, k: int) -> bool:
        """Whether a column is mostly filled, and is needed for labels or looks like them."""
        cells = list(filter(None, _column(body := self._body(top), k)))
        if 2 * len(cells) <= len(body):
            return False
        ids = _are_distinct(cells) and all(c.isdecimal() or not is_number(c) for c in cells)
        return ids or k < self.left or not self.are_told_apart(top, k)

    def are_told_apart(self, top: int, left: int) -> bool:
        """Whether one of the first columns has a label for each row, and does not just count."""
        beside = (_column(self._body(top), k) for k in range(left))
        distinct = (cells for cells in beside if _are_distinct(cells))
        return not all(cells == ["0"] or columns.are_positions(cells) for cells in distinct)

    def _is_heading(self, k: int, options: Options) -> bool:
        """Whether a row with numbers is a heading, as all above it are."""
        row, kinds, edge = self.rows[k], self.kinds[k][: self.right], max(self.left, 1)
        above, first = self._labels(), (kinds + "n").index("n")
        if options.header and not self.top:
            return True
        if set(filter(None, row[:edge])) & set(above[edge : self.right]):
            return False
        # Below a heading that tells the columns apart, another needs more to speak for it.
        run = list(takewhile(bool, above[edge : self.right][::-1]))
        settled = len(run) > (self.right - edge > 1) and _are_distinct(run)
        if settled and first != self._margin(above) and "t" not in kinds[edge:first]:
            return False
        recurs = recurring(row[first:], self._body(k + 1), first) and _are_distinct(row[first:][:9])
        if "t" in kinds[first:] or (edge < first and kinds[first - 1] == "t"):
            return not settled or recurring(row[edge:], self._body(k + 1), edge) > 1 or bool(recurs)
        corner = first - 1
        if first < edge or not self._may_be_ids(k + 1, corner):
            return False
        beneath = _kinds(row[corner] for row in self.rows[k + 1 :] if not TOTAL.fullmatch(row[0]))
        if row[corner] and row[corner] in _column(self._body(k + 1), corner):
            return False
        if not row[corner] or (kinds[corner] == " " and not k):
            if settled and above[corner] and corner >= self.left:
                return False
            ids = k > 0 or "t" in beneath or (recurs and " " not in beneath)
            return bool(corner < edge or ids or not self.are_told_apart(k + 1, corner))
        if is_corner(row[corner]) or is_corner(self.rows[k + 1][corner]):
            return True
        return bool(re.fullmatch("[t ]*n[n ]*", beneath) and (recurs or not settled))

    def _holds_labels(self, labels: list[str], k: int) -> bool:
        """Whether the column after those of labels holds more, although it has numbers."""
        body = self.rows[self.top :]
        name, *others = labels[k : self.right] or [""]
        if name and any(name in row[:k] for row in body):
            return False
        if is_corner(name) or (self.labelled is True and not k):
            return True
        cells = _column(self._body(self.top), k)
        if self.labelled is False or self.are_told_apart(self.top, k) or not _are_distinct(cells):
            return False
        # A word before ids is none of them, unless weights are below it.
        ids = _kind(name) == "t" and all(map(str.isdecimal, cells))
        numbers = all(is_number(each) or TOTAL.fullmatch(each) for each in others if each)
        ids = ids and (numbers or (self.labelled is True and k == 1))  # after pandas' index
        return ids or "t" in _kinds(cells) or _shared(others, cells) > 1

    def _names(self, labels: list[str]) -> list[str]:
        """The row below the headings, if it has words beside the block that are no labels."""
        if not self.top or self.top + 1 >= len(self.rows) or "n" in self.kinds[self.top]:
            return []
        row, body = self.rows[self.top], self._body(self.top + 1)
        names, above = row[: self.left], labels[self.left :]
        if any(row[self.left :]) or set(filter(None, names)) & set(above):
            return []
        ids = self.left and "t" not in _kinds(_column(body, self.left - 1))
        levels = self.top > 1 and (any(labels[: self.left]) or recurring(above, body, self.left))
        return names if any(map(is_corner, names)) or ids or levels else []


def title(level: Sequence[str]) -> str | None:
    """The word, such as "Pre", that is all there is in a row or a column of labels."""
    words = set(level) - {""}
    return words.pop() if len(words) == 1 and columns.role_of(min(words)) else None


def _are_distinct(cells: Sequence[str]) -> bool:
    return len(set(cells) - {""}) == len(cells)


def _is_mostly_text(kinds: list[str]) -> bool:
    return kinds.count("t") >= max(kinds.count("n"), 1)

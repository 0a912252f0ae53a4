"""Working out from a table's first lines how it is written."""

import ast
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from . import columns
from .columns import ENDS
from .errors import ambiguous, quote, warn
from .neurons import NUMBER, is_number
from .options import Options

# How many rows are looked at. A header lies within them.
SAMPLE = 50
# A space stands for any run of blanks.
_SEPARATORS = "\t;,| "
ONE_SPACE = "␣"
"""The separator where two spaces have an empty field between them, as pandas writes a matrix."""
_QUOTED = r'"(?:[^"]|"")*+"'


@dataclass
class Head:
    """The start of a table."""

    separator: str
    skip: int
    """How many lines come before the rows."""
    rows: list[list[str]]
    """The fields of the first rows."""
    names: list[str] | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    """The comments of the form `name = [...]` that PyNN has."""
    cells: list[list[str]] = field(default_factory=list)
    """All the fields of the first lines, from the title on."""
    places: list[int] = field(default_factory=list)
    """How many lines come before each of those."""
    comments: list[str] = field(default_factory=list)

    @property
    def numeric(self) -> list[int]:
        first = self.rows[0][: len(self.names or self.rows[0])] if self.rows else []
        return [k for k, text in enumerate(first) if is_number(text)]


def split(line: str, separator: str) -> list[str]:
    """A line's fields, without the empty ones at its end."""
    return trimmed(_fields(line, separator))


def trimmed(fields: list[str]) -> list[str]:
    return fields[: next((k for k in range(len(fields), 0, -1) if fields[k - 1]), 0)]


def _fields(line: str, separator: str) -> list[str]:
    """A line's fields, without quotes and padding."""
    if separator == " ":
        raw = re.findall(rf"{_QUOTED}|[^ \t]+", re.split(r"[ \t][#%]+(?:\s|$)", line)[0])
    else:
        separator = separator.replace(ONE_SPACE, " ")
        mark = re.escape(separator)
        padding = "" if separator == " " else " *+"
        raw = re.findall(rf"({padding}{_QUOTED}[^{mark}]*|[^{mark}]*){mark}", line + separator)
    fields = [text.strip().strip("\x1a\ufeff") for text in raw]
    if '"' not in line:
        return fields
    return [f[1:-1].replace('""', '"').strip() if re.fullmatch(_QUOTED, f) else f for f in fields]


def read_head(file: str, lines: Sequence[str], options: Options) -> Head:
    """Where a list's rows start, and its header. A matrix has only its cells told apart."""
    separators = options.separator or _SEPARATORS
    if lines and (declared := re.fullmatch(r'(?i)"?sep=([,;|\t])"?[,;\t]*', lines[0])):
        separators, lines = options.separator or declared[1], ["", *lines[1:]]
    numbered = [(k, line) for k, line in enumerate(lines) if line.strip(' \t,;|"\x1a')]
    body = list(islice(((k, line) for k, line in numbered if not _is_comment(line)), SAMPLE))
    if options.header is not False and not options.dense:
        head = _below_usual_names(body, separators, options)
        if head:
            return head
    start = body[0][0] if body else len(lines)
    comments = [line.strip().lstrip('"').lstrip("#% ") for k, line in numbered if k < start]
    notes = dict(filter(None, map(_note, comments)))
    if not body:
        if "columns" not in notes:
            raise ValueError("there are only comments" if numbered else "the file is empty")
        return Head(" ", start, [], _noted_names(notes, 0), notes)

    votes = Counter(_separator(line[:2000], separators) for _, line in reversed(body))
    separator = votes.most_common(1)[0][0]
    if options.separator is None:
        separator = _between_empty_cells([line for _, line in body], separators) or separator
    if options.dense and separator == " " and _has_empty_words([line for _, line in body]):
        separator = ONE_SPACE
    cells = [_fields(line, separator) or [""] for _, line in body]
    rows = [trimmed(row) or [""] for row in cells]
    first = 0 if options.dense else _first_row(body, rows, separator)
    places = [k for k, _ in body]
    head = Head(separator, places[first], rows[first:], None, notes, cells, places, comments)
    # A header or a row that starts with a comment's mark is for the parser to judge.
    if not first:
        head.skip = next((k for k, line in numbered if _may_be_row(line, head)), head.skip)
    if options.dense:
        return head
    if "columns" in notes:
        head.names = _noted_names(notes, len(head.rows[0]))
    elif _is_header(head.rows, options):
        head.names, head.rows, head.skip = head.rows[0], head.rows[1:], body[first][0] + 1
        head.names = _with_row_names(head.names, body[first + 1 :], separator)
    elif comments and options.header is not False:
        for names in (split(comments[-1], each) for each in _SEPARATORS):
            if len(names) == len(head.rows[0]) and columns.are_named(names, options):
                head.names, head.skip = names, start
    if head.names is None and options.header is None and head.rows[1:] and not comments:
        _expect_synapse(file, head)
    return head


def _is_comment(line: str) -> bool:
    return bool(re.match(r'\s*([#%]|"[#%]+ [^"]*"[\s,;]*$)', line))


def _may_be_row(line: str, head: Head) -> bool:
    """Whether a line is like the first row, even if it starts as a comment does."""
    if not _is_comment(line):
        return True
    fields = split(line, head.separator)
    return len(fields) == len(head.rows[0]) and all(
        is_number(fields[k]) or k == 0 for k in head.numeric
    )


def _note(comment: str) -> tuple[str, Any] | None:
    if match := re.fullmatch(r"(?i)(columns|shape)\s*=\s*([\[(][^\[(]{0,2000}[\])])\W*", comment):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return match[1].lower(), ast.literal_eval(match[2].replace('""', '"'))
        raise ValueError(f"the comment {quote(comment)} is not a list as PyNN writes it")
    return None


def _noted_names(notes: dict[str, Any], width: int) -> list[str]:
    """PyNN may leave out `i` and `j`, which then come first."""
    given = notes["columns"]
    names = list(map(str, given)) if isinstance(given, list | tuple) else [str(given)]
    # `save("weight", ...)` takes the name apart.
    if len(names) > 4 and names[:2] == ["i", "j"] and all(len(name) == 1 for name in names):
        names[2:] = ["".join(names[2:])] if width in (0, 3) else names[2:]
    return names if columns.are_named(names, Options()) else ["i", "j", *names]


def _below_usual_names(
    body: list[tuple[int, str]], separators: str, options: Options
) -> Head | None:
    """The table below the first line that names a source and a target, and fits what follows."""
    doubtful = None
    for at, names, separator in _usual_names(body, separators, options):
        rows = [split(line, separator) for _, line in body[at + 1 :]]
        names = _with_row_names(names, body[at + 1 :], separator)
        head = Head(separator, body[at][0] + 1, rows, names)
        words = [cell for cell in rows[0] if not cell[-1:].isdigit()] if rows else []
        if rows and not columns.are_named(words, options):
            ends = [columns.candidates(r, names, getattr(options, r))[0] for r in ENDS]
            count = len(rows[0])
            fits = count == len(names) if separator == " " else max(ends) < count <= len(names)
            if fits and all(rows[0][k] for k in ends):
                return head
        # Words with blanks between them may be a title, such as "Synapses from E to I".
        spaced = not rows or rows[0][1:] or not re.search("[,;|]", "".join(rows[0]))
        if separator != " " or (spaced and any(columns.candidates(r, names[:1]) for r in ENDS)):
            doubtful = doubtful or head
    return doubtful


def _usual_names(
    body: list[tuple[int, str]], separators: str, options: Options
) -> Iterator[tuple[int, list[str], str]]:
    for at, (_, line) in enumerate(body):
        for separator in separators:
            names = split(line, separator)
            if len(names) > 1 and is_number(names[0]) and is_number(names[1]):
                return
            if columns.are_named(names, options) and not any(map(is_number, names)):
                yield at, names, separator


def _with_row_names(names: list[str], body: list[tuple[int, str]], separator: str) -> list[str]:
    """R starts each row with its name, and gives that column no name."""
    longer = body and len(split(body[0][1], separator)) == len(names) + 1
    return ["", *names] if longer and _has_row_names(body, separator) else names


def _has_row_names(body: list[tuple[int, str]], separator: str) -> bool:
    """Whether the first fields are distinct, and are quoted or count the rows."""
    firsts = ["".join(split(line, separator)[:1]) for _, line in body]
    if not body or len(set(firsts)) < len(body):
        return False
    if all(re.match(r'"\w+"', line) for _, line in body):
        return True
    # Between commas, one row with a field too many may have a decimal comma.
    counted = firsts == [str(k + 1) for k in range(len(body))]
    return counted and (len(body) > 1 or separator != ",")


def _separator(line: str, separators: str) -> str:
    """The separator that one line suggests."""
    words = split(line, " ")
    numbers = [bool(NUMBER.fullmatch(word)) and word == word.strip(",") for word in words]
    # Between blanks, a comma within a number is a decimal comma.
    spaced = len(words) > (1 if all(numbers) else 2) and all(
        number or not re.search("[,;|]", word) for word, number in zip(words, numbers, strict=True)
    )
    tabbed = split(line, "\t")
    aligned = len(tabbed) < 2 or (all(numbers) and len(tabbed) != len(words))
    if spaced and aligned and " " in separators:
        return " "
    return next((each for each in separators if len(split(line, each)) > 1), separators[-1])


def _between_empty_cells(lines: list[str], separators: str) -> str | None:
    """The mark that the lines have equally often, if some have empty cells where others do not."""
    for mark in separators.replace(" ", ""):
        if mark in lines[-1]:
            rows = [_fields(line, mark) for line in lines[-10:]]
            rows = [row for row in rows if len(row) > 1] or [[]]
            spaced = any(len(cell.split()) > 1 and is_number(cell.split()[0]) for cell in rows[-1])
            even = len(set(map(len, rows))) == 1 and not spaced
            return mark if even and len({tuple(map(bool, row)) for row in rows}) > 1 else None
    return None


def _has_empty_words(lines: list[str]) -> bool:
    """Whether single spaces cut a heading and its rows into as many fields, some of them empty."""
    if not re.match(r" +\S|[^\W\d]", lines[0]) or lines[-1].startswith(" ") or "\t" in lines[0]:
        return False
    rows = [_fields(line, ONE_SPACE) for line in lines[:10]]
    return len(set(map(len, rows))) == 1 < len({tuple(map(bool, row)) for row in rows})


def _first_row(body: list[tuple[int, str]], rows: list[list[str]], separator: str) -> int:
    """Where the title ends. Its lines are text that could not be rows."""
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    numeric = is_number(rows[-1][0])
    for k, row in enumerate(rows):
        if len(row) == width or is_number(row[0]) or not row[0]:
            return k
        if len(row) == width - 1 and _has_row_names(body[k + 1 :], separator):
            return k
        if len(row) > 1 and not (numeric and (separator == " " or len(row) < width)):
            return k
    return 0


def _is_header(rows: list[list[str]], options: Options) -> bool:
    if options.header is not None:
        return bool(options.header)
    first, *others = rows
    if len(first) < 2:
        raise ValueError(f"there is one column in {quote(first[0])}: check `separator`")
    has_numbers = any(is_number(text) for row in others for text in row)
    if not first[0] or (has_numbers and not any(map(is_number, first))):
        return True
    if not any(map(is_number, first)):
        raise _header_or_synapse(first)
    return False


def _expect_synapse(file: str, head: Head) -> None:
    """Where pandas has no names it writes the columns' positions. `0 1` starts many a list."""
    first, *others = head.rows
    if columns.are_positions(first):
        if first[2:] or not any(row[0].isdigit() for row in others):
            raise ValueError(f"{_header_or_synapse(first)}; a matrix needs `dense=True` too")
        if head.separator != " " and len(others[0]) == 2:
            warn(f"{file}: {_header_or_synapse(first)}")


def _header_or_synapse(row: list[str]) -> ValueError:
    doubt = f"the first row, {quote(' '.join(row))}, may be a header or a synapse"
    return ambiguous(doubt, "header")

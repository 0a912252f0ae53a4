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
from .errors import quote
from .neurons import NUMBER
from .options import Options

# How many rows are looked at. A header lies within them.
SAMPLE = 50
# A space stands for any run of blanks.
_SEPARATORS = "\t;,| "
_ENDS = ("source", "target")
_QUOTED = r'"(?:[^"]|"")*+"'
_SPECIAL = re.compile(r"[+-]?(nan|inf|infinity)|[+\-−]?[\d.,]*\d[\d.,]*([de][+-]?\d+)?", re.I)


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

    @property
    def numeric(self) -> list[int]:
        first = self.rows[0][: len(self.names or self.rows[0])] if self.rows else []
        return [k for k, text in enumerate(first) if is_number(text)]


def is_number(text: str) -> bool:
    return len(text) < 400 and bool(_SPECIAL.fullmatch(text))


def split(line: str, separator: str) -> list[str]:
    """A line's fields, without quotes, padding and the empty ones at its end."""
    if separator == " ":
        raw = re.findall(rf"{_QUOTED}|[^ \t]+", re.split(r"[ \t][#%]+(?:\s|$)", line)[0])
    else:
        mark = re.escape(separator)
        raw = re.findall(rf"( *+{_QUOTED}[^{mark}]*|[^{mark}]*){mark}", line + separator)
    fields = [text.strip().strip("\x1a\ufeff") for text in raw]
    fields = [f[1:-1].replace('""', '"').strip() if re.fullmatch(_QUOTED, f) else f for f in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def read_head(lines: Sequence[str], options: Options) -> Head:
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
        return Head(" ", start, [], _noted_names(notes), notes)

    votes = Counter(_separator(line, separators) for _, line in reversed(body))
    separator = votes.most_common(1)[0][0]
    rows = [split(line, separator) or [""] for _, line in body]
    first = _first_row(body, rows, separator)
    head = Head(separator, body[first][0], rows[first:], notes=notes)
    # A header or a row that starts with a comment's mark is for the parser to judge.
    if not first:
        head.skip = next((k for k, line in numbered if _may_be_row(line, head)), head.skip)
    if "columns" in notes:
        head.names = _noted_names(notes)
    elif _is_header(head.rows, options):
        head.names, head.rows, head.skip = head.rows[0], head.rows[1:], body[first][0] + 1
        head.names = _with_row_names(head.names, body[first + 1 :], separator)
    elif comments and options.header is not False:
        for names in (split(comments[-1], each) for each in _SEPARATORS):
            if len(names) == len(head.rows[0]) and columns.are_named(names, options):
                head.names, head.skip = names, start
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


def _noted_names(notes: dict[str, Any]) -> list[str]:
    """PyNN may leave out `i` and `j`, which then come first."""
    given = notes["columns"]
    names = list(map(str, given)) if isinstance(given, list | tuple) else [str(given)]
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
        if rows and not columns.are_named(rows[0], options):
            ends = [columns.candidates(r, names, getattr(options, r))[0] for r in _ENDS]
            count = len(rows[0])
            fits = count == len(names) if separator == " " else max(ends) < count <= len(names)
            if fits and all(rows[0][k] for k in ends):
                return head
        # Words with blanks between them may be a title, such as "Synapses from E to I".
        if separator != " " or any(columns.candidates(role, names[:1]) for role in _ENDS):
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
    """R starts each row with its quoted name, and gives that column no name."""
    longer = body and len(split(body[0][1], separator)) == len(names) + 1
    return ["", *names] if longer and _has_row_names(body, separator) else names


def _has_row_names(body: list[tuple[int, str]], separator: str) -> bool:
    firsts = {split(line, separator)[0] for _, line in body if re.match(r'"\w+"', line)}
    return len(firsts) == len(body) > 0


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
    # Where pandas has no names it writes the columns' positions.
    counted = first == [str(k) for k in range(len(first))] and others
    if not any(map(is_number, first)) or (counted and not any(r[0].isdigit() for r in others)):
        raise ValueError(
            f"the first row, {quote(' '.join(first))}, may be a header or a synapse: pass "
            "`header=False`, or `header=True` and choose columns with `source` and `target`"
        )
    return False

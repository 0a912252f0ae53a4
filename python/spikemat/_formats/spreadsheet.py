"""Excel's and OpenDocument's workbooks. A sheet is read as the text that it would be saved as."""

import io
import re
import zipfile
from dataclasses import replace
from typing import Any

from . import text
from .edges import Edges
from .errors import damage, library, pick
from .options import TABLE, Options
from .unpack import Input

# A sheet is held as the rectangle around its cells, at so many bytes each.
_CELL_BYTES = 32
# A spreadsheet keeps 15 digits of a number.
_EXACT = 1e15
_ROW = re.compile(rb"""\sr\s*=\s*["'][A-Za-z]*(\d+)""")
_COLUMN = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]+)\d""")
_TABLE_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)\b(?!-)([^<>]*)>")
_REPEATED = re.compile(rb"""-repeated\s*=\s*["'](\d{1,18})""")
# calamine takes an error, such as #DIV/0!, and a formula that was never computed for empty cells,
# which in a matrix mean no synapse. Each is a sign of one, its pattern, and what makes it text.
_AS_TEXT = (
    (b' t="e"', rb'(<(?:\w+:)?c [^<>]*)\bt="e"', rb'\1t="str"'),
    (
        b"</f>",
        rb"<c((?: (?!t=)[^<> ]+)*)><f\b[^<>]*>([^<>]*)</f>(?:<v ?/>|<v></v>)?</c>",
        rb'<c\1 t="str"><v>=\2</v></c>',
    ),
    (b'value-type="error"', rb' office:string-value=""| calcext:value-type="error"', b""),
)


def read(found: Input, options: Options, double: bool) -> Edges:
    options.expect_only("a spreadsheet", *TABLE, "sheet", "decimal")
    calamine = library("python_calamine", "a spreadsheet")
    with damage("the workbook"):
        file = _checked(found) if found.head.startswith(b"PK") else found.seekable()
        with calamine.load_workbook(file) as book:
            names = book.sheet_names
            # A sheet of notes has one column.
            tables = (name for name in names if book.get_sheet_by_name(name).width > 1)
            likely = names if options.sheet is not None or len(names) == 1 else list(tables)
            name = pick("sheet", options.sheet, likely, names)
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    margin = min((_first_filled(row) for row in rows if any(cell != "" for cell in row)), default=0)
    cells = (map(_spelled, row[margin:]) for row in rows)
    sheet = replace(found, name=f"{found.name}, sheet {name!r}")
    return text.read_cells("spreadsheet", sheet, cells, replace(options, sheet=None), double)


def _first_filled(row: list[Any]) -> int:
    return next(k for k, cell in enumerate(row) if cell != "")


def _spelled(cell: Any) -> str:
    if isinstance(cell, str):
        return " ".join(cell.splitlines())
    if not isinstance(cell, int | float):
        return str(cell)
    if not abs(cell) < _EXACT:
        return f"{cell:.14e}"
    # With an exponent, a number cannot be taken for one with its thousands apart.
    return str(int(cell)) if cell == int(cell) else f"{cell:.16e}"


def _checked(found: Input) -> Any:
    """A zipped workbook that fits in memory, and in which no cell seems empty but is not."""
    archive, changed = zipfile.ZipFile(found.seekable()), {}
    for name in archive.namelist():
        contents = spelled = archive.read(name)
        _expect_compact(found, name, contents)
        for sign, pattern, replacement in _AS_TEXT:
            spelled = re.sub(pattern, replacement, spelled) if sign in spelled else spelled
        if spelled != contents:
            changed[name] = spelled
    if not changed:
        return found.seekable()
    with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, changed.get(name) or archive.read(name))
    file.seek(0)
    return file


def _expect_compact(found: Input, name: str, contents: bytes) -> None:
    """Refuses a sheet whose few cells are so far apart, or so repeated, that it is huge."""
    rows = columns = 0
    if name == "content.xml":
        rows, columns = _open_document_extent(contents)
    elif b"sheetData" in contents:
        rows = max(map(int, set(_ROW.findall(contents))), default=1)
        columns = max(map(_column_number, set(_COLUMN.findall(contents))), default=1)
    found.expect_room(rows * columns * _CELL_BYTES, f"a sheet of {rows} by {columns} cells")


def _open_document_extent(contents: bytes) -> tuple[int, int]:
    """The last row and the last column that have a value, in any sheet."""
    rows = columns = row = column = 0
    for tag in _TABLE_TAG.finditer(contents):
        count = int(repeated[1]) if (repeated := _REPEATED.search(tag[2])) else 1
        if tag[1] == b"table":
            row = 0
        elif tag[1] == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value" in tag[2]:
                rows, columns = max(rows, row), max(columns, column)
    return rows, columns


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(letters.upper()[:-9:-1]))

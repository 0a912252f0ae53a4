"""Where a table has two readings: a list or a matrix, and ids or weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import columns, layout
from .errors import ambiguous
from .layout import Block, Rows
from .neurons import is_number
from .options import Options

# NEST's lists are the widest with no header: they may have a displacement in three dimensions.
_WIDEST_TEXT = 7
_WIDEST_ARRAY = 32


def expect_list(rows: Rows, names: Sequence[str] | None, options: Options) -> None:
    """Refuses cells that may be a matrix. `names` is the header that they have as a list."""
    if options.dense is False or options.source is not None or not rows:
        return
    if names is None or columns.are_positions(names):
        doubtful = _may_be_bare_matrix(rows, options)
    elif columns.are_named(names, options):
        doubtful = layout.recurring(names, layout.sample(rows), 3) > 1
    else:
        doubtful = not names[0] or layout.recurring(names, layout.sample(rows), 3) > 1
    if doubtful:
        raise ValueError(
            "the table may be a dense matrix: pass `dense=True`, or else `dense=False` or the "
            "columns as `source` and `target`"
        )


def _may_be_bare_matrix(rows: Rows, options: Options) -> bool:
    """Whether a table that has no header as a list may be a matrix."""
    if len(rows[-1]) > _WIDEST_TEXT:
        return True
    try:
        block = layout.find(rows, options)
    except ValueError:
        return False
    body = [row[: block.right] for row in rows[block.top :]]
    if block.above and block.left and not is_number(block.above[0][0]):
        return not options.suggest_list or layout.recurring(block.above[-1], body, block.left) > 1
    if options.suggest_list or block.above or len(body) < 2 or block.right < 2:
        return False
    if block.left:
        # Names in the first column alone, each once.
        return block.left == 1 < block.right - 1 and len({row[0] for row in body}) == len(body)
    try:
        table = np.array([[float(cell.replace(",", ".")) for cell in row] for row in body])
    except ValueError:
        return False
    count, width = table.shape
    if count == width > 2:
        repeats = len({tuple(row[:2]) for row in body}) < count
        return bool(width > 4 or repeats or not table[:, 2].all())
    counts = width > 4 and _are_indices(table) and table[:, :2].max() <= table[:, 2:].max()
    return bool(counts or _is_sparse(table) or table[:, :2].min() < 0 < width - 3)


def _are_indices(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "iuf" and bool(((values >= 0) & (values == np.floor(values))).all())


def _is_sparse(table: NDArray[Any]) -> bool:
    """Whether there are too many zeros for a list, or too few neurons."""
    table = table[:: 1 + len(table) // 1000]
    count, width = table.shape
    if count > 4 and _are_indices(table[:, :2]) and table[:, :2].max() < 2:
        return True
    if width < 3 or not count or table[:, 2].all():
        return False
    zeros = table[:, :3] == 0
    # A long list may well have a synapse from 0 to 0 whose weight is 0.
    return bool(zeros.all(axis=1).mean() >= 0.1 or (count > 4 and zeros.mean(axis=0).min() >= 0.25))


def may_be_list(table: NDArray[Any]) -> bool:
    """Whether the first two columns of an array may be sources and targets."""
    count, width = table.shape
    if not (2 <= width <= _WIDEST_ARRAY and _are_indices(table[:, :2])):
        return False
    if width <= 4:
        return True
    whole = _are_indices(np.abs(table[:, 2:]))
    if not table[:, :2].any() or (whole and (count == width or table.max() < 2)):
        return False
    # The columns of a matrix are alike, and those of a long list are not.
    means = np.abs(table).mean(axis=0)
    alike = whole and width > _WIDEST_TEXT and means.max() < 5 * means.min()
    return not (alike or (not table[:, 2].all() and _is_sparse(table)))


def list_axis(array: NDArray[Any], options: Options) -> int | None:
    """The axis along which an array lists synapses, or `None` if it is a matrix."""
    count, width = array.shape
    down = may_be_list(array)
    across = may_be_list(array.T) and (count <= 4 or not _are_indices(np.abs(array)))
    axis = int(across and (not down or count <= 4 < width))
    if options.dense is not None or options.source is not None or options.target is not None:
        return None if options.dense else axis
    if not (down or across):
        return None
    if options.suggest_list or (down and 4 >= width != count and not _is_sparse(array)):
        return axis
    raise ValueError(
        f"the array of shape {array.shape} may be a list of synapses or a dense matrix: "
        "pass `dense=False` or `dense=True`"
    )


def expect_weights(values: NDArray[Any], block: Block, cells: Rows, options: Options) -> None:
    """Refuses a block whose first row or column may be ids. Text gives its first `cells`."""
    if min(values.shape) < 2:
        return
    row, column = values[0, 1:], values[1:, 0]
    header = options.header is None and not block.above
    if header and not block.left and _are_ids(row) and set(row) == set(column):
        # A symmetric matrix has the same in its first row and column.
        rest = values[1:, 1:]
        apart = row.min() > 10 * np.abs(rest).max() > 0
        alike = row.size > 2 or (row.min() > 0 and (row == column).all())
        if row.size > 1 and (apart or (alike and (rest != rest.T).any())):
            raise ambiguous("the first row and column may be ids or weights", "header")
    if header and _may_be_ids(values, cells, True):
        raise ambiguous("the first row may be ids or weights", "header")
    if options.labels is not None or block.named_rows:
        return
    # A word before columns with ids may stand above those of the rows.
    numbers = [is_number(cell) for row in block.above[-1:] for cell in row[block.left :]]
    ids = any(numbers) and not numbers[0] and _are_ids(values[:, 0])
    turned = list(map(list, zip(*cells, strict=False)))
    if ids or (not block.left and _may_be_ids(values.T, turned, False)):
        raise ambiguous("the first column may be ids or weights", "labels")


def _are_ids(line: NDArray[Any]) -> bool:
    # Long ids may have been rounded to one float.
    return _are_indices(line) and (np.unique(line).size == line.size or line.min() >= 2**24)


def _may_be_ids(values: NDArray[Any], cells: Rows, is_row: bool) -> bool:
    """Whether the first row of `values` is unlike the others, in the ways that ids are."""
    line, rest = values[0], values[1:]
    if not _are_ids(line):
        return False
    largest, square = np.nanmax(np.abs(rest), initial=1), len(rest) == line.size
    if line.min() > (2 if square else 10) * largest and (cells or line.size > 2):
        return True
    if not cells or not all(cell.isdecimal() for cell in cells[0]):
        return False
    counted = np.array_equal(line - line[0], np.arange(line.size)) and line[0] < 2
    others = [cell for row in cells[1:] for cell in row if cell]
    return (
        not any(cell.lstrip("-").isdecimal() for cell in others)
        or (square and (counted or line.size > 3))
        or (is_row and line.size > 2 and columns.are_positions(cells[0]))
    )

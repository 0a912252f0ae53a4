"""A dense matrix: from its numbers and the cells around them to synapses."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import columns, doubts, layout
from .edges import Edges
from .errors import ambiguous, listing, quote, warn
from .labels import check_labels
from .layout import Block, Rows
from .neurons import Ends, is_number, number, spelled_plainly
from .options import Options

_OTHER = {"source": "target", "target": "source"}
_PREFIX = re.compile(r"(?i)^(from|to)[ :_]+(?=\w)")
# What a table may give of each neuron, beside its weights.
_PROPERTY = re.compile(
    r"[Ss]ize|[Cc]ount|[Vv]olume|[Mm]ean|(in|out)?[-_ ]?[Dd]egree|(Grand )?[Tt]otal|Sum"
)
# As in "rows are targets", "columns: pre", "post (rows)", "post ↓" and "from columns to rows".
_AXIS = r"\b(row|col)(?:s|umns?)?"
_AXIS_FIRST = re.compile(rf"(?i){_AXIS}(?:\s*[:=(]\s*| (?:are|is|represent) (?:the )?)(\w+)")
_FLOW = re.compile(rf"(?i){_AXIS} ?(?:to|->|→) ?(?:the )?(?:row|col)")
_AXIS_LAST = re.compile(r"(?i)(\w+)(?:-synaptic)?\s*(?:(↓|[(\[]rows?\b|in rows)|[(\[]col|in col)")


def read(
    kind: str,
    file: str,
    values: NDArray[Any],
    block: Block,
    beside: Rows,
    options: Options,
    cells: Rows | None = None,
) -> Edges:
    """From the `values` in a block, and the columns `beside` it. Text gives its first `cells`."""
    if values.dtype.kind not in "biuf":
        raise ValueError(f"the matrix holds {values.dtype}, expected real numbers")
    if block.above and set(columns.ENDS) <= set(map(columns.role_of, block.above[-1][:9])):
        raise ValueError("the header is that of a list, to which `dense` and `rows` do not apply")
    doubts.expect_weights(values, block, cells or [], options)
    above = [row[block.left : block.right] for row in block.above]
    above = [row + [""] * (values.shape[1] - len(row)) for row in above]
    rows, why = _direction(file, block, above, beside, options)
    beside, above = (_levels(side) for side in (beside, above))
    count, width = _without_totals(file, values, beside, above)
    row, col = np.nonzero(values := values[:count, :width])
    weights = values[row, col]
    if weights.dtype.kind == "f" and (absent := np.isnan(weights)).any():
        warn(f"{file}: {absent.sum():,} cells are NaN, which is taken for no synapse")
        row, col, weights = row[~absent], col[~absent], weights[~absent]
    edges = Edges(kind, row, col, (count, width), None, weights)
    if beside or above:
        sides = _choices(beside, row, count, "row"), _choices(above, col, width, "column")
        pre, post = max(product(*sides), key=_fit)
        _label(
            file, edges, pre, post, any(block.above[-1:] and block.above[-1][: block.left]), options
        )
    if edges.labels is None and isinstance(options.labels, np.ndarray):
        edges.labels = check_labels(options.labels, edges.shape)
    return edges.with_rows(rows, why)


def _direction(
    file: str, block: Block, above: Rows, beside: Rows, options: Options
) -> tuple[str | None, str]:
    """What the rows are, and who says so."""
    if options.rows is not None:
        return options.rows, "as asked"
    said: dict[str, str] = {}

    def note(cell: str, of_rows: bool, whole: str | None = None) -> None:
        if role := columns.role_of(cell):
            said.setdefault(role if of_rows else _OTHER[role], whole or cell)

    corners = [cell for row in block.above for cell in row[: block.left] if cell]
    corners += filter(layout.is_corner, block.notes)
    for text in [*block.notes, *corners]:
        for axis, word in _AXIS_FIRST.findall(text):
            note(word, axis.lower() == "row", text)
        for axis in _FLOW.findall(text):
            note("source", axis.lower() == "row", text)
        for word, of_rows in _AXIS_LAST.findall(text):
            note(word, bool(of_rows), text)
    for text in [] if said else corners:
        plain = re.sub(r"(?i) (x|by|vs\.?) ", " ", text)
        if len(roles := columns.roles_in(text)) == 2 and (layout.is_corner(plain) or "/" in text):
            note(roles[0], True, text)
            note(roles[1], False, text)
    for side, of_rows in (beside, True), (above, False):
        for level in side:
            # Either a title, or a word that each label starts with.
            starts = [re.split(r"[\W_]", label)[0] for label in level if label]
            if title := layout.title(level) or (starts[1:] and layout.title(starts)):
                note(title, of_rows)
    for name in block.names:
        note(name, True)
    # With several headings, pandas puts the name of each before it. People name the rows there.
    unsure = not block.names and len(_levels(above)) > 1
    for cell in corners if block.names or not unsure else []:
        note(cell, not block.names)
    if len(said) > 1:
        raise ValueError(f"{listing(said.values())} disagree on what the rows are: pass `rows`")
    for cell in [] if said else [*corners, *block.names]:
        if (roles := columns.roles_in(cell)) and (roles[0] == "target" or unsure):
            warn(f"{file}: {quote(cell)} may mean that the rows are targets: `rows` settles that")
            break
    return next(((role, f"as {quote(cell)} says") for role, cell in said.items()), (None, ""))


def _levels(side: Rows) -> Rows:
    """The rows or the columns that may hold labels."""
    return [_unprefixed(each) for each in side if any(each) and not layout.title(each)]


def _unprefixed(level: list[str]) -> list[str]:
    """The labels in "from L4e" and "to L4e"."""
    prefixed = all(_PREFIX.match(label) for label in level if label)
    return [spelled_plainly(_PREFIX.sub("", label) if prefixed else label) for label in level]


def _without_totals(file: str, values: NDArray[Any], beside: Rows, above: Rows) -> list[int]:
    """The numbers of rows and of columns, without a last one that sums up the others."""
    counts, unnamed = [], 0
    for lines, levels in (values, beside), (values.T, above):
        name = next((each[-1] for each in levels if layout.TOTAL.fullmatch(each[-1])), None)
        sums = bool(levels and len(lines) > (1 if name else 2) and (name or lines[-1, -1] > 3))
        sums = sums and np.allclose(np.nansum(lines[:-1], 0, float), lines[-1], 1e-3, 0)
        # ALL and SUM may be a neuron and a nucleus.
        if name and not sums and not name.isupper():
            warn(f"{file}: {name!r} is left out as a total, although it is not the sum of the rest")
        counts.append(len(lines) - bool(name and (sums or not name.isupper())))
        unnamed += sums and not name
    if unnamed == 2:
        warn(f"{file}: the last row and column are the sums of the rest, but are read as a neuron")
    return counts


def _choices(levels: Rows, used: NDArray[Any], count: int, what: str) -> Rows:
    """The ways to tell rows or columns apart, the innermost first. Levels may have to be joined."""
    if not levels:
        return [[]]
    levels = [each[:count] for each in levels]
    if _base(levels[0]) == 0 and levels[1:] and all(map(is_number, levels[-1])):
        del levels[0]  # pandas' index, before the ids
    # A merged cell has its text in the first of its cells.
    spread = [list(accumulate(each, _unless_empty)) for each in levels[:-1]]
    joined = [
        [" ".join(filter(None, parts)) if parts[-1] else "" for parts in zip(*outer, strict=True)]
        for outer in ([*spread[k:], levels[-1]] for k in reversed(range(len(spread))))
    ]
    needed = np.flatnonzero(np.bincount(used, minlength=count)).tolist()
    whole = [each for each in [*levels[::-1], *joined] if all(each[k] for k in needed)]
    if not whole:
        k = next(k for k in needed if not levels[-1][k])
        raise ValueError(
            f"{what} {k + 1} of the matrix has weights but no label: give it one, or pass "
            "`header=False` if there are no labels"
        )
    return [each for each in whole if not _repeated(each)] or whole[:1]


def _fit(pair: tuple[list[str], ...]) -> tuple[int, bool]:
    """How many labels the rows and the columns share, and whether those do more than count."""
    count = len(set(pair[0]) & set(pair[1]) - {""})
    return count, count > 0 and _base(pair[0]) is None


def _unless_empty(last: str, cell: str) -> str:
    return cell or last


def _repeated(labels: Iterable[str]) -> list[str]:
    return [label for label, count in Counter(labels).items() if count > 1 and label]


def _base(labels: Sequence[str]) -> int | None:
    """0 or 1 if the labels merely count up from that, as pandas' and R's do by default."""
    counts = (b for b in (0, 1) if all(label == str(k) for k, label in enumerate(labels, b)))
    return next(counts, None) if labels else None


def _respelled(post: list[str], pre: list[str]) -> list[str]:
    """The columns' labels as the rows spell them, if they differ as R and MATLAB change names."""

    def key(label: str) -> str:
        plain = unicodedata.normalize("NFKC", label).casefold()
        return re.sub(r"^x(?=\d)|[\W_](?!$)", "", plain)

    known = {key(label): label for label in pre} if set(pre) != set(post) else {}
    if len(known) == len(pre) and sorted(known) == sorted(map(key, post)):
        return [known[key(label)] for label in post]
    # MATLAB and Polars count the columns that have no names.
    counted = [re.fullmatch(r"(?:Var|column_)(\d+)", label) for label in post]
    return [each[1] for each in counted if each] if all(counted) and pre != post else post


def _warn_of_strays(file: str, pre: list[str], post: list[str], options: Options) -> None:
    """Warns of labels that only the rows or only the columns have, or that repeat."""
    differ = [pair for pair in zip(pre, post, strict=False) if pair[0] != pair[1]]
    if len(pre) == len(post) > 3 and len(differ) == 1 and not options.has_labels:
        twins = f"{quote(differ[0][0])} and {quote(differ[0][1])} may be one neuron"
        warn(f"{file}: {twins}, but are taken as two: `labels=True` confirms that")
    odd = set(pre) ^ set(post) if set(pre) & set(post) and not options.has_labels else set()
    odd |= {"Total", "Grand Total"}.intersection(pre) if not options.has_labels else set()
    if extra := sorted(filter(_PROPERTY.fullmatch, odd)) or ["x", "y"] * ({"x", "y"} <= odd):
        warn(f"{file}: {listing(extra)} may be no neurons: `labels=True` confirms that they are")
    if twice := _repeated(pre) + _repeated(post):
        warn(f"{file}: the label {quote(twice[0])} is there twice, and its weights are added")


def _label(
    file: str, edges: Edges, pre: list[str], post: list[str], named: bool, options: Options
) -> None:
    """Numbers the neurons by the rows' and the columns' labels, around a corner that is `named`."""
    # Below a sheet's matrix there may be notes.
    notes = pre[len(post) :] if set(pre[: len(post)]) == set(post) else []
    if all(re.search(r"\w[ :]", note) for note in notes) and edges.row.max(initial=0) < len(post):
        pre = pre[: len(pre) - len(notes)]
    edges.row, pre = _without_gaps(edges.row, pre)
    edges.col, post = _without_gaps(edges.col, post)
    edges.shape = count, width = len(pre) or edges.shape[0], len(post) or edges.shape[1]
    post = _respelled(post, pre)
    ids = bool(pre and post) and all(map(is_number, pre + post))
    if ids and not named:
        _expect_ids(edges, pre, post, options)
    _warn_of_strays(file, pre, post, options)
    base = None if options.labels is True else _base(pre)
    if ids and base is not None and not options.has_labels:
        # Indices. Those from 1 are ids unless R may have written them.
        every = sorted({*pre, *post}, key=lambda label: (len(label), label))
        if _base(every) == base and (not base or (len(every) == count and not named)):
            edges.col = (np.array(post, np.int64) - base)[edges.col]
            whole = max(map(int, post)) - base < width
            edges.shape = edges.shape if whole else (len(every), len(every))
            return
    if not set(pre) & set(post) and (not ids or options.labels is False):
        # Beside names, numbers that only count are no labels.
        post = [] if _base(post) is not None or (base is not None and count == width) else post
        pre = pre if base is None else []
    if (pre and post) or ((pre or post) and count == width):
        pre, post = pre or post, post or pre
        row, col = edges.row.astype(np.int32), edges.col.astype(np.int32) + count
        ends, given = Ends(row, col, pre + post, verbatim=True), Options(labels=options.labels)
        edges.row, edges.col, edges.shape, edges.labels = number(file, ends, given)
    elif pre or post:
        warn(f"{file}: the labels are dropped: one side has none, and the matrix is no square")


def _without_gaps(indices: NDArray[Any], labels: list[str]) -> tuple[NDArray[Any], list[str]]:
    """Leaves out the empty rows or columns that set groups apart."""
    if all(labels):
        return indices, labels
    return (np.cumsum(list(map(bool, labels))) - 1)[indices], list(filter(None, labels))


def _expect_ids(edges: Edges, pre: list[str], post: list[str], options: Options) -> None:
    """Refuses numbers around an empty corner that may be something other than ids."""
    square, counted = len(pre) == len(post), _base(pre) is not None
    if square and counted and options.labels is None and not set(pre) & set(post):
        raise ambiguous("the first column may hold ids, or only count the rows", "labels")
    whole = all(label.isdecimal() for label in pre + post)
    hollow = square and not counted and set(pre) != set(post) and (edges.row != edges.col).all()
    if options.header is None and (not whole or hollow or _repeated(pre) or _repeated(post)):
        doubt = "the first row and column may be ids, or the weights of a matrix with empty cells"
        raise ambiguous(doubt, "header")

"""These functions check the arguments of the readers and writers, and name files in errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from .._formats.streams import File as File
from .._formats.streams import Path as Path
from .._formats.streams import Progress as Progress
from .._formats.streams import is_path as is_path
from .._formats.streams import listed as listed
from .._formats.streams import name as name
from .._formats.streams import path as path
from .._matrix import DelayedMatrix, Matrix
from .._matrix.abstract import not_a_matrix

AnyMatrix: TypeAlias = Matrix | DelayedMatrix


def expect_matrix(matrix: object) -> None:
    if not isinstance(matrix, AnyMatrix):
        hint = "the path comes first" if is_path(matrix) else "see SparseMatrix.from_scipy"
        raise not_a_matrix(matrix, hint=hint)


def labels(name: Any, comments: Any) -> tuple[str | None, list[str]]:
    """A matrix's name and comments, to which a user may have assigned anything."""
    lines = [comments] if isinstance(comments, str) else list(comments)
    if not isinstance(name, str | None):
        raise TypeError(f"name is a {type(name).__name__}, expected text")
    if not all(isinstance(line, str) for line in lines):
        raise TypeError(f"comments is {comments!r}, expected lines of text")
    return name, lines


@contextmanager
def blamed(file: Path) -> Iterator[None]:
    """Turns a `ValueError` or a `TypeError` into a `ValueError` about `file`."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path(file)}: {error}") from None

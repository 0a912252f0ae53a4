"""The arguments of the readers and writers, as the Rust core takes them."""

import codecs
import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any, TypeAlias

import jax
import numpy as np

from .._matrix import Matrix

Path: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
File: TypeAlias = Path | IO[bytes] | IO[str]
Progress: TypeAlias = Callable[[int], object] | None

_CHUNK = 1 << 19


def is_path(value: object) -> bool:
    return isinstance(value, str | bytes | os.PathLike)


def path(value: Any, expected: str = "a path") -> str:
    if not is_path(value):
        raise TypeError(f"path is a {type(value).__name__}, expected {expected}")
    return os.fsdecode(value)


def listed(files: Any) -> list[Any]:
    """One file or several, as a list."""
    single = is_path(files) or hasattr(files, "read") or not isinstance(files, Iterable)
    given = [files] if single else list(files)
    if not given:
        raise ValueError("the list of files is empty")
    return given


def source(file: Any) -> str | tuple[str, Callable[[], bytes]]:
    """A path, or a name and a function that returns the next bytes."""
    if is_path(file) or not hasattr(file, "read"):
        return path(file, "a path, a file object or a list of them")

    def read() -> bytes:
        try:
            chunk = file.read(_CHUNK)
        except UnicodeDecodeError as error:
            error.add_note("Open the file in binary mode, and its encoding will be detected.")
            raise
        return chunk.encode(errors="surrogateescape") if isinstance(chunk, str) else bytes(chunk)

    return _name(file), read


def sink(file: Any) -> str | tuple[str, Callable[[bytes], object]]:
    """A path, or a name and a function that takes whole lines."""
    if is_path(file) or not hasattr(file, "write"):
        return path(file, "a path or a file object")
    if isinstance(file, io.TextIOBase | codecs.StreamWriter) or hasattr(file, "encoding"):
        return _name(file), lambda lines: file.write(lines.decode())

    def write(lines: bytes) -> None:
        # A file with no buffer may take only part.
        while (count := file.write(lines)) is not None and count < len(lines):
            lines = lines[count:]

    return _name(file), write


def _name(file: object) -> str:
    name: Any = getattr(file, "name", None)
    return os.fsdecode(name) if is_path(name) and name else f"<{type(file).__name__}>"


def expect_matrix(matrix: object) -> None:
    if not isinstance(matrix, Matrix):
        hint = "the path comes first" if is_path(matrix) else "see SparseMatrix.from_scipy"
        if hasattr(matrix, "unshard"):
            hint = "join its parts with unshard()"
        raise TypeError(f"matrix is a {type(matrix).__name__}, expected a spikemat matrix: {hint}")


def labels(name: Any, comments: Any) -> tuple[str | None, list[str]]:
    """A matrix's name and comments, to which a user may have assigned anything."""
    lines = [comments] if isinstance(comments, str) else list(comments)
    if not isinstance(name, str | None):
        raise TypeError(f"name is a {type(name).__name__}, expected text")
    if not all(isinstance(line, str) for line in lines):
        raise TypeError(f"comments is {comments!r}, expected lines of text")
    return name, lines


def has_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(np.int64) == np.int64)


@contextmanager
def blamed(file: Path, *errors: type[Exception]) -> Iterator[None]:
    """Turns a `ValueError`, a `TypeError` or any of `errors` into a `ValueError` about `file`."""
    expected: tuple[type[Exception], ...] = (ValueError, TypeError, *errors)
    try:
        yield
    except expected as error:
        raise ValueError(f"{path(file)}: {error}") from None

"""Paths and file objects, as the Rust core takes them."""

import codecs
import io
import os
from collections.abc import Callable, Iterable
from typing import IO, Any, TypeAlias

Path: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
File: TypeAlias = Path | IO[bytes] | IO[str]
Progress: TypeAlias = Callable[[int], object] | None

CHUNK = 1 << 19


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
            chunk = file.read(CHUNK)
        except UnicodeDecodeError as error:
            error.add_note("Open the file in binary mode, and its encoding will be detected.")
            raise
        return chunk.encode(errors="surrogateescape") if isinstance(chunk, str) else bytes(chunk)

    return name(file), read


def sink(file: Any) -> str | tuple[str, Callable[[bytes], object]]:
    """A path, or a name and a function that takes whole lines."""
    if is_path(file) or not hasattr(file, "write"):
        return path(file, "a path or a file object")
    if is_text(file):
        return name(file), lambda lines: file.write(lines.decode())

    def write(lines: bytes) -> None:
        # A file with no buffer may take only part.
        while (count := file.write(lines)) is not None and count < len(lines):
            lines = lines[count:]

    return name(file), write


def is_text(file: object) -> bool:
    return isinstance(file, io.TextIOBase | codecs.StreamWriter) or hasattr(file, "encoding")


def name(file: object) -> str:
    """What messages call a path or a file object."""
    given: Any = file if is_path(file) else getattr(file, "name", None)
    return os.fsdecode(given) if is_path(given) and given else f"<{type(file).__name__}>"

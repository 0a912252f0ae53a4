"""Taking compression and archives off a file, and telling from its contents what is left.

Nothing is unpacked to disk. A stream stays a stream unless its format needs random access.
"""

import codecs
import importlib
import io
import os
import posixpath
import re
import stat
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import Any, TypeAlias

from . import streams
from .errors import damage, named, pick

# As for gzip in the core: a file may expand to so many bytes, or to so many times its size.
FREE_EXPANSION = 1 << 30
MOST_EXPANSION = 100
_MOST_LAYERS = 4
_MOST_MEMBERS = 10_000
# The bytes from which a file's format, and a table's dialect, are told.
HEAD = 1 << 20

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb".{257}ustar(\0|  \0)",
    "checkpoint": rb".{4}\0\0\0\0\{",
    "npy": rb"\x93NUMPY",
    "mat": rb".{124}(\0[\x01\x02]IM|[\x01\x02]\0MI)",
    "hdf5": rb"\x89HDF\r\n\x1a\n",
    "parquet": rb"PAR1[\0-\x1f]",
    "feather": rb"ARROW1\0\0|FEA1\0|\xff{4}.{3}\0",
    "spreadsheet": rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
}
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_COMPRESSIONS = {"gzip": "gzip", "bzip2": "bz2", "xz": "lzma", "zstd": _ZSTD}
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# What comes along in an archive, and is never the matrix.
_CLUTTER = re.compile(
    r"(?i)(^|/)(__MACOSX/|\.[^/.]|readme|licen[sc]e)|"
    r"(_types\.csv|(node|edge)_types_[^/]*\.csv|nodes(_[^/]*)?\.h5|\.md|\.pdf|\.json)$"
)
# The Virtual Brain keeps a connectivity in several files, in an archive or a folder.
TVB_WEIGHTS = r"(?i)weights\.txt(\.bz2)?"
TVB_OTHERS = r"(?i)(tract_lengths|cent(re|er)s)\.txt(\.bz2)?"

Openers: TypeAlias = dict[str, Callable[[], Any]]


@dataclass
class Input:
    """An open file, at its start."""

    name: str
    file: Any
    limit: int
    """How many bytes the contents may expand to."""
    path: str | None = None
    """Where the core can open `file` for itself."""
    encoding: str | None = None
    kind: str = "text"
    head: bytes = b""
    """The first bytes. Those of gzipped text are inflated, although `file` is left to the core."""
    beside: Callable[[str], Openers] = field(default=lambda _folder: {})
    """Lists the files in a folder, by its path from this file's, on disk or in the archive."""

    def expect_room(self, size: int, what: str) -> None:
        if size > self.limit:
            raise ValueError(
                f"{what} expands beyond the limit of {FREE_EXPANSION >> 20} MiB and "
                f"{MOST_EXPANSION} times the file's size: if that is right, store it uncompressed"
            )

    def seekable(self) -> Any:
        """The file with random access, which for a compressed one means in memory."""
        if isinstance(getattr(self.file, "raw", None), _Expanded):
            with damage("the compressed data"):
                self.file = io.BytesIO(self.file.read())
        self.file.seek(0)
        return self.file

    @cached_property
    def lines(self) -> list[str]:
        """The whole lines at the start of text, cut and decoded as the core does."""
        encoding = self.encoding or _marked(self.head)
        text = self.head.decode(encoding or "utf-8", "replace" if encoding else "surrogateescape")
        lines = re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff"), maxsplit=100_000)
        return lines[:-1] if len(self.head) >= HEAD or len(lines) > 100_000 else lines

    def source(self) -> str | tuple[str, Callable[[], bytes | None]]:
        """Text, as the core takes it."""
        if self.path and not self.encoding:
            return self.path
        decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")()

        def read() -> bytes | None:
            try:
                while True:
                    chunk: bytes = self.file.read1(streams.CHUNK)
                    text = decoder.decode(chunk, not chunk).encode() if self.encoding else chunk
                    if text or not chunk:
                        return text
            except EOFError:
                if isinstance(self.file, _Pipe):
                    raise
                return None
            except UnicodeError as error:
                if not self.encoding:
                    raise
                raise ValueError(f"{self.name}: it is not in {self.encoding}: {error}") from None

        return self.name, read


@contextmanager
def opened(file: Any, member: str | None = None, encoding: str | None = None) -> Iterator[Input]:
    """The contents of a path or a file object. `member` chooses among the files of an archive."""
    with ExitStack() as stack:
        found = _outermost(file, stack, encoding)
        with named(found.name):
            for _ in range(_MOST_LAYERS + 1):
                if not isinstance(found.file, _Pipe):
                    found.head = _head(found.file)
                    found.file.seek(0)
                found.kind = _kind(found.head)
                if found.kind in _COMPRESSIONS and not isinstance(found.file, _Pipe):
                    _measure_if_repetitive(found)
                if found.kind == "gzip" and not encoding and _is_core_text(found.head):
                    found.kind, found.head = "text", _inflate(found.head)
                if found.kind in _COMPRESSIONS:
                    what, inner = f"the {found.kind} data", _decompressor(found.kind, found.file)
                elif found.kind in ("zip", "tar") and (members := _members(found)) is not None:
                    chosen, member = pick("member", member, _likely(members), members), None
                    found.name += f"/{chosen}"
                    found.beside = partial(_neighbours, found, members, chosen)
                    with damage(what := "the archive"):
                        inner = members[chosen]()
                else:
                    break
                found.file, found.path = _expanded(found, stack.enter_context(inner), what), None
            else:
                raise ValueError(f"it is packed more than the limit of {_MOST_LAYERS} times over")
            if member is not None:
                raise ValueError("`member` is for an archive, and this is none")
            # The core knows UTF-16.
            found.encoding = encoding or ("utf-32" if _marked(found.head) == "utf-32" else None)
        yield found


def _outermost(file: Any, stack: ExitStack, encoding: str | None) -> Input:
    if isinstance(source := streams.source(file), str):
        file = stack.enter_context(open(source, "rb"))  # noqa: SIM115
        if stat.S_ISREG((status := os.fstat(file.fileno())).st_mode):
            beside = partial(_folder, os.path.dirname(source))
            return Input(source, file, limit(status.st_size), source, beside=beside)
        source = source, partial(file.read, streams.CHUNK)
    name, pipe = source[0], _Pipe(source[1])
    if not encoding and _is_core_text(pipe.head):
        return Input(name, pipe, FREE_EXPANSION, head=pipe.head)
    contents = b"".join(iter(pipe.read1, b""))
    return Input(name, io.BytesIO(contents), limit(len(contents)))


def limit(size: int) -> int:
    """How many bytes a file of `size` bytes may expand to."""
    return max(FREE_EXPANSION, MOST_EXPANSION * size)


def _kind(head: bytes) -> str:
    return next(
        (kind for kind, start in _SIGNATURES.items() if re.match(start, head, re.S)), "text"
    )


def _marked(head: bytes) -> str | None:
    """The encoding, if the first bytes show that it is wider than UTF-8."""
    for encoding, marks in _MARKS.items():
        if head.startswith(marks):
            return encoding
    if re.match(rb"([\x01-\x7f]\0){2}|(\0[\x01-\x7f]){2}", head):
        return "utf-16-le" if head[0] else "utf-16-be"
    return None


def _is_core_text(head: bytes) -> bool:
    """Whether the core can stream the file as it is: text, which may be gzipped."""
    head = _inflate(head) if _kind(head) == "gzip" else head
    return _kind(head) == "text" and _marked(head) != "utf-32"


def _inflate(packed: bytes) -> bytes:
    """The head of gzip data. Any damage is for the reader to report."""
    head = b""
    with suppress(zlib.error):
        for _ in range(_MOST_MEMBERS):
            if not packed or len(head) >= HEAD:
                break
            member = zlib.decompressobj(zlib.MAX_WBITS + 16)
            head += member.decompress(packed, HEAD - len(head))
            packed = member.unused_data
    return head


def _head(file: Any) -> bytes:
    head = bytearray()
    with suppress(EOFError):
        while len(head) < HEAD and (chunk := file.read1(HEAD - len(head))):
            head += chunk
    return bytes(head)


def _decompressor(kind: str, file: Any) -> Any:
    return importlib.import_module(_COMPRESSIONS[kind]).open(file)


def _measure_if_repetitive(found: Input) -> None:
    """Finds out whether a stream exceeds the limit before it is parsed, which takes far longer."""
    with _decompressor(found.kind, found.file) as inner, suppress(EOFError):
        stream = _expanded(found, inner, f"the {found.kind} data")
        if len(head := _head(stream)) == HEAD and len(zlib.compress(head, 1)) < HEAD // 25:
            while stream.read1(HEAD):
                pass
    found.file.seek(0)


def _members(found: Input) -> Openers | None:
    """The files in an archive, unless it is a format of its own, which becomes `found.kind`."""
    import tarfile  # here, because it is slow to import

    members: Openers
    with damage("the archive"):
        if found.kind == "tar":
            tar = tarfile.open(fileobj=found.file, mode="r:")  # noqa: SIM115
            entries = list(islice(tar, _MOST_MEMBERS + 1))
            count, size = len(entries), sum(entry.size for entry in entries)
            members = {e.name: partial(tar.extractfile, e) for e in entries if e.isfile()}
        else:
            archive = zipfile.ZipFile(found.seekable())
            infos = [info for info in archive.infolist() if not info.is_dir()]
            count, size = len(infos), sum(info.file_size for info in infos)
            members = {info.filename: partial(archive.open, info) for info in infos}
            if any(info.flag_bits & 1 for info in infos):
                raise ValueError("the archive is encrypted: unpack it first")
    if count > _MOST_MEMBERS:
        raise ValueError(f"the archive has more than the limit of {_MOST_MEMBERS:,} members")
    found.expect_room(size, "the archive")
    if found.kind == "zip" and members and all(name.endswith(".npy") for name in members):
        found.kind = "npz"
    elif found.kind == "zip" and members.keys() & {"xl/workbook.xml", "content.xml"}:
        found.kind = "spreadsheet"
    return members if found.kind in ("zip", "tar") else None


def _likely(members: Openers) -> list[str]:
    """The files of an archive that may be the matrix."""
    names = {name: posixpath.basename(name) for name in members if not _CLUTTER.search(name)}
    weights = [path for path, name in names.items() if re.fullmatch(TVB_WEIGHTS, name)]
    brain = weights and any(re.fullmatch(TVB_OTHERS, name) for name in names.values())
    return weights if brain else list(names)


def _folder(start: str, folder: str) -> Openers:
    with suppress(OSError, ValueError), os.scandir(os.path.join(start, folder)) as entries:
        return {each.name: partial(open, each.path, "rb") for each in entries if each.is_file()}
    return {}


def _neighbours(found: Input, members: Openers, member: str, folder: str) -> Openers:
    folder = posixpath.normpath(posixpath.join(posixpath.dirname(member), folder))
    return {
        os.path.basename(name): partial(lambda name: _expanded(found, members[name](), name), name)
        for name in members
        if posixpath.normpath(posixpath.dirname(name)) == folder
    }


def _expanded(found: Input, inner: Any, what: str) -> Any:
    return io.BufferedReader(_Expanded(found, inner, what))


class _Expanded(io.RawIOBase):
    """A decompressor's output, up to the limit. Where that is cut short, `EOFError` is raised."""

    def __init__(self, found: Input, inner: Any, what: str) -> None:
        self._found, self._inner, self._what = found, inner, what

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with named(self._found.name), damage(self._what), suppress(EOFError):
            chunk = self._inner.read1(len(buffer))
            self._found.expect_room(self._inner.tell(), self._what)
            buffer[: len(chunk)] = chunk
            return len(chunk)
        raise EOFError(f"{self._what} stops")

    def tell(self) -> int:
        return int(self._inner.tell())

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._found.expect_room(offset, self._what)
        with damage(self._what):
            return int(self._inner.seek(offset, whence))


class _Pipe:
    """A stream that can be read once, with its head put back."""

    def __init__(self, read: Callable[[], bytes]) -> None:
        head = bytearray()
        while len(head) < HEAD and (chunk := read()):
            head += chunk
        self.head = self._unread = bytes(head)
        # A terminal would wait for more after its end.
        self._read = read if len(head) >= HEAD else bytes

    def read1(self, _size: int = -1) -> bytes:
        chunk, self._unread = self._unread or self._read(), b""
        return chunk

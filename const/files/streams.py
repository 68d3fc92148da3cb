"""Bytes in and out: compression, encodings, progress, and replacing a file atomically."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from const.dialects.diagnostics import Error
from const.native.progress import progress

BLOCK = 1 << 20  # a block of text and its numbers stay in cache
PATIENCE = 0.2  # seconds before a progress bar appears
PARQUET = (".parquet", ".pq", ".parq")

# Extension -> the bytes that such a file begins with, and how to wrap an open file.
COMPRESSIONS: dict[str, tuple[bytes, Callable[[BinaryIO, str], Any]]] = {
    ".gz": (b"\x1f\x8b", lambda file, mode: gzip.GzipFile("", mode, 6, file, mtime=0)),
    ".bz2": (b"BZh", bz2.open),
    ".xz": (b"\xfd7zXZ\0", lzma.open),
}


@dataclass(frozen=True, slots=True)
class Contents:
    """What an open file held. Readers go over a file more than once, which a pipe would not allow."""

    name: str
    data: bytes = field(repr=False)

    def __str__(self) -> str:
        return self.name


Source: TypeAlias = Path | Contents


def is_open(file: object, verb: str) -> bool:
    """Whether it is a file to `verb`, and no path. Some paths can read and write too."""
    return hasattr(file, verb) and not isinstance(file, os.PathLike)


def name_of(file: object) -> str:
    name = getattr(file, "name", None)
    return os.fsdecode(name) if name and isinstance(name, str | bytes | os.PathLike) else "<open file>"


def checked_source(file: Any) -> Source:
    """An open file is read from where it stands to its end, and is left open."""
    if not is_open(file, "read"):
        return checked_path(file)
    try:
        data = file.read()
        return Contents(name_of(file), data.encode(errors="replace") if isinstance(data, str) else bytes(data))
    except UnicodeError as error:
        raise Error(f"cannot read {name_of(file)}: {error}; open it in binary mode") from None
    except io.UnsupportedOperation:
        raise Error(f"cannot read {name_of(file)}: it is not open for reading") from None
    except (OSError, ValueError, TypeError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise Error(f"cannot read {name_of(file)}: {error}") from None


def checked_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise Error(f"expected the path of a file, not a value of type {type(path).__name__}")
    if "\0" in (name := os.fsdecode(path)):
        raise Error(f"{name!r} is no path: it holds a null character")
    return Path(name)


def extension(source: Source) -> str:
    """The extension that names the format: ".tns" for "A.TNS.gz"."""
    path = Path(str(source))
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


@contextmanager
def reading(path: Source) -> Iterator[BinaryIO]:
    """The decompressed file. Its first bytes decide, since browsers decompress without renaming."""
    try:
        if isinstance(path, Path) and path.exists() and not path.is_file():
            raise Error(f"cannot read {path}: it is not a regular file")
        with path.open("rb") if isinstance(path, Path) else io.BytesIO(path.data) as file:
            first = file.read(8)
            file.seek(0)
            wrap = next((wrap for magic, wrap in COMPRESSIONS.values() if first.startswith(magic)), None)
            with wrap(file, "rb") if wrap else nullcontext(file) as stream:
                yield stream
    except (EOFError, zlib.error, lzma.LZMAError, UnicodeError) as error:
        raise Error(f"cannot read {path}: it is truncated or damaged ({error})") from None
    except OSError as error:
        raise Error(f"cannot read {path}: {error.strerror or error}") from None
    except MemoryError:
        raise Error(f"cannot read {path}: it does not fit in memory") from None


def head(path: Source) -> bytes:
    """The first bytes, by which a format is known."""
    with reading(path) as stream:
        return stream.read(1024)


def is_parquet(head: bytes) -> bool:
    return head.startswith(b"PAR1\x15")


def as_text(head: bytes) -> bytes:
    """The first bytes as UTF-8 lines."""
    text = head.decode(codec, "replace").encode() if (codec := _recoding(head)) else head
    return re.sub(rb"\r\n?", b"\n", text.removeprefix(codecs.BOM_UTF8))


def _recoding(head: bytes) -> str | None:
    """The codec for text that must be rewritten as UTF-8 lines. Code pages differ only in titles, so they need none."""
    for codec in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        first = codecs.decode(head[:8], codec, "replace")
        if first.startswith("\ufeff") or (len(first) > 1 and first.isascii() and "\0" not in first):
            return codec
    return "latin-1" if re.search(rb"\r[^\r\n]", head) else None  # a lone CR ends a line


def is_seekable_text(path: Source) -> bool:
    """Whether offsets into `blocks` are offsets into the file."""
    with reading(path) as stream:
        return isinstance(stream, io.BufferedReader) and not _recoding(stream.read(BLOCK))


def _pieces(stream: BinaryIO) -> Iterator[bytes]:
    codec = _recoding(stream.read(BLOCK))
    stream.seek(0)
    if not codec:
        yield from iter(lambda: stream.read(BLOCK) + stream.readline(), b"")
        return
    with io.TextIOWrapper(stream, codec) as text:
        while piece := text.read(BLOCK) + text.readline():
            yield piece.encode(codec if codec == "latin-1" else "utf-8")


def _terminated(lines: bytes) -> bytes:
    return lines if lines.endswith(b"\n") else lines + b"\n"


def blocks(path: Source, start: int = 0) -> Generator[bytes, None, None]:
    """The text from offset `start` on, as blocks of whole lines that each end in a newline."""
    with reading(path) as stream, _progress(path) as advance:
        for piece in _pieces(stream):
            if start < len(piece):
                yield _terminated(piece[start:])
            start = max(0, start - len(piece))
            advance(stream)


def blocks_between(path: Source, start: int, stop: int) -> Generator[bytes, None, None]:
    """Like `blocks`, for the lines of a seekable text that start in [start, stop)."""
    with reading(path) as stream:
        if start:
            stream.seek(start - 1)
            stream.readline()
        while (left := stop - stream.tell()) > 0 and (piece := stream.read(min(BLOCK, left) - 1) + stream.readline()):
            yield _terminated(piece)


@contextmanager
def _progress(path: Source) -> Iterator[Callable[[BinaryIO], object]]:
    """A function to call with the stream as it moves on."""
    if not isinstance(path, Path) or (size := path.stat().st_size) <= BLOCK:
        yield lambda stream: None
        return
    shown = 0
    with progress(path.name, size, "B", PATIENCE) as advance:

        def follow(stream: BinaryIO) -> None:
            nonlocal shown
            before, shown = shown, os.lseek(stream.fileno(), 0, os.SEEK_CUR)  # in the file, which may be compressed
            advance(shown - before)

        yield follow


def check_destination(path: Path) -> None:
    target = Path(os.path.realpath(path))
    if not os.path.isdir(target.parent):
        raise Error(f"cannot write {path}: there is no folder {target.parent}")
    if os.path.exists(target) and not os.path.isfile(target):
        raise Error(f"cannot write {path}: it is not a regular file")
    if not os.access(target.parent, os.W_OK) or (os.path.exists(target) and not os.access(target, os.W_OK)):
        raise Error(f"cannot write {path}: Permission denied")


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose bytes replace the file once all are written. On any exception the file stays as it was."""
    target = Path(os.path.realpath(path))  # a link stays a link
    draft = target.with_name(f".const-{os.urandom(8).hex()}.tmp")
    _, wrap = COMPRESSIONS.get(path.suffix.lower(), (None, None))
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            with wrap(file, "wb") if wrap else nullcontext(file) as stream:
                yield stream
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def writing_open(file: Any) -> Iterator[BinaryIO]:
    """A stream whose bytes go to an open file, of text or of bytes, once all are written."""
    with io.BytesIO() as stream:
        yield stream
        data = stream.getvalue()
    try:
        if isinstance(file, io.RawIOBase):  # one write may take only a part
            while data:
                data = data[file.write(data) :]
        else:
            file.write(data.decode("ascii") if _takes_text(file) else data)
    except UnicodeError:
        raise Error(f"cannot write {name_of(file)}: the format is binary; open the file in binary mode") from None
    except io.UnsupportedOperation:
        raise Error(f"cannot write {name_of(file)}: it is not open for writing") from None
    except (OSError, ValueError) as error:
        raise Error(f"cannot write {name_of(file)}: {error}") from None


def _takes_text(file: Any) -> bool:
    try:
        file.write(b"")
    except TypeError:
        return True
    return False

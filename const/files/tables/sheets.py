"""The text of a CSV file, and how it is laid out: its separator, its column names, and where its rows begin."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import islice

import pyarrow as pa

from const.dialects.diagnostics import Error, Location
from const.files import sample, streams
from const.files.streams import Source
from const.libraries.caller import warn

BLANKS = " \t\r\xa0\ufeff\x1a"
_SEPARATORS = ("\t", "::", "|", ";", ",", " ")  # The later ones are likelier to be a part of a field.
_STAND_INS = "\x1f\x1e\x1d\x1c"  # for a separator of two characters, which no parser takes
_LINES_SEEN = 100  # how far down the column names are looked for, and how many rows show the separator
_COMMENTS = re.compile(rb"(?:(?:[#%]+(?:[ \t].*)?|sep=.|[ \t]*)\r?\n)*")
# As Windows reads it: the five bytes that it leaves undefined stay distinct.
_WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


@dataclass(frozen=True, slots=True)
class Sheet:
    path: Source
    text: bytes  # UTF-8 lines
    separator: str  # one character
    written: str  # the separator in the file, for which `separator` stands throughout `text`
    start: int = 0  # the offset of the rows
    names: Sequence[Hashable] = ()  # one for each field of a row

    def at(self, line: int, text: bytes) -> Location:
        shown = text.decode().partition("\n")[0].rstrip("\r").replace(self.separator, self.written)
        return Location(str(self.path), line, 1, shown.rstrip())


def _unzipped(path: Source) -> Source:
    """The one file in a zip archive, as pandas writes it. An archive from macOS has a folder of notes besides."""
    if not streams.head(path).startswith(b"PK\3\4"):
        return path
    with streams.reading(path) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
                if len(names) == 1:
                    return streams.Contents(str(path), archive.read(names[0]))
        except (zipfile.BadZipFile, RuntimeError, ValueError) as error:
            raise Error(f"cannot read {path}: the zip archive is damaged or encrypted ({error})") from None
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise Error(f"cannot read {path}: it is a spreadsheet; save it as CSV, or pass pandas.read_excel(path)")
    raise Error(f"cannot read {path}: the zip archive holds {len(names)} files; unpack the table first")


def utf8(path: Source) -> tuple[bytes, bool]:
    """The file's text, and whether its code page had to be guessed."""
    with closing(streams.blocks(_unzipped(path))) as blocks:
        text = b"".join(blocks).removeprefix(codecs.BOM_UTF8)
    if (null := text.find(b"\0")) >= 0:
        at = Location(str(path), text.count(b"\n", 0, null) + 1, null - text.rfind(b"\n", 0, null))
        raise Error("a null byte stands here, as in a binary file; save the table as CSV or Parquet", at)
    try:
        pa.array([text], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return _from_code_page(text).encode(), True
    return text, False


def _from_code_page(text: bytes) -> str:
    """Where much of it is UTF-8, as when files are joined, only the rest is converted. Else equal keys would differ."""
    valid = text.decode(errors="ignore")
    multibyte, stray = len(valid) - len(valid.encode("ascii", "ignore")), len(text) - len(valid.encode())
    if 3 * multibyte < stray:
        return codecs.charmap_decode(text, "strict", _WINDOWS_1252)[0]
    return text.decode(errors="surrogateescape").translate({0xDC00 + n: _WINDOWS_1252[n] for n in range(128, 256)})


def _readings(path: Source, text: bytes) -> Iterator[Sheet]:
    """A sheet for each separator that the file may have."""
    for written in _SEPARATORS:
        if len(written) == 1:
            yield Sheet(path, text, written, written)
        elif text.find(written.encode(), 0, streams.BLOCK) >= 0:
            for free in islice((each for each in _STAND_INS if each.encode() not in text), 1):
                short = text.replace(written.encode(), free.encode())
                yield Sheet(path, _with_plain_quotes(short, free), free, written)


def _with_plain_quotes(text: bytes, separator: str) -> bytes:
    """Files that `::` separates are seldom quoted. So a quote is text, unless it is one of two around a whole field."""

    def quoted(field: re.Match[bytes]) -> bytes:
        return field[0] if field[1] is None else b'"%s"' % field[1].replace(b'"', b'""')

    fields = r'(?<![^\n@])(?: *"(?:[^"\n]|"")*"[ \r]*(?=[\n@])|([^\n@"]*"[^\r\n@]*))'.replace("@", separator)
    return re.sub(fields.encode(), quoted, text) if b'"' in text else text


def _split(stream: io.BytesIO, sheet: Sheet) -> Iterator[list[str]]:
    with suppress(csv.Error):
        lines = map(bytes.decode, stream)
        for fields in csv.reader(lines, delimiter=sheet.separator, skipinitialspace=sheet.separator != " "):
            yield [field.replace(sheet.separator, sheet.written).strip(BLANKS) for field in fields]


def records(sheet: Sheet) -> Iterator[tuple[Location, list[str]]]:
    """The rows that are not blank, each with its line. This is slow, so it is for a first look or to place a fault."""
    stream = io.BytesIO(sheet.text)
    stream.seek(start := sheet.start)
    line = sheet.text.count(b"\n", 0, start) + 1
    for fields in _split(stream, sheet):
        record = sheet.text[start : stream.tell()]
        if any(fields):
            yield sheet.at(line, record), fields
        start, line = stream.tell(), line + record.count(b"\n")


def with_header(path: Source, text: bytes, wanted: Sequence[Hashable]) -> Sheet:
    """The first line and separator that give the wanted names, or else come closest. Titles may stand above it."""
    candidates = []
    for sheet in _readings(path, text):
        stream = io.BytesIO(sheet.text)
        for line, start in enumerate([0, *(stream.tell() for _ in islice(stream, _LINES_SEEN))]):
            stream.seek(start)
            names = next(_split(stream, sheet), [])
            names = [name if name in wanted else unicodedata.normalize("NFC", name) for name in names]
            names[:1] = [name if name in wanted else name.lstrip("#% ") for name in names[:1]]  # as numpy.savetxt does
            if any(names):
                candidates.append((line, replace(sheet, start=stream.tell(), names=names)))
    if not candidates:
        raise Error(f"{path} is empty, but a table begins with the names of its columns")

    def fit(candidate: tuple[int, Sheet]) -> tuple[int, ...]:
        line, sheet = candidate
        width = len(next(records(sheet), (None, sheet.names))[1])
        found, is_marked = sum(name in sheet.names for name in wanted), sheet.separator != " "
        is_even = width == len(sheet.names)
        return found, is_marked and len(sheet.names) > 1, is_even, is_marked, -line, sheet.separator == ","

    return max(candidates, key=fit)[1]


def without_header(path: Source, text: bytes, names: Sequence[Hashable]) -> Sheet:
    """Only comments may stand above the rows, since a title could not be told from a damaged row."""
    sheets = [replace(sheet, start=_after_comments(sheet.text), names=names) for sheet in _readings(path, text)]
    widths = [_width(sheet) for sheet in sheets]
    # A separator is only a part of some field if a likelier one gives as many fields, as the comma is in a;b;1,5.
    plausible = [n for n, width in enumerate(widths) if width > max(widths[:n], default=0)]
    fitting = [n for n in plausible if widths[n] == len(names) > 1]
    marked = [n for n in plausible if widths[n] > 1 and sheets[n].separator != " "]
    sheet = sheets[(fitting or marked or plausible or [0])[-1]]
    # The likelier separator is a part of some field itself, as in fe80::1,GET, if a comma fits every row too.
    commas = next(each for each in sheets if each.separator == ",")
    if sheet.written in ("::", "|") and len(names) > 1 and _always_fits(commas):
        if _always_fits(sheet):
            other = f"for {sheet.written!r}, pass pandas.read_csv(path, sep=...)"
            warn(f"{path} is split at its commas, but {sheet.written!r} gives as many fields; {other}")
        sheet = commas
    if not (rows := list(islice(records(sheet), _LINES_SEEN))):
        raise Error(f"{path} is empty: it holds no rows")
    _check_is_row(sheet, *rows[0], [fields for _, fields in rows[1:]])
    return sheet


def _always_fits(sheet: Sheet) -> bool:
    return all(len(fields) == len(sheet.names) for _, fields in islice(records(sheet), _LINES_SEEN))


def _after_comments(text: bytes) -> int:
    return found.end() if (found := _COMMENTS.match(text)) else 0


def _width(sheet: Sheet) -> int:
    """The number of fields that most of the first rows have, or 0. Empty columns beyond the names do not count."""
    rows = [fields for _, fields in islice(records(sheet), _LINES_SEEN)]
    named = len(sheet.names)
    if not any(any(fields[named:]) for fields in rows):
        rows = [fields[:named] for fields in rows]
    counts = Counter(map(len, rows))
    return max((width for width, count in counts.items() if 2 * count >= len(rows)), default=0)


def _check_is_row(sheet: Sheet, at: Location, first: list[str], rest: list[list[str]]) -> None:
    """The first row must fit the names that were given, and be no header."""
    if (width := _width(sheet)) not in (0, len(sheet.names)):
        at = next(at for at, fields in records(sheet) if len(fields) == width)
        raise Error(f"names has {len(sheet.names)} columns, but the rows have {width}; name each column", at)
    if {field.lstrip("#% ").casefold() for field in first} >= {str(name).casefold() for name in sheet.names}:
        raise Error("this row holds the column names, but names are for a file with no header; leave names out", at)
    has_numbers = len(rest) > 1 and any(all(map(_is_number, cells)) for cells in zip(*rest))
    if has_numbers and len(first) >= width and sum(map(bool, first)) > 1 and not any(map(_is_number, first)):
        warn(f"{at.file}:{at.line} is taken as a row, but looks like a header; if it is one, leave names out")


def _is_number(field: str) -> bool:
    return sample.is_number(field, ".") or sample.is_number(field, ",")

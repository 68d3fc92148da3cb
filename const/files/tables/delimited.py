"""A table in a CSV file. Arrow splits it into text, so that nothing is taken for a number or a null by its looks."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from const.dialects.diagnostics import Error, Location
from const.files import sample, streams
from const.files.streams import Source
from const.files.tables import arrow
from const.files.tables.columns import BadColumn, Keys, Table, position, renumbered
from const.libraries.caller import warn
from const.storage.arrays import Array

_SEPARATORS = ",;\t| "
_LINES_ABOVE = 100  # how far down the column names are looked for
_BLANKS = " \t\r\xa0\ufeff\x1a"
# As Windows reads it: the five bytes that it leaves undefined stay distinct.
_WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


@dataclass(frozen=True, slots=True)
class Sheet:
    path: Source
    text: bytes  # UTF-8 lines
    start: int  # the offset of the rows
    separator: str
    names: list[str]  # one for each field of a row


def read(path: Source, modes: Sequence[Hashable], values: Hashable | None) -> Table:
    wanted = [*modes, *[values] * (values is not None)]
    text, guessed = _utf8(_unzipped(path))
    guess = f"{path} is not UTF-8, so it is read as Windows-1252; for another encoding, pass open(path, encoding=...)"
    sheet = _unpadded(_sheet(path, text, wanted))
    try:
        positions = [position(name, sheet.names, str(path)) for name in wanted]
    except Error as absent:
        raise Error(f"{absent}. {guess}") if guessed and not "".join(sheet.names).isascii() else absent from None
    columns = _columns(sheet, positions)
    if guessed and not all(pc.all(pc.string_is_ascii(column), min_count=0).as_py() for column in columns[: len(modes)]):
        warn(guess)

    def error(name: Hashable, fault: BadColumn) -> Error:
        at = next((at for at, _ in islice(_records(sheet), fault.row, None)), None)
        return Error(f"column {name!r}, row {(fault.row or 0) + 1} below the names: {fault.cause}", at)

    read_values = partial(numbers, separator=sheet.separator)
    return Table(columns[: len(modes)], None if values is None else columns[-1], keys, read_values, error)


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


def _utf8(path: Source) -> tuple[bytes, bool]:
    """The file's text, and whether its code page had to be guessed."""
    with closing(streams.blocks(path)) as blocks:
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


def _split(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    with suppress(csv.Error):
        for fields in csv.reader(lines, delimiter=separator, skipinitialspace=separator != " "):
            yield [field.strip(_BLANKS) for field in fields]


def _sheet(path: Source, text: bytes, wanted: Sequence[Hashable]) -> Sheet:
    """The first line and separator that give the wanted names, or else come closest. Titles may stand above it."""
    stream, candidates = io.BytesIO(text), []
    for start in [0, *(stream.tell() for _ in islice(stream, _LINES_ABOVE))]:
        for separator in _SEPARATORS:
            stream.seek(start)
            names = next(_split(map(bytes.decode, stream), separator), [])
            names = [name if name in wanted else unicodedata.normalize("NFC", name) for name in names]
            names[:1] = [name if name in wanted else name.lstrip("#% ") for name in names[:1]]  # as numpy.savetxt does
            if any(names):
                candidates.append(Sheet(path, text, stream.tell(), separator, names))
    if not candidates:
        raise Error(f"{path} is empty, but a table begins with the names of its columns")

    def fit(sheet: Sheet) -> tuple[int, bool, bool, bool]:
        width = len(next(_records(sheet), (None, sheet.names))[1])
        found = sum(name in sheet.names for name in wanted)
        return found, sheet.separator != " " and len(sheet.names) > 1, width == len(sheet.names), sheet.separator != " "

    return max(candidates, key=fit)


def _quoted(sheet: Sheet, padding: bytes = b"") -> re.Pattern[bytes]:
    """Matches the quoted part at the start of a field. A quote anywhere else is plain text, as in 5" nails."""
    return re.compile(rb'(?<![^\n%s])%s("[^"]*(?:""[^"]*)*")' % (sheet.separator.encode(), padding))


def _unpadded(sheet: Sheet) -> Sheet:
    """Without blanks before an opening quote, after which Arrow would take the quote for text."""
    if sheet.separator == " " or sheet.text.find(b' "', sheet.start) < 0:
        return sheet
    rows = _quoted(sheet, b" *").sub(rb"\1", sheet.text[sheet.start :])
    return replace(sheet, text=sheet.text[: sheet.start] + rows)


def _records(sheet: Sheet) -> Iterator[tuple[Location, list[str]]]:
    """The rows that are not blank, each with its line. This is slow, and serves to find the place of a fault."""
    stream = io.BytesIO(sheet.text)
    stream.seek(start := sheet.start)
    line = sheet.text.count(b"\n", 0, start) + 1
    for fields in _split(map(bytes.decode, stream), sheet.separator):
        record = sheet.text[start : stream.tell()]
        if any(fields):
            yield Location(str(sheet.path), line, 1, record.decode().partition("\n")[0].rstrip()), fields
        start, line = stream.tell(), line + record.count(b"\n")


def _columns(sheet: Sheet, positions: Sequence[int]) -> list[Any]:
    """As text, without the rows that are blank."""
    _, first = next(_records(sheet), (None, sheet.names))
    width = len(first) if not any([*first[len(sheet.names) :], *sheet.names[len(first) :]]) else len(sheet.names)
    columns = _parsed(sheet, width, positions)
    if pc.any(_are_blank(columns[:1])).as_py():
        filled = pc.invert(_are_blank(_parsed(sheet, width, range(width))))
        columns = [column.filter(filled) for column in columns]
    _check_names_once(sheet)
    return columns


def _check_names_once(sheet: Sheet) -> None:
    """Joined files repeat the names, which would become keys. With only one column, a key may well be its name."""
    names = [name for name in sheet.names if name]
    if len(names) < 2 or sheet.text.find(max(names, key=len).encode(), sheet.start) < 0:
        return
    between = "(?:{})*".format("|".join(map(re.escape, {*_BLANKS, sheet.separator, *'"#%'})))
    line = re.compile(between.join(["\n", *map(re.escape, names), "\n"]).encode())
    if line.search(sheet.text, sheet.start - 1):
        for at, fields in _records(sheet):
            if [name for field in fields if (name := field.lstrip("#% ").strip('"'))] == names:
                raise Error("the column names are repeated here, as when files are joined; remove this line", at)


def _are_blank(columns: Sequence[Any]) -> Any:
    return reduce(pc.and_, (pc.equal(pc.utf8_trim(column, _BLANKS), "") for column in columns))


def _parsed(sheet: Sheet, width: int, positions: Sequence[int]) -> list[Any]:
    def ragged(row: Any) -> str:
        return "error" if row.text.strip(f'{_BLANKS}{sheet.separator}"') else "skip"

    # Arrow lets a quote that is never closed swallow the rest of the file. Then this last row does not arrive.
    rows = pa.BufferOutputStream()  # Arrow's own memory, which its threads can free while Python shuts down
    rows.write(memoryview(sheet.text)[sheet.start :])
    rows.write(sheet.separator.join("\0" * width).encode() + b"\n")
    names = [str(n) for n in range(width)]
    kept = [names[n] for n in positions]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(rows.getvalue()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=sheet.separator, newlines_in_values=True, invalid_row_handler=ragged),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(kept, pa.string()), include_columns=kept),
        )
    except pa.ArrowInvalid as error:
        raise _damage(sheet, width) or Error(f"cannot read {sheet.path}: {error}") from None
    if not table.num_rows or table.column(0)[-1].as_py() != "\0":
        raise _damage(sheet, width) or Error(f"cannot read {sheet.path}: a quote is never closed")
    if sheet.text.find(b'"', sheet.start) >= 0:
        lines, *empty = (sheet.text.count(mark, sheet.start) for mark in (b"\n", b"\n\n", b"\n\r\n"))
        if lines - sum(empty) >= table.num_rows:  # so some row may take several lines
            _check_quotes(sheet)
    return list(table[:-1].columns)


def _check_quotes(sheet: Sheet) -> None:
    """A quote that is left open ends at a later opening one, and the rows between would vanish into one field."""
    ending = re.compile(rb"[ \t\r\x1a]*[\n%s]" % sheet.separator.encode())
    for field in _quoted(sheet).finditer(sheet.text, sheet.start):
        if b"\n" in field[1] and not ending.match(sheet.text, field.end()):
            line, start = sheet.text.count(b"\n", 0, field.start()) + 1, sheet.text.rfind(b"\n", 0, field.start()) + 1
            text = sheet.text[start : sheet.text.index(b"\n", start)].decode().rstrip()
            raise Error("a quote in this row is never closed", Location(str(sheet.path), line, 1, text))


def _damage(sheet: Sheet, width: int) -> Error | None:
    for at, fields in _records(sheet):
        if at.text.count('"') % 2 and sheet.text.count(b'"', sheet.start) % 2 and fields[-1].endswith("\n"):
            return Error("a quote in this row is never closed", at)
        if len(fields) != width:
            cause = (
                "a field that holds the separator needs quotes" if len(fields) > width else "it is ragged or cut off"
            )
            return Error(f"expected {width} fields, but this row has {len(fields)}; {cause}", at)
    return None


def _trimmed(text: Any) -> Any:
    """With one spelling for each accent, no blanks around it, and null if nothing is left."""
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pa.array([unicodedata.normalize("NFC", each) for each in text.to_pylist()], text.type)
    text = pc.utf8_trim(text, _BLANKS)
    return pc.if_else(pc.equal(text, ""), None, text)


def keys(column: Any) -> Keys:
    codes, spellings = arrow.encoded(column)
    text = arrow.keys(pa.chunked_array([_trimmed(spellings)]))
    if (parsed := _as_numbers(text.labels)) is None:
        return Keys(renumbered(codes, text.codes), text.labels)
    labels, ranks = np.unique(parsed, return_inverse=True)
    return Keys(renumbered(codes, renumbered(text.codes, ranks)), labels)


def _as_numbers(labels: Array) -> Array | None:
    """Numbers sort as numbers, provided that nothing of their spelling is lost: 01234, 1.10 and 1e5 are text."""
    if not len(labels):
        return None
    if all(map(re.compile(r"0|-?[1-9][0-9]{0,999}").fullmatch, labels)):
        integers = [int(label) for label in labels]
        return np.array(integers, np.int64 if -(1 << 63) <= min(integers) <= max(integers) < 1 << 63 else object)
    with suppress(ValueError):
        floats = labels.astype(float)
        spelt_alike = all(label in (repr(x), repr(x).removesuffix(".0")) for label, x in zip(labels, floats.tolist()))
        if spelt_alike and np.isfinite(floats).all() and len(np.unique(floats)) == len(floats):
            return floats
    return None


def numbers(column: Any, separator: str) -> Array:
    """int64 if all are integers, and else float64. They are spelt as in a file of coordinates."""
    if separator != ";" and not pc.any(pc.match_substring(column, "x", ignore_case=True)).as_py():  # Arrow takes 0x1F
        for kind in (pa.int64(), pa.float64()):
            with suppress(pa.ArrowInvalid):
                return arrow.numbers(column.cast(kind))
    codes, spellings = arrow.encoded(column)
    fields = [field or "nan" for field in _trimmed(spellings).to_pylist()]
    point = "," if any("," in field and sample.is_number(field, ",") for field in fields) else "."
    for n, field in enumerate(fields):
        if not sample.is_number(field, point):
            raise BadColumn(sample.not_a_number(field), int((codes == n).argmax()))
    if doubtful := sample.doubtful_mark(fields, point, separator):
        raise BadColumn(sample.ambiguous_mark(doubtful, point), int((codes == fields.index(doubtful)).argmax()))
    with suppress(ValueError, OverflowError):
        return np.array([int(field.replace("−", "-")) for field in fields], np.int64)[codes]
    return np.array([sample.number(field) for field in fields])[codes]

"""A table in a CSV file. Arrow splits it into text, so that nothing is taken for a number or a null by its looks."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from const.dialects.diagnostics import Error
from const.files.streams import Source
from const.files.tables import sheets, spelling
from const.files.tables.columns import BadColumn, Table, position
from const.files.tables.sheets import BLANKS, Sheet, records
from const.libraries.caller import warn

_END = "\x04"  # Not a null byte, which throws off the vectorized parser of some releases of Arrow.
_NO_HEADER = "If the file has no header, name its columns with names=[...], or with --names on the command line."


def read(path: Source, wanted: Sequence[Hashable], names: Sequence[Hashable] | None) -> Table:
    text, guessed = sheets.utf8(path)
    guess = f"{path} is not UTF-8, so it is read as Windows-1252; for another encoding, pass open(path, encoding=...)"
    sheet = sheets.with_header(path, text, wanted) if names is None else sheets.without_header(path, text, names)
    try:
        positions = [position(name, sheet.names, str(path) if names is None else "names") for name in wanted]
    except Error as absent:
        if names is not None or all(name in sheet.names for name in wanted):
            raise
        advice = guess if guessed and not str(sheet.names).isascii() else _NO_HEADER
        raise Error(f"{absent}{'.' * (not str(absent).endswith('?'))} {advice}") from None
    columns = _columns(sheet := _unpadded(sheet), positions)
    if guessed and not all(pc.all(pc.string_is_ascii(column), min_count=0).as_py() for column in columns):
        warn(guess)

    def error(name: Hashable, fault: BadColumn) -> Error:
        at = next((at for at, _ in islice(records(sheet), fault.row, None)), None)
        row = f"row {(fault.row or 0) + 1}{' below the names' * (names is None)}"
        return Error(f"column {name!r}, {row}: {fault.cause}", at)

    return Table([spelling.of_fields(column, sheet.separator) for column in columns], len(columns[0]), error)


def _quoted(sheet: Sheet, padding: bytes = b"") -> re.Pattern[bytes]:
    """Matches the quoted part at the start of a field. A quote anywhere else is plain text, as in 5" nails."""
    return re.compile(rb'(?<![^\n%s])%s("[^"]*(?:""[^"]*)*")' % (sheet.separator.encode(), padding))


def _unpadded(sheet: Sheet) -> Sheet:
    """Without blanks before an opening quote, after which Arrow would take the quote for text."""
    if sheet.separator == " " or sheet.text.find(b' "', sheet.start) < 0:
        return sheet
    rows = _quoted(sheet, b" *").sub(rb"\1", sheet.text[sheet.start :])
    return replace(sheet, text=sheet.text[: sheet.start] + rows)


def _columns(sheet: Sheet, positions: Sequence[int]) -> list[Any]:
    """As text, without the rows that are blank."""
    _, first = next(records(sheet), (None, sheet.names))
    width = len(first) if not any([*first[len(sheet.names) :], *sheet.names[len(first) :]]) else len(sheet.names)
    columns = _parsed(sheet, width, positions)
    if pc.any(_are_blank(columns[:1])).as_py():
        filled = pc.invert(_are_blank(_parsed(sheet, width, range(width))))
        columns = [column.filter(filled) for column in columns]
    _check_names_once(sheet)
    if sheet.written != sheet.separator:  # It may also stand between quotes.
        return [pc.replace_substring(column, sheet.separator, sheet.written) for column in columns]
    return columns


def _check_names_once(sheet: Sheet) -> None:
    """Joined files repeat the names, which would become keys. With only one column, a key may well be its name."""
    names = [name for name in sheet.names if isinstance(name, str) and name]
    if len(names) < 2 or sheet.text.find(max(names, key=len).encode(), sheet.start) < 0:
        return
    between = "(?:{})*".format("|".join(map(re.escape, {*BLANKS, sheet.separator, *'"#%'})))
    line = re.compile(between.join(["\n", *map(re.escape, names), "\n"]).encode())
    if line.search(sheet.text, max(sheet.start - 1, 0)):
        for at, fields in records(sheet):
            if [name for field in fields if (name := field.lstrip("#% ").strip('"'))] == names:
                raise Error("the column names are repeated here, as when files are joined; remove this line", at)


def _are_blank(columns: Sequence[Any]) -> Any:
    return reduce(pc.and_, (pc.equal(pc.utf8_trim(column, BLANKS), "") for column in columns))


def _parsed(sheet: Sheet, width: int, positions: Sequence[int]) -> list[Any]:
    def ragged(row: Any) -> str:
        return "error" if row.text.strip(f'{BLANKS}{sheet.separator}"') else "skip"

    # Arrow lets a quote that is never closed swallow the rest of the file. Then this last row does not arrive.
    rows = pa.BufferOutputStream()  # Arrow's own memory, which its threads can free while Python shuts down
    rows.write(memoryview(sheet.text)[sheet.start :])
    rows.write(sheet.separator.join(_END * width).encode() + b"\n")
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
    if not table.num_rows or table.column(0)[-1].as_py() != _END:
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
            raise Error("a quote in this row is never closed", sheet.at(line, sheet.text[start : field.end()]))


def _damage(sheet: Sheet, width: int) -> Error | None:
    for at, fields in records(sheet):
        if at.text.count('"') % 2 and sheet.text.count(b'"', sheet.start) % 2 and fields[-1].endswith("\n"):
            return Error("a quote in this row is never closed", at)
        if len(fields) != width:
            cause = (
                "a field that holds the separator needs quotes" if len(fields) > width else "it is ragged or cut off"
            )
            return Error(f"expected {width} fields, but this row has {len(fields)}; {cause}", at)
    return None

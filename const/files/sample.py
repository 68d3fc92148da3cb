"""The first lines of a text file, and what they show: separator, decimal mark, titles and row labels."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from const.dialects.diagnostics import Error, Location
from const.files import streams
from const.files.rows import Columns, with_weights
from const.files.streams import Source
from const.libraries.tables import FROM_TABLE

_MAX_LINES, _MAX_BYTES = 500, 1 << 16

# Separator and decimal mark. The first of those that fit best is taken.
_DIALECTS = ((" ", "."), (",", "."), (";", "."), (";", ","), (" ", ","), ("|", "."), ("::", "."), (",", ","))
_NUMBER = {
    point: re.compile(rf"[-+−]?((\d+[{point}]?\d*|[{point}]\d+)([ed][-+−]?\d+|[-+]\d{{3}})?|nan|inf|infinity)", re.I)
    for point in (".", ",", ".,")
}
_MISSING = r"#n/a|n/?a|null|none|#div/0!|#value!|#ref!|#num!|#name\?|#null!"
_COMMENT = re.compile(rf'"?(?!{_MISSING})(#|%|//)', re.I)
_WORD_OR_DATE = re.compile(r"[^\W\d]|\d+[^\W\d]\w|\d+[-/:]\d|\d\d?\.\d\d?\.\d")
_LIKE_A_VALUE = re.compile(rf"[-+−.($€£]*\d.*|[-+]?(nan|inf|infinity)|{_MISSING}", re.I)


@dataclass(frozen=True, slots=True)
class Hints:
    """What the caller knows."""

    base: int | None = None
    shape: tuple[int, ...] | None = None
    order: int | None = None  # that of the shape, if there is one
    dense: bool | None = None
    format: str | None = None


@dataclass(frozen=True, slots=True)
class Line:
    at: Location
    offset: int  # in bytes
    text: str  # without a comment at its end

    @property
    def words(self) -> list[str]:
        """For headers, which do not always share the data's separator."""
        return re.findall(r'[^\s,;|"]+', self.text.replace("::", " "))

    @property
    def integers(self) -> tuple[int, ...] | None:
        whole = all(re.fullmatch(r"[0-9]{1,19}(\.0*)?", word) for word in self.words)
        return tuple(int(word.partition(".")[0]) for word in self.words) if whole else None


@dataclass(frozen=True, slots=True)
class Sample:
    comments: list[Line]  # those above the numbers
    titles: list[Line]  # the last may hold column names
    lines: list[Line]  # a numeric header, if any, then rows
    columns: Columns  # only labels, separator and decimal marks are known yet
    end: Line  # an empty line after the last that was looked at

    def fields(self, line: Line) -> list[str]:
        return _split(line.text, self.columns.separator)[self.columns.labels :]

    def cells(self, line: Line) -> int:
        """The number of its fields, with the empty ones at its end."""
        return len(cells(line.text, self.columns.separator)) - self.columns.labels


def _lines(path: Source) -> Iterator[Line]:
    number, offset = 1, 0
    with closing(streams.blocks(path)) as blocks:
        for block in blocks:
            for match in re.finditer(rb".*\n", block):
                text = match[0].decode(errors="replace").lstrip("\ufeff").rstrip("\r\n\x1a")
                line = Line(Location(str(path), number, 1, text), offset, text)
                if "\0" in text:
                    raise Error(
                        "this is a binary file, but its extension names a text format", replace(line.at, text="")
                    )
                yield line
                number, offset = number + 1, offset + len(match[0])
    yield Line(Location(str(path), max(1, number - 1), 1), offset, "")


def cells(text: str, separator: str) -> list[str]:
    """The fields of a line, without their quotes."""
    if separator == " ":
        fields = re.findall(r'(?:"[^"]*")+|\S+', text) + [""] * (len(text) - len(text.rstrip("\t")))
    else:
        fields = re.findall(rf'(\s*(?:"[^"]*")+\s*|.*?){re.escape(separator)}', text + separator)
    return [field.strip().strip('"').strip() for field in fields]


def _split(text: str, separator: str) -> list[str]:
    fields = cells(text, separator)
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _dialect(lines: list[Line]) -> Columns:
    def fit(dialect: tuple[str, str]) -> tuple[int, int]:
        separator, point = dialect
        rows = [[bool(_NUMBER[point].fullmatch(f)) for f in _split(line.text, separator) if f] for line in lines]
        return sum(len(row) for row in rows if all(row)), sum(map(sum, rows))

    present = (d for d in _DIALECTS if all(c in " ." or any(c in line.text for line in lines) for c in d))
    separator, point = max(present, key=fit)
    return Columns(separator=separator, points=point)


def is_number(field: str, point: str) -> bool:
    return bool(_NUMBER[point].fullmatch(field))


def number(field: str) -> float:
    """The value of a field that is a number, with either decimal mark."""
    return float(re.sub(r"(?<=[\d.])(?=[-+])|d", "e", field.lower().replace(",", ".").replace("−", "-")))


def is_whole(field: str) -> bool:
    return is_number(field, ".,") and number(field).is_integer()


def is_coordinate(field: str) -> bool:
    return is_whole(field) and not field.startswith(("-", "−"))


def counts_up(fields: list[str]) -> bool:
    """Whether they are 0, 1, 2 and so on, as pandas names rows and columns by default."""
    return bool(fields) and all(field == str(n) for n, field in enumerate(fields))


def not_a_number(field: str) -> str:
    """Why a field was refused."""
    grouped = re.fullmatch(r"[-+−]?\d{1,3}([,.'’\s])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", field)
    advice = "; remove the thousands separators, and mark all decimals alike" if grouped else ""
    return f"expected a number, found {repr(field[:40]) if field else 'an empty field'}{advice}"


def is_key(field: str) -> bool:
    """Whether a field that is no number is a word or a date, rather than a missing or a damaged number."""
    return bool(_WORD_OR_DATE.match(field)) and not re.fullmatch(_MISSING, field, re.I)


def doubtful_mark(fields: list[str], point: str, separator: str) -> str | None:
    """The first 1.234 between semicolons or 1,234 elsewhere, unless some number shows that this mark is decimal."""
    marked = [field for field in fields if point in field]
    unusual = (separator == ";") == (point == ".")
    return (
        marked[0] if marked and unusual and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}.\d{3}", f) for f in marked) else None
    )


def ambiguous_mark(field: str, point: str) -> str:
    return f"'{field}' is ambiguous: '{point}' may mark decimals or thousands; remove the mark, or write '{field}0'"


def _with_decimal_marks(sample: Sample) -> Sample:
    point, separator = sample.columns.points, sample.columns.separator
    fields = [field for line in sample.lines for field in sample.fields(line)]
    if separator == ";" and not any(point in field for field in fields):
        return replace(sample, columns=replace(sample.columns, points=".,"))
    if field := doubtful_mark(fields, point, separator):
        raise Error(
            ambiguous_mark(field, point), next(line.at for line in sample.lines if field in sample.fields(line))
        )
    return sample


def _is_title(line: Line, separator: str, width: int) -> bool:
    """A line of words. A damaged row is none, or it would be dropped in silence."""
    fields = [field for field in _split(line.text, separator) if field]
    if len(fields) == width:
        return 2 * sum(bool(_LIKE_A_VALUE.fullmatch(field)) for field in fields) < width
    numbers = [bool(_NUMBER["."].fullmatch(word)) for word in line.words]
    return not numbers[0] or 2 * sum(numbers) <= len(numbers)


def _check_titles(sample: Sample) -> None:
    """A row whose keys are words looks like a title, but must not be dropped as one."""
    separator = sample.columns.separator
    widest = max((len(_split(line.text, separator)) for line in sample.lines or sample.titles[-1:]), default=0)
    full = [line for line in sample.titles if len(_split(line.text, separator)) == widest > 1]
    for line in full[1:]:
        is_prose = separator == " " and "\t" not in line.text and sample.lines
        if not is_prose and any(is_number(field, sample.columns.points[0]) for field in sample.fields(line)):
            word = next((field for field in sample.fields(line) if not is_number(field, sample.columns.points[0])), "")
            raise Error(f"{not_a_number(word)}; {FROM_TABLE}", line.at)


def _numbers_labelled_columns(lines: list[Line], separator: str) -> bool:
    """Whether the first line is the ,0,1,2 that pandas puts above unnamed columns when it writes the index too."""
    names, *rows = (_split(line.text, separator) for line in lines)
    corner = names.pop(0) if names and names[0] != "0" else None
    if not rows or not counts_up(names) or not all(len(row) == len(names) + 1 and row[0] for row in rows):
        return False
    indented = lines[0].text[0].isspace() and not lines[1].text[0].isspace()
    if corner == "" or (corner is None and indented):
        return True
    return (corner is None or is_key(corner)) and len(rows) > 1 and counts_up([row[0] for row in rows])


def _labels(sample: Sample) -> int:
    """How many columns come before the data: empty ones, or the row labels that pandas and R write."""
    rows = [sample.fields(line) for line in sample.lines]
    empty = min((next((n for n, field in enumerate(row) if field), 0) for row in rows), default=0)
    if empty or not rows or not sample.titles:
        return empty
    text, names, width = sample.titles[-1].text, sample.fields(sample.titles[-1]), len(rows[0])
    unnamed = len(names) == width and names[0] in ("", "Unnamed: 0")
    left_out = len(names) == width - 1 and (
        (text[0] == "\t" and sample.lines[0].text[0] != "\t")
        or (text[0] == sample.lines[0].text[0] == '"' and len(names) > 1)
    )
    return int(unnamed or left_out)


def take(path: Source, edges: bool) -> Sample:
    """Rows that are `edges` may end in attributes."""
    comments: list[Line] = []
    lines: list[Line] = []
    for end in _lines(path):
        if len(lines) == _MAX_LINES or (len(lines) > 8 and end.offset - lines[0].offset > _MAX_BYTES):
            break
        if _COMMENT.match(end.text.lstrip()):
            comments.append(end)
            continue
        text = with_weights(end.text.encode()).decode() if edges else end.text
        if (line := replace(end, text=re.sub(rf"(?i)\s(?!{_MISSING})#.*", "", text))).words:
            lines.append(line)
    columns = _dialect(lines)
    separator = columns.separator
    widths = sorted(sum(map(bool, _split(line.text, separator))) for line in lines[-3:])
    first = next((n for n, line in enumerate(lines) if not _is_title(line, separator, widths[-1])), len(lines))
    numbered = bool(lines[first:]) and _numbers_labelled_columns(lines[first:], separator)
    first += numbered
    above = [comment for comment in comments if not lines[first:] or comment.offset < lines[first].offset]
    sample = Sample(above, lines[:first], lines[first:], columns, end)
    _check_titles(sample)
    columns = replace(columns, labels=1 if numbered else _labels(sample), attributes=edges)
    return _with_decimal_marks(replace(sample, columns=columns))

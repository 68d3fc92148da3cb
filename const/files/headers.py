"""What a text file holds, from its header or else from the look of its rows."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import Literal

from const.dialects.diagnostics import Error, Location, suggestion
from const.files import edges, formats, looks
from const.files.rows import Columns
from const.files.sample import Hints as Hints
from const.files.sample import Line, Sample, take
from const.files.streams import Source
from const.libraries.caller import warn
from const.libraries.tables import FROM_TABLE

Shape = tuple[int, ...]

_MARKET_WORDS = {
    "object": ("matrix", "tensor", "vector"),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "complex", "integer", "unsigned-integer", "pattern"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}
_MARKET_TYPES = {"complex": "complex128", "integer": "int64", "unsigned-integer": "int64"}
_FIELDS_BY_WIDTH = {0: "'pattern'", 1: "'real' or 'integer'", 2: "'complex'"}
_TOOLBOX_BASES = {"": None, "indices-start-at-zero": 0, "indices-start-at-one": 1}
# The comment that `write` leaves, for what the format itself cannot say.
_NOTE = re.compile(
    r"const: type=(float32|float64|complex64|complex128|int32|int64)(?: shape=\[([0-9 ]*)\] (?:entries=(\d+)|dense))?"
)


@dataclass(frozen=True, slots=True)
class Header:
    """All that is needed to parse any of a file's rows. None stands for what the file does not say."""

    path: Source
    start: int  # the offset of the rows
    at: Location  # their first line
    columns: Columns
    dtype: str = "float64"
    base: int | None = None
    shape: Shape | None = None
    count: int | None = None  # of entries
    dense: Literal["C", "F"] | None = None  # the order of the values, if they have no coordinates
    symmetry: str = "general"
    two_conventions: Location | None = None  # a keyword that is used with either base
    square: bool = False  # whether both modes count the nodes of one graph
    spare_row: bool = False  # whether the first dense row is column names, if the shape has no room for it


def note(dtype: str, shape: Shape | None = None, entries: int | None = None) -> str:
    if shape is None:
        return f"const: type={dtype}"
    kind = "dense" if entries is None else f"entries={entries}"
    return f"const: type={dtype} shape=[{' '.join(map(str, shape))}] {kind}"


def noted_type(text: str, dtype: str) -> str:
    """A note only narrows the type that a format's own header gives."""
    return match[1] if (match := _NOTE.search(text)) and match[1][0] == dtype[0] else dtype


def sniff(path: Source, hints: Hints, format: str | None = None) -> Header:
    """`format` is what `formats.for_reading` gives, if the caller has asked it already."""
    format = format or formats.for_reading(path, hints.format)
    sample = take(path, format in formats.EDGES)
    stated = _matrix_market(path, sample, format) or _noted(path, sample) or _toolbox(path, sample)
    if format not in formats.EDGES:
        header = stated or _counted(path, sample, hints, format) or _headerless(path, sample, hints, format)
    elif stated and (stated.columns.coordinates == 2 or not hints.format):
        header = stated
    else:
        header = _edges(path, sample, hints)
    _check_width(header, sample)
    if hints.base is not None:
        header = replace(header, base=hints.base)
    if hints.shape is not None and not header.dense:
        if len(hints.shape) != (order := header.columns.coordinates):
            raise Error(f"the entries have {order} coordinates, but the shape {hints.shape} was given", header.at)
        header = replace(header, shape=hints.shape)
    return header


def _check_width(header: Header, sample: Sample) -> None:
    """If the rows agree with each other and not with the header, the file is not ragged: its header is wrong."""
    rows = [line for line in sample.lines if line.offset >= header.start]
    order, values = header.columns.coordinates, header.columns.values
    widths = {len(sample.fields(line)) for line in rows}
    if len(widths) != 1 or (found := widths.pop()) == order + values or (found < order + values and len(rows) == 1):
        return
    parts = {0: "no value, as a pattern has none", 1: "a value"}.get(values, f"{values} numbers")
    promised = f"{order} coordinate{'s' * (order > 1)} and {parts}" if order else parts
    cause = f"the header promises rows of {promised}, but they have {found} number{'s' * (found > 1)}"
    if any(map(_is_banner, sample.comments)) and (field := _FIELDS_BY_WIDTH.get(found - order)):
        cause += f"; should the banner say {field}?"
    raise Error(cause, header.at)


def _rows_after(path: Source, sample: Sample, skipped: int, order: int, dtype: str = "float64") -> Header:
    first = (*sample.lines, sample.end)[skipped]
    values = 2 if dtype.startswith("complex") else 1
    columns = replace(sample.columns, coordinates=order, values=values, integers=dtype.startswith("int"))
    return Header(path, first.offset, first.at, columns, dtype)


def _with_values(header: Header, values: int) -> Header:
    return replace(header, columns=replace(header.columns, values=values))


def _integers(sample: Sample, index: int, what: str, count: int | None) -> Shape:
    line = (*sample.lines[index:], sample.end)[0]
    if not line.integers or count not in (None, len(line.integers)):
        raise Error(f"expected {what} in the header", line.at)
    return line.integers


def _width(sample: Sample, index: int) -> int | None:
    return len(sample.fields(sample.lines[index])) if index < len(sample.lines) else None


def _noted(path: Source, sample: Sample) -> Header | None:
    noted = next((match for line in sample.comments if (match := _NOTE.search(line.text))), None)
    if not noted or noted[2] is None:
        return None
    shape = tuple(map(int, noted[2].split()))
    if noted[3]:
        return replace(_rows_after(path, sample, 0, len(shape), noted[1]), base=1, shape=shape, count=int(noted[3]))
    header = replace(_rows_after(path, sample, 0, 0, noted[1]), shape=shape, count=math.prod(shape), dense="C")
    across = shape[-1] if len(shape) > 1 and sample.lines else 1
    return _with_values(header, header.columns.values * max(across, 1))


def _is_banner(line: Line) -> bool:
    return bool(re.match(formats.BANNERS["mtx"], line.text.encode()))


def _banner(line: Line) -> list[str]:
    words = [word.lower() for word in line.words[1:]]
    words += ["general"] * (len(words) == 3)
    for word, (what, known) in zip([*words, "", "", "", ""], _MARKET_WORDS.items()):
        if word not in known:
            raise Error(
                f"the Matrix Market {what} is one of {', '.join(known)}, not '{word}'{suggestion(word, known)}", line.at
            )
    if words[1:3] == ["array", "pattern"]:
        raise Error("an array has values, so it cannot be a pattern", line.at)
    return words[:4]


def _matrix_market(path: Source, sample: Sample, format: str) -> Header | None:
    """Also TACO's .ttx, which is the same with any number of extents."""
    banner = next(filter(_is_banner, sample.comments), None)
    if banner is None:
        if format in formats.MARKET:
            raise Error(
                "expected a first line like '%%MatrixMarket matrix coordinate real general'", Location(str(path), 1, 1)
            )
        return None
    kind, form, values, symmetry = _banner(banner)
    sparse, order = form == "coordinate", {"matrix": 2, "vector": 1}.get(kind)
    what = f"{order or 'the'} extents{' and the number of entries' * sparse}"
    sizes = _integers(sample, 0, what, order and order + sparse)
    shape = sizes[:-1] if sparse else sizes
    if symmetry != "general" and (len(shape) != 2 or shape[0] != shape[1]):
        raise Error(f"a {symmetry} matrix is square, but the shape is {shape}", sample.lines[0].at)
    dtype = noted_type("\n".join(line.text for line in sample.comments), _MARKET_TYPES.get(values, "float64"))
    header = replace(_rows_after(path, sample, 1, len(shape) * sparse, dtype), shape=shape, symmetry=symmetry)
    if sparse:
        header = replace(header, base=1, count=sizes[-1])
        return _with_values(header, 0) if values == "pattern" and shape else header
    if symmetry == "general":
        return replace(header, dense="F", count=math.prod(shape))
    return replace(header, dense="F", count=shape[0] * (shape[0] + (-1 if symmetry == "skew-symmetric" else 1)) // 2)


def _toolbox(path: Source, sample: Sample) -> Header | None:
    """The Tensor Toolbox and GenTen: a keyword, the order, the extents and, if sparse, the number of entries."""
    if not sample.titles:
        return None
    title = sample.titles[-1]
    keyword, option = title.words[0].lower(), " ".join(title.words[1:])
    if keyword == "ktensor" and _width(sample, 0) == 1:
        raise Error("a ktensor is a list of factor matrices, not one tensor; export each factor by itself", title.at)
    dense = (
        keyword in ("tensor", "matrix") and _width(sample, 0) == 1 and sample.lines[0].integers == (_width(sample, 1),)
    )
    if option not in _TOOLBOX_BASES or not (dense or keyword == "sptensor"):
        return None
    (order,) = _integers(sample, 0, "the order", 1)
    shape = _integers(sample, 1, f"{order} extents", order)
    dtype = noted[1] if (noted := _NOTE.search(title.at.text)) else "float64"
    if dense:
        header = _rows_after(path, sample, 2, 0, dtype)
        header = header if noted else _with_values(header, _width(sample, 2) or 1)
        return replace(header, shape=shape, count=math.prod(shape), dense="F" if keyword == "tensor" else "C")
    (count,) = _integers(sample, 2, "the number of entries", 1)
    header = _rows_after(path, sample, 3, order, dtype)
    return replace(header, base=_TOOLBOX_BASES[option], shape=shape, count=count, two_conventions=title.at)


def _counted(path: Source, sample: Sample, hints: Hints, format: str) -> Header | None:
    """MLIR's header (order and entries, then extents) and ParTI's (order, then extents)."""
    if len(sample.lines) < 2:
        return None
    first, shape, width = sample.lines[0].integers, sample.lines[1].integers, _width(sample, 2)
    if not first or not shape or len(first) > 2 or first[0] != len(shape):
        return None
    if len(first) == len(shape) and width in (None, len(shape)):  # no change of width sets these two lines apart
        if width or first[1:] not in ((), (0,)) or format not in formats.COORDINATES:
            return None
        if first == (2, 0) and hints.order is None:
            raise Error(
                "these lines may be a vector, or the header of an empty matrix; give the shape", sample.lines[0].at
            )
        if first == (2, 0) and hints.order == 1:
            return None
    count = first[1] if len(first) == 2 else None
    dtype = "complex128" if count and width == len(shape) + 2 else "float64"
    return replace(_rows_after(path, sample, 2, len(shape), dtype), shape=shape, count=count)


def _empty(path: Source, sample: Sample, hints: Hints, may_be_table: bool) -> Header:
    if sample.titles and (hints.shape is None or len(sample.titles) > 1):
        raise Error("expected rows of numbers" + f"; {FROM_TABLE}" * may_be_table, sample.titles[-1].at)
    if hints.shape is None:
        raise Error("the file has no entries and no header; give the shape of an empty tensor", sample.end.at)
    return _rows_after(path, sample, 0, len(hints.shape))


def _edges(path: Source, sample: Sample, hints: Hints) -> Header:
    if hints.shape is not None and len(hints.shape) != 2:
        raise Error(f"edges make a matrix, but the shape {hints.shape} was given for {path}")
    if not sample.lines:
        return _empty(path, sample, hints, may_be_table=True)
    edges.check_columns(sample, width := looks.width(sample))
    looks.check_filled(sample, width)
    skipped = looks.has_numbered_top(sample) and _skips_top(sample, edges.starts_plainly(sample), dense=False)
    return replace(_with_values(_rows_after(path, sample, skipped, 2), width - 2), square=True)


def _headerless(path: Source, sample: Sample, hints: Hints, format: str) -> Header:
    edges.refuse_attributes(sample)
    if not sample.lines:
        return _empty(path, sample, hints, format in formats.SEPARATORS)
    width, numbered = looks.width(sample), looks.has_numbered_top(sample)
    dense, doubt = (True, "") if format == formats.DENSE else _reading(sample, hints, format, numbered)
    if doubt:
        warn(sample.lines[0].at.message("warning", doubt))
    spare_row = numbered and dense and hints.shape is not None
    usual = edges.ADVICE in doubt and edges.starts_plainly(sample)
    skipped = numbered and not spare_row and _skips_top(sample, usual, dense)
    if dense:
        return replace(_with_values(_rows_after(path, sample, skipped, 0), width), dense="C", spare_row=spare_row)
    if width == 1 and len(sample.lines) > 1:
        raise Error("expected coordinates before the value; name a dense vector .txt or .csv", sample.lines[0].at)
    return _rows_after(path, sample, skipped, width - 1)


def _reading(sample: Sample, hints: Hints, format: str, numbered: bool) -> tuple[bool, str]:
    """Whether the rows are a dense matrix, and a warning if another reading is likely too."""
    if numbered and looks.is_top_apart(sample):
        sample = replace(sample, titles=sample.lines[:1], lines=sample.lines[1:])
    names, named_entries = looks.column_names(sample, looks.width(sample)), format in formats.COORDINATES
    dense, doubt = (False, "") if named_entries else looks.is_dense(sample, names, hints)
    if (named_entries and hints.format) or looks.name_entries(names):
        return dense, doubt
    return dense, edges.doubt(sample, hints, dense, named_entries) or doubt


def _skips_top(sample: Sample, usual: bool, dense: bool) -> bool:
    """Whether a first row 0,1,2 is pandas' column names. Warns unless that is certain, or such a row is `usual`."""
    is_apart = looks.is_top_apart(sample)
    if is_apart and looks.spells_points(sample):
        return True
    if is_apart or not usual:
        read = "is skipped as column names, but may be data" if is_apart else "is read as data, but may be column names"
        advice = "for names, put # before them or write the file with header=False; for data, spell the 0 as 0.0"
        advice += "; or give the shape (shape= or --shape)" * dense
        warn(sample.lines[0].at.message("warning", f"this row {read}, as pandas writes them; {advice}"))
    return is_apart

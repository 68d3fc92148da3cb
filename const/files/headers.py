"""What a text file holds, from its header or else from the look of its rows."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from const.dialects.diagnostics import Error, Location, suggestion
from const.files import streams
from const.files.rows import Columns
from const.files.sample import Line, Sample, take

Shape = tuple[int, ...]

_MARKET_WORDS = {
    "object": ("matrix", "tensor", "vector"),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "complex", "integer", "unsigned-integer", "pattern"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}
_MARKET_TYPES = {"complex": "complex128", "integer": "int64", "unsigned-integer": "int64"}
_TOOLBOX_BASES = {"": None, "indices-start-at-zero": 0, "indices-start-at-one": 1}
_COORDINATES_ONLY = (".tns", ".coo")
_COORDINATE_NAMES = ("i j", "i j k", "i j k l", "row col", "row column")
_VALUE_NAMES = {"val", "vals", "value", "values"}
# The comment that `write` leaves, for what the format itself cannot say.
_NOTE = re.compile(
    r"const: type=(float32|float64|complex64|complex128|int32|int64)(?: shape=\[([0-9 ]*)\] entries=(\d+))?"
)


@dataclass(frozen=True, slots=True)
class Hints:
    """What the caller knows."""

    base: int | None = None
    shape: Shape | None = None
    order: int | None = None
    dense: bool | None = None


@dataclass(frozen=True, slots=True)
class Header:
    """All that is needed to parse any of a file's rows. None stands for what the file does not say."""

    path: Path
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


def note(dtype: str, shape: Shape | None = None, entries: int = 0) -> str:
    extents = "" if shape is None else f" shape=[{' '.join(map(str, shape))}] entries={entries}"
    return f"const: type={dtype}{extents}"


def sniff(path: Path, hints: Hints) -> Header:
    sample = take(path)
    noted = next((match for line in sample.comments if (match := _NOTE.search(line.text))), None)
    header = (
        _matrix_market(path, sample, noted[1] if noted else None)
        or (_noted(path, sample, noted) if noted and noted[3] else None)
        or _toolbox(path, sample)
        or _counted(path, sample, hints)
        or _headerless(path, sample, hints)
    )
    if hints.base is not None:
        header = replace(header, base=hints.base)
    if hints.shape is not None and not header.dense:
        if len(hints.shape) != (order := header.columns.coordinates):
            raise Error(f"the entries have {order} coordinates, but the shape {hints.shape} was given", header.at)
        header = replace(header, shape=hints.shape)
    return header


def _rows_after(path: Path, sample: Sample, skipped: int, order: int, dtype: str = "float64") -> Header:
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


def _noted(path: Path, sample: Sample, noted: re.Match[str]) -> Header:
    shape = tuple(map(int, noted[2].split()))
    return replace(_rows_after(path, sample, 0, len(shape), noted[1]), base=1, shape=shape, count=int(noted[3]))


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


def _matrix_market(path: Path, sample: Sample, noted_type: str | None) -> Header | None:
    """Also TACO's .ttx, which is the same with any number of extents."""
    banner = next((line for line in sample.comments if re.match(r'(?i)[\s"]*%+MatrixMarket\b', line.text)), None)
    if banner is None:
        if streams.extension(path) in (".mtx", ".ttx"):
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
    dtype = _MARKET_TYPES.get(values, "float64")
    if noted_type and noted_type[0] == dtype[0]:  # the note only narrows what the banner says
        dtype = noted_type
    header = replace(_rows_after(path, sample, 1, len(shape) * sparse, dtype), shape=shape, symmetry=symmetry)
    if sparse:
        header = replace(header, base=1, count=sizes[-1])
        return _with_values(header, 0) if values == "pattern" and shape else header
    if symmetry == "general":
        return replace(header, dense="F", count=math.prod(shape))
    return replace(header, dense="F", count=shape[0] * (shape[0] + (-1 if symmetry == "skew-symmetric" else 1)) // 2)


def _toolbox(path: Path, sample: Sample) -> Header | None:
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
    if dense:
        header = _with_values(_rows_after(path, sample, 2, 0), _width(sample, 2) or 1)
        return replace(header, shape=shape, count=math.prod(shape), dense="F" if keyword == "tensor" else "C")
    (count,) = _integers(sample, 2, "the number of entries", 1)
    header = _rows_after(path, sample, 3, order)
    return replace(header, base=_TOOLBOX_BASES[option], shape=shape, count=count, two_conventions=title.at)


def _counted(path: Path, sample: Sample, hints: Hints) -> Header | None:
    """MLIR's header (order and entries, then extents) and ParTI's (order, then extents)."""
    if len(sample.lines) < 2:
        return None
    first, shape, width = sample.lines[0].integers, sample.lines[1].integers, _width(sample, 2)
    if not first or not shape or len(first) > 2 or first[0] != len(shape):
        return None
    if len(first) == len(shape) and width in (None, len(shape)):  # no change of width sets these two lines apart
        if width or first[1:] not in ((), (0,)) or streams.extension(path) not in _COORDINATES_ONLY:
            return None
        order = hints.order if hints.shape is None else len(hints.shape)
        if first == (2, 0) and order is None:
            raise Error(
                "these lines may be a vector, or the header of an empty matrix; give the shape", sample.lines[0].at
            )
        if first == (2, 0) and order == 1:
            return None
    count = first[1] if len(first) == 2 else None
    dtype = "complex128" if count and width == len(shape) + 2 else "float64"
    return replace(_rows_after(path, sample, 2, len(shape), dtype), shape=shape, count=count)


def _column_names(sample: Sample, width: int) -> list[str]:
    """Columns count by their position, so names that say otherwise are refused."""
    if not sample.titles:
        return []
    title, separator = sample.titles[-1], sample.columns.separator
    names = [name.lower() for name in sample.fields(title)]
    if separator != " " and width < len(names) <= sample.lines[0].text.count(separator) + 1 - sample.columns.labels:
        raise Error(f"the column '{names[width]}' is empty", sample.lines[0].at)
    if len(names) != width or width == 1:
        return []
    if " ".join(names) in _COORDINATE_NAMES:
        raise Error("these columns are all coordinates; add a last column of values", title.at)
    if _VALUE_NAMES.intersection(names) and names[-1] not in _VALUE_NAMES:
        raise Error(f"the values must be the last column, after the coordinates, but that is '{names[-1]}'", title.at)
    return names


def _headerless(path: Path, sample: Sample, hints: Hints) -> Header:
    width = _width(sample, 0)
    if width is None:
        if sample.titles and (hints.shape is None or len(sample.titles) > 1):
            raise Error("expected rows of numbers", sample.titles[-1].at)
        if hints.shape is None:
            raise Error("the file has no entries and no header; give the shape of an empty tensor", sample.end.at)
        return _rows_after(path, sample, 0, len(hints.shape))
    names = _column_names(sample, width)
    if streams.extension(path) not in _COORDINATES_ONLY and _is_dense(sample, names, hints):
        return replace(_with_values(_rows_after(path, sample, 0, 0), width), dense="C")
    if width == 1 and len(sample.lines) > 1:
        raise Error("expected coordinates before the value; name a dense vector .txt or .csv", sample.lines[0].at)
    return _rows_after(path, sample, 0, width - 1)


def _is_whole(number: str) -> bool:
    try:
        return float(number.lower().replace(",", ".").replace("d", "e").replace("−", "-")).is_integer()
    except ValueError:
        return False


def _is_dense(sample: Sample, names: list[str], hints: Hints) -> bool:
    """Tells a dense matrix from a coordinate list: by what is possible, then by what is given, then by looks."""
    rows = [sample.fields(line) for line in sample.lines]
    leading, last = [field for row in rows for field in row[:-1]], [row[-1] for row in rows if row]
    width, shape = len(rows[0]), hints.shape
    order = hints.order if shape is None else len(shape)
    if (order or 0) > 2 or _VALUE_NAMES.intersection(names) or " ".join(names[:-1]) in _COORDINATE_NAMES:
        return False
    if width == 1 or order not in (None, width - 1):
        return True
    if not all(_is_whole(field) and not field.startswith("-") for field in leading):
        return hints.dense is not False
    complete = not sample.end.text
    if (order == 1 and len(rows) > 1) or (
        shape and (shape[-1] != width or (complete and math.prod(shape) != width * len(rows)))
    ):
        return False
    if hints.dense is not None:
        return hints.dense
    spelt_apart = all(map(str.isdigit, leading)) and not all(field.lstrip("+-").isdigit() for field in last)
    if hints.base is not None or spelt_apart or not all(map(_is_whole, last)):
        return False
    if shape:
        return True
    raise Error(
        "these rows may be a dense matrix or a coordinate list; "
        "give the shape of the matrix (shape= or --shape) or the base of the coordinates (base= or --base), "
        "or declare the tensor dense or sparse",
        sample.lines[0].at,
    )

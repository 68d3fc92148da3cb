"""Which format a file has: the one that its first bytes show, else the one that the caller or its extension names."""

from __future__ import annotations

import re

from const.dialects.diagnostics import Error, suggestion
from const.files import streams
from const.files.streams import Source
from const.libraries.tables import FROM_TABLE

NUMPY = ("npy", "npz")
BOEING = ("rb", "hb")
MARKET = ("mtx", "mm", "ttx")
COORDINATES = ("tns", "coo")
SEPARATORS = {"csv": ",", "tsv": "\t", "txt": " ", "dat": " "}  # the formats that hold coordinates or a dense matrix
ALL = (*COORDINATES, *MARKET, *NUMPY, *SEPARATORS, "sptensor", *BOEING)
DENSE = "dense"  # no extension, but a way to say that rows without a header are those of a matrix

_MAGIC = {"npy": rb"\x93NUMPY", "npz": rb"(?s)PK\x03\x04.{26}[^\0/]*\.npy"}
_BANNERS = {
    "mtx": rb'(?i)[\s"]*%+MatrixMarket\b',
    "rb": rb"(?i).*\n[ \d]+\n[rcipq][suhzr][ae]( +\d+){3}.*\n *\(",
    "sptensor": rb"\s*(sptensor\b|(tensor|matrix)( +#.*)?\s+\d+ *\n)",
    "tns": rb'"?# const: type=\w+ shape=',
}


def for_reading(source: Source, given: str | None) -> str:
    named = DENSE if given == DENSE else _named(source, given)
    if f".{named}" in streams.PARQUET or streams.is_parquet(head := streams.head(source)):
        raise Error(f"cannot read {source}: Parquet holds a table; {FROM_TABLE}")
    text = streams.as_text(head)
    shown = [format for format, magic in _MAGIC.items() if re.match(magic, head)]
    shown += [format for format, banner in _BANNERS.items() if re.match(banner, text)]
    # Any format of plain rows may have one of these two headers, and its name still counts if the header proves none.
    if named in (*COORDINATES, *SEPARATORS, DENSE) and set(shown) <= {"sptensor", "tns"}:
        return named
    if shown:
        return shown[0]
    if named not in ALL and isinstance(source, streams.Contents):
        return "txt"
    return _known(named, f"cannot read {source}: it begins with no known banner, so its extension")


def for_writing(target: Source, given: str | None) -> str:
    return _known(_named(target, given), f"cannot write {target}: the extension")


def _named(source: Source, given: str | None) -> str:
    if given is None:
        return streams.extension(source)[1:]
    if not isinstance(given, str) or (format := given.lower().removeprefix(".")) not in ALL:
        hint = f"; {FROM_TABLE}" if f".{given}" in streams.PARQUET else suggestion(str(given), ALL)
        raise Error(f"format must be one of {', '.join(ALL)}, not {given!r}{hint}")
    return format


def _known(format: str, subject: str) -> str:
    if format not in ALL:
        extensions = [f".{each}" for each in ALL]
        hint = suggestion(f".{format}", extensions) if format else ""
        raise Error(f"{subject} or format= must name the format, as one of {', '.join(extensions)}{hint}")
    return format

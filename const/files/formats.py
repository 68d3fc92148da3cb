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
EDGES = ("edges", "edgelist")  # these are only read

_MAGIC = {"npy": rb"\x93NUMPY", "npz": rb"(?s)PK\x03\x04.{26}[^\0/]*\.npy"}
BANNERS = {
    "mtx": rb'(?i)[\s"]*%+MatrixMarket\b',
    "rb": rb"(?i).*\n[ \d]+\n[rcipq][suhzr][ae]( +\d+){3}.*\n *\(",
    "sptensor": rb"\s*(sptensor\b|(tensor|matrix)( +#.*)?\s+\d+ *\n)",
    "tns": rb'"?# const: type=\w+ shape=',
}


def for_reading(source: Source, given: str | None) -> str:
    named = _named(source, given, (*ALL, *EDGES, DENSE))
    if f".{named}" in streams.PARQUET or streams.is_parquet(head := streams.head(source)):
        raise Error(f"cannot read {source}: Parquet holds a table; {FROM_TABLE}")
    text = streams.as_text(head)
    shown = [format for format, magic in _MAGIC.items() if re.match(magic, head)]
    shown += [format for format, banner in BANNERS.items() if re.match(banner, text)]
    # Any format of plain rows may have one of these two headers, and its name still counts if the header proves none.
    if named in (*COORDINATES, *SEPARATORS, *EDGES, DENSE) and set(shown) <= {"sptensor", "tns"}:
        return named
    if given and named in EDGES and shown[0] in NUMPY:
        raise Error(f"cannot read {source} as edges: it is no text, but a .{shown[0]}; leave out format=")
    if shown:
        return shown[0]
    if named not in ALL and isinstance(source, streams.Contents):
        return "txt"
    return _known(named, f"cannot read {source}: it begins with no known banner, so its extension", (*ALL, *EDGES))


def for_writing(target: Source, given: str | None) -> str:
    if (named := _named(target, given, (*ALL, *EDGES))) in EDGES:
        advice = "a .txt, .tsv or .csv of a sparse matrix has a line for each edge, with nodes that count from 1"
        raise Error(f"cannot write {target}: edge lists are only read; {advice}")
    return _known(named, f"cannot write {target}: the extension", ALL)


def _named(source: Source, given: str | None, known: tuple[str, ...]) -> str:
    if given is None:
        return streams.extension(source)[1:]
    if not isinstance(given, str) or (format := given.lower().removeprefix(".")) not in known:
        hint = f"; {FROM_TABLE}" if f".{given}" in streams.PARQUET else suggestion(str(given), known)
        raise Error(f"format must be one of {', '.join(known)}, not {given!r}{hint}")
    return format


def _known(format: str, subject: str, known: tuple[str, ...]) -> str:
    if format not in known:
        extensions = [f".{each}" for each in known]
        hint = suggestion(f".{format}", extensions) if format else ""
        raise Error(f"{subject} or format= must name the format, as one of {', '.join(extensions)}{hint}")
    return format

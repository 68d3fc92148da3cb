"""Rutherford-Boeing, and the Harwell-Boeing format that it extends: compressed columns in Fortran's fixed fields.

SciPy's reader takes only real or integer matrices that are unsymmetric, and only if blanks part their fields.
That leaves out most published files, so the fields are cut here and converted by rows.c.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from const.dialects.diagnostics import Error, Location
from const.files import printing, rows, streams, text
from const.files.headers import note, noted_type
from const.files.sample import not_a_number
from const.files.streams import Source
from const.storage.arrays import INT64, Array
from const.storage.formats import Coo, checked
from const.storage.memory import allocate
from const.storage.sparse import Sparse

_TYPES = {"r": "float64", "c": "complex128", "i": "int64", "p": "float64", "q": "float64"}
_SYMMETRIES = {"u": "general", "r": "general", "s": "symmetric", "z": "skew-symmetric", "h": "hermitian"}
_FORTRAN = re.compile(r"(?i)\((?:([-+]?\d{1,2})P,?)?(\d{0,4})(?:I|E[SN]?|[DFG])([1-9]\d{0,2})(?:\.\d+(?:E\d+)?)?\)")
_LINES_AT_ONCE = 1 << 13


@dataclass(frozen=True, slots=True)
class Section:
    """The lines of the pointers, of the row indices or of the values."""

    source: Source
    start: int  # the number of the first
    lines: Sequence[bytes]
    per_line: int
    width: int
    scale: int  # Fortran's P: a number without an exponent is written times 10^scale

    def at(self, field: int) -> Location:
        line = min(field // self.per_line, len(self.lines) - 1)
        return _at(self.source, self.start + max(line, 0), self.lines[line] if self.lines else b"")


def _at(source: Source, number: int, line: bytes) -> Location:
    return Location(str(source), number, 1, line.decode(errors="replace").rstrip())


def read(source: Source) -> Sparse:
    with closing(streams.blocks(source)) as blocks:
        lines = [line for block in blocks for line in block.splitlines()]

    def header(number: int, pattern: bytes, what: str) -> list[str]:
        line = b"".join(lines[number - 1 : number])
        if not (match := re.match(pattern, line.lower())):
            raise Error(f"expected {what} of a Rutherford-Boeing header", _at(source, number, line))
        return [group.decode(errors="replace") for group in match.groups(b"0")]

    count = rb" +(\d{1,18})"
    *cards, extra = map(int, header(2, rb" *\d+" + count * 3 + b"(?:" + count + b")?", "the numbers of lines"))
    kind, symmetry, form, *sizes = header(3, rb"([rcipq])([suhzr])([ae])" + count * 3, "the type and the extents")
    layouts = header(4, rb" *(\(.*?\)) *(\(.*?\)) *(\(.*?\))?", "the Fortran formats")
    (height, width, entries), symmetry = map(int, sizes), _SYMMETRIES[symmetry]
    if form == "e":
        raise Error("this matrix is a list of finite elements; assemble it first", _at(source, 3, lines[2]))
    if symmetry != "general" and height != width:
        raise Error(f"a {symmetry} matrix is square, but the shape is {height, width}", _at(source, 3, lines[2]))

    def section(n: int) -> Section:
        if not (match := _FORTRAN.fullmatch(layouts[n].replace(" ", ""))):
            raise Error(f"expected a format such as (10I8) or (1P,4E20.12), not {layouts[n]}", _at(source, 4, lines[3]))
        start = 4 + bool(extra) + sum(cards[:n])  # right-hand sides add a line to the header
        per_line, scale = int(match[2] or 1) or 1, int(match[1] or 0)
        return Section(source, start + 1, lines[start : start + cards[n]], per_line, int(match[3]), scale)

    pointers, indices = section(0), section(1)
    pos, i = _numbers(pointers, width + 1, True) - 1, _numbers(indices, entries, True) - 1
    if (wrong := np.diff(pos, prepend=0) < 0).any() or pos[0] != 0 or pos[-1] != entries:
        raise Error(f"the column pointers must rise from 1 to {entries + 1}", pointers.at(int(wrong.argmax())))
    if (wrong := (i < 0) | (i >= height)).any():
        raise Error(f"row {i[wrong][0] + 1} is outside 1 to {height}", indices.at(int(wrong.argmax())))
    values = np.ones(entries)
    if kind in "rci" and entries:
        values = _numbers(section(2), entries * (1 + (kind == "c")), kind == "i").view(_TYPES[kind])
    dtype = noted_type(lines[0].decode(errors="replace"), _TYPES[kind])
    if (wrong := (values != (values := values.astype(dtype))) & (kind == "i")).any():
        raise Error("the title says that values are int32, but one is too large", section(2).at(int(wrong.argmax())))
    coo = Coo((height, width), (i, np.repeat(np.arange(width), np.diff(pos))), values)
    return Sparse(checked(text.both_triangles(coo, symmetry, indices.at), str(source)))


def _numbers(section: Section, count: int, integers: bool) -> Array:
    """Fields may touch, so they are cut by width. But some writers ignore their own width, and rely on blanks."""
    starts = range(0, section.per_line * section.width, section.width)
    by_width = (line[at : at + section.width].replace(b" ", b"") for line in section.lines for at in starts)
    for cut in (b" ".join(section.lines).split(), by_width):
        fields = list(filter(None, cut))
        parsed = rows.parse(b"\n".join(fields) + b"\n", rows.Columns(integers=integers))
        if not parsed.fault and len(parsed.values) == count:
            break
    if parsed.fault:
        field = fields[parsed.lines].decode(errors="replace")
        cause = f"expected an integer, found {field!r}" if integers else not_a_number(field)
        raise Error(cause, section.at(parsed.lines))
    if (found := len(parsed.values)) != count:
        cause = f"the header promises {count} numbers in the lines from {section.start} on, but there are {found}"
        raise Error(cause + "; the file is truncated" * (found < count), section.at(found))
    numbers = parsed.values.ravel()
    if section.scale and not integers:
        numbers[[field.lstrip(b"+-").replace(b".", b"").isdigit() for field in fields]] /= 10.0**section.scale
    return numbers


def write(stream: BinaryIO, tensor: Sparse | Array) -> None:
    """As unsymmetric whatever its shape, and with blanks between the fields, so that SciPy reads it."""
    coo = printing.entries(tensor)
    (i, j), (height, width) = coo.coords, coo.shape
    if max(coo.shape) >= 10**13:
        raise Error(f"Rutherford-Boeing has 13 digits for an extent, but the shape is {coo.shape}; use .mtx")
    order = np.argsort(j, kind="stable")
    pos = allocate((width + 1,), INT64, "the column pointers")
    pos[0], pos[1:] = 0, np.bincount(j, minlength=width).cumsum()
    kind, values = {"f": "r", "c": "c", "i": "i"}[coo.values.dtype.kind], coo.values[order]
    sections = [pos + 1, i[order].astype(INT64) + 1, values.view(values.real.dtype)]
    layouts = list(map(_layout, sections))
    cards = [-(-len(numbers) // per_line) for numbers, (per_line, _, _) in zip(sections, layouts)]
    head = [
        f"{note(values.dtype.name):72}{'matrix':8}",
        "".join(f"{n:14}" for n in (sum(cards), *cards)),
        f"{kind + 'ua':14}" + "".join(f"{n:14}" for n in (height, width, len(values), 0)),
        "".join(f"{fortran:16}" for _, fortran, _ in layouts),
    ]
    stream.write("".join(f"{line}\n" for line in head).encode())
    for numbers, (per_line, _, field) in zip(sections, layouts):
        for start in range(0, len(numbers), per_line * _LINES_AT_ONCE):
            part = numbers[start : start + per_line * _LINES_AT_ONCE].tolist()
            full, rest = divmod(len(part), per_line)
            stream.write(((f"{field * per_line}\n" * full + f"{field * rest}\n" * bool(rest)) % tuple(part)).encode())


def _layout(numbers: Array) -> tuple[int, str, str]:
    """How many fields fill a line of 80 columns, their format in Fortran, and that of one in Python."""
    if numbers.dtype.kind == "f":
        return 3, "(3E25.16)", "%25.16E"
    width = 1 + max(len(str(numbers.min(initial=0))), len(str(numbers.max(initial=0))))
    return 80 // width, f"({80 // width}I{width})", f"%{width}d"

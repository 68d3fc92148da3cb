"""Rutherford-Boeing, and the Harwell-Boeing format that it extends: compressed columns in Fortran's fixed fields.

SciPy's reader takes only real or integer matrices that are unsymmetric, and only if blanks part their fields.
That leaves out most published files, so they are read here.
"""

from __future__ import annotations

import re
from contextlib import closing
from typing import BinaryIO

import numpy as np

from const.dialects.diagnostics import Error
from const.files import cards, fortran, printing, streams, text
from const.files.headers import note, noted_type
from const.files.streams import Source
from const.storage.arrays import INT64, Array
from const.storage.formats import Coo, checked
from const.storage.memory import allocate
from const.storage.sparse import Sparse

_TYPES = {"r": "float64", "c": "complex128", "i": "int64", "p": "float64", "q": "float64"}
_SYMMETRIES = {"u": "general", "r": "general", "s": "symmetric", "z": "skew-symmetric", "h": "hermitian"}
_LINES_AT_ONCE = 1 << 13


def read(source: Source) -> Sparse:
    with closing(streams.blocks(source)) as blocks:
        lines = [line for block in blocks for line in block.splitlines()]

    def refusal(number: int, cause: str) -> Error:
        return Error(cause, cards.location(source, number, b"".join(lines[number - 1 : number])))

    def header(number: int, pattern: bytes, what: str) -> list[str]:
        if not (match := re.match(pattern, b"".join(lines[number - 1 : number]), re.I)):
            raise refusal(number, f"expected {what} of a Rutherford-Boeing header")
        return [group.decode(errors="replace") for group in match.groups(b"0")]

    count = rb" +(\d{1,18})"
    *lengths, extra = map(int, header(2, rb" *\d+" + count * 3 + b"(?:" + count + b")?", "the numbers of lines"))
    kind, symmetry, form, *sizes = map(
        str.lower, header(3, rb"([rcipq])([suhzr])([ae])" + count * 3, "the type and the extents")
    )
    layouts = [*fortran.split(*header(4, rb" *(\(.*)", "the Fortran formats")), "", ""]
    (height, width, entries), symmetry = map(int, sizes), _SYMMETRIES[symmetry]
    if form == "e":
        raise refusal(3, "this matrix is a list of finite elements; assemble it first")
    if symmetry != "general" and height != width:
        raise refusal(3, f"a {symmetry} matrix is square, but the shape is {height, width}")

    def section(n: int, count: int) -> cards.Section:
        if not (format := fortran.parse(layouts[n])):
            what = ("pointers", "row indices", "values")[n]
            raise refusal(4, f"expected a format such as (10I8) or (1P,4E20.12) for the {what}, not {layouts[n]!r}")
        start = 4 + bool(extra) + sum(lengths[:n])  # right-hand sides add a line to the header
        own = lines[start : start + lengths[n]]
        return cards.Section(source, start + 1, own, format, count, integers=n < 2 or kind == "i", has_zeros=n == 2)

    pointers, indices = section(0, width + 1), section(1, entries)
    pos, i = cards.numbers(pointers) - 1, cards.numbers(indices) - 1
    if (wrong := np.diff(pos, prepend=0) < 0).any() or pos[0] != 0 or pos[-1] != entries:
        raise Error(f"the column pointers must rise from 1 to {entries + 1}", pointers.at(int(wrong.argmax())))
    if (wrong := (i < 0) | (i >= height)).any():
        raise Error(f"row {i[wrong][0] + 1} is outside 1 to {height}", indices.at(int(wrong.argmax())))
    values = np.ones(entries)
    if kind in "rci" and entries:
        values = cards.numbers(section(2, entries * (1 + (kind == "c")))).view(_TYPES[kind])
    dtype = noted_type(lines[0].decode(errors="replace"), _TYPES[kind])
    if (wrong := (values != (values := values.astype(dtype))) & (kind == "i")).any():
        at = section(2, entries).at(int(wrong.argmax()))
        raise Error("the title says that values are int32, but one is too large", at)
    coo = Coo((height, width), (i, np.repeat(np.arange(width), np.diff(pos))), values)
    return Sparse(checked(text.both_triangles(coo, symmetry, indices.at), str(source)))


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
    lengths = [-(-len(numbers) // per_line) for numbers, (per_line, _, _) in zip(sections, layouts)]
    head = [
        f"{note(values.dtype.name):72}{'matrix':8}",
        "".join(f"{n:14}" for n in (sum(lengths), *lengths)),
        f"{kind + 'ua':14}" + "".join(f"{n:14}" for n in (height, width, len(values), 0)),
        "".join(f"{format:16}" for _, format, _ in layouts),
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

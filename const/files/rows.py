"""Blocks of text to arrays and back, through rows.c."""

from __future__ import annotations

import ctypes
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from const.native import threads, toolchain
from const.storage.arrays import Array

_T = TypeVar("_T")
_R = TypeVar("_R")

_FIELD_BYTES = 26  # the most that rows.c prints for one number
_MAX_THREADS = 8  # one thread feeds the others, and cannot keep up with more
_ATTRIBUTES = re.compile(rb"\{.*\}")
_INNER = re.compile(rb"(?<=.)\{[^{}]*\}")
_WEIGHT = re.compile(rb"""[{,] *['"]weight['"]: *(?:np\.\w+\()?([^,)}]+)""")


@dataclass(frozen=True, slots=True)
class Columns:
    """The fields of a row: labels to skip, then coordinates, then values."""

    labels: int = 0
    coordinates: int = 0
    values: int = 1
    separator: str = " "  # a blank stands for any run of blanks and tabs
    points: str = "."  # one or two decimal marks
    integers: bool = False
    attributes: bool = False  # whether the value may be the weight in a dictionary, as networkx writes it


class FixedField(NamedTuple):
    """One of Fortran's fixed fields, as in rows.c."""

    line: int
    column: int
    width: int
    decimals: int
    scale: int
    zeros: bool


class State(IntEnum):
    """What a fixed field holds, in the order of `State` in rows.c."""

    FILLED = 0
    BLANK = 1
    ABSENT = 2  # its line ends before it
    CUT = 3  # a number, but the word goes on past the field
    FAULTY = 4


@dataclass(frozen=True, slots=True)
class Rows:
    coords: Array  # (coordinates, rows), as written
    values: Array  # (rows, values), float64 or int64
    lines: int  # how many were read
    offset: int  # where reading stopped
    fault: str  # why, or empty


class _Columns(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("labels", "coordinates", "values")),
        *((name, ctypes.c_char) for name in ("separator", "point", "other_point")),
        ("integers", ctypes.c_bool),
    )


class _Progress(ctypes.Structure):
    _fields_ = (*((name, ctypes.c_int64) for name in ("rows", "lines", "offset")), ("fault", ctypes.c_int32))


# In the order of `Fault` in rows.c.
_FAULTS = (
    "",
    "{not_a_number}",
    "a coordinate is a whole number from 0 to 2^63 - 1, but this is {field}",
    "the header says that values are integers, but {field} is no 64-bit integer",
    "expected {width} numbers, but the line ends early; the file is ragged or truncated",
    "expected {width} numbers, but the line has more; {surplus}",
)


@cache
def _library() -> ctypes.CDLL:
    library = toolchain.load_resource("const.files", "rows.c")
    size, pointer, flag = ctypes.c_int64, ctypes.c_void_p, ctypes.c_bool
    library.parse_rows.argtypes = [ctypes.c_char_p, size, pointer, size, pointer, pointer, pointer]
    library.parse_rows.restype = None
    library.parse_fields.argtypes = [ctypes.c_char_p, pointer, pointer, size, size, size, size, flag, pointer, pointer]
    library.parse_fields.restype = None
    library.format_rows.argtypes = [pointer, size, size, pointer, size, pointer, flag, flag]
    library.format_rows.restype = size
    return library


def with_weights(text: bytes) -> bytes:
    """Puts the weight, or else 1, in place of each edge's attributes. Every line keeps its length."""

    def weight(match: re.Match[bytes]) -> bytes:
        outer, nested = match[0], match[0].count(b"{") - 1
        while nested:
            outer, nested = _INNER.subn(b"", outer)
        return (found[1] if (found := _WEIGHT.search(outer)) else b"1").ljust(len(match[0]))

    return _ATTRIBUTES.sub(weight, text.replace(b" {}\n", b" 1 \n"))


def parse(block: bytes, columns: Columns, limit: int | None = None) -> Rows:
    """The rows of a block that ends in a newline, up to the first fault or `limit`."""
    assert block.endswith(b"\n")
    # Both rewritings keep every offset, so a fault is shown in the text as it was written.
    if columns.attributes and b"{" in block:
        block = with_weights(block)
    if (separator := columns.separator) == "::":
        block, separator = block.replace(b"::", b"| "), "|"
    # A number and what ends it take two bytes or more. Pages that no row reaches are never touched.
    capacity = len(block) // (2 * (columns.coordinates + columns.values)) + 1 if limit is None else limit
    coords = np.empty((columns.coordinates, capacity), np.int64)
    values = np.empty((capacity, columns.values), np.int64 if columns.integers else np.float64)
    marks = (mark.encode() for mark in (separator, columns.points[0], columns.points[-1]))
    native, done = _Columns(columns.labels, columns.coordinates, columns.values, *marks, columns.integers), _Progress()
    _library().parse_rows(
        block, len(block), ctypes.byref(native), capacity, coords.ctypes.data, values.ctypes.data, ctypes.byref(done)
    )
    return Rows(coords[:, : done.rows], values[: done.rows], done.lines, done.offset, _FAULTS[done.fault])


def parse_fields(
    lines: Sequence[bytes], first: list[FixedField], again: list[FixedField], period: int, count: int, integers: bool
) -> tuple[Array, Array]:
    """The numbers and states of `count` fields, which must lie on these lines. Reading stops at one that is faulty.

    The fields are those of `first`, and then those of `again` over and over, each time `period` lines further down.
    """
    starts = np.zeros(len(lines) + 1, np.int64)
    np.cumsum(np.fromiter(map(len, lines), np.int64, len(lines)) + 1, out=starts[1:])
    fields = np.array(first + again, np.int64)
    values, states = np.zeros(count, np.int64 if integers else np.float64), np.zeros(count, np.uint8)
    layout = starts.ctypes.data, fields.ctypes.data, len(fields), len(first), period
    _library().parse_fields(b"\n".join(lines), *layout, count, integers, values.ctypes.data, states.ctypes.data)
    return values, states


def render(coords: Array, values: Array) -> bytes:
    """A line for each value or row of values, after its 1-based coordinates. A complex value takes two columns."""
    integers, single = values.dtype.kind == "i", values.real.dtype == np.float32
    parts = np.stack([values.real, values.imag], axis=-1) if values.dtype.kind == "c" else values
    parts = np.ascontiguousarray(parts, np.int64 if integers else np.float64).reshape(len(values), -1)
    coords = np.ascontiguousarray(coords, np.int64)
    text = np.empty((coords.size + parts.size) * _FIELD_BYTES, np.uint8)
    size = _library().format_rows(
        text.ctypes.data,
        len(values),
        len(coords),
        coords.ctypes.data,
        parts.shape[1],
        parts.ctypes.data,
        integers,
        single,
    )
    return text[:size].tobytes()


def in_parallel(function: Callable[[_T], _R], items: Iterable[_T]) -> Iterator[_R]:
    """`map` on threads. Unlike `Executor.map` it runs only a few items ahead, which bounds memory."""
    rest, workers = iter(items), min(threads.count(None), _MAX_THREADS)
    yield from map(function, islice(rest, 1))  # a small file starts no thread, and rows.c is built once
    if workers == 1:
        yield from map(function, rest)
        return
    with ThreadPoolExecutor(workers, initializer=threads.unbind) as pool:
        pending: deque[Future[_R]] = deque()
        for item in rest:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)

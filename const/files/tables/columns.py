"""What every kind of table provides, and the work on columns that needs only NumPy."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from const.dialects.diagnostics import Error, suggestion
from const.storage.arrays import Array, index_type

_NAMES_SHOWN = 20


class Keys(NamedTuple):
    codes: Array  # for each row, the position of its key in `labels`, or -1 if it has none
    labels: Array


class BadColumn(Exception):
    """What is wrong with a column or with one of its rows. Its table words the place."""

    def __init__(self, cause: str, row: int | None = None) -> None:
        self.cause, self.row = cause, row

    def message(self, column: Hashable, row: str = "") -> str:
        """`row` tells more of the row than its position does."""
        place = "" if self.row is None else f", row {self.row} ({row or 'counting from 0'})"
        return f"column {column!r}{place}: {self.cause}"


class Gaps(BadColumn):
    """The rows in which a column has no key or no value."""

    def __init__(self, absent: Array, cause: str) -> None:
        count = int(np.count_nonzero(absent))
        others = f", as in {count - 1:,} more row{'s' * (count > 2)}" * (count > 1)
        advice = 'fill such cells in, or leave their rows out with missing="skip" (--missing skip on the command line)'
        super().__init__(f"{cause}{others}; {advice}", int(absent.argmax()))
        self.absent = absent


@dataclass(frozen=True, slots=True)
class TableColumn:
    """Cells as their library holds them, and the functions that read such cells."""

    cells: Any
    keys: Callable[[Any], Keys]
    numbers: Callable[[Any], Array]  # gives NaN or raises `Gaps` where one is missing
    filtered: Callable[[Any, Array], Any]  # the cells where a mask is true


@dataclass(frozen=True, slots=True)
class Table:
    columns: Sequence[TableColumn]  # one for each mode, and then that of the values unless rows are counted
    rows: int
    error: Callable[[Hashable, BadColumn], Error]


def check_present(absent: Array, what: str) -> None:
    if absent.any():
        raise Gaps(absent, f"the {what} is missing")


@contextmanager
def placed(codes: Array) -> Iterator[None]:
    """For work on the distinct cells of a column: a fault in one of them is moved to the first row that has it."""
    try:
        yield
    except BadColumn as fault:
        rows = np.flatnonzero(codes == fault.row)
        raise BadColumn(fault.cause, int(rows[0]) if len(rows) else None) from None


def position(name: Hashable, names: Sequence[Hashable], table: str = "the table") -> int:
    found = [n for n, other in enumerate(names) if other == name]
    if len(found) > 1:
        raise Error(f"{table} has {len(found)} columns named {name!r}; rename all but one")
    if not found:
        shown = ", ".join(repr(other)[:60] for other in names[:_NAMES_SHOWN]) + ", ..." * (len(names) > _NAMES_SHOWN)
        hint = suggestion(name, (other for other in names if isinstance(other, str))) if isinstance(name, str) else ""
        raise Error(f"{table} has no column {name!r}; it has {shown or 'none'}{hint}")
    return found[0]


def renumbered(codes: Array, numbers: Array) -> Array:
    """`numbers[codes]`, in which the code -1 of a missing key stays."""
    if np.array_equal(numbers, np.arange(len(numbers))):
        return codes.astype(index_type(len(numbers)))
    return np.append(numbers, -1).astype(index_type(len(numbers)))[codes]


def in_order(codes: Array, labels: Array, order: Array) -> Keys:
    """The same keys, with the labels taken in this order. It may leave out those that do not occur."""
    ranks = np.full(len(labels), -1)
    ranks[order] = np.arange(len(order))
    return Keys(renumbered(codes, ranks), labels[order])


def occurring(codes: Array, count: int) -> Array:
    """Those of the codes from 0 to count - 1 that some row has."""
    occurs = np.zeros(count + 1, bool)  # the last stands for -1
    occurs[codes] = True
    return np.flatnonzero(occurs[:-1])


def close_integers(column: Array) -> Keys | None:
    """Integers of a narrow range, as most identifiers are, need neither hashing nor sorting."""
    if column.dtype.kind not in "iu" or not len(column):
        return None
    lowest, highest = int(column.min()), int(column.max())
    if highest - lowest > len(column) or highest >= 1 << 63:
        return None
    start = 0 if 0 <= lowest <= len(column) else lowest  # which mostly spares the subtraction
    offsets = column.astype(np.intp) - start if start else column.astype(np.intp, copy=False)
    used = occurring(offsets, highest - start + 1)
    ranks = np.empty(highest - start + 1, index_type(len(used)))
    ranks[used] = np.arange(len(used))
    return Keys(ranks[offsets], (used + start).astype(column.dtype))

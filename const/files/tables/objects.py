"""Keys and values that are Python objects. They may be of several types, so they are compared by what they mean."""

from __future__ import annotations

import datetime as dt
import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Number
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from const.files.tables.columns import BadColumn, Keys, TableColumn, check_present, in_order, placed, renumbered
from const.storage.arrays import Array

_SECOND = 10**18
_ATTOSECONDS = {unit: 1000**n for n, unit in enumerate(["as", "fs", "ps", "ns", "us", "ms", "s"])} | {
    unit: seconds * _SECOND for unit, seconds in {"m": 60, "h": 3600, "D": 86400, "W": 7 * 86400}.items()
}
_EPOCH, _MICROSECOND = dt.datetime(1970, 1, 1), dt.timedelta(microseconds=1)
_SIMPLE = {str, bytes, int, bool, dt.date}  # Among keys of just one of these types, Python's comparisons are right.
_DTYPES = {bool: "?", int: "i8", float: "f8", dt.date: "M8[D]", dt.datetime: "M8[us]", dt.timedelta: "m8[us]"}


class Meaning(NamedTuple):
    """Keys of one family are equal, and sort, as their values do. Those of two families cannot be compared."""

    family: str
    value: Any


def column(cells: Sequence[Any]) -> TableColumn:
    """Its labels get a type of NumPy's if one holds them all."""
    return TableColumn(cells, typed_keys, numbers, lambda cells, kept: list(itertools.compress(cells, kept)))


def keys(cells: Sequence[Any]) -> Keys:
    kinds = set(map(type, cells)) - {NoneType}
    is_simple = len(kinds) == 1 and kinds <= _SIMPLE
    # To Python, True equals 1, and so do the two times that a clock shows alike on the night that it is put back.
    folds = map(getattr, cells, itertools.repeat("fold"), itertools.repeat(0))
    codes, distinct = _encoded(cells, cells if is_simple else zip(cells, map(type, cells), folds))
    if not is_simple:
        return _by_meaning(codes, [key for key, _, _ in distinct])
    order = sorted((n for n, key in enumerate(distinct) if key is not None), key=distinct.__getitem__)
    return in_order(codes, np.fromiter(distinct, object), np.array(order, np.intp))


def _encoded(cells: Sequence[Any], marks: Iterable[Hashable]) -> tuple[Array, list[Any]]:
    """For each cell the position of its mark among the distinct marks, and those in the order in which they occur."""
    positions: dict[Hashable, int] = defaultdict(itertools.count().__next__)
    try:
        return np.fromiter(map(positions.__getitem__, marks), np.intp, len(cells)), list(positions)
    except TypeError:
        for row, key in enumerate(cells):
            try:
                hash(key)
            except TypeError:
                raise _no_key(key, row) from None
        raise


def _by_meaning(codes: Array, distinct: Sequence[Any]) -> Keys:
    meanings = {n: _meaning(key) for n, key in enumerate(distinct) if not _is_missing(key)}
    with placed(codes):
        order = _sorted(distinct, meanings)
        ranks, firsts = np.full(len(distinct), -1), order[:1]
        for n in order:
            if meanings[n] != meanings[firsts[-1]]:
                firsts.append(n)
            elif n != firsts[-1]:
                _check_are_one_key(distinct[firsts[-1]], distinct[n], n)
            ranks[n] = len(firsts) - 1
    labels = (meanings[n].value if meanings[n].family == "number" else distinct[n] for n in firsts)
    return Keys(renumbered(codes, ranks), np.fromiter(labels, object, len(firsts)))


def typed_keys(cells: Sequence[Any]) -> Keys:
    """Like `keys`, with labels in the NumPy type of some key, if that type loses nothing of any."""
    codes, labels = keys(cells)
    if not len(labels) or _meaning(labels[0]).family not in ("number", "moment", "duration", "months"):
        return Keys(codes, labels)
    plain = [getattr(label, "asm8", label) for label in labels]
    dtypes = {getattr(label, "dtype", _DTYPES.get(type(label), "O")) for label in plain} - {"O"}
    for dtype in sorted(map(np.dtype, dtypes), key=str):
        with suppress(ArithmeticError, TypeError, ValueError):
            typed = np.array(plain, dtype)
            if all(_meaning(new) == _meaning(old) for new, old in zip(typed, plain)):
                return Keys(codes, typed)
    return Keys(codes, labels)


def _is_missing(cell: Any) -> bool:
    if isinstance(cell, Decimal):
        return cell.is_nan()
    if isinstance(cell, float | complex | dt.date | np.generic):  # NaN and NaT
        return bool(cell != cell)
    return cell is None or cell is getattr(sys.modules.get("pandas"), "NA", None)


def _meaning(key: Any) -> Meaning:
    """Numbers become Python's, which compare exactly. Times and durations become whole attoseconds."""
    if isinstance(key, dt.date | dt.timedelta | np.datetime64 | np.timedelta64):
        return _time(key)
    if isinstance(key, Number | np.bool_):
        number = key.item() if isinstance(key, np.generic) else key
        return Meaning("number", number + 0.0 if isinstance(number, float | np.floating) else number)  # -0.0 is 0.0
    return Meaning("other", key)


def _time(key: Any) -> Meaning:
    offset = key.utcoffset() if isinstance(key, dt.datetime) else None
    is_duration = isinstance(key, dt.timedelta | np.timedelta64)
    family = "duration" if is_duration else "moment" if offset is None else "moment in a zone"
    key = getattr(key, "asm8", key)  # Those of pandas have nanoseconds, and give themselves to NumPy in UTC.
    if isinstance(key, dt.datetime):
        key = key.replace(tzinfo=None) - _EPOCH - (offset or dt.timedelta())
    elif isinstance(key, dt.date):
        key = key - _EPOCH.date()
    if isinstance(key, dt.timedelta):
        return Meaning(family, key // _MICROSECOND * _ATTOSECONDS["us"])
    unit, step = np.datetime_data(key.dtype)
    ticks = int(key.astype(np.int64)) * step
    if unit in _ATTOSECONDS:
        return Meaning(family, ticks * _ATTOSECONDS[unit])
    return Meaning("months", ticks * (12 if unit == "Y" else 1)) if is_duration else _time(key.astype("M8[D]"))


def _sorted(distinct: Sequence[Any], meanings: dict[int, Meaning]) -> list[int]:
    if len({meaning.family for meaning in meanings.values()}) < 2:
        with suppress(TypeError, ValueError):
            return sorted(meanings, key={n: meaning.value for n, meaning in meanings.items()}.__getitem__)
    first, *rest = meanings
    for n in rest:
        family, kind = meanings[n].family, type(distinct[n])
        if family != meanings[first].family or (family == "other" and kind is not type(distinct[first])):
            cause = f"{distinct[n]!r:.100} cannot be compared with the key {distinct[first]!r:.100}"
            raise BadColumn(f"{cause}; convert the keys to one type, so that they can be sorted", n)
    raise _no_key(distinct[first], first)


def _no_key(key: object, row: int) -> BadColumn:
    return BadColumn(f"values such as {key!r:.60} cannot be keys; convert them to text or numbers", row)


def _check_are_one_key(first: object, other: object, row: int) -> None:
    """Whether True is 1, or a day is its midnight, only the user knows."""
    truths = {isinstance(key, bool | np.bool_) for key in (first, other)}
    clocks = {isinstance(key, dt.datetime) for key in (first, other) if isinstance(key, dt.date)}
    if len(truths) > 1 or len(clocks) > 1:
        raise BadColumn(f"{other!r} and {first!r} may be one key or two; convert the keys to one type", row)


def numbers(cells: Sequence[Any]) -> Array:
    check_present(np.fromiter(map(_is_missing, cells), bool, len(cells)), "value")
    return exactly(cells)


def exactly(cells: Sequence[Any]) -> Array:
    """int64 if all are integers, and else float64 or complex128. No integer is rounded."""
    kinds = set(map(type, cells))
    if wrong := {kind for kind in kinds if kind is np.timedelta64 or not issubclass(kind, Number | np.bool_)}:
        row = next(row for row, cell in enumerate(cells) if type(cell) in wrong)
        raise BadColumn(f"expected a number, found {cells[row]!r:.60}", row)
    is_whole = bool(kinds) and all(issubclass(kind, Integral | np.bool_) for kind in kinds)
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    convert, dtype = (int, "int64") if is_whole else (complex, "complex128") if is_complex else (float, "float64")
    array = np.empty(len(cells), dtype)
    for row, cell in enumerate(cells):
        try:
            array[row] = convert(cell)
        except OverflowError:
            advice = "; convert the column to floats" * is_whole
            raise BadColumn(f"{Decimal(int(cell)):.40g} is too large for {dtype}{advice}", row) from None
    if not is_whole:
        check_unrounded(array, cells.__getitem__)
    return array


def check_unrounded(floats: Array, original: Callable[[int], Any]) -> None:
    """Refuses an integer that has changed on its way into `floats`. `original` gives what a row held."""
    for row in np.flatnonzero(abs(floats) >= 1 << 53).tolist():
        cell = original(row)
        is_integer = isinstance(cell, Integral) or (isinstance(cell, Decimal) and cell.as_tuple().exponent == 0)
        if is_integer and int(cell) != floats[row].item():
            cause = f"{cell} would be rounded, since the column is read as floats"
            raise BadColumn(f"{cause}; make all of its values integers, or all floats", row)

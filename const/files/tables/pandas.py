"""The DataFrame and Series of pandas, which hold keys that Arrow does not: intervals, periods and any Python object."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from const.dialects.diagnostics import Error
from const.files.tables.columns import (
    BadColumn,
    Keys,
    Table,
    TableColumn,
    close_integers,
    in_order,
    occurring,
    position,
)
from const.storage.arrays import Array


def selected(table: Any, modes: Sequence[Hashable], values: Hashable | None) -> Table:
    """The levels of the index count as columns. A Series holds the values, unless it is one of the modes."""
    index, is_series = table.index, isinstance(table, pd.Series)
    levels = [f"level_{n}" if name is None else name for n, name in enumerate(index.names)]
    if index.nlevels == 1 and index.name is None:
        levels = ["index"]  # these are the names that reset_index gives
    own = list(table.columns) if not is_series else [] if table.name in [None, *levels] else [table.name]

    def column(name: Hashable) -> Any:
        if name in levels and name not in own:
            return _level(index, position(name, levels))
        found = position(name, own if name in own else [*own, *levels])
        return table if is_series else table.iloc[:, found]

    def error(name: Hashable, fault: BadColumn) -> Error:
        label = None if fault.row is None else index[fault.row : fault.row + 1].tolist()[0]
        detail = "" if repr(label) == repr(fault.row) else f"counting from 0; its index is {label!r}"
        return Error(fault.message(table.name if name is None and is_series else name, detail))

    columns = [column(name) for name in modes]
    if is_series and values in (None, table.name) and not any(each is table for each in columns):
        columns.append(table)
    elif values is not None:
        columns.append(column(values))
    return Table(
        [TableColumn(each, keys, _numbers, lambda cells, kept: cells[kept]) for each in columns], len(table), error
    )


def _level(index: Any, n: int) -> Any:
    return index.get_level_values(n).to_series(index=pd.RangeIndex(len(index)))


def keys(column: Any) -> Keys:
    if isinstance(column.dtype, np.dtype) and (close := close_integers(column.to_numpy())):
        return close
    try:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return _categories(column.array)
        codes, distinct = pd.factorize(column, size_hint=1024)  # its table then grows with the keys, not the rows
        return in_order(codes, np.asarray(distinct), distinct.argsort())
    except (TypeError, ValueError, NotImplementedError):
        raise _unsortable(column) from None


def _categories(column: Any) -> Keys:
    """Those that occur, in their own order if they have one."""
    used = occurring(column.codes, len(column.categories))
    order = used if column.ordered else used[column.categories[used].argsort()]
    return in_order(column.codes, np.asarray(column.categories), order)


def _unsortable(column: Any) -> BadColumn:
    (_, first), *rest = ((row, key) for row, (key, absent) in enumerate(zip(column, column.isna())) if not absent)
    for row, key in rest:
        if type(key) is not type(first):
            kinds = f"{key!r} is of type {type(key).__name__}, but the first key is of type {type(first).__name__}"
            return BadColumn(f"{kinds}; convert the keys to one type, so that they can be sorted", row)
    return BadColumn(f"values such as {first!r:.60} cannot be keys; convert them to text or numbers")


def _numbers(column: Any) -> Array:
    if (missing := column.isna().to_numpy()).any():
        return np.where(missing, np.nan, 0)
    array: Array = np.asarray(column)
    if array.dtype.kind in "biufc":
        return array
    for row, value in enumerate(column):
        if not isinstance(value, numbers.Number | np.bool_):
            raise BadColumn(f"expected a number, found {value!r:.60}", row)
    if not all(isinstance(value, numbers.Integral | np.bool_) for value in array):
        return array.astype(complex if any(isinstance(value, complex) for value in array) else float)
    for row, value in enumerate(array):
        if not -(1 << 63) <= int(value) < 1 << 63:
            raise BadColumn(f"{value} is too large for int64; convert the column to floats", row)
    return array.astype(np.int64)

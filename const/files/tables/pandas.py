"""The DataFrame and Series of pandas, which hold keys that Arrow does not: intervals, periods and any Python object."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from const.dialects.diagnostics import Error
from const.files.tables import objects
from const.files.tables.columns import (
    BadColumn,
    Keys,
    Table,
    TableColumn,
    check_present,
    close_integers,
    in_order,
    occurring,
    placed,
    position,
    renumbered,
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
    return Table(list(map(_column, columns)), len(table), error)


def _level(index: Any, n: int) -> Any:
    if not isinstance(index, pd.MultiIndex):
        return index.to_series(index=pd.RangeIndex(len(index)))
    level, codes = index.levels[n], index.codes[n]
    if level.dtype.kind in "iu" and (codes < 0).any():  # Beside a gap, pandas would round them to floats.
        return pd.Series(pd.array(level.to_numpy()).take(codes, allow_fill=True))
    return _level(index.get_level_values(n), 0)


def _column(series: Any) -> TableColumn:
    if isinstance(series.dtype, pd.ArrowDtype):
        from const.files.tables import arrow

        return arrow.column([series.array.__arrow_array__()])
    dense = series.sparse.to_dense() if isinstance(series.dtype, pd.SparseDtype) else series
    return TableColumn(dense, _keys, _numbers, lambda cells, kept: cells[kept])


def _keys(series: Any) -> Keys:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _categories(series.array)
    if isinstance(dtype, np.dtype) and (close := close_integers(series.to_numpy())):
        return close
    # pandas takes True for 1, rounds long doubles, and in some releases cuts Python's text at a null character.
    if dtype in (object, np.longdouble, np.clongdouble) or getattr(dtype, "storage", None) == "python":
        return objects.keys(series.tolist())
    if dtype.kind == "f":  # A nullable column may hold NaN beside its nulls, and -0.0 is 0.0.
        series = pd.Series(series.to_numpy("f4" if dtype.itemsize <= 4 else "f8", na_value=np.nan) + 0.0)
    try:
        codes, distinct = pd.factorize(series, size_hint=1024)  # its table then grows with the keys, not the rows
        return in_order(codes, np.asarray(distinct), distinct.argsort())
    except (TypeError, ValueError, NotImplementedError):
        return objects.keys(series.tolist())


def _categories(array: Any) -> Keys:
    """Those that occur, in their own order if they have one."""
    used = occurring(array.codes, len(array.categories))
    if array.ordered:
        return in_order(array.codes, np.asarray(array.categories), used)
    column, numbers = _column(array.categories[used].to_series()), np.full(len(array.categories), -1)
    numbers[used] = np.arange(len(used))
    try:
        found = column.keys(column.cells)
    except BadColumn:
        with placed(renumbered(array.codes, numbers)):
            raise
    numbers[used] = found.codes
    return Keys(renumbered(array.codes, numbers), found.labels)


def _numbers(series: Any) -> Array:
    check_present(series.isna().to_numpy(), "value")
    array: Array = np.asarray(series)
    return array if array.dtype.kind in "biufc" else objects.exactly(series.tolist())

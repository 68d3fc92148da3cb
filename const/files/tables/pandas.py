"""The DataFrame and Series of pandas, which hold keys that Arrow does not: intervals, periods and any Python object."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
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

_BATCH = 1 << 12  # cells, which stay in the cache while they are looked at twice


def selected(table: Any, modes: Sequence[Hashable], values: Hashable | None) -> Table:
    """The levels of the index count as columns. A Series holds the values, unless it is one of the modes."""
    index, is_series = table.index, isinstance(table, pd.Series)
    levels = [f"level_{n}" if name is None else name for n, name in enumerate(index.names)]
    if index.nlevels == 1 and index.name is None:
        levels = ["index"]  # these are the names that reset_index gives
    own = list(table.columns) if not is_series else [] if table.name in [None, *levels] else [table.name]

    def named(name: Hashable) -> Any:
        if name in levels and name not in own:
            return _level(index, position(name, levels))
        found = position(name, own if name in own else [*own, *levels])
        return table if is_series else table.iloc[:, found]

    def error(name: Hashable, fault: BadColumn) -> Error:
        label = None if fault.row is None else index[fault.row : fault.row + 1].tolist()[0]
        detail = "" if repr(label) == repr(fault.row) else f"counting from 0; its index is {label!r}"
        return Error(fault.message(table.name if name is None and is_series else name, detail))

    columns = [named(name) for name in modes]
    if is_series and values in (None, table.name) and not any(each is table for each in columns):
        columns.append(table)
    elif values is not None:
        columns.append(named(values))
    return Table(list(map(column, columns)), len(table), error)


def _level(index: Any, n: int) -> Any:
    if not isinstance(index, pd.MultiIndex):
        return index.to_series(index=pd.RangeIndex(len(index)))
    level, codes = index.levels[n], index.codes[n]
    if level.dtype.kind in "iu" and (codes < 0).any():  # Beside a gap, pandas would round them to floats.
        return pd.Series(pd.array(level.to_numpy()).take(codes, allow_fill=True))
    return _level(index.get_level_values(n), 0)


def column(cells: Any) -> TableColumn:
    """Of a Series, an Index or an array of pandas."""
    series = pd.Series(cells, dtype=cells.dtype, copy=False)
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
    if dtype.kind == "f" and dtype != np.longdouble:  # A nullable column may hold NaN beside its nulls.
        series = pd.Series(series.to_numpy("f4" if dtype.itemsize <= 4 else "f8", na_value=np.nan) + 0.0)  # -0.0 is 0.0
    with suppress(TypeError, ValueError, NotImplementedError):
        if _is_told_apart(series):
            codes, distinct = pd.factorize(series, size_hint=1024)  # its table then grows with the keys, not the rows
            return in_order(codes, np.asarray(distinct), distinct.argsort())
    return objects.keys(series.tolist())


def _is_told_apart(series: Any) -> bool:
    """By `factorize`, which takes True for 1, rounds long doubles, and in some releases cuts text at a null."""
    if series.dtype == object or getattr(series.dtype, "storage", None) == "python":
        cells = np.asarray(series)
        try:  # Only text can be joined.
            texts = ("".join(cells[n : n + _BATCH].tolist()).encode() for n in range(0, len(cells), _BATCH))
            return not any(b"\0" in text for text in texts)
        except (TypeError, UnicodeError):
            return False
    return series.dtype not in (np.longdouble, np.clongdouble)


def _categories(array: Any) -> Keys:
    """Those that occur, in their own order if they have one."""
    used = occurring(array.codes, len(array.categories))
    if array.ordered:
        return in_order(array.codes, np.asarray(array.categories), used)
    codes, distinct = in_order(array.codes, array.categories, used)
    with placed(codes):
        found = (categories := column(distinct)).keys(categories.cells)
    return Keys(renumbered(codes, found.codes), found.labels)


def _numbers(series: Any) -> Array:
    check_present(series.isna().to_numpy(), "value")
    array: Array = np.asarray(series)
    return array if array.dtype.kind in "biufc" else objects.exactly(series.tolist())

"""The columns of a table in memory that is not of pandas: one of Arrow or Polars, a stream, or a dict of columns."""

from __future__ import annotations

import datetime as dt
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from types import NoneType
from typing import Any

import numpy as np
import pyarrow as pa

from const.dialects.diagnostics import Error
from const.files.tables import arrow, objects
from const.files.tables.columns import Keys, Table, TableColumn, position
from const.libraries.classes import derives
from const.storage.arrays import Array

_REFUSALS = (pa.ArrowException, TypeError, ValueError, OverflowError)
_CELL_TYPES = {str, bytes, bytearray, bool, dt.date}


def selected(source: Any, wanted: Sequence[Hashable]) -> Table:
    if derives(type(source), "polars", "DataFrame", "LazyFrame"):
        found = _from_polars(source, wanted)
    elif isinstance(source, Mapping):
        names, columns = list(source), list(source.values())
        found = [columns[position(name, names)] for name in wanted]
    else:
        try:
            whole = pa.table(source)
        except (*_REFUSALS, OSError) as error:
            raise Error(f"a value of type {type(source).__name__} is no table: {error}") from None
        found = [arrow.piece_of(whole, position(name, whole.column_names)) for name in wanted]
    held = [_held(cells, name) for name, cells in zip(wanted, found)]
    if len(set(map(len, held))) > 1:
        raise Error(f"the columns {wanted} differ in length: {list(map(len, held))}")
    return Table(list(map(_column, held)), len(held[0]), lambda name, fault: Error(fault.message(name)))


def _from_polars(frame: Any, wanted: Sequence[Hashable]) -> list[Any]:
    import polars as pl

    try:
        names = frame.collect_schema().names()
        return list(frame.lazy().select(pl.nth([position(name, names) for name in wanted])).collect().get_columns())
    except (pl.exceptions.PolarsError, OSError) as error:
        raise Error(f"Polars cannot give the table: {error}") from None


def _column(held: Any) -> TableColumn:
    if isinstance(held, np.ndarray):
        return TableColumn(held, _time_keys, objects.exactly, np.ndarray.__getitem__)
    if _is_of_pandas(held):
        from const.files.tables import pandas

        return pandas.column(held)
    return objects.column(held) if isinstance(held, list) else arrow.column([held])


def _is_of_pandas(cells: Any) -> bool:
    """Whether they have a type that only pandas has, such as its categories."""
    return derives(type(getattr(cells, "dtype", None)), "pandas.api.extensions", "ExtensionDtype")


def _time_keys(times: Array) -> Keys:
    """By their ticks, since Arrow lacks most of NumPy's units."""
    codes, ticks = arrow.plain_keys(pa.chunked_array([pa.array(times.astype(np.int64), mask=np.isnat(times))]))
    return Keys(codes, ticks.astype(times.dtype))


def _held(cells: Any, name: Hashable) -> Any:
    """A chunked array of Arrow's, a NumPy array of times, a column in a type of pandas, or a list.

    Arrow is fast, but it cuts NumPy's text at a null character, and converts a list to the type of its first cell.
    So it gets only what it is known to take as it is.
    """
    if derives(type(cells), "polars", "Series"):
        is_foreign = str(cells.dtype) in ("Object", "Int128", "UInt128")
        return cells.to_list() if is_foreign else arrow.piece_of(cells.to_frame().to_arrow(), 0)
    if isinstance(cells, str | bytes | Mapping) or not isinstance(cells, Iterable) or getattr(cells, "ndim", 1) != 1:
        found = f"of shape {cells.shape}" if hasattr(cells, "shape") else f"of type {type(cells).__name__}"
        raise Error(f"column {name!r} must be a list or an array with a cell for each row, not a value {found}")
    if _is_of_pandas(cells):
        return cells
    dtype = getattr(cells, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        return np.ma.filled(cells if isinstance(cells, np.ndarray) else np.asarray(cells), dtype.type("NaT"))
    if (isinstance(dtype, np.dtype) and dtype.kind in "biuf") or isinstance(cells, pa.Array | pa.ChunkedArray):
        with suppress(*_REFUSALS):
            return pa.table({"": cells}).column(0)
    if _are_plain(listed := cells.tolist() if isinstance(cells, np.ndarray) else list(cells)):
        with suppress(*_REFUSALS):
            return pa.chunked_array([pa.array(listed)])
    return listed


def _are_plain(cells: list[Any]) -> bool:
    """Whether Arrow either takes these cells as they are, or refuses them."""
    kinds = set(map(type, cells)) - {NoneType}
    if kinds == {dt.datetime}:
        return len({cell.tzinfo is None for cell in cells if cell is not None}) == 1
    if kinds <= {int, float}:
        return True
    kind = kinds.pop()
    is_scalar = issubclass(kind, np.number | pa.Scalar) and kind is not np.timedelta64
    return not kinds and (is_scalar or kind in _CELL_TYPES)

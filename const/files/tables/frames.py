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
from const.files.tables.columns import Table, TableColumn, position
from const.libraries.classes import derives
from const.storage.arrays import Array

_REFUSALS = (pa.ArrowException, TypeError, ValueError, OverflowError)
# Arrow is fast, but it cuts NumPy's text at a null character, ignores the 10 of datetime64[10s], and converts a list
# to the type of its first cell. So it gets only the types that it is known to take as they are.
_TIME_TYPES = {np.dtype(f"{kind}8[{unit}]") for kind in "Mm" for unit in ("s", "ms", "us", "ns")}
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
        found = [whole.column(position(name, whole.column_names)) for name in wanted]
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
    return objects.column(held) if isinstance(held, list) else arrow.column([held])


def _held(cells: Any, name: Hashable) -> Any:
    """A chunked array of Arrow's, or a list where that would lose something."""
    if derives(type(cells), "polars", "Series"):
        is_foreign = str(cells.dtype) in ("Object", "Int128", "UInt128")
        return cells.to_list() if is_foreign else pa.chunked_array([cells.to_arrow()])
    if isinstance(cells, str | bytes | Mapping) or not isinstance(cells, Iterable) or getattr(cells, "ndim", 1) != 1:
        found = f"of shape {cells.shape}" if hasattr(cells, "shape") else f"of type {type(cells).__name__}"
        raise Error(f"column {name!r} must be a list or an array with a cell for each row, not a value {found}")
    dtype = getattr(cells, "dtype", None)
    if isinstance(dtype, np.dtype):
        is_safe = dtype.kind in "biuf" or dtype in _TIME_TYPES
    else:
        is_safe = dtype is not None or isinstance(cells, pa.Array | pa.ChunkedArray)
    if is_safe:
        with suppress(*_REFUSALS):
            return pa.table({"": cells}).column(0)
    if _are_plain(listed := _cells(cells) if isinstance(cells, np.ndarray) else list(cells)):
        with suppress(*_REFUSALS):
            return pa.chunked_array([pa.array(listed)])
    return listed


def _cells(array: Array) -> list[Any]:
    """As Python objects, with None for those that are masked."""
    if array.dtype.kind not in "mM":
        return list(array.tolist())
    # `tolist` would turn some units into bare integers.
    return [None if hidden else cell for cell, hidden in zip(np.asarray(array), np.ma.getmaskarray(array))]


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

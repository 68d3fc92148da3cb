"""Arrow tables, whatever can become one (Polars, a dict of columns), and Parquet files."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
    renumbered,
)
from const.libraries.classes import derives
from const.storage.arrays import Array


def selected(source: Any, wanted: Sequence[Hashable]) -> Table:
    if derives(type(source), "polars", "DataFrame", "LazyFrame"):
        return table(_from_polars(source, wanted))
    if isinstance(source, Mapping):
        names, columns = list(source), list(source.values())
    else:
        try:
            whole = pa.table(source)
        except (pa.ArrowException, TypeError, ValueError) as error:
            raise Error(f"a value of type {type(source).__name__} is no table: {error}") from None
        names, columns = whole.column_names, whole.columns
    columns = [_from_sequence(columns[position(name, names)], name) for name in wanted]
    if len(set(map(len, columns))) > 1:
        raise Error(f"the columns {wanted} differ in length: {list(map(len, columns))}")
    return table(columns)


def _from_sequence(column: Any, name: Hashable) -> Any:
    try:
        return pa.table({"": column}).column(0)
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise Error(f"column {name!r} is no sequence of one type: {error}") from None


def _from_polars(frame: Any, wanted: Sequence[Hashable]) -> list[Any]:
    import polars as pl

    try:
        names = frame.collect_schema().names()
        columns = frame.lazy().select(pl.nth([position(name, names) for name in wanted])).collect().get_columns()
        for column in columns:
            if column.dtype == pl.Object:
                raise Error(f"column {column.name!r} holds Python objects; convert them to text or numbers")
        # Arrow has no integers of 128 bits, but it has decimals.
        columns = [c.cast(pl.Decimal(38, 0)) if str(c.dtype).endswith("Int128") else c for c in columns]
    except pl.exceptions.PolarsError as error:
        raise Error(f"Polars cannot give the table: {error}") from None
    return [pa.chunked_array([column.to_arrow()]) for column in columns]


def table(columns: Sequence[Any], prefix: str = "") -> Table:
    read = [TableColumn(column, keys, numbers, filtered) for column in columns]
    return Table(read, len(columns[0]), lambda name, fault: Error(prefix + fault.message(name)))


def filtered(column: Any, kept: Array) -> Any:
    return (column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column).filter(kept)


def encoded(column: Any) -> tuple[Array, Any]:
    """For each row the position of its key, or -1, among the distinct keys, which come in no order."""
    chunks = pc.dictionary_encode(column).chunks  # they share one dictionary
    if not chunks:
        return np.empty(0, np.int32), pa.array([], column.type)
    return np.concatenate([chunk.indices.fill_null(-1).to_numpy() for chunk in chunks]), chunks[-1].dictionary


def keys(column: Any) -> Keys:
    kind = column.type
    if pa.types.is_null(kind):
        return Keys(np.full(len(column), -1, np.int32), np.empty(0, object))
    if getattr(kind, "extension_name", "").startswith("pandas."):  # periods and intervals
        from const.files.tables import pandas

        return pandas.keys(column.to_pandas())
    if pa.types.is_dictionary(kind):
        return _categories(column)
    if pa.types.is_integer(kind) and not column.null_count and (close := close_integers(column.to_numpy())):
        return close
    try:
        codes, distinct = encoded(_plain(column))
        order = pc.sort_indices(distinct).to_numpy()
    except pa.ArrowException:
        raise BadColumn(f"values of type {kind} cannot be keys; convert them to text or numbers") from None
    if isinstance(kind, pa.BaseExtensionType):  # such as a UUID
        distinct = pa.ExtensionArray.from_storage(kind, distinct)
    # NumPy's dates have no time zone.
    as_objects = getattr(kind, "tz", None) or isinstance(kind, pa.BaseExtensionType)
    labels = np.fromiter(distinct.to_pylist(), object) if as_objects else distinct.to_numpy(zero_copy_only=False)
    return in_order(codes, labels, order)


def _plain(column: Any) -> Any:
    """In a type that Arrow can hash and sort, and with one spelling for each key."""
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return column.cast(kind.storage_type)
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    if pa.types.is_floating(kind):
        floats = column.to_numpy() + 0.0  # -0.0 is 0.0
        return pa.chunked_array([pa.array(floats.astype(np.promote_types(floats.dtype, "f4")), from_pandas=True)])
    return column


def _categories(column: Any) -> Keys:
    """Those that occur, in their own order if they have one."""
    if not column.num_chunks:
        return keys(pa.chunked_array([], column.type.value_type))
    whole = column.unify_dictionaries().combine_chunks()
    codes = whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    used = occurring(codes, len(whole.dictionary))
    found = keys(pa.chunked_array([_plain(whole.dictionary).take(used)]))
    if column.type.ordered and len(found.labels) == len(used):
        found = Keys(np.arange(len(used)), found.labels[found.codes])
    numbers = np.full(len(whole.dictionary), -1)
    numbers[used] = found.codes
    return Keys(renumbered(codes, numbers), found.labels)


def numbers(column: Any) -> Array:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if column.null_count or not len(column):
        return np.where(column.is_null().to_numpy(), np.nan, 0)
    if pa.types.is_decimal(kind):  # by way of text, since Arrow's own conversion does not give the nearest double
        column = column.cast(pa.string()).cast(pa.float64())
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
        raise BadColumn(f"expected a number, found {column[0].as_py()!r:.60}", 0)
    array: Array = column.to_numpy()
    return array

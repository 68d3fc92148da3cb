"""A long table, with a column of keys for each mode and a row for each entry, as a tensor and its labels."""

from __future__ import annotations

import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from const.dialects import limits
from const.dialects.diagnostics import Error, suggestion
from const.files import streams
from const.files.tables.columns import BadColumn, Gaps, Keys, Table, TableColumn, check_present
from const.files.tables.entries import COMBINATIONS
from const.libraries.classes import derives
from const.native import threads
from const.storage.arrays import INT64, Array
from const.storage.formats import Coo
from const.storage.sparse import Sparse

_ROWS_FOR_THREADS = 1 << 16
# What pandas and Arrow raise for cells that they hold but cannot give, such as a time in an unknown zone.
_REFUSALS = (KeyError, NotImplementedError, OverflowError, TypeError, ValueError)


def load(
    source: Any,
    modes: Any,
    values: Hashable | None = None,
    *,
    names: Any = None,
    missing: str = "error",
    duplicates: str = "sum",
) -> tuple[Sparse, dict[Any, Array]]:
    """`const.from_table`, with the tensor as plain data."""
    _check_choice("missing", missing, ("error", "skip"))
    _check_choice("duplicates", duplicates, COMBINATIONS)
    modes = _listed([modes] if isinstance(modes, str) else modes, "modes")
    limits.check(len(modes), limits.ORDER, "modes")
    _check_name(values, "values")
    if values in modes:
        raise Error(f"the column {values!r} is named twice, but it can be only one mode or the values")
    table = _opened(source, modes, values, None if names is None else _listed(names, "names"))
    kept = np.ones(table.rows, bool)
    found = _read(table, len(modes), kept)
    # The rest is read anew, since a row that is left out must have no say in the type of the labels or the values.
    while missing == "skip" and (gaps := [each.absent for each in found if isinstance(each, Gaps)]):
        kept[np.flatnonzero(kept)[np.any(gaps, axis=0)]] = False
        found = _read(table, len(modes), kept)

    def error(name: Hashable, fault: BadColumn) -> Error:
        row = None if fault.row is None else int(np.flatnonzero(kept)[fault.row])
        return table.error(name, BadColumn(fault.cause, row))

    for name, each in zip([*modes, values], found):
        if isinstance(each, BadColumn):
            raise error(name, each)
    coords, labels = zip(*found[: len(modes)])
    numbers = found[-1] if len(found) > len(modes) else np.ones(len(coords[0]), INT64)
    try:
        entries = COMBINATIONS[duplicates](Coo(tuple(map(len, labels)), coords, numbers))
    except BadColumn as fault:
        raise error(values, fault) from None
    return Sparse(entries), dict(zip(modes, labels))


def _check_choice(option: str, given: object, choices: Collection[str]) -> None:
    if not (isinstance(given, str) and given in choices):
        hint = suggestion(given, choices) if isinstance(given, str) else ""
        raise Error(f"{option} must be {' or '.join(map(repr, choices))}, not {given!r:.60}{hint}")


def _listed(given: Any, option: str) -> list[Hashable]:
    """The column names that an option gives, in its order."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, str | bytes | Set) or not isinstance(given, Iterable):
        raise Error(f"{option} must be a list of column names, not {given!r:.60}")
    if not (names := list(given)):
        raise Error(f"{option} is empty; it must be a list of column names")
    for n, name in enumerate(names):
        _check_name(name, f"each of {option}")
        if name in names[:n]:
            raise Error(f"the column {name!r} is named twice in {option}")
    return names


def _check_name(name: object, what: str) -> None:
    try:
        hash(name)
    except TypeError:
        raise Error(f"{what} must be the name of one column, not a value of type {type(name).__name__}") from None


def _read(table: Table, order: int, kept: Array) -> list[Any]:
    """From these rows, the `Keys` of each mode and then any values. A column that has a fault gives its `BadColumn`."""

    def attempt(n: int, column: TableColumn) -> Keys | Array | BadColumn:
        try:
            cells = column.cells if kept.all() else column.filtered(column.cells, kept)
            if n < order:
                check_present((keys := column.keys(cells)).codes < 0, "key")
                return keys
            if (numbers := column.numbers(cells)).dtype.kind in "fc":
                check_present(np.isnan(numbers), "value")
            return numbers
        except BadColumn as fault:
            return fault
        except _REFUSALS as error:
            return BadColumn(f"its cells cannot be read ({error}); convert them to text or numbers")

    if table.rows < _ROWS_FOR_THREADS:
        return [attempt(*each) for each in enumerate(table.columns)]
    with ThreadPoolExecutor(threads.count(None), initializer=threads.unbind) as pool:
        return list(pool.map(attempt, range(len(table.columns)), table.columns))


def _opened(source: Any, modes: Sequence[Hashable], values: Hashable | None, names: Sequence[Hashable] | None) -> Table:
    is_file = isinstance(source, str | bytes | os.PathLike) or streams.is_open(source, "read")
    is_pandas = derives(type(source), "pandas", "DataFrame", "Series")
    is_arrow = hasattr(source, "__arrow_c_stream__") or derives(type(source), "polars", "LazyFrame")
    if not (is_file or is_pandas or is_arrow or isinstance(source, Mapping)):
        kinds = "a pandas, Polars or Arrow table, a dict of columns, or a CSV or Parquet file"
        raise Error(f"expected {kinds}, not a value of type {type(source).__name__}")
    path = streams.checked_source(source) if is_file and not is_pandas else None
    is_csv = path is not None and not _is_parquet(path)
    if names is not None and not is_csv:
        owner = f"a {type(source).__name__}" if path is None else f"{path} is Parquet, which"
        raise Error(f"names are for a CSV file with no header, but {owner} has its own column names; leave names out")
    if is_pandas:
        from const.files.tables import pandas

        return pandas.selected(source, modes, values)
    if not find_spec("pyarrow"):
        raise Error("this table needs pyarrow, which comes with: pip install 'const-compiler[tables]'")
    from const.files.tables import delimited, frames, parquet

    wanted = [*modes, *[values] * (values is not None)]
    if path is None:
        return frames.selected(source, wanted)
    return delimited.read(path, wanted, names) if is_csv else parquet.read(path, wanted)


def _is_parquet(path: streams.Source) -> bool:
    """Spark and others write a folder of parts, often under the name of one file."""
    if isinstance(path, Path) and streams.extension(path) in streams.PARQUET and os.path.exists(path):
        return True
    if isinstance(path, Path) and os.path.isdir(path):
        if not any(part.suffix.lower() in streams.PARQUET for part in path.rglob("*")):
            raise Error(f"cannot read {path}: the folder holds no Parquet files")
        return True
    return streams.is_parquet(streams.head(path))

"""A long table, with a column of keys for each mode and a row for each entry, as a tensor and its labels."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from const.dialects import limits
from const.dialects.diagnostics import Error
from const.files import streams
from const.files.tables.columns import BadColumn, Keys, Table
from const.libraries.classes import derives
from const.native import threads
from const.storage.arrays import INT64, Array, value_type
from const.storage.formats import Coo
from const.storage.memory import within_memory
from const.storage.sparse import Sparse

_ROWS_FOR_THREADS = 1 << 16


@within_memory
def load(source: Any, modes: Any, values: Hashable | None) -> tuple[Sparse, dict[Any, Array]]:
    """`const.from_table`, with the tensor as plain data."""
    names = _checked_names(modes, values)
    table = _opened(source, names, values)

    def keys(mode: int) -> Keys:
        try:
            found = table.keys(table.modes[mode])
            _check_present(found.codes < 0, "key")
        except BadColumn as fault:
            raise table.error(names[mode], fault) from None
        return found

    rows = len(table.modes[0])
    workers = threads.count(None) if rows >= _ROWS_FOR_THREADS else 1
    with ThreadPoolExecutor(workers, initializer=threads.unbind) as pool:
        coords, labels = zip(*pool.map(keys, range(len(names))))
    try:
        numbers = np.ones(rows, INT64) if table.values is None else _summable(table.numbers(table.values), coords)
    except BadColumn as fault:
        raise table.error(values, fault) from None
    return Sparse(Coo(tuple(map(len, labels)), coords, numbers)), dict(zip(names, labels))


def _checked_names(modes: Any, values: object) -> list[Hashable]:
    if isinstance(modes, Set) or not isinstance(modes, Iterable):
        raise Error(f"modes must be a list of column names, not {modes!r}")
    names = [modes] if isinstance(modes, str) else list(modes.tolist() if isinstance(modes, np.ndarray) else modes)
    if not names:
        raise Error("modes is empty; name a column of keys for each mode")
    limits.check(len(names), limits.ORDER, "modes")
    for n, name in enumerate([*names, values]):
        try:
            hash(name)
        except TypeError:
            what = "a mode" if n < len(names) else "values"
            raise Error(f"{what} must be the name of one column, not a value of type {type(name).__name__}") from None
        if name in names[:n]:
            raise Error(f"the column {name!r} is named twice, but it can be only one mode or the values")
    return names


def _opened(source: Any, modes: Sequence[Hashable], values: Hashable | None) -> Table:
    if derives(type(source), "pandas", "DataFrame", "Series"):
        from const.files.tables import pandas

        return pandas.selected(source, modes, values)
    is_file = isinstance(source, str | bytes | os.PathLike) or streams.is_open(source, "read")
    is_arrow = hasattr(source, "__arrow_c_stream__") or derives(type(source), "polars", "LazyFrame")
    if not (is_file or is_arrow or isinstance(source, Mapping)):
        kinds = "a pandas, Polars or Arrow table, a dict of columns, or a CSV or Parquet file"
        raise Error(f"expected {kinds}, not a value of type {type(source).__name__}")
    if not find_spec("pyarrow"):
        raise Error("this table needs pyarrow, which comes with: pip install 'const-compiler[tables]'")
    from const.files.tables import arrow, delimited, parquet

    if not is_file:
        return arrow.selected(source, modes, values)
    path = streams.checked_source(source)
    return (parquet.read if _is_parquet(path) else delimited.read)(path, modes, values)


def _is_parquet(path: streams.Source) -> bool:
    """Spark and others write a folder of parts, often under the name of one file."""
    if isinstance(path, Path) and streams.extension(path) in streams.PARQUET and os.path.exists(path):
        return True
    if isinstance(path, Path) and os.path.isdir(path):
        if not any(part.suffix.lower() in streams.PARQUET for part in path.rglob("*")):
            raise Error(f"cannot read {path}: the folder holds no Parquet files")
        return True
    return streams.is_parquet(streams.head(path))


def _check_present(missing: Array, what: str) -> None:
    if count := int(np.count_nonzero(missing)):
        others = f", as in {count - 1:,} more row{'s' * (count > 2)}" * (count > 1)
        raise BadColumn(f"the {what} is missing{others}; drop such rows or fill them in", int(missing.argmax()))


def _summable(numbers: Array, coords: tuple[Array, ...]) -> Array:
    """A copy of the values, in a type in which those of equal keys add up rightly."""
    if numbers.dtype.kind in "fc":
        _check_present(np.isnan(numbers), "value")
        return np.array(numbers, value_type(numbers.dtype))
    lowest, highest = int(numbers.min(initial=0)), int(numbers.max(initial=0))
    if highest >= 1 << 63:
        raise BadColumn(f"{highest} is too large for int64; convert the column to floats", int(numbers.argmax()))
    if max(highest, -lowest) * len(numbers) >= 1 << 63:
        entries = np.unique(np.stack(coords), axis=1, return_inverse=True)[1].ravel()
        sums = np.zeros(len(numbers), object)
        np.add.at(sums, entries, numbers.astype(object))
        if (wrong := ((sums >= 1 << 63) | (sums < -(1 << 63)))[entries]).any():
            cause = "the values of this row's keys add up to more than int64 holds; convert the column to floats"
            raise BadColumn(cause, int(wrong.argmax()))
    return np.array(numbers, INT64)

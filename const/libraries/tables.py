"""Tells a long table, which has a row for each entry, from a matrix. NumPy would make a matrix of either."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from const.dialects.diagnostics import Error
from const.libraries.caller import warn
from const.libraries.classes import derives
from const.storage.arrays import Array

FROM_TABLE = "const.from_table(table, modes, values=...) makes a tensor of a table of keys and values"

MAX_COLUMNS = 9  # in a wider table, such as one of word counts, any name may occur by chance
_KEY_NAME = re.compile(
    r"(?i:[ijkl]|row|col|column|source|target|src|dst|from|to|user|item)"
    r"|(?i:(user|item|.*[_ .])?(id|idx|index))|.*[a-z]I[dD]"
)
_VALUE_NAME = re.compile(r"(?i)val|vals|value|values|count|rating")


def names_tell_of_keys(names: Sequence[str], whole: Sequence[bool]) -> bool:
    """Whether these are the column names of a long table, given which columns hold whole numbers only."""
    keys = sum(fits and bool(_KEY_NAME.fullmatch(name)) for name, fits in zip(names, whole))
    others = [fits for name, fits in zip(names, whole) if not _VALUE_NAME.fullmatch(name)]
    has_values = len(others) == len(names) - 1 and all(others) and len(others) + keys > 1
    return len(names) <= MAX_COLUMNS and (has_values or 2 * keys >= max(len(names), 3))


def looks_like_keys(columns: Sequence[Array]) -> bool:
    """Whether one column has fractions, and two or more others have whole numbers that repeat, as coordinates do."""
    keys = [column for column in columns if is_whole(column)]
    return 2 <= len(keys) == len(columns) - 1 < MAX_COLUMNS and all(len(np.unique(c)) < len(c) for c in keys)


def is_whole(column: Array) -> bool:
    """Whether these numbers could be coordinates."""
    return column.dtype.kind in "iuf" and bool((np.isfinite(column) & (column == abs(column.round()))).all())


def check_is_matrix(x: Any, name: str) -> None:
    """Refuses a table that is plainly a long one, and warns of one that may be."""
    kind = type(x)
    column: Callable[[int], Any]
    if derives(kind, "pandas", "Series", "DataFrame"):
        # unstack() and pivot() leave a matrix under a level that has only one label.
        if x.index.nlevels > 1 or (
            x.ndim == 2 and sum(len(level) > 1 for level in getattr(x.columns, "levels", ())) > 1
        ):
            raise _refusal(name, "has a MultiIndex, whose levels would not become modes")
        if x.ndim == 1:
            return
        names, column = list(x.columns), lambda n: x.iloc[:, n]
        held = [dtype.categories.dtype if dtype.name == "category" else dtype for dtype in x.dtypes]
        numeric = [dtype.kind in "biufc" for dtype in held]
    elif derives(kind, "polars", "DataFrame"):
        names, column = x.columns, x.to_series
        numeric = [dtype.is_numeric() or dtype.to_python() is bool for dtype in x.dtypes]
    elif derives(kind, "pyarrow", "Table", "RecordBatch"):
        names, column = x.column_names, x.column
        numeric = [bool(re.match("u?int[0-9]|halffloat|float|double|bool", str(type))) for type in x.schema.types]
    elif derives(kind, "polars", "LazyFrame"):
        raise Error(f"{name} is a LazyFrame; {FROM_TABLE}, and .collect() makes a matrix of a table of numbers")
    else:
        return
    if not all(numeric):
        raise _refusal(name, f"is a table whose column {names[numeric.index(False)]!r} does not hold numbers")
    if len(names) > MAX_COLUMNS or not len(x):
        return
    columns = [np.asarray(column(n)[:1000]) for n in range(len(names))]
    if names_tell_of_keys(list(map(str, names)), list(map(is_whole, columns))):
        raise _refusal(name, f"looks like a long table, with the columns {', '.join(map(str, names))}")
    if looks_like_keys(columns) and sum(column.dtype.kind == "f" for column in columns) == 1:
        warn(str(_refusal(name, "is taken as a matrix, but may be a long table")))


def _refusal(name: str, cause: str) -> Error:
    return Error(f"{name} {cause}; {FROM_TABLE}, and numpy.asarray(table) takes its cells as they stand")

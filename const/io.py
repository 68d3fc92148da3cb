"""`const.read`, `const.write` and `const.from_table`."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Sequence
from typing import IO, Any

from const import files
from const.storage.arrays import Array
from const.tensor import Tensor, wrapped
from const.tracing import untraced


@untraced
def read(
    path: str | os.PathLike[str] | IO[Any],
    *,
    format: str | None = None,
    base: int | None = None,
    shape: Sequence[int] | None = None,
) -> Tensor | Array:
    """Reads a coordinate format as a Tensor, and a dense format as an ndarray. `path` may be an open file.

    `format`, such as "tns", stands for the extension. A file with a banner needs neither. "edges" reads two
    columns, or three with weights, as a square matrix, and "dense" reads rows as a matrix.
    `base` is the first coordinate of a text file: by default what its header says, else 0 if a 0 occurs, else 1.
    `shape` replaces the shape of a sparse tensor, and must be that of a dense one.
    """
    found: Tensor | Array = wrapped(files.load(path, format=format, base=base, shape=shape).tensor)
    return found


@untraced
def write(path: str | os.PathLike[str] | IO[Any], tensor: object, *, format: str | None = None) -> None:
    """Writes any kind of operand, exactly. The file is replaced only once all of it is written.

    `path` may be an open file, and `format` stands for the extension.
    """
    files.save(path, tensor, format)


@untraced
def from_table(
    table: object,
    modes: Iterable[Hashable],
    values: Hashable | None = None,
    *,
    names: Iterable[Hashable] | None = None,
    missing: str = "error",
    duplicates: str = "sum",
) -> tuple[Tensor, dict[Any, Array]]:
    """A tensor from a table that has a row for each entry, and for each mode's name its sorted distinct keys.

    `table` is a pandas, Polars or Arrow table, a dict of columns, or a CSV or Parquet file. `modes` names its columns
    of keys, and `values` its column of values; without that, rows are counted.

    `names` gives the columns of a CSV file that has no header.
    `missing` is "error" or "skip", for a row whose key or value is null, NaN or an empty cell.
    `duplicates` is "sum" or "mean", for rows with the same keys.
    """
    from const.files import tables

    data, labels = tables.load(table, modes, values, names=names, missing=missing, duplicates=duplicates)
    return wrapped(data), labels

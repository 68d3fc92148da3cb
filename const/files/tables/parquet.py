"""A table in a Parquet file, or in a folder of them."""

from __future__ import annotations

import io
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset

from const.dialects.diagnostics import Error
from const.files import streams
from const.files.tables import arrow, spelling
from const.files.tables.columns import Table, position


def read(path: streams.Source, wanted: Sequence[Hashable]) -> Table:
    try:
        parts, known, in_paths = _folder(path, wanted) if isinstance(path, Path) and path.is_dir() else _file(path)
        names = [known[position(name, known, str(path))] for name in wanted]
        columns = parts.to_table(columns=names).columns
        for column in columns:
            column.validate(full=True)  # Parquet's reader lets damaged text through
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise Error(f"cannot read {path}: {error}") from None
    table = arrow.table(columns, f"{path}: ")
    read = [spelling.column(each.cells) if name in in_paths else each for name, each in zip(names, table.columns)]
    return replace(table, columns=read)


def _file(path: streams.Source) -> tuple[Any, list[str], list[str]]:
    with streams.reading(path) as stream:
        if isinstance(path, Path) and isinstance(stream, io.BufferedReader):  # so it is not compressed as a whole
            file = pyarrow.dataset.dataset(path.absolute(), format="parquet")
            return file, file.schema.names, []
        part = pyarrow.dataset.ParquetFileFormat().make_fragment(pa.py_buffer(stream.read()))
    return part, part.physical_schema.names, []


def _folder(path: Path, wanted: Sequence[Hashable]) -> tuple[Any, list[str], list[str]]:
    """Its parts, the names of their columns, and those that stand in paths such as zip=01234/part-0.parquet.

    Arrow would take each column's type from the first part, and 01234 for 1234. Either can merge keys that differ.
    """
    opened = partial(pyarrow.dataset.dataset, path.absolute(), format="parquet")
    found = opened()
    if not found.files:
        raise Error(f"cannot read {path}: the folder holds no Parquet files")
    schemas = [part.physical_schema for part in found.get_fragments()]
    in_files = dict.fromkeys(name for schema in schemas for name in schema.names)
    steps = (step for file in found.files for step in Path(file).relative_to(path.absolute()).parent.parts)
    named = dict.fromkeys(unquote(step.partition("=")[0]) for step in steps if "=" in step)
    in_paths = [name for name in named if name not in in_files]  # Polars keeps them in the files too
    # A column that is not wanted may differ between the parts in any way.
    schemas = [pa.schema([field for field in schema if field.name in wanted]) for schema in schemas]
    as_text = pa.schema(dict.fromkeys(in_paths, pa.string()))
    schema = pa.unify_schemas([*schemas, as_text], promote_options="permissive")
    parts = opened(schema=schema, partitioning=pyarrow.dataset.HivePartitioning(as_text))
    return parts, [*in_files, *in_paths], in_paths

"""A table in a Parquet file, or in a folder of them."""

from __future__ import annotations

import io
from collections.abc import Hashable, Sequence
from functools import partial
from itertools import groupby, starmap
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset

from const.dialects.diagnostics import Error
from const.files import streams
from const.files.tables import arrow, spelling
from const.files.tables.columns import Table, TableColumn, position


def read(path: streams.Source, wanted: Sequence[Hashable]) -> Table:
    try:
        if isinstance(path, Path) and path.is_dir():
            tables, in_paths = _folder(path, wanted)
        else:
            tables, in_paths = [_file(path, wanted)], []
        for table in tables:
            table.validate(full=True)  # Parquet's reader lets damaged text through
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise Error(f"cannot read {path}: {error}") from None

    def column(name: Hashable) -> TableColumn:
        pieces = [arrow.piece_of(table, name) for table in tables]
        if name in in_paths:
            return spelling.of_paths(pa.chunked_array([c for piece in pieces for c in piece.chunks], pa.string()))
        return arrow.column(pieces)

    rows = sum(map(len, tables))
    return Table(list(map(column, wanted)), rows, lambda name, fault: Error(f"{path}: {fault.message(name)}"))


def _names(wanted: Sequence[Hashable], known: Sequence[str], path: streams.Source) -> list[str]:
    return [known[position(name, known, str(path))] for name in wanted]


def _file(path: streams.Source, wanted: Sequence[Hashable]) -> Any:
    with streams.reading(path) as stream:
        if isinstance(path, Path) and isinstance(stream, io.BufferedReader):  # so it is not compressed as a whole
            part = next(pyarrow.dataset.dataset(path.absolute(), format="parquet").get_fragments())
        else:
            part = pyarrow.dataset.ParquetFileFormat().make_fragment(pa.py_buffer(stream.read()))
    return part.to_table(columns=_names(wanted, part.physical_schema.names, path))


def _folder(path: Path, wanted: Sequence[Hashable]) -> tuple[list[Any], list[str]]:
    """A table for each run of parts of the same types, and the names in paths such as zip=01234/part-0.parquet.

    Arrow would cast all parts to the types of the first, and take 01234 for 1234. Either can merge keys that differ.
    """
    opened = partial(pyarrow.dataset.dataset, path.absolute(), format="parquet")
    found = opened()
    if not found.files:
        raise Error(f"cannot read {path}: the folder holds no Parquet files")
    schemas = {part.path: part.physical_schema for part in found.get_fragments()}
    in_files = dict.fromkeys(name for schema in schemas.values() for name in schema.names)
    steps = (step for file in found.files for step in Path(file).relative_to(path.absolute()).parent.parts)
    named = dict.fromkeys(unquote(step.partition("=")[0]) for step in steps if "=" in step)
    in_paths = [name for name in named if name not in in_files]  # Polars keeps them in the files too
    names, as_text = _names(wanted, [*in_files, *in_paths], path), pa.schema(dict.fromkeys(in_paths, pa.string()))

    def fields(part: Any) -> list[tuple[str, Any, bool, Any]]:
        """A column that the part lacks is all nulls. One that is not wanted may be of any type."""
        own = {field.name: field for field in schemas[part.path]} | {field.name: field for field in as_text}
        wanted = (own.get(name, pa.field(name, pa.null())) for name in names)
        return [(field.name, field.type, True, field.metadata) for field in wanted]

    parts = opened(schema=as_text, partitioning=pyarrow.dataset.HivePartitioning(as_text)).get_fragments()
    joined = partial(pyarrow.dataset.FileSystemDataset, format=found.format, filesystem=found.filesystem)
    runs = (joined(list(run), pa.schema(starmap(pa.field, alike))) for alike, run in groupby(parts, fields))
    return [run.to_table() for run in runs], in_paths

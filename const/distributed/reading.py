"""The workers read pieces of the files and exchange entries. The client sees only headers, bounds and a sample.

Every step is a Dask task, so Dask redoes whatever a lost worker held.
"""

from __future__ import annotations

import functools
import operator
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from const import files
from const.dialects import limits
from const.dialects.diagnostics import Error
from const.distributed import grid, tasks, tiles
from const.distributed.partitioned import Partitioned, on_grid, parts
from const.files import streams, text
from const.files.headers import Header, Hints, Shape, sniff
from const.storage.arrays import value_type
from const.storage.formats import Coo, checked
from const.storage.sparse import Sparse
from const.tracing import untraced


@dataclass(frozen=True)
class File:
    path: Path
    size: int
    header: Header | None  # None if it is binary
    divisible: bool


@dataclass(frozen=True)
class Survey:
    """What a piece holds, with its coordinates as written."""

    shape: Shape
    dtype: np.dtype[Any]
    count: int
    lowest: list[int]  # by mode, and empty if there are no entries
    highest: list[int]


@untraced
def read(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    client: Any,
    *,
    base: int | None = None,
    shape: Sequence[int] | None = None,
    partitions: int | None = None,
    mode: int | None = None,
) -> Partitioned:
    """One tensor from the entries of all the files, which every worker must see under the same paths.

    `base` and `shape` are as for `const.read`, and `partitions` and `mode` as for `scatter`.
    """
    is_one = isinstance(paths, str | bytes) or streams.is_open(paths, "read")  # an open file would give its lines
    listed: Iterable[Any] = paths if isinstance(paths, Iterable) and not is_one else [paths]
    if not (names := [files.checked_path(path).absolute() for path in listed]):
        raise Error("no paths were given")
    hints = files.checked_hints(base, shape)
    with tasks.staffed(client):
        return _partitioned(client, names, hints, tasks.placement(client, partitions), mode)


def _partitioned(
    client: Any, names: Sequence[Path], hints: Hints, homes: Sequence[str], mode: int | None
) -> Partitioned:
    submit, fetched = functools.partial(client.submit, pure=False), functools.partial(tasks.fetched, client)
    found: list[File] = fetched([submit(_open, name, hints) for name in names])

    step = -(-sum(file.size for file in found) // len(homes)) or 1
    ranges = [(n, at) for n, file in enumerate(found) for at in (range(0, file.size, step) if file.divisible else [0])]
    pieces = [
        submit(_read, found[n], at, at + step, hints, workers=[homes[k % len(homes)]], allow_other_workers=True)
        for k, (n, at) in enumerate(ranges)
    ]
    surveys: list[Survey] = fetched([submit(_survey, piece) for piece in pieces])
    bases, whole = _settle(found, [[s for s, (m, _) in zip(surveys, ranges) if m == n] for n in range(len(found))])
    dtype = value_type(np.result_type(*(survey.dtype for survey in surveys)))

    pieces = [submit(_rebased, piece, bases[n], whole, dtype) for piece, (n, _) in zip(pieces, ranges)]
    entries = sum(survey.count for survey in surveys)
    rate = grid.sample_size(len(homes)) / max(1, entries)
    sampled = _joined(fetched([submit(grid.sample, p, int(s.count * rate) + 1) for p, s in zip(pieces, surveys)]))
    layers = grid.choose(sampled, entries, len(homes), mode)
    cells = _exchange(client, pieces, grid.cuts(sampled, layers), homes)
    return on_grid(client, whole, dtype, layers, parts(client, cells), mode)


def _exchange(client: Any, pieces: Sequence[Any], cut: grid.Cut | None, homes: Sequence[str]) -> list[Any]:
    """The future of each cell's tile."""
    submit = functools.partial(client.submit, pure=False)
    shares = [submit(functools.partial(grid.split, cut=cut), piece) for piece in pieces]
    return [
        submit(_merge, *(submit(operator.getitem, s, n) for s in shares), workers=[home], allow_other_workers=True)
        for n, home in enumerate(homes)
    ]


def _settle(found: Sequence[File], surveys: Sequence[Sequence[Survey]]) -> tuple[list[int], Shape]:
    """Each file's base, and the shape. Files that do not state their base share one, since a shard may lack a 0."""
    unstated = [s for file, own in zip(found, surveys) if file.header and file.header.base is None for s in own]
    bases: list[int] = []
    shapes: list[Shape] = []
    for file, own in zip(found, surveys):
        header, order = file.header, len(own[0].shape)
        lowest = [min(column) for column in zip(*(s.lowest for s in own if s.count))]
        highest = [max(column) for column in zip(*(s.highest for s in own if s.count))]
        base = text.first_coordinate(header, [low for s in unstated for low in s.lowest], highest) if header else 0
        shape = (text.shape_of(header, highest, base) or (0,) * order) if header else own[0].shape
        count = sum(s.count for s in own)
        if header and file.divisible and header.count not in (None, count):
            raise Error(f"the header of {file.path} promises {header.count} entries, but the file has {count}")
        for mode, (low, high, extent) in enumerate(zip(lowest, highest, shape)):
            if low < base or high - base >= extent:
                cause = f"coordinate {low if low < base else high} of mode {mode}"
                raise Error(f"{file.path}: {cause} is outside {base} to {extent + base - 1}")
        if shapes and order != len(shapes[0]):
            raise Error(f"{file.path} has {order} modes, but {found[0].path} has {len(shapes[0])}")
        bases.append(base)
        shapes.append(shape)
    return bases, tuple(map(max, zip(*shapes)))


# The rest runs on the workers.


def _open(path: Path, hints: Hints) -> File:
    header = sniff(path, hints) if files.has_rows(path) else None
    if header and header.dense:
        text.check_first_rows(header)  # a table of words passes for dense too, and its own message tells more
        raise _dense(path)
    # Whether a symmetric file lists an entry along with its mirror image shows only in the whole.
    divisible = streams.is_seekable_text(path) and header is not None and header.symmetry == "general"
    return File(path, max(path.stat().st_size, 1), header, divisible)


def _dense(path: Path) -> Error:
    return Error(f"{path} holds a dense array, but only a sparse tensor can be partitioned")


def _read(file: File, start: int, stop: int, hints: Hints) -> Coo:
    """With the coordinates as written."""
    if file.header is None:
        if not isinstance(tensor := files.load(file.path, shape=hints.shape).tensor, Sparse):
            raise _dense(file.path)
        return tensor.stored()
    unbounded = (limits.EXTENT,) * file.header.columns.coordinates
    if file.divisible:
        return Coo(unbounded, *text.read_range(file.header, start, stop))
    return text.read_entries(replace(file.header, base=0, shape=unbounded))[0]


def _survey(piece: Coo) -> Survey:
    filled = piece.coords if len(piece.values) else ()
    lowest, highest = [int(column.min()) for column in filled], [int(column.max()) for column in filled]
    return Survey(piece.shape, piece.values.dtype, len(piece.values), lowest, highest)


def _rebased(piece: Coo, base: int, shape: Shape, dtype: np.dtype[Any]) -> Coo:
    return Coo(shape, tuple(column - base for column in piece.coords), piece.values.astype(dtype, copy=False))


def _joined(shares: Sequence[Coo]) -> Coo:
    *coords, values = map(np.concatenate, zip(*((*share.coords, share.values) for share in shares)))
    return Coo(shares[0].shape, tuple(coords), values)


def _merge(*shares: Coo) -> tiles.TensorTile:
    """Duplicates have met by now, so they add up."""
    coo = Sparse(checked(_joined(shares))).stored()
    return tiles.compact(coo, tuple(map(range, coo.shape)))

"""The rows of a text file, as arrays and then as a tensor."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from const.dialects.diagnostics import Error, Location
from const.files import rows, sample, streams
from const.files.headers import Header, Shape
from const.libraries.caller import warn
from const.libraries.tables import FROM_TABLE
from const.storage.arrays import INT32, Array, index_type
from const.storage.formats import Coo
from const.storage.memory import allocate

Blocks = Generator[bytes, None, None]


def _location(header: Header, block: bytes, parsed: rows.Rows, line: int) -> Location:
    """Where parsing stopped in a block that begins on `line`."""
    start = block.rfind(b"\n", 0, parsed.offset) + 1
    before, text = block[start : parsed.offset], block[start : block.index(b"\n", parsed.offset)]
    column = len(before.decode(errors="replace")) + 1
    return Location(str(header.path), line + parsed.lines, column, text.decode(errors="replace").rstrip())


def _fault(header: Header, block: bytes, parsed: rows.Rows, line: int) -> Error:
    at, columns = _location(header, block, parsed, line), header.columns
    before, rest = at.text[: at.column - 1], at.text[at.column - 1 :]
    field, *_ = *sample.cells(rest, columns.separator), ""
    is_pattern, is_keyed = not (columns.values or header.square), header.shape is None or header.square
    cause = parsed.fault.format(
        field=repr(field[:40]),
        not_a_number=sample.not_a_number(field) + f"; {FROM_TABLE}" * (is_keyed and sample.is_key(field)),
        width=columns.coordinates + columns.values,
        surplus="the banner says 'pattern', which has no values" if is_pattern else "the file is ragged",
    )
    is_empty_cell = not rest and columns.separator != " " and before.rstrip().endswith(columns.separator)
    return Error(sample.not_a_number("") if is_empty_cell else cause, at)


def _row_location(header: Header, row: int) -> Location:
    """Found by reading again, so that a sound file pays nothing for it. The end of the file if it has no such row."""
    line = header.at.line
    with closing(streams.blocks(header.path, header.start)) as blocks:
        for block in blocks:
            parsed = rows.parse(block, header.columns)
            if row < len(parsed.values) or parsed.fault:
                stop = rows.parse(block, header.columns, row) if row < len(parsed.values) else parsed
                return _location(header, block, stop, line)
            row, line = row - len(parsed.values), line + parsed.lines
    return Location(str(header.path), max(line - 1, header.at.line), 1)


def _pieces(header: Header, blocks: Blocks) -> Iterator[list[Array]]:
    """For each block, the coordinates of each mode and then the values, in the types that they are kept in."""

    def parse(block: bytes) -> tuple[bytes, rows.Rows, list[Array]]:
        parsed = rows.parse(block, header.columns)
        coords = [column.astype(index_type(int(column.max(initial=0)) + 1)) for column in parsed.coords]
        values = parsed.values if header.columns.values else np.ones(len(parsed.values))
        return block, parsed, [*coords, values.ravel()]

    line, row, dtype = header.at.line, 0, np.dtype(header.dtype)
    for block, parsed, (*coords, wide) in rows.in_parallel(parse, blocks):
        if parsed.fault:
            raise _fault(header, block, parsed, line)
        values = (wide.view(np.complex128) if dtype.kind == "c" else wide).astype(dtype, copy=False)
        if dtype == INT32 and (values != wide).any():
            raise Error(
                "the header says that values are int32, but this one is too large",
                _row_location(header, row + int((values != wide).argmax())),
            )
        line, row = line + parsed.lines, row + len(parsed.values)
        yield [*coords, values]


def _gather(header: Header, blocks: Blocks) -> list[Array]:
    """Appends in place. `realloc` copies no large array, so memory stays near the size of the result."""
    arrays: list[Array] = [*(np.empty(0, INT32) for _ in range(header.columns.coordinates)), np.empty(0, header.dtype)]
    size = 0
    with closing(blocks):
        for piece in _pieces(header, blocks):
            end = size + len(piece[-1])
            for n, part in enumerate(piece):
                if part.itemsize > arrays[n].itemsize:
                    arrays[n] = arrays[n].astype(part.dtype)
                if end > len(arrays[n]):
                    arrays[n].resize(end + end // 32, refcheck=False)
                arrays[n][size:end] = part
            size = end
    for array in arrays:
        array.resize(size, refcheck=False)
    return arrays


def read_range(header: Header, start: int, stop: int) -> tuple[tuple[Array, ...], Array]:
    """The coordinates as written, and the values, of the lines that start in bytes [start, stop).

    The base, the shape, the number of entries and any symmetry concern the whole file, and are left to the caller.
    """
    if header.dense or not streams.is_seekable_text(header.path):
        raise Error(f"{header.path} cannot be read in parts: it is no uncompressed UTF-8 coordinate file")
    start = max(start, header.start)
    try:
        *coords, values = _gather(header, streams.blocks_between(header.path, start, stop))
    except Error:
        # Line numbers count from the top of the file, so read from there to report the first fault.
        for _ in _pieces(header, streams.blocks_between(header.path, header.start, stop)):
            pass
        raise
    return tuple(coords), values


def check_first_rows(header: Header) -> None:
    with closing(streams.blocks(header.path, header.start)) as blocks:
        next(_pieces(header, blocks), None)


def _read_all(header: Header) -> list[Array]:
    arrays = _gather(header, streams.blocks(header.path, header.start))
    found, per_row = len(arrays[-1]), header.columns.values // (1 + (header.dtype[0] == "c")) if header.dense else 1
    if header.count is not None and found != header.count:
        cause = f"the header promises {header.count} entries, but the file has {found}"
        raise Error(
            cause + "; it is truncated" * (found < header.count), _row_location(header, header.count // per_row)
        )
    return arrays


def first_coordinate(header: Header, lowest: list[int], extents: list[int]) -> int:
    if header.base is not None:
        return header.base
    if 0 in lowest:
        return 0
    if header.two_conventions and header.shape and extents and all(map(int.__lt__, extents, header.shape)):
        doubt = "no coordinate is 0 or reaches its extent, so they are read as 1-based; for GenTen's, give the base 0"
        warn(header.two_conventions.message("warning", doubt))
    return 1


def shape_of(header: Header, highest: list[int], base: int) -> Shape:
    """The shape that a file states, or else that which the highest coordinate of each mode gives."""
    if header.shape is not None:
        return header.shape
    return tuple((max(highest) if header.square else top) + 1 - base for top in highest)


def read_entries(header: Header) -> tuple[Coo, int]:
    """The entries, and the base that they were written in."""
    *coords, values = _read_all(header)
    filled = coords if len(values) else []
    lowest, highest = [int(column.min()) for column in filled], [int(column.max()) for column in filled]
    base = first_coordinate(header, lowest, highest)
    shape = shape_of(header, highest, base)
    for mode, (column, low, high, extent) in enumerate(zip(coords, lowest, highest, shape)):
        if low < base or high - base >= extent:
            row = int(((column < base) | (column > min(high, extent + base - 1))).argmax())
            reason = "; if coordinates start at 0, give the base 0" if column[row] < base else ""
            reason += " (a 0 in the file makes it 0-based)" if header.base is None and base == 0 else ""
            cause = f"coordinate {column[row]} of mode {mode} is outside {base} to {extent + base - 1}{reason}"
            raise Error(cause, _row_location(header, row))
        column -= base
    coo = Coo(shape, tuple(coords), values)
    return both_triangles(coo, header.symmetry, partial(_row_location, header)), base


def _mirrored(values: Array, symmetry: str) -> Array:
    return -values if symmetry == "skew-symmetric" else values.conj() if symmetry == "hermitian" else values


def both_triangles(coo: Coo, symmetry: str, place: Callable[[int], Location]) -> Coo:
    """The whole of a matrix that is listed by one triangle. `place` tells where an entry is listed."""
    if symmetry == "general":
        return coo
    (i, j), values = coo.coords, coo.values
    if symmetry == "skew-symmetric" and (wrong := (i == j) & (values != 0)).any():
        raise Error("a skew-symmetric matrix has a zero diagonal", place(int(wrong.argmax())))
    if (i < j).any() and (i > j).any():
        # Mirroring an entry whose image is listed too would count it twice.
        low, high, upper = np.minimum(i, j), np.maximum(i, j), i < j
        order = np.lexsort((low, high))
        twice = (np.diff(low[order]) == 0) & (np.diff(high[order]) == 0) & np.diff(upper[order])
        if twice.any():
            cause = f"a {symmetry} file lists one triangle, but this entry's mirror image is listed too"
            raise Error(cause, place(int(order[1:][twice].min())))
    off = i != j
    coords = np.concatenate([i, j[off]]), np.concatenate([j, i[off]])
    return replace(coo, coords=coords, values=np.concatenate([values, _mirrored(values[off], symmetry)]))


def read_dense(header: Header) -> Array:
    (values,) = _read_all(header)
    if header.shape is None:
        return values.reshape(-1, header.columns.values)
    array = allocate(header.shape, values.dtype, str(header.path))
    if header.symmetry == "general":
        array[...] = values.reshape(header.shape, order=header.dense)
        return array
    array.fill(0)
    j, i = np.triu_indices(len(array), header.symmetry == "skew-symmetric")  # the lower triangle, by columns
    array[j, i] = _mirrored(values, header.symmetry)
    array[i, j] = values
    return array

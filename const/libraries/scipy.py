"""SciPy's sparse arrays and matrices."""

from __future__ import annotations

import sys
import weakref
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from const.dialects.diagnostics import Error
from const.dialects.levels import COMPRESSED, DENSE
from const.libraries.classes import derives
from const.storage import packing, survey
from const.storage.arrays import INT32, INT64, Array, contiguous, index_type, is_held_exactly, value_type
from const.storage.columns import FEW
from const.storage.formats import Coo, Format, Packed
from const.storage.moves import MOST_CELLS, borrowed_tiles
from const.storage.sparse import Sparse
from const.storage.tiled import Tiled
from const.storage.tiles import Division, TileSet

_CSR = (DENSE, COMPRESSED)


class _BlockIndices(NamedTuple):
    """A copy of those of a BSR array, and what has been made of them."""

    form: object
    arrays: tuple[Array, Array]
    tiles: TileSet | None


_KNOWN_BLOCKS: dict[int, _BlockIndices] = {}  # by the identity of its `indices`


def owns(kind: type) -> bool:
    return derives(kind, "scipy.sparse", "sparray", "spmatrix")


def adopt(x: Any, name: str) -> Coo | Packed | Tiled:
    kind = x.format
    if kind in ("csr", "csc"):
        return _from_compressed(x, (0, 1) if kind == "csr" else (1, 0), name)
    if kind == "bsr":
        return _from_blocks(x, name)
    try:
        coo = x if kind == "coo" else x.tocoo()
    except (ValueError, OverflowError) as error:
        raise Error(f"{name} is not a valid {kind} array: {error}") from None
    return Coo(coo.shape, coo.coords, coo.data)


def unchecked(x: Any) -> Packed | None:
    """Values of a type that kernels lack take a pass anyway, and repeated booleans would count twice."""
    is_worth = x.format in ("csr", "csc") and x.data.size > FEW and x.data.dtype.char in "fdFDilq"
    packed = _as_it_lies(x, (0, 1) if x.format == "csr" else (1, 0)) if is_worth else None
    return packed if packed and x.indptr.item(0) == 0 else None


def _as_it_lies(x: Any, layout: tuple[int, int]) -> Packed | None:
    """None unless its arrays have the types and lengths that C takes. What they hold is not looked at."""
    shape, pos, crd, values, index = x.shape, x.indptr, x.indices, x.data, x.indices.dtype
    if not (len(shape) == 2 and is_held_exactly(values.dtype) and index == pos.dtype and index in (INT32, INT64)):
        return None
    if pos.shape != (shape[layout[0]] + 1,) or not crd.shape == values.shape == (pos.item(-1),):
        return None
    format = Format(layout, _CSR, value_type(values.dtype), index)
    pos, crd = contiguous(pos, index), contiguous(crd, index)
    return Packed(shape, format, (None, pos), (None, crd), contiguous(values, format.dtype))


def _from_compressed(x: Any, layout: tuple[int, int], name: str) -> Coo | Packed:
    """SciPy's own flags are not to be trusted, since its arrays can be changed behind its back."""
    shape, crd, values = x.shape, x.indices, x.data
    rows = shape[layout[0]] if len(shape) == 2 else 1
    packed: Any = _as_it_lies(x, layout)
    if packed and survey.is_canonical(packed.pos[1], packed.crd[1], shape[layout[1]]):
        found: Packed = packed
        return found
    major = _rows_of_entries(x, rows, name)
    coords = (major, crd[: len(major)])
    return Coo(shape, (coords[layout[0]], coords[layout[1]])[-len(shape) :], values[: len(major)])


def _from_blocks(x: Any, name: str) -> Coo | Tiled:
    """The zeros within a block are padding, and no entries."""
    blocks, (height, width) = x.data, x.data.shape[1:]
    is_large = FEW < blocks.size < MOST_CELLS // 2 and blocks.dtype.char in "fdFD" and blocks.dtype.isnative
    if is_large and (tiles := _remembered_tiles(x, name)):
        parts = np.stack([blocks.real, blocks.imag], axis=1) if tiles.gap else contiguous(blocks, blocks.dtype)
        return Tiled(tiles, borrowed_tiles(parts.reshape(-1)))
    rows = _rows_of_entries(x, x.shape[0] // height, name).astype(INT64)
    block, down, across = blocks[: len(rows)].nonzero()
    coords = rows[block] * height + down, x.indices.astype(INT64)[block] * width + across
    return Coo(x.shape, coords, blocks[block, down, across])


def _remembered_tiles(x: Any, name: str) -> TileSet | None:
    """The same blocks give the same object, and so all that is known of their pattern, while their indices live."""
    form, known = (x.shape, x.data.shape, x.data.dtype), _KNOWN_BLOCKS.get(key := id(x.indices))
    if known is None:
        weakref.finalize(x.indices, _KNOWN_BLOCKS.pop, key, None)
    if not (known and known.form == form and all(map(np.array_equal, known.arrays, (x.indptr, x.indices)))):
        known = _KNOWN_BLOCKS[key] = _BlockIndices(form, (x.indptr.copy(), x.indices.copy()), _tiles(x, name))
    return known.tiles


def _tiles(x: Any, name: str) -> TileSet | None:
    """None unless the blocks lie within the shape and are in order, each once."""
    down, across = divisions = [Division(extent, size) for extent, size in zip(x.shape, x.data.shape[1:])]
    rows, columns = _rows_of_entries(x, x.shape[0] // down.size, name).astype(INT64), x.indices.astype(INT64)
    is_whole = len(rows) == len(columns) == len(x.data) and not any(each.extent % each.size for each in divisions)
    if not (is_whole and 0 <= columns.min() <= columns.max() < across.count < (1 << 62) // down.count):
        return None
    is_sorted = (np.diff(rows * across.count + columns) > 0).all()
    return TileSet(divisions, (rows, columns), (0, 1), (0, 1), x.data.dtype) if is_sorted else None


def _rows_of_entries(x: Any, rows: int, name: str) -> Array:
    pos, stored = x.indptr, min(len(x.indices), len(x.data))
    fits = pos.dtype.kind in "iu" and pos.shape == (rows + 1,) and pos[0] == 0 and pos[-1] <= stored
    if not fits or (pos[1:] < pos[:-1]).any():
        rule = f"it must be {rows + 1} integers that rise from 0 to at most {stored}, the length of indices and data"
        raise Error(f"{name} has a broken indptr: {rule}")
    return np.repeat(np.arange(rows, dtype=index_type(rows)), np.diff(pos).astype(np.intp))


def hand_back(result: Sparse, example: Any) -> object:
    if not result.shape:  # SciPy has no sparse array of order 0
        return result.to_numpy()[()]
    scipy, shape = sys.modules["scipy.sparse"], result.shape
    matrix = len(shape) == 2 and isinstance(example, scipy.spmatrix)
    index = index_type(result.stored_entries, *shape)
    if len(shape) != 2 or example.format == "coo" or not _suits_csr(result, example):
        coo = result.entries()
        array = (scipy.coo_matrix if matrix else scipy.coo_array)((coo.values, coo.coords), shape=shape)
    else:
        array = _empty(scipy.csr_matrix if matrix else scipy.csr_array, shape)
        if isinstance(result.source, Coo):
            coo = result.entries()
            pos = coo.coords[0].searchsorted(np.arange(shape[0] + 1, dtype=coo.coords[0].dtype))
            array.indptr, array.indices, array.data = (
                pos.astype(index),
                coo.coords[1].astype(index, copy=False),
                coo.values,
            )
        else:
            csr = result.packed(Format((0, 1), _CSR, result.dtype, index), None)
            csr = csr if result.keeps_zeros else packing.without_zeros(csr)
            array.indptr, array.indices, array.data = csr.pos[1], csr.crd[1], csr.values
    array.has_canonical_format = True
    return array


def _empty(kind: Any, shape: tuple[int, ...]) -> Any:
    """SciPy's constructor checks for longer than a small product takes, so a small array is a copy of a blank one."""
    if shape[0] > FEW:
        return kind(shape)
    array = object.__new__(kind)
    vars(array).update(vars(_blank(kind, shape)))
    return array


@lru_cache(64)
def _blank(kind: Any, shape: tuple[int, ...]) -> Any:
    return kind(shape)


def _suits_csr(result: Sparse, example: Any) -> bool:
    """Whether an indptr would be small, or in proportion to the entries or to one that the user already holds."""
    return result.shape[0] <= max(1 << 20, 16 * result.stored_entries, len(getattr(example, "indptr", ())))

"""Operands from NumPy, SciPy, pydata/sparse and pyttb, and results for them.

An object of a library can exist only once that library is imported, so recognizing one never imports anything.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from const import packing
from const.dialects.diagnostics import Error
from const.dialects.notation import COMPRESSED, DENSE
from const.storage import INT32, INT64, Array, Coo, Format, Packed, checked, contiguous, index_type, value_type
from const.tensor import Tensor, adopt, entries, packed, stored_entries

_CSR = (DENSE, COMPRESSED)


def borrow(x: Any, name: str, indices: Sequence[str] = ()) -> Tensor | Array:
    """`x` as a Tensor or an ndarray that shares its memory where it can, and so is good for one call only.

    Errors call it `name`, and its modes `indices`.
    """
    if isinstance(x, Tensor):
        return x
    if type(x) is np.ndarray:
        _value_type(x, name)
        return x
    if _is_scipy(x):
        source = _from_scipy(x, name)
    elif _is(x, "sparse", "SparseArray"):
        source = _from_pydata(x, name)
    elif _is(x, "pyttb", "sptensor"):
        source = _from_pyttb(x)
    else:
        return _dense(x.data if _is(x, "pyttb", "tensor") else x, name)
    if isinstance(source, Coo):
        _value_type(source.values, name)
        source = checked(source, name, indices)
    return adopt(source)


@packing.within_memory
def like(result: Tensor, example: Any) -> object:
    """The result in the family of `example`. It takes over the arrays of `result`, which must not be used again.

    Where that family has no tensor of order 0, the result is a NumPy scalar.
    """
    if _is(example, "sparse", "SparseArray"):
        coo = entries(result)
        coords = np.array(coo.coords, np.intp).reshape(result.ndim, len(coo.values))
        return sys.modules["sparse"].COO(coords, coo.values, coo.shape, has_duplicates=False, sorted=True)
    if _is_scipy(example):
        return _to_scipy(result, example) if result.shape else result.to_numpy()[()]
    if _is(example, "pyttb", "sptensor"):
        return _to_pyttb(result) if result.shape else result.to_numpy()[()]
    return result


def _is(x: object, module: str, kind: str) -> bool:
    return isinstance(x, getattr(sys.modules.get(module), kind, ()))


def _is_scipy(x: object) -> bool:
    return _is(x, "scipy.sparse", "sparray") or _is(x, "scipy.sparse", "spmatrix")


def _value_type(values: Array, name: str) -> np.dtype[Any]:
    try:
        return value_type(values.dtype)
    except Error as error:
        raise Error(f"{name}: {error}") from None


def _dense(x: object, name: str) -> Array:
    if _is(x, "numpy.ma", "MaskedArray"):
        raise Error(f"{name} is a masked array; say what its masked cells hold with .filled(0)")
    try:
        array = np.asarray(x)
    except (TypeError, ValueError, RuntimeError) as error:
        raise Error(f"{name} is not an array: {error}") from None
    if array.dtype == object and not array.shape:
        raise Error(f"{name} is of type {type(x).__name__}, which is neither a numeric array nor a sparse tensor")
    _value_type(array, name)
    return array


def _from_scipy(x: Any, name: str) -> Coo | Packed:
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


def _from_compressed(x: Any, layout: tuple[int, int], name: str) -> Coo | Packed:
    """SciPy's own flags are not to be trusted, since its arrays can be changed behind its back."""
    shape, pos, crd, values = x.shape, x.indptr, x.indices, x.data
    rows = shape[layout[0]] if len(shape) == 2 else 1
    index = crd.dtype
    if (
        len(shape) == 2
        and index == pos.dtype
        and index in (INT32, INT64)
        and pos.shape == (rows + 1,)
        and crd.shape == values.shape == (pos.item(rows),)
    ):
        pos, crd = contiguous(pos, index), contiguous(crd, index)
        if packing.is_canonical(pos, crd, shape[layout[1]]):
            format = Format(layout, _CSR, _value_type(values, name), index)
            return Packed(shape, format, (None, pos), (None, crd), contiguous(values, format.dtype))
    major = _rows_of_entries(x, rows, name)
    coords = (major, crd[: len(major)])
    return Coo(shape, (coords[layout[0]], coords[layout[1]])[-len(shape) :], values[: len(major)])


def _from_blocks(x: Any, name: str) -> Coo:
    height, width = x.blocksize
    rows = _rows_of_entries(x, x.shape[0] // height, name).astype(INT64)
    columns, blocks = x.indices[: len(rows)].astype(INT64), x.data[: len(rows)]
    down, across = np.indices((height, width))
    coords = (rows[:, None, None] * height + down, columns[:, None, None] * width + across)
    return Coo(x.shape, tuple(column.ravel() for column in coords), blocks.ravel())


def _rows_of_entries(x: Any, rows: int, name: str) -> Array:
    pos, stored = x.indptr, min(len(x.indices), len(x.data))
    fits = pos.dtype.kind in "iu" and pos.shape == (rows + 1,) and pos[0] == 0 and pos[-1] <= stored
    if not fits or (pos[1:] < pos[:-1]).any():
        raise Error(f"{name} has a broken indptr: it must be {rows + 1} integers that rise from 0 to at most {stored}")
    return np.repeat(np.arange(rows, dtype=index_type(rows)), np.diff(pos).astype(np.intp))


def _from_pydata(x: Any, name: str) -> Coo:
    if not x.shape:  # the library's own reductions leave a scalar in its fill value
        return Coo((), (), np.reshape(x.todense(), 1))
    if x.fill_value != 0:
        raise Error(f"{name} has fill_value {x.fill_value}, but the absent entries of a sparse operand must be 0")
    coo = x if _is(x, "sparse", "COO") else x.asformat("coo")
    return Coo(coo.shape, tuple(coo.coords), coo.data)


def _from_pyttb(x: Any) -> Coo:
    # An empty sptensor has arrays of no particular shape.
    coords = tuple(x.subs.T) if x.subs.size else (np.empty(0, INT32),) * len(x.shape)
    return Coo(x.shape, coords, x.vals.reshape(-1))


def _to_scipy(result: Tensor, example: Any) -> object:
    scipy, shape = sys.modules["scipy.sparse"], result.shape
    matrix = len(shape) == 2 and isinstance(example, scipy.spmatrix)
    if len(shape) == 2 and example.format != "coo" and _suits_csr(result, example):
        format = Format((0, 1), _CSR, result.dtype, index_type(stored_entries(result), *shape))
        csr = packing.without_zeros(packed(result, format, None))
        array = (scipy.csr_matrix if matrix else scipy.csr_array)((csr.values, csr.crd[1], csr.pos[1]), shape=shape)
    else:
        coo = entries(result)
        array = (scipy.coo_matrix if matrix else scipy.coo_array)((coo.values, coo.coords), shape=shape)
    array.has_canonical_format = True
    return array


def _suits_csr(result: Tensor, example: Any) -> bool:
    """Whether an indptr would be small, or in proportion to the entries or to one that the user already holds."""
    return result.shape[0] <= max(1 << 20, 16 * stored_entries(result), len(getattr(example, "indptr", ())))


def _to_pyttb(result: Tensor) -> object:
    coo = entries(result)
    subs = np.array(coo.coords, np.intp).T
    return sys.modules["pyttb"].sptensor(subs, coo.values[:, None], coo.shape, copy=False)

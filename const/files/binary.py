"""NumPy's .npy, and the .npz of NumPy, SciPy and pydata/sparse. Nothing is unpickled."""

from __future__ import annotations

import math
import tokenize
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from const.dialects.diagnostics import Error
from const.files import streams
from const.files.streams import Source
from const.libraries import adopt
from const.storage.arrays import Array, in_type, infinity
from const.storage.formats import Coo, checked
from const.storage.sparse import Sparse

# What NumPy, SciPy and zipfile raise for contents that they cannot use.
COMPLAINTS = (
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
)


@contextmanager
def _refusing(path: Source) -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except COMPLAINTS as error:
        pickled = "it holds Python objects, which are never unpickled; save numeric arrays"
        cause = pickled if "pickle" in str(error) else f"it is truncated or damaged ({error})"
        raise Error(f"cannot read {path}: {cause}") from None


def read(path: Source) -> Sparse | Array:
    with streams.reading(path) as stream, _refusing(path):
        magic = stream.read(6)
        stream.seek(0)
        if not magic.startswith((b"\x93NUMPY", b"PK")):
            raise Error(f"cannot read {path}: it is neither a .npy nor a .npz file")
        loaded = np.load(stream, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return adopt(loaded, str(path))
        with loaded:
            return _from_archive(loaded, str(path))


def _from_archive(arrays: Mapping[str, Array], name: str) -> Sparse | Array:
    if len(arrays) == 1:
        return adopt(next(iter(arrays.values())), name)
    if not ("shape" in arrays and "data" in arrays):
        listed = ", ".join(arrays) or "none"
        raise Error(
            f"{name} is no sparse array of SciPy or pydata/sparse, nor a single dense one; its arrays: {listed}"
        )
    shape, data = tuple(arrays["shape"].tolist()), arrays["data"]
    absent = _absent(np.asarray(arrays.get("fill_value", 0)).reshape(())[()], name)
    if "coords" in arrays or "row" in arrays:
        coords = tuple(arrays["coords"]) if "coords" in arrays else (arrays["row"], arrays["col"])
    elif "compressed_axes" in arrays:
        coords, data = _from_gcxs(arrays, shape, data, name)
    else:
        return adopt(_scipy(np.asarray(arrays["format"], str).item(), arrays, shape, data), name)
    coo = checked(Coo(shape, coords, data), name)
    return Sparse(coo, boolean=data.dtype == bool, absent=in_type(absent, coo.values.dtype))


def _absent(fill: Any, name: str) -> float:
    """0, a semiring's infinity, or NaN for entries that are unknown."""
    if fill == 0 or infinity(fill):
        return infinity(fill)
    if np.isnan(fill):
        return math.nan
    raise Error(f"{name} has fill_value {fill}, but the absent entries of a sparse tensor must be 0 or infinite")


def _scipy(kind: str, arrays: Mapping[str, Array], shape: tuple[int, ...], data: Array) -> Any:
    import scipy.sparse

    if kind not in ("csr", "csc", "bsr", "dia"):
        raise ValueError(f"unknown sparse format '{kind}'")
    structure = [arrays[key] for key in (["offsets"] if kind == "dia" else ["indices", "indptr"])]
    if any(array.dtype.kind not in "iu" for array in structure):  # SciPy would round them
        raise ValueError("its indices are not integers")
    return getattr(scipy.sparse, f"{kind}_array")((data, *structure), shape=shape)


def _from_gcxs(
    arrays: Mapping[str, Array], shape: tuple[int, ...], data: Array, name: str
) -> tuple[tuple[Array, ...], Array]:
    """GCXS is CSR, whose rows run over the compressed modes and whose columns over the others."""
    if len(shape) < 2:
        return (arrays["indices"],) * len(shape), data
    down = arrays["compressed_axes"].tolist()
    groups = down, [mode for mode in range(len(shape)) if mode not in down]
    extents = [[shape[mode] for mode in group] for group in groups]
    matrix = adopt(_scipy("csr", arrays, tuple(map(math.prod, extents)), data), name)
    assert isinstance(matrix, Sparse)
    flat = matrix.stored()
    coords: dict[int, Array] = {}
    for group, sizes, column in zip(groups, extents, flat.coords):
        coords.update(zip(group, np.unravel_index(column, sizes)))
    return tuple(coords[mode] for mode in range(len(shape))), flat.values


def write_npy(stream: BinaryIO, tensor: Sparse | Array) -> None:
    np.save(stream, tensor.to_numpy() if isinstance(tensor, Sparse) else tensor, allow_pickle=False)


def write_npz(stream: BinaryIO, tensor: Sparse | Array) -> None:
    """A sparse tensor gets the arrays that SciPy looks for and those that pydata/sparse does, so both can load it.

    Before 1.17, SciPy builds a matrix whatever the file holds, so no file can give it another order.
    """
    if not isinstance(tensor, Sparse):
        np.savez(stream, tensor)
        return
    coo = tensor.entries()
    coords = np.array(coo.coords) if coo.shape else np.empty((0, len(coo.values)), np.int32)
    arrays: dict[str, Any] = {
        "format": "coo",
        "shape": np.array(coo.shape, np.int64),
        "data": coo.values,
        "coords": coords,
    }
    arrays |= {"fill_value": coo.values.dtype.type(tensor.absent), "_is_array": True}
    if len(coo.shape) == 2:
        arrays |= {"row": coords[0], "col": coords[1]}
    np.savez(stream, **arrays)

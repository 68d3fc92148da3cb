"""A tensor as text: coordinate lists, dense rows, Matrix Market with TACO's extension, and the Tensor Toolbox."""

from __future__ import annotations

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from const.dialects.diagnostics import Error
from const.files import rows
from const.files.headers import note
from const.storage.arrays import Array, value_type
from const.storage.formats import Coo
from const.storage.sparse import Sparse, sparse_copy

_VALUES_AT_ONCE = 1 << 15


def _write(stream: BinaryIO, header: list[str], coords: Sequence[Array], values: Array, separator: str = " ") -> None:
    """`values` has one value for each line, or a row of them."""
    step = max(1, _VALUES_AT_ONCE // max(1, values[:1].size))

    def render(start: int) -> bytes:
        part = slice(start, start + step)
        text = rows.render(np.array([column[part] for column in coords], np.int64), values[part])
        return text.replace(b" ", separator.encode()) if separator != " " else text

    stream.write("".join(f"{line}\n" for line in header).encode())
    for text in rows.in_parallel(render, range(0, len(values), step)):
        stream.write(text)


def _held(array: Array) -> Array:
    """The array in one of the six value types. Only uint64 can lose something on the way."""
    if array.dtype.kind == "u" and int(array.max(initial=0)) > 1 << 53:
        raise Error("uint64 values above 2^53 would be rounded to float64; convert them to int64, or use .npy")
    return array.astype(value_type(array.dtype), copy=False)


def entries(tensor: Sparse | Array) -> Coo:
    return (tensor if isinstance(tensor, Sparse) else sparse_copy(_held(tensor))).entries()


def write_coordinates(stream: BinaryIO, tensor: Sparse | Array, separator: str = " ") -> None:
    """The shape goes in a comment, the only header that SPLATT and `numpy.loadtxt` pass over."""
    coo = entries(tensor)
    _write(stream, [f"# {note(coo.values.dtype.name, coo.shape, len(coo.values))}"], coo.coords, coo.values, separator)


def write_plain(stream: BinaryIO, tensor: Sparse | Array, separator: str) -> None:
    """A dense vector is a column. In a higher order the last mode runs along the lines, and the others down them."""
    if isinstance(tensor, Sparse):
        write_coordinates(stream, tensor, separator)
        return
    array = _held(tensor)
    table = array.reshape(-1, array.shape[-1]) if array.ndim > 1 and array.size else array.ravel()
    _write(stream, [f"# {note(array.dtype.name, array.shape)}"], (), table, separator)


def write_market(stream: BinaryIO, tensor: Sparse | Array) -> None:
    if isinstance(tensor, Sparse):
        coo = tensor.entries()
        form, sizes, coords, values = "coordinate", (*coo.shape, len(coo.values)), coo.coords, coo.values
    else:
        form, sizes, coords, values = "array", tensor.shape, (), _held(tensor).ravel("F")
    kind = "matrix" if tensor.ndim == 2 else "tensor"
    field = {"f": "real", "c": "complex", "i": "integer"}[values.dtype.kind]
    banner = f"%%MatrixMarket {kind} {form} {field} general"
    _write(stream, [banner, f"% {note(values.dtype.name)}", " ".join(map(str, sizes))], coords, values)


def write_toolbox(stream: BinaryIO, tensor: Sparse | Array) -> None:
    """The format has no comments, but its readers look no further than the keyword of the first line."""
    if isinstance(tensor, Sparse):
        coo = tensor.entries()
        keyword, count, coords, values = "sptensor indices-start-at-one", [str(len(coo.values))], coo.coords, coo.values
    else:
        keyword, count, coords, values = "tensor", [], (), _held(tensor).ravel("F")
    keyword += f" # {note(values.dtype.name)}" * (values.dtype != np.float64)
    _write(stream, [keyword, str(tensor.ndim), " ".join(map(str, tensor.shape)), *count], coords, values)

"""A tensor as text: FROSTT's .tns, and Matrix Market with TACO's extension to any order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from const.dialects.diagnostics import Error
from const.files import rows
from const.files.headers import note
from const.storage.arrays import Array, value_type
from const.storage.sparse import Sparse, sparse_copy

_ROWS_AT_ONCE = 1 << 15


def _write(stream: BinaryIO, header: list[str], coords: Sequence[Array], values: Array) -> None:
    def render(start: int) -> bytes:
        part = slice(start, start + _ROWS_AT_ONCE)
        return rows.render(np.array([column[part] for column in coords], np.int64), values[part])

    stream.write("".join(f"{line}\n" for line in header).encode())
    for text in rows.in_parallel(render, range(0, len(values), _ROWS_AT_ONCE)):
        stream.write(text)


def _held(array: Array) -> Array:
    """The array in one of the six value types. Only uint64 can lose something on the way."""
    if array.dtype.kind == "u" and int(array.max(initial=0)) > 1 << 53:
        raise Error("uint64 values above 2^53 would be rounded to float64; convert them to int64, or use .npy")
    return array.astype(value_type(array.dtype), copy=False)


def write_frostt(stream: BinaryIO, tensor: Sparse | Array) -> None:
    """The shape goes in a comment, the only header that SPLATT passes over."""
    coo = (tensor if isinstance(tensor, Sparse) else sparse_copy(_held(tensor))).entries()
    _write(stream, [f"# {note(coo.values.dtype.name, coo.shape, len(coo.values))}"], coo.coords, coo.values)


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

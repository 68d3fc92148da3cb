"""Tensors from files and to files. The extension names the format."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from const.dialects.diagnostics import Error, suggestion
from const.files import binary, printing, streams, text
from const.files.headers import Hints, Shape, sniff
from const.files.streams import checked_path as checked_path
from const.libraries import adopt
from const.storage.arrays import Array
from const.storage.formats import checked
from const.storage.sparse import Sparse

_BINARY = (".npy", ".npz")
_TEXT = (".tns", ".mtx", ".ttx", ".csv", ".tsv", ".txt", ".dat", ".coo", ".sptensor")
_WRITERS: dict[str, Callable[[BinaryIO, Sparse | Array], None]] = {
    ".tns": printing.write_frostt,
    ".mtx": printing.write_market,
    ".ttx": printing.write_market,
    ".npy": binary.write_npy,
    ".npz": binary.write_npz,
}


@dataclass(frozen=True, slots=True)
class Loaded:
    tensor: Sparse | Array
    exact_shape: bool  # False if the file may have left out trailing empty slices
    detected_base: int | None = None  # if neither its header nor the caller gave one


def load(
    path: str | os.PathLike[str],
    *,
    base: int | None = None,
    shape: Sequence[int] | None = None,
    order: int | None = None,
    dense: bool | None = None,
) -> Loaded:
    """`const.read` for an operand. Its declared `order` and `dense` settle only what the file leaves open."""
    file = checked_path(path)
    hints = checked_hints(base, shape, order, dense)
    if is_binary(file):
        return Loaded(_with_shape(binary.read(file), hints.shape, file), True)
    header = sniff(file, hints)
    if not header.dense:
        coo, first = text.read_entries(header)
        return Loaded(Sparse(checked(coo, str(file))), header.shape is not None, first if header.base is None else None)
    array = text.read_dense(header)
    order = order if hints.shape is None else len(hints.shape)
    if array.ndim == 2 and order in (0, 1) and array.shape.count(1) >= 2 - order:  # one row or column, or one number
        array = array.reshape((-1,) * order)
    return Loaded(_with_shape(array, hints.shape, file), True)


def save(path: str | os.PathLike[str], tensor: object) -> None:
    """Writes an operand, as `const.write` does."""
    file, operand = checked_path(path), adopt(tensor, "the tensor")
    check_writable(file)
    extension = streams.extension(file)
    if extension == ".mtx" and operand.ndim != 2:
        raise Error(f"cannot write {file}: .mtx holds a matrix, but the shape is {operand.shape}; use .tns or .npz")
    if extension == ".ttx" and operand.ndim == 0:
        raise Error(f"cannot write {file}: .ttx holds no tensor of order 0; use .tns or .npy")
    with streams.writing(file) as stream:
        _WRITERS[extension](stream, operand)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raises what `save` would about the path itself, so that a tool can ask before it computes."""
    file = checked_path(path)
    if _extension(file, "write", _WRITERS) == ".npz" and file.suffix.lower() != ".npz":
        raise Error(f"cannot write {file}: a .npz is an archive already; leave out {file.suffix}")
    streams.check_destination(file)


def checked_hints(
    base: int | None, shape: Sequence[int] | None, order: int | None = None, dense: bool | None = None
) -> Hints:
    if base not in (None, 0, 1):
        raise Error(f"base must be 0 or 1, not {base!r}")
    return Hints(None if base is None else int(base), None if shape is None else _shape(shape), order, dense)


def is_binary(file: Path) -> bool:
    return _extension(file, "read", _TEXT + _BINARY) in _BINARY


def _extension(file: Path, verb: str, known: Collection[str]) -> str:
    extension = streams.extension(file)
    if extension not in known:
        cause = f"the extension names the format, and must be one of {', '.join(known)}"
        raise Error(f"cannot {verb} {file}: {cause}{'' if extension in _TEXT else suggestion(extension, known)}")
    return extension


def _shape(shape: Sequence[int]) -> Shape:
    try:
        extents = tuple(map(operator.index, shape))
    except TypeError:
        raise Error(f"shape must be a sequence of integers, not {shape!r}") from None
    if not all(0 <= extent < 1 << 63 for extent in extents):
        raise Error(f"shape is {extents}, but an extent must be at least 0 and below 2^63")
    return extents


def _with_shape(tensor: Sparse | Array, shape: Shape | None, file: Path) -> Sparse | Array:
    if shape is None or shape == tensor.shape:
        return tensor
    if not isinstance(tensor, Sparse) or len(shape) != tensor.ndim:
        raise Error(f"{file} has shape {tensor.shape}, but the shape {shape} was given")
    return Sparse(checked(replace(tensor.entries(), shape=shape), str(file)))

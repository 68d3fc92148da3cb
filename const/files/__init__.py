"""Tensors from files and to files."""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from const.dialects.diagnostics import Error
from const.files import binary, boeing, formats, printing, streams, text
from const.files.headers import Hints, Shape, sniff
from const.files.streams import Source
from const.files.streams import checked_path as checked_path
from const.libraries import adopt
from const.storage.arrays import Array
from const.storage.formats import checked
from const.storage.sparse import Sparse

_WRITERS: dict[str, Callable[[BinaryIO, Sparse | Array], None]] = {
    **dict.fromkeys(formats.COORDINATES, printing.write_coordinates),
    **dict.fromkeys(formats.MARKET, printing.write_market),
    **dict.fromkeys(formats.BOEING, boeing.write),
    **{format: partial(printing.write_plain, separator=mark) for format, mark in formats.SEPARATORS.items()},
    "sptensor": printing.write_toolbox,
    "npy": binary.write_npy,
    "npz": binary.write_npz,
}
_READ_WHOLE = dict.fromkeys(formats.NUMPY, binary.read) | dict.fromkeys(formats.BOEING, boeing.read)


@dataclass(frozen=True, slots=True)
class Loaded:
    tensor: Sparse | Array
    exact_shape: bool  # False if the file may have left out trailing empty slices
    detected_base: int | None = None  # if neither its header nor the caller gave one
    square: bool = False  # whether both modes count the nodes of one graph


def load(
    path: Any,
    *,
    format: str | None = None,
    base: int | None = None,
    shape: Sequence[int] | None = None,
    order: int | None = None,
    dense: bool | None = None,
    unknowns: bool = False,
) -> Loaded:
    """`const.read` for an operand. Its declared `order` and `dense` settle only what the file leaves open.

    With `unknowns`, its absent entries may stand for NaN.
    """
    hints, file = replace(checked_hints(base, shape, order, dense), format=format), streams.checked_source(path)
    format = formats.for_reading(file, format)
    if format in _READ_WHOLE:
        tensor = _READ_WHOLE[format](file)
        if isinstance(tensor, Sparse) and math.isnan(tensor.absent) and not unknowns:
            advice = "only the model 'complete' takes entries that are unknown"
            raise Error(f"{file} has fill_value nan, but absent entries must be 0 or infinite; {advice}")
        return Loaded(_with_shape(tensor, hints.shape, file), True)
    header = sniff(file, hints, format)
    if not header.dense:
        coo, first = text.read_entries(header)
        detected = first if header.base is None else None
        return Loaded(Sparse(checked(coo, str(file))), header.shape is not None, detected, header.square)
    array = text.read_dense(header)
    if header.spare_row and array[1:].size == math.prod(hints.shape or ()):
        array = array[1:]
    order = hints.order
    if array.ndim == 2 and order in (0, 1) and array.shape.count(1) >= 2 - order:  # one row or column, or one number
        array = array.reshape((-1,) * order)
    return Loaded(_with_shape(array, hints.shape, file), True)


def save(path: Any, tensor: object, format: str | None = None) -> None:
    """Writes an operand, as `const.write` does."""
    is_open = streams.is_open(path, "write")
    file, operand = (
        Path(streams.name_of(path)) if is_open else checked_path(path),
        adopt(tensor, "the tensor", absent=None),
    )
    format = formats.for_writing(file, format) if is_open else check_writable(file, format)
    if format in ("mtx", "mm", *formats.BOEING) and operand.ndim != 2:
        cause = f".{format} holds a matrix, but the shape is {operand.shape}"
        raise Error(f"cannot write {file}: {cause}; use .tns or .npz")
    if format in ("ttx", "sptensor") and operand.ndim == 0:
        raise Error(f"cannot write {file}: .{format} holds no tensor of order 0; use .tns or .npy")
    with streams.writing_open(path) if is_open else streams.writing(file) as stream:
        _WRITERS[format](stream, operand)


def check_writable(path: str | os.PathLike[str], format: str | None = None) -> str:
    """Raises what `save` would about the path itself, so that a tool can ask before it computes. Gives the format."""
    file = checked_path(path)
    format = formats.for_writing(file, format)
    if format == "npz" and file.suffix.lower() in streams.COMPRESSIONS:
        raise Error(f"cannot write {file}: a .npz is an archive already; leave out {file.suffix}")
    streams.check_destination(file)
    return format


def checked_hints(
    base: int | None, shape: Sequence[int] | None, order: int | None = None, dense: bool | None = None
) -> Hints:
    if base not in (None, 0, 1):
        raise Error(f"base must be 0 or 1, not {base!r}")
    extents = None if shape is None else _shape(shape)
    return Hints(None if base is None else int(base), extents, order if extents is None else len(extents), dense)


def has_rows(file: Path) -> bool:
    """Whether it is text with a line for each entry or row, which `sniff` can describe."""
    return formats.for_reading(file, None) not in _READ_WHOLE


def _shape(shape: Sequence[int]) -> Shape:
    try:
        extents = tuple(map(operator.index, shape))
    except TypeError:
        raise Error(f"shape must be a sequence of integers, not {shape!r}") from None
    if not all(0 <= extent < 1 << 63 for extent in extents):
        raise Error(f"shape is {extents}, but an extent must be at least 0 and below 2^63")
    return extents


def _with_shape(tensor: Sparse | Array, shape: Shape | None, file: Source) -> Sparse | Array:
    if shape is None or shape == tensor.shape:
        return tensor
    if not isinstance(tensor, Sparse) or len(shape) != tensor.ndim:
        raise Error(f"{file} has shape {tensor.shape}, but the shape {shape} was given")
    return tensor.like(checked(replace(tensor.stored(), shape=shape), str(file)))

"""`const.read` and `const.write`."""

from __future__ import annotations

import os
from collections.abc import Sequence

from const import files
from const.storage.arrays import Array
from const.tensor import Tensor, wrapped


def read(
    path: str | os.PathLike[str], *, base: int | None = None, shape: Sequence[int] | None = None
) -> Tensor | Array:
    """Reads a coordinate format as a Tensor, and a dense format as an ndarray.

    `base` is the first coordinate of a text file: by default what its header says, else 0 if a 0 occurs, else 1.
    `shape` replaces the shape of a sparse tensor, and must be that of a dense one.
    """
    found: Tensor | Array = wrapped(files.load(path, base=base, shape=shape).tensor)
    return found


def write(path: str | os.PathLike[str], tensor: object) -> None:
    """Writes any kind of operand, exactly. The file is replaced only once all of it is written."""
    files.save(path, tensor)

"""Allocations that fail with an Error, and never by the process being killed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from const.dialects.diagnostics import Error, in_bytes
from const.native import machine
from const.storage.arrays import Array

if TYPE_CHECKING:
    from numpy.typing import DTypeLike


class OutOfMemory(Error):
    """A refusal that smaller steps might avoid. A pickle has it as a plain Error, since this class is private."""

    def __reduce__(self) -> tuple[type[Error], tuple[str]]:
        return Error, (self.cause,)


def refusal(error: OutOfMemory | MemoryError) -> OutOfMemory:
    if isinstance(error, OutOfMemory):
        return OutOfMemory(str(error))
    return OutOfMemory(f"out of memory while converting or contracting a tensor. {error}".rstrip())


def allocate(shape: Sequence[int], dtype: DTypeLike, what: str, zeros: bool = False) -> Array:
    """A new array. The system would grant one too large for it, and kill the process that fills it."""
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) > 1 << 24:
        require(size, what, f"shape {tuple(shape)}")
    try:
        return np.zeros(shape, dtype) if zeros else np.empty(shape, dtype)
    except (MemoryError, ValueError) as error:
        raise OutOfMemory(f"cannot allocate {what}: {error}") from None


def require(size: int, what: str, subject: str = "it", allowed: int = 1 << 62) -> None:
    """Refuses what needs more bytes than are `allowed`, or than the machine has."""
    if size > (most := min(allowed, machine.memory())):
        cause = f"{subject} needs {in_bytes(size)} of memory, and the machine allows {in_bytes(most)}"
        raise OutOfMemory(f"cannot allocate {what}: {cause}")

"""Allocations that fail with an Error, and never by the process being killed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import numpy as np

from const.dialects.diagnostics import Error
from const.native import machine
from const.storage.arrays import Array

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

P = ParamSpec("P")
T = TypeVar("T")


def within_memory(function: Callable[P, T]) -> Callable[P, T]:
    """Turns a failed allocation, NumPy's too, into an Error."""

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except MemoryError as error:
            raise Error(f"out of memory while converting or contracting a tensor. {error}".rstrip()) from None

    return guarded


def allocate(shape: Sequence[int], dtype: DTypeLike, what: str, zeros: bool = False) -> Array:
    """A new array. The system would grant one too large for it, and kill the process that fills it."""
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) > 1 << 24:
        require(size, what, f"shape {tuple(shape)}")
    try:
        return np.zeros(shape, dtype) if zeros else np.empty(shape, dtype)
    except (MemoryError, ValueError) as error:
        raise Error(f"cannot allocate {what}: {error}") from None


def require(size: int, what: str, subject: str = "it") -> None:
    """Refuses what needs more bytes than the machine has."""
    if size > machine.memory():
        cause = f"{subject} needs {_amount(size)} of memory, and the machine allows {_amount(machine.memory())}"
        raise Error(f"cannot allocate {what}: {cause}")


def _amount(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB" if size < 1 << 64 else f"at least 2^{size.bit_length() - 1} bytes"

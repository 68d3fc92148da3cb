"""Allocations that fail with an Error, and never by the process being killed."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import numpy as np

from const.dialects.diagnostics import Error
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
            raise Error(f"out of memory while converting a sparse tensor. {error}".rstrip()) from None

    return guarded


def allocate(shape: Sequence[int], dtype: DTypeLike, what: str) -> Array:
    """An uninitialized array. The system would grant one too large for it, and kill the process that fills it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > 1 << 24 and size > _memory():
        cause = f"shape {tuple(shape)} needs {_amount(size)} of memory, and the machine allows {_amount(_memory())}"
        raise Error(f"cannot allocate {what}: {cause}")
    try:
        return np.empty(shape, dtype)
    except (MemoryError, ValueError) as error:
        raise Error(f"cannot allocate {what}: {error}") from None


def _amount(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB" if size < 1 << 64 else f"at least 2^{size.bit_length() - 1} bytes"


@functools.cache
def _memory() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError), open(path) as file:  # "max" means no limit
            limits.append(int(file.read()))
    return min(limits)


def _cgroup_limit_files() -> list[str]:
    """Those of the process's control group and of its ancestors, in version 2 and in version 1."""
    places = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}
    paths = []
    with suppress(OSError), open("/proc/self/cgroup") as file:
        for _, controller, group in (line.strip().split(":", 2) for line in file):
            if controller in places:
                (root, name), steps = places[controller], group.split("/")
                paths += [os.path.join(root, *steps[:depth], name) for depth in range(1, len(steps) + 1)]
    return paths

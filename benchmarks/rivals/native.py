"""What the rivals in C need: a compiler, and tensors packed by other code than CoNST's."""

from __future__ import annotations

import ctypes
import functools
import subprocess
import tempfile
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np

from benchmarks.harness.cases import Array, Sparse

P = ParamSpec("P")
T = TypeVar("T")

libc = ctypes.CDLL(None)
libc.free.argtypes = [ctypes.c_void_p]
libc.malloc.argtypes, libc.malloc.restype = [ctypes.c_size_t], ctypes.c_void_p

PADDING = 8  # by_hand.c reads coordinates this far ahead


class Csf(NamedTuple):
    levels: list[tuple[Array, Array]]  # pos and crd of each level below the dense root
    values: Array


def per_tensor(function: Callable[Concatenate[Sparse, P], T]) -> Callable[Concatenate[Sparse, P], T]:
    """Remembers results for as long as the tensor lives. SciPy's arrays have no hash."""
    known: dict[Hashable, T] = {}

    def remembered(tensor: Sparse, /, *args: P.args, **kwargs: P.kwargs) -> T:
        if (key := (id(tensor), args, *kwargs.items())) not in known:
            known[key] = function(tensor, *args, **kwargs)
            weakref.finalize(tensor, known.pop, key)
        return known[key]

    return remembered


@per_tensor
def csf(tensor: Sparse, order: tuple[int, ...]) -> Csf:
    coords = [tensor.coords[mode] for mode in order]
    by = np.argsort(np.ravel_multi_index(coords, [tensor.shape[mode] for mode in order]))
    parent, parents, levels = coords[0][by], tensor.shape[order[0]], []
    for column in (column[by] for column in coords[1:]):
        new = np.r_[True, (parent[1:] != parent[:-1]) | (column[1:] != column[:-1])]
        pos = np.r_[0, np.cumsum(np.bincount(parent[new], minlength=parents))]
        crd = np.pad(column[new].astype(np.int32), (0, PADDING))[:-PADDING]
        levels.append((pos.astype(np.int32), crd))
        parent, parents = np.cumsum(new) - 1, len(crd)
    return Csf(levels, tensor.data[by])


@functools.cache
def build(source: str, flags: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.c").write_text(source)
        command = ["cc", *flags.split(), "-w", "-shared", "-fPIC", "kernel.c", "-o", "kernel.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/kernel.so")


def pointer(array: Array) -> Any:
    """It keeps the array alive."""
    return array.ctypes.data_as(ctypes.c_void_p)

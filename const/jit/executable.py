"""Calls a kernel's C function: hands it operands in the formats that it was compiled for, and takes over its result."""

from __future__ import annotations

import ctypes
import math
import struct
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from const.dialects.diagnostics import Error
from const.dialects.notation import Declaration
from const.dialects.tn import Network
from const.jit.hints import DTYPES
from const.jit.sources import Source
from const.native import toolchain
from const.storage.arrays import INT64, Array, address, contiguous
from const.storage.formats import Format, Packed
from const.storage.memory import allocate
from const.storage.sparse import Operand, Sparse

_DENSE_RESULT = 'the dense result (format="sparse" stores only its entries)'
_free = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(("free", ctypes.CDLL(None)))


def _format(declared: Declaration) -> Format:
    return Format(declared.modes, declared.formats, DTYPES[declared.value_type], DTYPES[declared.index or "i32"])


class Executable:
    """A network with the hints that some operands gave, and the code that computes it for operands like those."""

    def __init__(self, network: Network, kernel: CompiledKernel) -> None:
        self.network, self._kernel = network, kernel

    def __call__(self, operands: Sequence[Operand], threads: int) -> Operand:
        return self._kernel(operands, threads)


class CompiledKernel:
    """A kernel for operands of given shapes. All that can be is worked out here, once, to keep a call short."""

    def __init__(self, source: Source, places: Mapping[str, int], shape: tuple[int, ...]) -> None:
        self.source, self.shape, self.format = source, shape, _format(source.result)
        self.function = toolchain.load(source.code).kernel_compute
        self.is_dense = not source.result.depth
        self.inputs = [
            (places[t.copy or t.name], _format(t), bool(t.depth), struct.Struct(f"{t.order}qP").pack, _axes(t.modes))
            for t in source.inputs
        ]
        self.stored_shape = tuple(shape[mode] for mode in self.format.layout)
        self.back = _axes(tuple(map(self.format.layout.index, range(len(shape)))))
        self.result_struct = struct.Struct(f"{len(shape)}qP").pack

    def __call__(self, operands: Sequence[Operand], threads: int) -> Operand:
        held, arguments = [], []  # `held` keeps alive what the structs point to
        for place, format, sparse, as_struct, axes in self.inputs:
            operand = operands[place]
            if isinstance(operand, Sparse):
                packed = operand.packed(format, threads)
                held.append(packed.values)
                arguments.append(packed.struct if sparse else as_struct(*packed.shape, address(packed.values)))
            else:
                held.append(_laid_out(operand if axes is None else operand.transpose(axes), format))
                arguments.append(as_struct(*operand.shape, address(held[-1])))
        if self.is_dense:
            result = allocate(self.stored_shape, self.format.dtype, _DENSE_RESULT)
            self._check(self.function(self.result_struct(*self.shape, address(result)), *arguments, threads))
            return result if self.back is None else result.transpose(self.back)
        words = (ctypes.c_int64 * (3 * len(self.shape) + 1))()
        self._check(self.function(words, *arguments, threads))
        return Sparse(self._adopted(words[len(self.shape) :]), padded=True)

    def _check(self, status: int) -> None:
        assert status in (0, 1), "the shapes were checked before the call"
        if status:
            raise Error(f"out of memory: the result of shape {self.shape}, or a workspace for it, does not fit")

    def _adopted(self, pointers: list[int]) -> Packed:
        order, format = len(self.shape), self.format
        pos: list[Array | None] = [None] * order
        crd: list[Array | None] = [None] * order
        count = 1
        for level in range(depth := self.source.result.depth):
            pos[level] = ends = _array(pointers[level], count + 1, INT64)
            count = ends.item(count)
            crd[level] = _array(pointers[order + level], count, format.index)
        values = _array(pointers[-1], count * math.prod(self.stored_shape[depth:]), format.dtype)
        return Packed(self.shape, format, tuple(pos), tuple(crd), values)


def check_dense_result(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> None:
    """Pages that are never touched cost nothing, so this refuses a result that cannot fit before any compiling."""
    allocate(shape, dtype, _DENSE_RESULT)


def _axes(layout: tuple[int, ...]) -> tuple[int, ...] | None:
    return None if layout == tuple(sorted(layout)) else layout


def _laid_out(array: Array, format: Format) -> Array:
    """A broadcast view, or an array of a narrow type, may stand for more than there is room for."""
    if array.size > 1 << 20 and not (array.flags.c_contiguous and array.flags.aligned and array.dtype == format.dtype):
        copy = allocate(array.shape, format.dtype, "a contiguous copy of a dense operand")
        copy[...] = array
        return copy
    return contiguous(array, format.dtype)


class _Allocation:
    """Memory from C's malloc, which lives as long as an array uses it."""

    __slots__ = ("__array_interface__", "pointer")

    def __init__(self, pointer: int, count: int, dtype: np.dtype[np.generic]) -> None:
        self.pointer = pointer
        self.__array_interface__ = {"version": 3, "shape": (count,), "typestr": dtype.str, "data": (pointer, False)}

    def __del__(self, free: Callable[[int], None] = _free) -> None:
        free(self.pointer)


def _array(pointer: int, count: int, dtype: np.dtype[np.generic]) -> Array:
    return np.asarray(_Allocation(pointer, count, dtype)) if pointer else np.empty(0, dtype)

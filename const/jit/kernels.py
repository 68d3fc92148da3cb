"""Calls a kernel's C function: hands it operands in the formats that it was compiled for, and adopts its results."""

from __future__ import annotations

import ctypes
import math
import struct
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from const.dialects.diagnostics import Error
from const.dialects.notation import Declaration, listed
from const.jit.hints import DTYPES
from const.jit.stored import Source
from const.native import toolchain
from const.native.threads import startable
from const.storage.arrays import INT64, Array, address, contiguous
from const.storage.formats import Format, Packed
from const.storage.memory import OutOfMemory, allocate
from const.storage.modes import merged_shape
from const.storage.sparse import Operand, Sparse

Shape = tuple[int, ...]
Results = list[Operand]
DENSE_RESULT = 'the dense result (format="sparse" stores only its entries)'
_OUT_OF_MEMORY, _INTERRUPTED = 1, 3
_free = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(("free", ctypes.CDLL(None)))


class Corrupt(Exception):
    """The indices of an operand that a kernel was left to check."""


def _format(declared: Declaration) -> Format:
    return Format(declared.modes, declared.formats, DTYPES[declared.value_type], DTYPES[declared.index or "i32"])


class KernelOutput:
    """One result of a kernel."""

    def __init__(self, declared: Declaration) -> None:
        self.format, self.depth, self.merged = _format(declared), declared.depth, declared.given_modes
        # The order in memory of its modes, once those that were merged are apart again.
        self.layout = tuple(m for n in self.format.layout for m in (self.merged[n] if self.merged else (n,)))
        self._back = _axes(tuple(map(self.layout.index, range(len(self.layout)))))
        self._as_struct = struct.Struct(f"{declared.order}qP").pack

    def room(self, shape: Shape, out: Array | None, inputs: Sequence[Array]) -> tuple[Any, Array | None]:
        """The struct for the C function, and if it is dense the array. That is `out`, if it lies as it should."""
        if self.depth:
            return (ctypes.c_int64 * (3 * len(shape) + 1))(), None
        if out is None or not self._suits(out, shape, inputs):
            result = allocate([shape[mode] for mode in self.layout], self.format.dtype, DENSE_RESULT)
            out = result if self._back is None else result.transpose(self._back)
        else:
            result = out
        return self._as_struct(*merged_shape(shape, self.merged), address(result)), out

    def _suits(self, out: Array, shape: Shape, inputs: Sequence[Array]) -> bool:
        if (out.shape, out.dtype) != (shape, self.format.dtype) or not out.flags.aligned:
            return False
        in_order = out.transpose(self.layout).flags.c_contiguous
        return in_order and not any(np.may_share_memory(out, array) for array in inputs)

    def adopted(self, shape: Shape, words: Any) -> Sparse:
        """Takes over the arrays that the kernel has left in the struct of a sparse result."""
        order, format, pointers = len(shape), self.format, words[len(shape) :]
        pos: list[Array | None] = [None] * order
        crd: list[Array | None] = [None] * order
        count = 1
        for level in range(self.depth):
            pos[level] = ends = _array(pointers[level], count + 1, INT64)
            count = ends.item(count)
            crd[level] = _array(pointers[order + level], count, format.index)
        cells = count * math.prod(shape[mode] for mode in format.layout[self.depth :])
        return Sparse(
            Packed(shape, format, tuple(pos), tuple(crd), _array(pointers[-1], cells, format.dtype)), padded=True
        )


class CompiledKernel:
    """A kernel's C function. All that can be is worked out here, once, to keep a call short."""

    def __init__(self, source: Source, places: Mapping[str, int]) -> None:
        self.source, self.outputs = source, [*map(KernelOutput, source.results)]
        self.library = toolchain.library(source.code)
        self.inputs = [
            (
                places[t.copy or t.name],
                _format(t),
                bool(t.depth),
                struct.Struct(f"{t.order}qP").pack,
                _axes(t.modes),
                t.block_mode,
                t.given_modes,
            )
            for t in source.inputs
        ]
        self.checks = any(t.unchecked for t in source.inputs)

    def __call__(
        self, shapes: Sequence[Shape], operands: Sequence[Operand], threads: int, out: Array | None = None
    ) -> Results:
        """`shapes` are those of the results. A single one is written in `out`, if that lies as the kernel wants it."""
        held, arguments = [], []  # `held` keeps alive what the structs point to
        for place, format, sparse, as_struct, axes, blocks, merged in self.inputs:
            operand = _merged(operands[place], merged) if merged else operands[place]
            if isinstance(operand, Sparse):
                packed = (operand if blocks is None else operand.in_blocks(*blocks)).packed(format, threads)
                held.append(packed.values)
                held += [] if out is None else [array for array in (*packed.pos, *packed.crd) if array is not None]
                arguments.append(packed.struct if sparse else as_struct(*packed.shape, address(packed.values)))
            else:
                held.append(laid_out(operand if axes is None else operand.transpose(axes), format.dtype))
                arguments.append(as_struct(*operand.shape, address(held[-1])))
        structs, results = [], []
        for output, shape in zip(self.outputs, shapes):
            words, array = output.room(shape, out, held)
            structs.append(words)
            results.append(array)
        threads = startable(threads)  # The packings and results have taken memory.
        status = call(self.library.loaded().kernel, (*structs, *arguments, threads), shapes, self.source.polls)
        if status:  # The shapes were checked before the call, so only a dump that was edited gets here.
            raise Corrupt if self.checks else Error(f"the kernel refused its operands, with the status {status}")
        each = zip(results, self.outputs, shapes, structs)
        return [output.adopted(shape, words) if array is None else array for array, output, shape, words in each]


def call(function: Callable[..., int], arguments: Sequence[object], shapes: Sequence[Shape], polls: bool) -> int:
    """A kernel's status, given the shapes of its results. With `polls` it is passed one more argument, `listens`.

    Ctrl-C is for the main thread. Its handler runs as the kernel stops, and if that returns, we start again.
    """
    listens = (threading.get_ident() == threading.main_thread().ident,) if polls else ()
    while (status := function(*arguments, *listens)) == _INTERRUPTED:
        pass
    if status == _OUT_OF_MEMORY:
        result = f"the result of shape {listed(shapes, ' or ')}"
        raise OutOfMemory(f"out of memory: {result}, or a workspace for it, does not fit")
    return status


def _merged(operand: Operand, modes: tuple[tuple[int, ...], ...]) -> Operand:
    if isinstance(operand, Sparse):
        return operand.merged(modes)
    return operand.transpose([mode for own in modes for mode in own]).reshape(merged_shape(operand.shape, modes))


def _axes(layout: tuple[int, ...]) -> tuple[int, ...] | None:
    return None if layout == tuple(sorted(layout)) else layout


def laid_out(array: Array, dtype: np.dtype[Any]) -> Array:
    """The array in C order. A broadcast view, or an array of a narrow type, may be too large for that."""
    if array.size > 1 << 20 and not (array.flags.c_contiguous and array.flags.aligned and array.dtype == dtype):
        copy = allocate(array.shape, dtype, "a contiguous copy of a dense operand")
        copy[...] = array
        return copy
    return contiguous(array, dtype)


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

"""Writes what is known of a call's operands into the network, since passes see declarations and never data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from const.dialects import limits
from const.dialects.diagnostics import Error
from const.dialects.extents import Dimension, Mode
from const.dialects.notation import Declaration, Extent
from const.dialects.tn import Network
from const.storage.sparse import Operand, Sparse
from const.storage.statistics import Statistics

DTYPES = {
    name: np.dtype(code)
    for name, code in {"i32": "i4", "i64": "i8", "f32": "f4", "f64": "f8", "c64": "c8", "c128": "c16"}.items()
}
TYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}

LARGEST_EXACT = 1024  # an extent up to this is compiled into the kernel
LARGEST_RANK = 4096  # or up to this, if only dense operands have it, since a rank seldom changes between calls
TINY = 4096  # with fewer entries than this in all, speed matters less than sharing one kernel among many shapes


class Summary(NamedTuple):
    """All that the choice of a kernel depends on."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    statistics: Statistics | None  # None if it is dense
    stored: tuple[int, ...] | None  # the layout that it comes in, if packing another would count against this call


def summary(operand: Operand, dtype: np.dtype[Any], kept: bool) -> Summary:
    """A tensor that its user keeps is packed once for many calls."""
    if isinstance(operand, Sparse):
        statistics = operand.statistics
        return Summary(operand.shape, dtype, statistics, None if kept else statistics.stored)
    if operand.flags.c_contiguous:
        return Summary(operand.shape, dtype, None, None)
    return Summary(
        operand.shape, dtype, None, tuple(sorted(range(operand.ndim), key=lambda m: -abs(operand.strides[m])))
    )


def extents(network: Network, operands: Mapping[str, Summary], labels: Mapping[str, str]) -> dict[Dimension, int]:
    """Checks that the operands agree with the network and with each other."""
    for name, operand in operands.items():
        if len(operand.shape) != (order := network.tensors[name].order):
            raise Error(f"{labels[name]} has shape {operand.shape}, but the network gives it {order} modes")
        if max(operand.shape, default=0) > limits.EXTENT:
            raise Error(f"{labels[name]} has shape {operand.shape}, and the limit on an extent is 2^62")
    found: dict[Dimension, tuple[int, str]] = {}
    for ref in (ref for ref in network.refs if ref.tensor in operands):
        for mode, (index, size) in enumerate(zip(ref.indices, operands[ref.tensor].shape)):
            dimension, here = network.dimensions[Mode(ref.tensor, mode)], f"in mode {mode} of {labels[ref.tensor]}"
            declared = dimension.extent.size if dimension.extent.exact else None
            other, there = found.setdefault(
                dimension, (size, here) if declared is None else (declared, "in the declarations")
            )
            if size != other:
                raise Error(f"index '{index}' has extent {size} {here}, but {other} {there}")
    return {dimension: size for dimension, (size, _) in found.items()}


def informed(
    network: Network, operands: Mapping[str, Summary], sizes: Mapping[Dimension, int], result: Declaration
) -> Network:
    """The figures are rounded, so that operands that are alike share a plan."""
    tiny = sum(math.prod(o.shape) if o.statistics is None else o.statistics.nnz for o in operands.values()) < TINY

    def about(count: int) -> int:
        shift = max(count.bit_length() - 4, 0)
        rounded = (
            1 << -(-max(count - 1, 1).bit_length() // 3) * 3 if tiny else (count + (1 << shift) // 2) >> shift << shift
        )
        return min(rounded, limits.EXTENT)

    def largest_exact(dimension: Dimension) -> int:
        in_sparse = any(mode.tensor in operands and operands[mode.tensor].statistics for mode in dimension.modes)
        return LARGEST_EXACT if in_sparse else LARGEST_RANK

    def declared(t: Declaration) -> Declaration:
        dimensions = [network.dimensions[Mode(t.name, mode)] for mode in range(t.order)]
        exact = [d.extent.exact or not sizes[d] or (sizes[d] <= largest_exact(d) and not tiny) for d in dimensions]
        shape = tuple(
            Extent(sizes[d] if is_exact else about(sizes[d]), is_exact) for d, is_exact in zip(dimensions, exact)
        )
        wide = max((sizes[d] for d in dimensions), default=0) >= 1 << 31
        return replace(t, shape=shape, index="i64" if wide else t.index)

    def described(t: Declaration, operand: Summary) -> Declaration:
        t, statistics = replace(declared(t), type=result.type, stored=operand.stored), operand.statistics
        if statistics is None:
            return replace(t, sparse=False, nnz=None, fibers=(), heaviest=None, levels=None, symmetric=None)
        return replace(
            t,
            sparse=True,
            symmetric=None,
            index="i64" if statistics.wide else t.index,
            nnz=about(statistics.nnz),
            fibers=() if tiny else tuple((modes, about(count)) for modes, count in statistics.fibers),
            heaviest=statistics.heaviest and tuple(map(about, statistics.heaviest)),
        )

    inputs = [described(t, operands[t.name]) for t in network.inputs]
    pinned = [t for t in network.declared if t.name in network.producers and t.name != result.name]
    return replace(network, declared=(*inputs, *pinned, declared(result)))

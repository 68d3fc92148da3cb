"""Writes what is known of a call's operands into the network, since passes see declarations and never data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from const.dialects import limits
from const.dialects.diagnostics import Error
from const.dialects.extents import Dimension, Mode
from const.dialects.notation import Declaration, Extent
from const.dialects.tn import Network
from const.native import machine
from const.storage.arrays import memory_order
from const.storage.blocks import Fill
from const.storage.columns import FEW
from const.storage.sparse import Operand, Sparse
from const.storage.statistics import Modes, Statistics, Structure

DTYPES = {
    name: np.dtype(code)
    for name, code in {"i32": "i4", "i64": "i8", "f32": "f4", "f64": "f8", "c64": "c8", "c128": "c16"}.items()
}
TYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}

EXACT = 64  # an extent up to this is not rounded
LONG = 64  # multiplications for each entry, from which a search for blocks is a small part of a call


class Summary(NamedTuple):
    """All that a plan may depend on. Its figures are rounded, so that operands that are alike share one."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    statistics: Statistics | None  # None if it is dense
    stored: tuple[int, ...] | None  # the layout that it comes in, if packing another would count against this call
    boolean: bool = False
    structure: Structure = Structure()
    kept: bool = True  # whether it is packed once for many calls


def summary(operand: Operand, dtype: np.dtype[Any], kept: bool) -> Summary:
    """`dtype` is the type that its values were given in. A tensor that its user keeps is packed once for many calls."""
    if isinstance(operand, Sparse):
        return _sparse_summary(
            operand.shape, dtype, operand.statistics, kept, operand.boolean, (kept and operand.even) or None
        )
    if operand.flags.c_contiguous:
        return _dense_summary(operand.shape, dtype, None)
    return _dense_summary(operand.shape, dtype, memory_order(operand))


def with_structure(summary: Summary, operand: Operand, thorough: bool) -> Summary:
    """For an operand that is joined with another sparse one."""
    if not isinstance(operand, Sparse) or operand.stored_entries < (FEW if thorough else 4 * FEW) or operand.ndim < 2:
        return summary
    skew, square, symmetric, _ = operand.structure(thorough)
    rounded = (figures and tuple(map(about, figures)) for figures in (skew, square))
    return summary._replace(structure=Structure(next(rounded), next(rounded), symmetric, summary.structure.even))


def seem_blocked(summaries: Sequence[Summary], operands: Sequence[Operand], is_joined: bool) -> bool:
    """Whether a first look at any sparse operand finds signs of blocks. `is_joined` tells if two sparse ones meet."""
    for x, summary in zip(operands, summaries):
        if isinstance(x, Sparse) and (summary.kept or _repays_a_look(x, operands, is_joined)) and x.seems_blocked:
            return True
    return False


def _repays_a_look(x: Sparse, operands: Sequence[Operand], is_joined: bool) -> bool:
    """An operand that serves a single call does if that has much to do for each entry."""
    if x.stored_entries < FEW or not x.shape or x.stored_entries < LONG // 2 * max(x.shape):
        return False
    return is_joined or any(isinstance(y, np.ndarray) and y.size >= LONG * max(x.shape) for y in operands)


def with_fills(network: Network, fills: Mapping[str, Fill]) -> Network:
    """With the hints of some inputs' blocks."""
    return replace(network, declared=tuple(replace(t, **fills.get(t.name, Fill())._asdict()) for t in network.declared))


def with_shapes(network: Network, shapes: Mapping[str, tuple[int, ...]]) -> Network:
    """With the measured extents of those tensors that it declares."""
    return replace(network, declared=tuple(replace(t, measured=shapes.get(t.name) or None) for t in network.declared))


def about(count: float) -> int:
    """The nearest of 1, 2, 3, 4, 6, 8, 12, 16 and so on, which is within a fifth of it."""
    shift = max((whole := round(count)).bit_length() - 2, 0)
    return min((whole + (1 << shift) // 2) >> shift << shift, limits.EXTENT)


def extent(size: int) -> int:
    """The extent that is planned for. It needs 64-bit coordinates, or is past the limit, only if the real one is."""
    return size if size <= EXACT or 1 << 30 < size < 1 << 32 or size > 1 << 61 else about(size)


def at_most(planned: int) -> int:
    """A bound on the extents that are planned for as this one."""
    return planned if planned < EXACT else planned + planned // 4


@lru_cache(1024)
def _dense_summary(shape: tuple[int, ...], dtype: np.dtype[Any], stored: tuple[int, ...] | None) -> Summary:
    return Summary(tuple(map(extent, shape)), dtype, None, stored, dtype.kind == "b")


@lru_cache(1024)
def _sparse_summary(
    shape: tuple[int, ...], dtype: np.dtype[Any], exact: Statistics, kept: bool, boolean: bool, even: Modes | None
) -> Summary:
    """Ratios decide a plan, so those are what is rounded: the share of a full tensor's cells, the length of a fiber."""
    planned, cells = tuple(map(extent, shape)), math.prod(shape)
    is_full = cells and 32 * exact.nnz >= cells
    nnz = math.ceil(about(4096 * exact.nnz / cells) * math.prod(planned) / 4096) if is_full else about(exact.nnz)

    def fibers(modes: tuple[int, ...], count: int) -> int:
        if count >= 0.8 * math.prod(shape[mode] for mode in modes):
            return min(math.prod(planned[mode] for mode in modes), nnz)
        beyond_one = exact.nnz / max(count, 1) - 1
        return round(nnz / (1 + (about(16 * beyond_one) / 16 if beyond_one > 0.05 else 0)))

    counts = tuple((modes, fibers(modes, count)) for modes, count in exact.fibers)
    statistics = Statistics(nnz, counts, None, exact.wide, exact.heaviest and tuple(map(about, exact.heaviest)))
    return Summary(planned, dtype, statistics, None if kept else exact.stored, boolean, Structure(even=even), kept)


def extents(network: Network, operands: Mapping[str, Summary], labels: Mapping[str, str]) -> dict[Dimension, int]:
    """Checks that the operands agree with the network and with each other."""
    _check_orders(network, operands, labels)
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


def _check_orders(network: Network, operands: Mapping[str, Summary], labels: Mapping[str, str]) -> None:
    for name, operand in operands.items():
        if len(operand.shape) != (order := network.tensors[name].order):
            raise Error(f"{labels[name]} has shape {operand.shape}, but the network gives it {order} modes")
        if max(operand.shape, default=0) > limits.EXTENT:
            raise Error(f"{labels[name]} has shape {operand.shape}, and the limit on an extent is 2^62")


def informed(
    network: Network, operands: Mapping[str, Summary], results: Sequence[Declaration], memory: int | None
) -> Network:
    """The network with a declaration for each operand and result, on this machine and within `memory` bytes."""
    _check_orders(network, operands, {name: name for name in operands})
    sizes = {network.dimensions[Mode(name, m)]: n for name, x in operands.items() for m, n in enumerate(x.shape)}

    def declared(t: Declaration, wide: bool = False, **figures: Any) -> Declaration:
        dimensions = [network.dimensions[Mode(t.name, mode)] for mode in range(t.order)]
        # Only an extent of 0 or 1 changes what is computed. Others are compiled in later, where that pays.
        shape = tuple(d.extent if d.extent.exact else Extent(sizes[d], sizes[d] < 2) for d in dimensions)
        wide = wide or max((sizes[d] for d in dimensions), default=0) >= 1 << 31
        return replace(t, shape=shape, index="i64" if wide else t.index, measured=None, **figures)

    def described(t: Declaration, operand: Summary) -> Declaration:
        known: dict[str, Any] = {
            "type": results[0].type,
            "stored": operand.stored,
            "uniform": None,
            "unchecked": None,
            "merged": (),
        }
        known |= operand.structure._asdict() | Fill()._asdict()
        if operand.statistics is None:
            return declared(t, sparse=False, nnz=None, fibers=(), heaviest=None, levels=None, calls=None, **known)
        nnz, fibers, _, wide, heaviest = operand.statistics
        calls = None if operand.kept else 1
        return declared(t, wide, sparse=True, nnz=nnz, fibers=fibers, heaviest=heaviest, calls=calls, **known)

    here = machine.describe()
    settings = network.settings._replace(machine=here._replace(memory=min(memory or here.memory, here.memory)))
    inputs = [described(t, operands[t.name]) for t in network.inputs]
    pinned = [
        replace(t, measured=None)
        for t in network.declared
        if t.name in network.readers and not network.is_result(t.name)
    ]
    return replace(network, declared=(*inputs, *pinned, *(declared(t, merged=()) for t in results)), settings=settings)

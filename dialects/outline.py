"""The steps of a partitioned network, each as a network of its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from const.dialects import limits
from const.dialects.notation import BLAS, JOIN, Assign, Declaration, Extent, Ref, fresh, renamed, with_operands
from const.dialects.settings import Machine
from const.dialects.slices import STORED, width
from const.dialects.tn import Network

_HUGE = 1 << 30


def units(network: Network) -> list[list[Assign]]:
    """The statements of each kernel, and each other statement alone, in an order that they can run in."""
    found: dict[object, list[Assign]] = {}
    for statement in reversed(network.statements):  # a kernel runs where its last statement stands
        alone = statement.by in (None, BLAS, JOIN)
        found.setdefault((statement.target.tensor,) if alone else statement.by, []).append(statement)
    return [statements[::-1] for statements in reversed(found.values())]


def outlined(network: Network, statements: list[Assign]) -> tuple[Network, dict[str, str]]:
    """A kernel's statements as a network, and for each of its tensors the name that it has outside."""
    own = replace(network, declared=(), statements=tuple(replace(s, by=None) for s in statements))
    if len(statements) == len(network.statements):
        return replace(own, declared=network.declared), {name: name for name in network.tensors}
    inner = {name: f"T{n}" for n, name in enumerate(own.tensors)}
    coarse = len(network.statements) > limits.SEARCHED

    def declaration(t: Declaration) -> Declaration:
        # What another step has computed has the type of the whole result.
        kind = t.type or (network.result.type if t.name in network.producers else None)
        name, room = inner[t.name], _room(network, t) if t.name == statements[-1].target.tensor else None
        if not coarse:
            return replace(t, name=name, type=kind, pattern=None, room=room)
        # Only the orders of magnitude, so that the many steps of a large network come to a few kernels.
        shape, nnz = tuple(map(_coarse_extent, t.shape)), t.nnz and _magnitude(t.nnz)
        return Declaration(name, t.sparse, shape, kind, t.index, nnz, room=room, layout=t.layout, at=t.at)

    def ref(outer: Ref) -> Ref:
        return Ref(inner[outer.tensor], outer.indices, at=outer.at)

    def statement(s: Assign) -> Assign:
        s = renamed(s, {index: f"i{n}" for n, index in enumerate(s.indices)})
        return replace(with_operands(s, ref), target=ref(s.target))

    declared = tuple(declaration(network.tensors[tensor.name]) for tensor in (*own.inputs, own.result))
    kernel = replace(own, declared=declared, statements=tuple(map(statement, own.statements)))
    return kernel, {new: old for old, new in inner.items()}


def turn(network: Network, statements: Sequence[Assign]) -> tuple[Network, dict[str, Ref]]:
    """One step as a turn of its loops sees it: a network whose inputs are windows, and what each is a window of."""
    parts, inside = dict(statements[-1].slices), {statement.target.tensor for statement in statements}
    windows: dict[tuple[str, tuple[str | None, ...]], str] = {}
    reads: dict[str, Ref] = {}

    def window(ref: Ref) -> Ref:
        if ref.tensor in inside:
            return ref
        if (key := (ref.tensor, tuple(index if index in parts else None for index in ref.indices))) not in windows:
            windows[key] = name = fresh(ref.tensor, {*reads, *inside})
            reads[name] = ref.plain
        return replace(ref, tensor=windows[key])

    def declaration(name: str, ref: Ref) -> Declaration:
        tensor = network.tensors[ref.tensor]
        own = _within(tensor, [parts.get(index, 1) for index in ref.indices])
        kind = tensor.type or (network.result.type if ref.tensor in network.producers else None)
        return replace(own, name=name, type=kind, pattern=None, room=None)

    own, target = tuple(replace(with_operands(s, window), slices=()) for s in statements), statements[-1].target
    result = replace(declaration(target.tensor, target), room=_room(network, network.tensors[target.tensor]))
    if not parts.keys() <= {*target.indices}:
        result = replace(result, threshold=None)  # It is for the whole sum.
    declared = (*(declaration(name, ref) for name, ref in reads.items()), result)
    return replace(network, declared=declared, statements=own), reads


def _within(t: Declaration, parts: Sequence[int]) -> Declaration:
    """The hints for one window, if each mode is cut into so many."""
    if math.prod(parts) == 1:
        return t
    shape = tuple(e if n == 1 else Extent(e.size and width(e.size, n)) for e, n in zip(t.shape, parts))
    fibers = tuple((modes, width(count, math.prod(parts[mode] for mode in modes))) for modes, count in t.fibers)
    nnz = t.nnz and width(t.nnz, math.prod(parts))
    stored = None if t.sparse else t.stored
    return replace(t, shape=shape, nnz=nnz, fibers=fibers, square=None, symmetric=None, stored=stored)


def _room(network: Network, tensor: Declaration) -> int | None:
    """The bytes that a step may let its tensor grow to, if that is a sparse intermediate and memory has a bound."""
    memory = network.settings.machine.memory
    return memory // STORED if tensor.sparse and tensor is not network.result and memory < Machine().memory else None


def _coarse_extent(extent: Extent) -> Extent:
    """An exact 0 or 1 changes what is computed, and a huge extent may need 64 bits, so those stay about as they are."""
    size, exact = extent
    if size is None or (exact and size < 2):
        return extent
    return Extent(size - size % _HUGE if size > _HUGE else _magnitude(size))


def _magnitude(count: int) -> int:
    """The next power of 64 above a count, up to a bound."""
    return min(64 ** math.ceil(count.bit_length() / 6), _HUGE)

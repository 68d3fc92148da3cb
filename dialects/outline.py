"""The kernels of a partitioned network, each as a network of its own."""

from __future__ import annotations

import math
from dataclasses import replace

from const.dialects import limits, slices
from const.dialects.notation import BLAS, JOIN, Assign, Declaration, Extent, Ref, renamed, with_operands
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
        name, room = inner[t.name], slices.room(network, t) if t.name == statements[-1].target.tensor else None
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


def _coarse_extent(extent: Extent) -> Extent:
    """An exact 0 or 1 changes what is computed, and a huge extent may need 64 bits, so those stay about as they are."""
    size, exact = extent
    if size is None or (exact and size < 2):
        return extent
    return Extent(size - size % _HUGE if size > _HUGE else _magnitude(size))


def _magnitude(count: int) -> int:
    """The next power of 64 above a count, up to a bound."""
    return min(64 ** math.ceil(count.bit_length() / 6), _HUGE)

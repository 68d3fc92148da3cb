"""The loops that `slices(...)` puts around some statements of a network, so that they hold less at once.

They are shared as the paper's fused loops are. Each turn takes a window of its index, and the statements within see
only that window of their operands. The last of them gathers what the turns give: side by side if it keeps the index,
and else as a sum. A statement that lacks the index is computed again on every turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING

from const.dialects.diagnostics import Error, Location, in_bytes
from const.dialects.notation import Assign, Declaration, Extent, Ref, Slice, fresh, leading, with_operands
from const.dialects.settings import Machine

if TYPE_CHECKING:
    from const.dialects.tn import Network

STORED = 4  # A sparse intermediate may take one in so many of the bytes allowed, since repacking it takes the rest.


def width(extent: int, parts: int) -> int:
    """That of each window but the last."""
    return max(-(-extent // parts), 1)


def room(network: Network, tensor: Declaration) -> int | None:
    """The bytes that a step may let its tensor grow to, if that is a sparse intermediate and memory has a bound."""
    memory = network.settings.machine.memory
    return memory // STORED if tensor.sparse and tensor is not network.result and memory < Machine().memory else None


def too_large(needed: float, memory: int, at: Location | None, in_slices: float = math.inf) -> Error:
    least = f", or {in_bytes(in_slices)} in as many slices as could be run" if in_slices < needed else ""
    cause = f"the best contraction tree that was found needs {in_bytes(needed)} of memory{least}"
    return Error(f"cannot allocate the intermediates of this network: {cause}; {in_bytes(memory)} is allowed", at)


def shared(a: Sequence[Slice], b: Sequence[Slice]) -> int:
    """How many loops two statements share."""
    return leading(x == y for x, y in zip(a, b))


def loops(statements: Iterable[Assign], depth: int = 0) -> Iterator[tuple[Slice, list[Assign]]]:
    """Every loop, with all the statements within it."""
    for own, run in groupby(statements, lambda statement: statement.slices[depth : depth + 1]):
        if own:
            yield own[0], (body := list(run))
            yield from loops(body, depth + 1)


def unsliced(network: Network) -> Network:
    if not any(statement.slices for statement in network.statements):
        return network
    return replace(network, statements=tuple(replace(statement, slices=()) for statement in network.statements))


def obstacle(body: Sequence[Assign], index: str) -> tuple[str, Assign] | None:
    """Why the turns of a loop around these statements would not add up to the last one's tensor, and where."""
    inside, partial = {statement.target.tensor: statement.target for statement in body}, set[str]()
    for statement in body:
        term, *others = statement.terms
        for ref in (ref for ref in statement.operands if ref.tensor in inside):
            own = inside[ref.tensor].indices
            if own != ref.indices and any((a == index) != (b == index) for a, b in zip(ref.indices, own)):
                return f"{ref} must name its sliced mode as {inside[ref.tensor]} does", statement
        has_index = any(index in ref.indices for ref in statement.operands)
        places = [n for n, ref in enumerate(statement.operands) if ref.tensor in partial]
        if places and (others or places[1:] or not term.is_linear(places[0]) or has_index):
            return f"this statement needs the whole sum over '{index}', and one slice has a part of it", statement
        if places or (has_index and index not in statement.target.indices):
            if others:
                return f"a sum of several terms must keep the sliced index '{index}'", statement
            partial.add(statement.target.tensor)
    if index not in body[-1].target.indices and body[-1].target.tensor not in partial:
        return f"the last statement in the slices of '{index}' must keep that index or sum over it", body[-1]
    return None


def verify(network: Network) -> None:
    seen: set[str] = set()
    last_reader = {ref.tensor: n for n, statement in enumerate(network.statements) for ref in statement.operands}
    position = {name: n for n, name in enumerate(network.producers)}
    for (index, parts), body in loops(network.statements):
        if index in seen or not parts:
            raise Error(f"the slices of '{index}' need one run of statements, and one positive count", body[0].at)
        seen.add(index)
        for statement in body[:-1]:
            if last_reader[name := statement.target.tensor] > position[body[-1].target.tensor]:
                raise Error(f"'{name}' is read outside the slices of '{index}', but is not their last", statement.at)
        if found := obstacle(body, index):
            raise Error(found[0], found[1].at)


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
    result = replace(declaration(target.tensor, target), room=room(network, network.tensors[target.tensor]))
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

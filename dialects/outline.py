"""The steps of a partitioned network, each as a network of its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from const.dialects.diagnostics import Error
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
    ordered, known, waiting = list[list[Assign]](), {t.name for t in network.inputs}, list[list[Assign]]()
    for statements in reversed(found.values()):
        waiting.append(statements[::-1])  # until all that it reads is there, which a later kernel may compute
        while ready := next((unit for unit in waiting if known.issuperset(_reads(unit))), None):
            ordered.append(waiting.pop(waiting.index(ready)))
            known.update(statement.target.tensor for statement in ready)
    if waiting:
        raise Error("this step and a kernel each need a tensor of the other", waiting[0][0].at)
    return ordered


def _reads(statements: Sequence[Assign]) -> set[str]:
    return {ref.tensor for s in statements for ref in s.operands} - {s.target.tensor for s in statements}


def outputs(network: Network, statements: Sequence[Assign]) -> list[str]:
    """The tensors of a step that are results, or that another step reads."""
    own = dict.fromkeys(statement.target.tensor for statement in statements)
    if len(own) == len(network.statements):
        return [tensor.name for tensor in network.results]
    return [n for n in own if network.is_result(n) or any(s.target.tensor not in own for s, _ in network.readers[n])]


def outlined(network: Network, statements: list[Assign]) -> tuple[Network, dict[str, str]]:
    """A kernel's statements as a network, and for each of its tensors the name that it has outside."""
    settings = network.settings.with_results(given := outputs(network, statements))
    own = Network((), tuple(replace(s, by=None) for s in statements), at=network.at, settings=settings)
    if len(statements) == len(network.statements):
        return replace(own, declared=network.declared), {name: name for name in network.tensors}
    inner = {name: f"T{n}" for n, name in enumerate(own.tensors)}

    def declaration(t: Declaration) -> Declaration:
        name, kind, room = inner[t.name], _type(network, t), _room(network, t) if t.name in given else None
        threshold = t.threshold if t.name in own.producers else None
        if not network.is_large:
            return replace(t, name=name, type=kind, pattern=None, room=room, threshold=threshold)
        # Only the orders of magnitude, so that the many steps of a large network come to a few kernels.
        shape, nnz = tuple(map(_coarse_extent, t.shape)), t.nnz and _magnitude(t.nnz)
        coarse = Declaration(name, t.sparse, shape, kind, t.index, nnz, measured=t.measured, at=t.at)
        return replace(coarse, room=room, threshold=threshold, layout=t.layout)

    def ref(outer: Ref) -> Ref:
        return Ref(inner[outer.tensor], outer.indices, at=outer.at)

    def statement(s: Assign) -> Assign:
        s = renamed(s, {index: f"i{n}" for n, index in enumerate(s.indices)})
        return replace(with_operands(s, ref), target=ref(s.target))

    screened = [name for name in own.producers if network.tensors[name].threshold and name not in given]
    declared = tuple(declaration(network.tensors[name]) for name in (*(t.name for t in own.inputs), *screened, *given))
    settings = settings.with_results(inner[name] for name in given)
    kernel = replace(own, declared=declared, statements=tuple(map(statement, own.statements)), settings=settings)
    return kernel, {new: old for old, new in inner.items()}


def _type(network: Network, tensor: Declaration) -> str | None:
    """What a step computes has the type of the whole network."""
    is_told = tensor.name not in network.producers or (not tensor.type and network.value_type == "f64")
    return tensor.type if is_told else network.value_type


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
        threshold = tensor.threshold if ref.tensor in inside else None
        return replace(own, name=name, type=_type(network, tensor), pattern=None, room=None, threshold=threshold)

    own, target = tuple(replace(with_operands(s, window), slices=()) for s in statements), statements[-1].target
    result = replace(declaration(target.tensor, target), room=_room(network, network.tensors[target.tensor]))
    if not parts.keys() <= {*target.indices}:
        result = replace(result, threshold=None)  # It is for the whole sum.
    declared = (*(declaration(name, ref) for name, ref in reads.items()), result)
    return Network(declared, own, at=network.at, settings=network.settings.with_results(())), reads


def _within(t: Declaration, parts: Sequence[int]) -> Declaration:
    """The hints for one window, if each mode is cut into so many."""
    if math.prod(parts) == 1:
        return t
    shape = tuple(e if n == 1 else Extent(e.size and width(e.size, n)) for e, n in zip(t.shape, parts))
    fibers = tuple((modes, width(count, math.prod(parts[mode] for mode in modes))) for modes, count in t.fibers)
    nnz = t.nnz and width(t.nnz, math.prod(parts))
    stored = None if t.sparse else t.stored
    return replace(t, shape=shape, nnz=nnz, fibers=fibers, square=None, symmetric=None, stored=stored, measured=None)


def _room(network: Network, tensor: Declaration) -> int | None:
    """The bytes that a step may let its tensor grow to, if that is a sparse intermediate and memory has a bound."""
    memory = network.settings.machine.memory
    is_bounded = tensor.sparse and not network.is_result(tensor.name) and memory < Machine().memory
    return memory // STORED if is_bounded else None


def _coarse_extent(extent: Extent) -> Extent:
    """An exact 0 or 1 changes what is computed, and a huge extent may need 64 bits, so those stay about as they are."""
    size, exact = extent
    if size is None or (exact and size < 2):
        return extent
    return Extent(size - size % _HUGE if size > _HUGE else _magnitude(size))


def _magnitude(count: int) -> int:
    """The next power of 64 above a count, up to a bound."""
    return min(64 ** math.ceil(count.bit_length() / 6), _HUGE)

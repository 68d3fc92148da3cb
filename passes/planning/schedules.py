"""How do the plans that the search chose read as a module of the sched dialect?"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from const.dialects.extents import Mode
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh, with_operands
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.passes.planning.nests import Plan, Read, Storage


def in_order(roots: Iterable[Plan]) -> list[Plan]:
    return [plan for root in roots for _, plan in _placed(root)]


def _placed(plan: Plan) -> list[tuple[float, Plan]]:
    """The statements of a tree, each with the loops that it shares with the root.

    Those that share fewer run first, so that whatever comes between a producer and its consumer is inside their loops.
    """
    below = [
        (min(depth, read.storage.fused), inner)
        for read in plan.nest.reads
        if read.producer
        for depth, inner in _placed(read.producer)
    ]
    return [*sorted(below, key=lambda placed: placed[0]), (math.inf, plan)]


def schedule(network: Network, plans: list[Plan]) -> Schedule:
    inputs: dict[tuple[str, Storage], Declaration] = {}
    computed: list[Declaration] = []

    def declared(name: str, storage: Storage) -> Declaration:
        tensor = network.tensors[name]
        shape = tuple(network.dimensions[Mode(name, mode)].extent for mode in range(tensor.order))
        layout, levels, workspace = storage
        # --tile leaves an input alone if it is marked as stored, so that is how a pin reaches it.
        is_pinned = network.pins_loops or tensor.layout is not None or tensor.levels is not None
        stored = layout if is_pinned and not tensor.calls else tensor.stored
        could_be_tiled = tensor.sparse and tensor.nnz and name not in network.producers
        tensor = replace(tensor, shape=shape, stored=stored if could_be_tiled else None, symmetric=None, pattern=None)
        return replace(tensor, layout=layout, levels=levels, workspace=workspace or None)

    def operand(read: Read) -> Ref:
        name = read.ref.tensor
        if name in network.producers:
            return read.ref
        if (name, read.storage) not in inputs:
            tensor, taken = declared(name, read.storage), [t.name for t in inputs.values()]
            copy = replace(tensor, name=fresh(name, [*network.tensors, *taken]), copy=name)
            inputs[name, read.storage] = copy if name in taken else tensor
        return replace(read.ref, tensor=inputs[name, read.storage].name)

    # Later passes get a hint of each whole tensor's size, unless it would rest on guesses.
    informed = all(tensor.nnz is not None or not tensor.sparse for tensor in network.inputs)
    statements = []
    for plan in plans:
        statement, refs = plan.nest.statement, {read.ref: operand(read) for read in plan.nest.reads}
        scheduled = replace(statement, loops=plan.nest.order, fuses=None, by=None)
        statements.append(with_operands(scheduled, partial(_among, refs)))
        tensor = declared(statement.target.tensor, plan.storage)
        if not network.is_result(tensor.name):
            threshold = tensor.threshold if tensor.depth == tensor.order > 0 else None
            tensor = replace(tensor, sparse=bool(tensor.depth), type=None, threshold=threshold)
        elif tensor.value_type != network.value_type:
            tensor = replace(tensor, type=network.value_type)
        if tensor.nnz is None and tensor.depth and not plan.storage.fused and informed:
            cells = math.prod(size if exact and size is not None else 1 << 30 for size, exact in tensor.shape)
            tensor = replace(tensor, nnz=min(1 << math.ceil(plan.entries * 1.5).bit_length(), cells, 1 << 30))
        computed.append(tensor)
    position = {tensor.name: n for n, tensor in enumerate(network.inputs)}
    ordered = sorted(inputs.values(), key=lambda tensor: position[tensor.copy or tensor.name])
    return _without_copies(Schedule((*ordered, *computed), tuple(statements), at=network.at, settings=network.settings))


def _without_copies(schedule: Schedule) -> Schedule:
    """A use of a stored tensor reads that itself, if its private copy would hold no more than it reads at once."""
    idle: dict[str, Ref] = {}
    for name, statement in schedule.producers.items():
        match statement.terms:
            case [Term((ref,), 1) as term] if term.is_product and ref == ref.plain and name in schedule.consumers:
                is_stored = ref.tensor in schedule.producers and ref.tensor not in schedule.consumers
                if is_stored and _is_idle(schedule, statement, ref):
                    idle[name] = ref
    if not idle:
        return schedule
    kept = (statement for name, statement in schedule.producers.items() if name not in idle)
    statements = (with_operands(statement, lambda ref: idle.get(ref.tensor, ref)) for statement in kept)
    return replace(
        schedule, declared=tuple(t for t in schedule.declared if t.name not in idle), statements=tuple(statements)
    )


def _is_idle(schedule: Schedule, copy: Assign, original: Ref) -> bool:
    """Whether the loops of its consumer follow the original's levels, so that the copy transposes nothing."""
    consumer, _ = schedule.consumers[copy.target.tensor]
    if {*copy.indices} != {*copy.target.indices} or schedule.tensors[copy.target.tensor].threshold:
        return False
    levels, loops = [*dict.fromkeys(schedule.stored(original).indices)], consumer.loops or ()
    return schedule.fused(copy.target.tensor) == len(copy.indices) or levels == sorted(levels, key=loops.index)


def _among(refs: dict[Ref, Ref], ref: Ref) -> Ref:
    return refs[ref.plain]

"""In which order does each tile store its modes?

A product runs in vectors along its target's innermost index, which must then be innermost in each factor that has it.
An input is packed in whatever layouts its uses want. An intermediate has one, and is transposed for any other.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from const.dialects import tiles
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh, with_operands
from const.dialects.tn import Network
from const.passes.planning import costs
from const.passes.planning.blocks import products
from const.passes.planning.blocks.work import Work

BEAM = 24  # choices for the statements so far that go on to the next
STRIDED = 0.1  # what it costs to hold an input or the result out of its own order, as a share of transposing it


class Lanes(NamedTuple):
    """A choice for some of the statements."""

    cost: float
    innermost: Mapping[str, int]  # the mode of each target that has an inner one
    packed: frozenset[tuple[str, int]]  # the inputs, each with an innermost mode that a use wants


def chosen(network: Network, work: Mapping[str, Work], counts: Mapping[str, float]) -> Network:
    """The network with a layout for each tile, and the copies that those need. `counts` has each tensor's tiles."""
    beam = [Lanes(0.0, {}, frozenset())]
    for name, statement in network.producers.items():
        longer = (each for lanes in beam for each in _extended(network, statement, work[name], counts, lanes))
        beam = sorted(longer, key=lambda lanes: lanes.cost)[:BEAM]
    return _laid_out(network, beam[0].innermost)


def _extended(
    network: Network, statement: Assign, work: Work, counts: Mapping[str, float], lanes: Lanes
) -> Iterator[Lanes]:
    arithmetic = products.Arithmetic(network.settings.machine, network.value_type)
    extents, target = tiles.inner_extents(network), statement.target
    inside, *factors = (tiles.inner(network, ref) for ref in statement.refs)

    def transposing(name: str) -> float:
        return counts[name] * tiles.cells(network.tensors[name]) * costs.SCALAR_COPY

    for lane in reversed(inside) if inside else [None]:
        time = products.time(arithmetic, extents, inside, factors, lane)
        cost, packed = lanes.cost + work.products * time.product + work.entries * time.target, lanes.packed
        if network.is_result(target.tensor) and inside and lane != inside[-1]:
            cost += STRIDED * transposing(target.tensor)
        for ref in (ref for ref in statement.operands if lane in ref.indices):
            tensor, mode = network.tensors[ref.tensor], ref.indices.index(lane or "")
            if ref.tensor in network.producers:
                cost += transposing(ref.tensor) * (lanes.innermost[ref.tensor] != mode)
            elif (ref.tensor, mode) not in packed:
                is_second = any(name == ref.tensor for name, _ in packed)
                share = 0 if mode == _own_order(tensor)[-1] else STRIDED if tensor.sparse else 1
                cost, packed = cost + transposing(ref.tensor) * (share + is_second), packed | {(ref.tensor, mode)}
        innermost = {target.tensor: target.indices.index(lane)} if lane else {}
        yield Lanes(cost, {**lanes.innermost, **innermost}, packed)


def _own_order(tensor: Declaration) -> list[int]:
    """Its inner modes, in the order that it arrives in."""
    order = tensor.stored or range(tensor.order)
    return sorted(range(len(tiles.sizes(tensor)), tensor.order), key=lambda m: order.index(tiles.outer_mode(tensor, m)))


def _laid_out(network: Network, innermost: Mapping[str, int]) -> Network:
    """Each declaration's layout has its outer modes in their own order, and then its inner ones as chosen."""
    declared: dict[str, Declaration] = {}
    versions: dict[tuple[str, tuple[int, ...]], str] = {}  # the name of each tensor in each order of its inner modes
    statements: list[Assign] = []

    def version(ref: Ref, order: tuple[int, ...]) -> Ref:
        if (ref.tensor, order) not in versions:
            tensor, count = network.tensors[ref.tensor], len(tiles.outer(network, ref))
            tensor = replace(tensor, layout=(*range(count), *order))
            if ref.tensor in declared:
                tensor = replace(tensor, name=fresh(ref.tensor, {*network.tensors, *declared}))
                if ref.tensor in network.producers:
                    statements.append(
                        Assign(Ref(tensor.name, ref.indices, at=ref.at), (Term((ref.plain,)),), at=ref.at)
                    )
                else:
                    tensor = replace(tensor, copy=ref.tensor)
            declared[tensor.name], versions[ref.tensor, order] = tensor, tensor.name
        return Ref(versions[ref.tensor, order], ref.indices, at=ref.at)

    wanted = {name: _target_order(network, s, innermost.get(name)) for name, s in network.producers.items()}
    for name, statement in network.producers.items():  # the uses that run in vectors choose an input's first layout
        for ref in statement.operands:
            order = None if ref.tensor in network.producers else _operand_order(network, ref, statement, wanted[name])
            if order and not any(each[-1] == order[-1] for other, each in versions if other == ref.tensor):
                version(ref, order)

    for name, statement in network.producers.items():

        def operand(ref: Ref, statement: Assign = statement) -> Ref:
            order = _operand_order(network, ref, statement, wanted[statement.target.tensor])
            known = [each for other, each in versions if other == ref.tensor]
            is_reused = len(statement.terms[0].indices) > len(
                ref.indices
            )  # or a copy would cost what the statement does
            if order and (is_reused or ref.tensor not in network.producers):
                return version(ref, next((each for each in known if each[-1] == order[-1]), order))
            return version(ref, known[0] if known else tuple(_own_order(network.tensors[ref.tensor])))

        changed = with_operands(statement, operand)
        statements.append(replace(changed, target=version(statement.target, wanted[name])))
    place = {tensor.name: n for n, tensor in enumerate(network.inputs)}
    ordered = sorted(declared.values(), key=lambda tensor: place.get(tensor.copy or tensor.name, math.inf))
    return replace(network, declared=tuple(ordered), statements=tuple(statements))


def _target_order(network: Network, statement: Assign, innermost: int | None) -> tuple[int, ...]:
    """The modes that occur in the same factors as the innermost one lie next to it, so that they can be one loop."""
    indices = statement.target.indices

    def is_beside(mode: int) -> bool:
        return all((indices[mode] in r.indices) == (indices[innermost or 0] in r.indices) for r in statement.operands)

    modes = _own_order(network.tensors[statement.target.tensor])
    return tuple(sorted(modes, key=lambda mode: (is_beside(mode), mode == innermost)))


def _operand_order(network: Network, ref: Ref, statement: Assign, target: tuple[int, ...]) -> tuple[int, ...] | None:
    """That which ends as the target's does, if the operand has the lane index."""
    kept = [statement.target.indices[mode] for mode in target]
    if not kept or kept[-1] not in ref.indices:
        return None
    modes = _own_order(network.tensors[ref.tensor])
    return tuple(sorted(modes, key=lambda mode: kept.index(ref.indices[mode]) if ref.indices[mode] in kept else -1))

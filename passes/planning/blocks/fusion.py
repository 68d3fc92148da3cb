"""Which loops over tiles do statements share?

The paper's constraints hold of the outer indices as they do of any others, with one more: the loops that a statement
sums over are its innermost, so that a tile's sum stays in registers. A producer then shares as many of its consumer's
loops as range over its own modes, and what is left to choose is the order of each target's indices.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import islice, permutations
from typing import NamedTuple

from const.dialects import tiles
from const.dialects.levels import COMPRESSED, DENSE, FUSED
from const.dialects.notation import VALUE_BYTES, Assign, Declaration, Ref, leading, with_operands
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.passes.planning.blocks import layouts, work
from const.passes.planning.blocks.sparsity import BlockSparsity
from const.passes.planning.forest import with_global_names
from const.passes.planning.nests import Order

ORDERS = 120  # to try for one statement
FEWEST_TURNS = 6  # of the shared loops, which are all that threads can divide among them


class Placed(NamedTuple):
    name: str
    loops: Order  # the outer indices of its target
    fused: int


class Fusion(NamedTuple):
    spilled: float  # the bytes of the workspaces that outgrow the cache
    statements: tuple[tuple[float, Placed], ...]  # in order, each with the loops that it shares with the last


def schedule(module: Network, fuses: bool) -> Schedule:
    network = with_global_names(module)
    sparsity = BlockSparsity(skeleton(network))
    each = work.of_statements(sparsity)
    counts = {r.tensor: each[r.tensor].entries if r.tensor in each else sparsity.size(r) for r in sparsity.network.refs}
    network = with_global_names(layouts.chosen(network, each, counts))
    search = _search(network, fuses)
    roots = (name for name in network.producers if name not in network.consumers)
    return _written(network, [placed for root in roots for _, placed in search(root, ()).statements])


def skeleton(network: Network) -> Network:
    """The network of the outer indices alone, in which a tile is an entry."""

    def declaration(t: Declaration) -> Declaration:
        nnz = t.nnz and t.nnz // tiles.cells(t)
        return Declaration(
            t.name, t.sparse, t.shape[: len(tiles.sizes(t))], t.type, nnz=nnz, symmetric=t.symmetric, copy=t.copy
        )

    def outer(ref: Ref) -> Ref:
        return replace(ref, indices=tiles.outer(network, ref))

    statements = (replace(with_operands(s, outer), target=outer(s.target), loops=None) for s in network.statements)
    return Network(tuple(map(declaration, network.declared)), tuple(statements), settings=network.settings)


def _search(network: Network, fuses: bool) -> Callable[[str, Order], Fusion]:
    sparsity = BlockSparsity(skeleton(network))
    each, room = work.of_statements(sparsity), network.settings.machine.cache / 4

    def turns(name: str, shared: Order) -> float:
        return min(sparsity.computed(name)[0].count(frozenset(shared)), each[name].entries)

    def under(name: str, loops: Order) -> Fusion:
        """A producer, given its consumer's loops."""
        shared = loops[: leading(index in network.producers[name].target.indices for index in loops)]
        is_fused = fuses and sparsity.cells(shared) >= FEWEST_TURNS and not network.tensors[name].symmetric
        return best(name, shared if is_fused else ())

    def with_loops(name: str, loops: Order, fused: int) -> Fusion:
        producers = dict.fromkeys(r.tensor for r in network.producers[name].operands if r.tensor in network.consumers)
        below = [under(producer, loops) for producer in producers]
        held = each[name].entries / turns(name, loops[:fused]) * tiles.cells(network.tensors[name])
        spilled = max(held * VALUE_BYTES[network.value_type] - room, 0) + sum(f.spilled for f in below)
        # Those that share fewer loops run first, so that whatever comes between a producer and its consumer is inside.
        inner = [(min(depth, f.statements[-1][1].fused), placed) for f in below for depth, placed in f.statements]
        return Fusion(spilled, (*sorted(inner, key=lambda pair: pair[0]), (math.inf, Placed(name, loops, fused))))

    @cache
    def best(name: str, shared: Order) -> Fusion:
        """Of the orders that spill least, the first is the nearest to that of the target's modes."""
        free = (index for index in tiles.outer(network, network.producers[name].target) if index not in shared)
        orders = (shared + rest for rest in islice(permutations(free), ORDERS))
        return min((with_loops(name, order, len(shared)) for order in orders), key=lambda fusion: fusion.spilled)

    return best


def _written(network: Network, placed: list[Placed]) -> Schedule:
    declared, statements = dict(network.tensors), list[Assign]()
    for name, kept, fused in reversed(placed):
        statement = network.producers[name]
        outer = dict.fromkeys((*kept, *(index for ref in statement.operands for index in tiles.outer(network, ref))))
        inside = tiles.inner(network, statement.target)
        loops = (*outer, *(i for i in statement.indices if i not in outer and i not in inside), *inside)
        statements.insert(0, replace(statement, loops=loops))
        for ref in statement.refs:
            if ref is statement.target or ref.tensor not in network.producers:
                declared[ref.tensor] = _stored(network, ref, loops, fused if ref is statement.target else 0)
    return Schedule(tuple(declared.values()), tuple(statements), at=network.at, settings=network.settings)


def _stored(network: Network, ref: Ref, loops: Order, fused: int) -> Declaration:
    """Tiles lie in the order of the loops. A dense result is an array, where each inner mode follows its outer one."""
    tensor, count = network.tensors[ref.tensor], len(tiles.outer(network, ref))
    inside = tensor.modes[count:]
    if network.is_result(tensor.name) and not tensor.sparse:
        pairs = [each for mode in inside for each in (tiles.outer_mode(tensor, mode), mode)]
        layout = (*(mode for mode in range(count) if mode not in pairs), *pairs)
    else:
        layout = (*sorted(range(count), key=lambda mode: loops.index(ref.indices[mode])), *inside)
    is_listed = tensor.sparse or ref.tensor in network.consumers
    levels = (FUSED,) * fused + (COMPRESSED if is_listed else DENSE,) * (count - fused) + (DENSE,) * len(inside)
    levels = (COMPRESSED,) * tensor.order if tensor.threshold else levels
    return replace(tensor, sparse=is_listed, layout=layout, levels=levels, stored=None)

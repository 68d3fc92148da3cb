"""Which tree suits a product of tiles, and how much work does each statement have?

Only the tiles that the result needs are computed, whatever the tree. So a mask saves as much at the root as it would
at a leaf, and at the root it costs one pass over the result.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from const.dialects import masks
from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, Ref, fresh_names, indices_of, renamed
from const.dialects.tn import Network
from const.passes.planning import trees
from const.passes.planning.forest import with_global_names
from const.passes.planning.repeats import without_repeats
from const.passes.planning.sparsity import Filters, Sparsity
from const.passes.planning.splitting import Tree, along, substituted, with_private_sums, with_simple_sums

KEEPING = 8.0  # multiplications that take as long as it does to store a cell of a tile, and to read it again


class Work(NamedTuple):
    """That of one statement, within the masks that confine it."""

    products: float
    entries: float
    masks: tuple[Ref, ...]


def of_statements(sparsity: Sparsity) -> dict[str, Work]:
    found = {}
    for name, confining in _whole_masks(sparsity.network).items():
        statement, filters = sparsity.network.producers[name], tuple(map(sparsity.of, confining))
        own, loops = sparsity.computed(name)[0], frozenset(statement.indices)
        share = min(sparsity.join(((own, loops), *filters), loops) / own.count(loops), 1.0) if filters else 1.0
        entries = max(own.count(frozenset(statement.target.indices)) * share, 1.0)
        found[name] = Work(max(own.count(loops) * share, entries), entries, confining)
    return found


def _whole_masks(network: Network) -> dict[str, tuple[Ref, ...]]:
    each = masks.needed(network)
    return {name: tuple(mask for mask in each[name] if masks.ANY not in mask.indices) for name in network.producers}


def binarized(module: Network) -> Network:
    network = with_private_sums(with_simple_sums(module))
    named = with_global_names(network)
    sparsity, confining, names = Sparsity(named), _whole_masks(named), fresh_names("W", network.tensors)
    pieces = {}
    for name, statement in named.producers.items():
        if len(statement.operands) > 2:
            way = along(_tree(sparsity, statement, tuple(map(sparsity.of, confining[name]))), Pieces(statement, names))
            as_written = dict(zip(statement.indices, network.producers[name].indices))
            pieces[name] = [renamed(piece, as_written) for piece in way]
    return without_repeats(substituted(network, pieces)).with_inputs_of(module)


def _tree(sparsity: Sparsity, statement: Assign, confining: Filters) -> Tree:
    """The factors that have no index to sum over come last."""
    factors, target = statement.operands, statement.target
    last = [n for n, ref in enumerate(factors) if {*ref.indices} <= {*target.indices}]
    first = [n for n in range(len(factors)) if n not in last] or [last.pop(0)]
    core = [factors[n] for n in first]
    kept = replace(target, indices=tuple(index for index in target.indices if index in indices_of(core)))
    outside = confining + tuple(sparsity.of(factors[n]) for n in last)
    tree = _renumbered(trees.least_work(sparsity, core, kept, outside, KEEPING), first)
    for n in last:
        tree = tree, n
    return tree


def _renumbered(tree: Tree, places: list[int]) -> Tree:
    return places[tree] if isinstance(tree, int) else tuple(_renumbered(part, places) for part in tree)

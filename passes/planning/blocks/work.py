"""Which tree suits a product of tiles, and how much work does each statement have?

Only the tiles that the result needs are computed, whatever the tree. So a mask saves as much at the root as it would
at a leaf, and at the root it costs one pass over the result.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from const.dialects import masks
from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, Declaration, Extent, Ref, Term, fresh_names, indices_of, renamed
from const.dialects.tn import Network, substituted
from const.passes.planning import trees
from const.passes.planning.blocks import factoring
from const.passes.planning.blocks.sparsity import BlockSparsity
from const.passes.planning.forest import with_global_names
from const.passes.planning.repeats import without_repeats
from const.passes.planning.sparsity import Filters, Sparsity
from const.passes.planning.splitting import Tree, along, is_long, with_private_sums, with_simple_sums

KEEPING = 8.0  # multiplications that take as long as it does to store a cell of a tile, and to read it again
FACTORINGS = 8  # to try
MIRRORING = 128  # terms for each entry, from which it is faster to copy the entry's mirror image than to compute it


class Work(NamedTuple):
    """That of one statement, within the masks that confine it."""

    products: float
    entries: float
    masks: tuple[Ref, ...]


def of_statements(sparsity: Sparsity) -> dict[str, Work]:
    found = {}
    for name, ways in _whole_masks(sparsity.network).items():
        statement = sparsity.network.producers[name]
        own, loops = sparsity.computed(name)[0], frozenset(statement.indices)
        # The masks meet each other first, since those over the same pairs are far from independent.
        each = ((sparsity.product(tuple(map(sparsity.of, way))), frozenset(indices_of(way))) for way in ways)
        share = min(max(sparsity.join(((own, loops), mask), loops) for mask in each) / own.count(loops), 1.0)
        entries = max(own.count(frozenset(statement.target.indices)) * share, 1.0)
        found[name] = Work(max(own.count(loops) * share, entries), entries, ways[0])
    return found


def _whole_masks(network: Network) -> dict[str, list[masks.Masks]]:
    """The ways of one tensor to the result tend to need much the same entries, so any stands for all."""
    each = masks.needed_by_use(network)
    return {
        name: [tuple(m for m in way if masks.ANY not in m.indices) for way in each[name]] for name in network.producers
    }


def binarized(module: Network) -> Network:
    """With common factors taken out of its sums, for as long as that saves work."""
    least, best = _with_work(module)
    trials, waiting = FACTORINGS, factoring.candidates(module)
    while trials and (candidate := next(waiting, None)):
        (work, binary), trials = _with_work(candidate), trials - 1
        if work < least:
            least, best, waiting = work, binary, factoring.candidates(candidate)
    return best


def _with_work(module: Network) -> tuple[float, Network]:
    binary = _in_pairs(module)
    each = of_statements(BlockSparsity(with_global_names(binary)))
    return sum(each[name].products for name, s in binary.producers.items() if len(s.terms) == 1), binary


def _in_pairs(module: Network) -> Network:
    network = with_private_sums(with_simple_sums(module))
    named = with_global_names(network)
    sparsity, confining, names = BlockSparsity(named), _whole_masks(named), fresh_names("W", network.tensors)
    pieces = {}
    for name, statement in named.producers.items():
        if is_long(statement):
            way = along(
                _tree(sparsity, statement, tuple(map(sparsity.of, confining[name][0]))), Pieces(statement, names)
            )
            as_written = dict(zip(statement.indices, network.producers[name].indices))
            pieces[name] = [renamed(piece, as_written) for piece in way]
    return _with_halves(without_repeats(substituted(network, pieces))).with_inputs_of(module)


def _with_halves(network: Network) -> Network:
    """A product of a tensor with its own transpose goes to an intermediate that is declared symmetric.

    Only half of its tiles are then computed, and the statement that copies it mirrors them.
    """
    sparsity, confining = BlockSparsity(with_global_names(network)), masks.needed_by_use(network)
    names, pieces, declared = fresh_names("W", network.tensors), dict[str, tuple[Assign, ...]](), list[Declaration]()
    for name, statement in network.producers.items():
        modes = _mirrored_modes(statement)
        if modes and confining[name] == [()] and sparsity.products(name) >= MIRRORING * sparsity.entries(name):
            both = Pieces(statement, names)
            half = both.intermediate(statement.target.indices, *statement.terms)
            pieces[name] = both.finish(Term((half,)))
            declared.append(Declaration(half.tensor, True, (Extent(),) * len(half.indices), symmetric=modes))
    return replace(substituted(network, pieces), declared=(*network.declared, *declared))


def _mirrored_modes(statement: Assign) -> tuple[int, ...] | None:
    """The two modes of the target that are all that tells the factors of its product apart."""
    (term, *others), kept = statement.terms, statement.target.indices
    if others or not term.is_product or len({(ref.tensor, ref.uses) for ref in term.factors}) != 1:
        return None
    match [pair for pair in zip(term.factors[0].indices, term.factors[-1].indices) if pair[0] != pair[1]]:
        case [(left, right)] if left in kept and right in kept:
            return kept.index(left), kept.index(right)
    return None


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

"""tn to tn: splits long products and sums into statements with two operands."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from const.dialects.notation import Assign, Ref, Term, fresh
from const.dialects.tn import Network
from const.passes.manager import Pass, Remark
from const.passes.planning import trees
from const.passes.planning.forest import forest, renamed, with_global_names
from const.passes.planning.search import Bounds, cheapest
from const.passes.planning.sparsity import Sparsity

SMALL = 7  # references. In a larger network, only the tree with the least arithmetic gets a schedule.


@dataclass(frozen=True)
class Binarize(Pass):
    """Split products of three or more tensors into the cheapest tree, and sums into pairs."""

    name, source, target = "binarize", "tn", "tn"

    def run(self, module: Network, remark: Remark) -> Network:
        network = _sum_private_indices(separate_sums(module))
        named = with_global_names(network)
        sparsity, names = Sparsity(named), _Names(network)
        several = len(named.refs) <= SMALL and not sparsity.is_tiny
        rivals: dict[str, list[tuple[Assign, ...]]] = {}
        for statement, local in zip(named.statements, network.statements):
            if len(statement.operands) > 2:
                back = dict(zip(statement.indices, local.indices))
                found = trees.promising(sparsity, statement.operands, statement.target, several)
                options = [_statements(statement, tree, _Names(network, names.taken)) for tree in found]
                names.taken.update(s.target.tensor for s in options[0])
                rivals[statement.target.tensor] = list(
                    dict.fromkeys(tuple(renamed(s, back) for s in o) for o in options)
                )
        chosen = {name: options[0] for name, options in rivals.items()}
        for name, contest in rivals.items():
            if len(contest) > 1:
                chosen[name] = min(contest, key=lambda option: _time(_with(network, chosen | {name: option})))
        return _with(network, chosen)


class _Names:
    def __init__(self, network: Network, taken: set[str] | None = None) -> None:
        self.taken = set(taken or network.tensors)

    def assign(self, origin: Assign, indices: list[str], *terms: Term) -> Assign:
        """A new intermediate for a piece of a statement."""
        self.taken.add(name := fresh("W", self.taken))
        return _piece(origin, Ref(name, tuple(indices), at=origin.at), terms)


def _piece(origin: Assign, target: Ref, terms: tuple[Term, ...]) -> Assign:
    """A piece keeps the pinned order of the loops that it has."""
    piece = Assign(target, terms, at=origin.at)
    return replace(piece, loops=origin.loops and tuple(index for index in origin.loops if index in piece.indices))


def _with(network: Network, replaced: Mapping[str, Sequence[Assign]]) -> Network:
    return replace(
        network, statements=tuple(new for s in network.statements for new in replaced.get(s.target.tensor, [s]))
    )


def _time(network: Network) -> float:
    found = cheapest(forest(network), Bounds())
    return found.nanoseconds if found else math.inf


def _statements(statement: Assign, tree: trees.Tree, names: _Names) -> list[Assign]:
    found: list[Assign] = []

    def operands(tree: trees.Tree) -> tuple[Ref, ...]:
        if isinstance(tree.parts, Ref):
            return (tree.parts,)
        return tuple(map(operand, sorted(tree.parts, key=lambda part: min(part.factors))))

    def operand(tree: trees.Tree) -> Ref:
        if isinstance(tree.parts, Ref):
            return tree.parts
        term = Term(operands(tree))
        found.append(names.assign(statement, [index for index in term.indices if index in tree.indices], term))
        return found[-1].target

    last = _piece(statement, statement.target, (Term(operands(tree), statement.terms[0].coefficient),))
    return [*found, last]


def separate_sums(network: Network) -> Network:
    """Afterwards a sum has two terms, each one tensor with no index to sum over."""
    names, replaced = _Names(network), {}
    for statement in network.statements:
        pieces: list[Assign] = []

        def named(*terms: Term, statement: Assign = statement, pieces: list[Assign] = pieces) -> Ref:
            indices = [i for i in statement.target.indices if any(i in term.indices for term in terms)]
            pieces.append(names.assign(statement, indices, *terms))
            return pieces[-1].target

        if len(statement.terms) > 1:
            terms: list[Term] = []
            for term in statement.terms:
                if len(terms) == 2:
                    terms = [Term((named(*terms),))]
                simple = len(term.factors) == 1 and set(term.indices) <= set(statement.target.indices)
                terms.append(term if simple else Term((named(Term(term.factors)),), term.coefficient))
            replaced[statement.target.tensor] = [*pieces, _piece(statement, statement.target, tuple(terms))]
    return _with(network, replaced)


def _sum_private_indices(network: Network) -> Network:
    """An index that only one factor has is summed before that factor meets another."""
    names, replaced = _Names(network), {}
    for statement in network.statements:
        (term, *others), pieces = statement.terms, []
        if others or len(term.factors) < 2 or statement.loops is not None:
            continue
        uses = Counter(index for ref in statement.refs for index in set(ref.indices))
        factors = []
        for ref in term.factors:
            shape = network.tensors[ref.tensor].shape
            if any(uses[index] == 1 and extent != (1, True) for index, extent in zip(ref.indices, shape)):
                pieces.append(
                    names.assign(statement, [i for i in dict.fromkeys(ref.indices) if uses[i] > 1], Term((ref,)))
                )
                ref = pieces[-1].target
            factors.append(ref)
        replaced[statement.target.tensor] = [
            *pieces,
            replace(statement, terms=(Term(tuple(factors), term.coefficient),)),
        ]
    return _with(network, replaced)

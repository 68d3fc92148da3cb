"""Which binary statements does a long sum or product become?"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, Ref, Term, fresh_names
from const.dialects.tn import Network

if TYPE_CHECKING:
    from const.passes.planning.trees import Tree


def substituted(network: Network, pieces: Mapping[str, Sequence[Assign]]) -> Network:
    statements = (piece for name, old in network.producers.items() for piece in pieces.get(name, [old]))
    return replace(network, statements=tuple(statements))


def along(tree: Tree, pieces: Pieces) -> tuple[Assign, ...]:
    """A product, as one statement for each node of a tree."""

    def operands(node: Tree) -> tuple[Ref, ...]:
        parts = () if isinstance(node.parts, Ref) else node.parts
        return tuple(map(operand, sorted(parts, key=lambda part: min(part.factors))))

    def operand(node: Tree) -> Ref:
        if isinstance(node.parts, Ref):
            return node.parts
        term = Term(operands(node))
        return pieces.intermediate((index for index in term.indices if index in node.indices), term)

    return pieces.finish(Term(operands(tree), pieces.origin.terms[0].coefficient))


def along_path(path: Sequence[Sequence[int]], pieces: Pieces) -> tuple[Assign, ...]:
    """A product, as one statement for each step of a path. Each step's result takes the next number."""
    (term,) = pieces.origin.terms
    refs, uses = list(term.factors), Counter(index for ref in pieces.origin.refs for index in set(ref.indices))
    for step in path[:-1]:
        product = Term(tuple(refs[n] for n in sorted(step)))
        uses.subtract(index for ref in product.factors for index in set(ref.indices))
        refs.append(pieces.intermediate((index for index in product.indices if uses[index]), product))
        uses.update(refs[-1].indices)
    return pieces.finish(Term(tuple(refs[n] for n in sorted(path[-1])), term.coefficient))


def with_simple_sums(network: Network) -> Network:
    """Afterwards a sum has two terms, each one tensor with no index to sum over."""
    names = fresh_names("W", network.tensors)
    sums = {name: s for name, s in network.producers.items() if len(s.terms) > 1}
    return substituted(network, {name: _in_pairs(Pieces(s, names)) for name, s in sums.items()})


def _in_pairs(pieces: Pieces) -> tuple[Assign, ...]:
    kept = pieces.origin.target.indices

    def named(*terms: Term) -> tuple[Ref]:
        return (pieces.intermediate((i for i in kept if any(i in term.indices for term in terms)), *terms),)

    pair: list[Term] = []
    for term in pieces.origin.terms:
        if len(pair) == 2:
            pair = [Term(named(*pair))]
        simple = len(term.factors) == 1 and set(term.indices) <= set(kept)
        pair.append(term if simple else Term(named(Term(term.factors)), term.coefficient))
    return pieces.finish(*pair)


def with_private_sums(network: Network) -> Network:
    """Afterwards an index that only one factor has is summed before that factor meets another."""
    names = fresh_names("W", network.tensors)
    products = {
        name: s
        for name, s in network.producers.items()
        if s.loops is None and s.terms[0].is_product and len(s.terms[0].factors) > 1
    }
    return substituted(network, {name: _summed_first(network, Pieces(s, names)) for name, s in products.items()})


def _summed_first(network: Network, pieces: Pieces) -> tuple[Assign, ...]:
    (term,) = pieces.origin.terms
    uses = Counter(index for ref in pieces.origin.refs for index in set(ref.indices))

    def summed(ref: Ref) -> Ref:
        shape = network.tensors[ref.tensor].shape
        if all(uses[index] > 1 or extent == (1, True) for index, extent in zip(ref.indices, shape)):
            return ref
        return pieces.intermediate((index for index in dict.fromkeys(ref.indices) if uses[index] > 1), Term((ref,)))

    return pieces.finish(Term(tuple(map(summed, term.factors)), term.coefficient))

"""Which binary statements does a long sum or product become?"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import TypeAlias

from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, Ref, Term, fresh_names
from const.dialects.tn import Network, substituted

# A contraction tree. A leaf is the place of a factor in its product, and any other node multiplies its parts.
Tree: TypeAlias = "int | tuple[Tree, ...]"


def is_long(statement: Assign) -> bool:
    """Whether it is a product that needs a tree."""
    return len(statement.operands) > 2 and statement.terms[0].is_product


def along(tree: Tree, pieces: Pieces, sums_early: bool = True) -> tuple[Assign, ...]:
    """A product, as one statement for each node of a tree. An index is summed as soon as it can be, or at the root.

    One subtree is finished before the next is started, so that few intermediates wait.
    """
    (term,), nodes, waiting = pieces.origin.terms, list[tuple[Tree, ...]](), [tree]
    while waiting:  # a chain may be too long for recursion
        if isinstance(node := waiting.pop(), tuple):
            nodes.append(node)
            waiting += node
    uses, refs = Counter(index for ref in pieces.origin.refs for index in set(ref.indices)), dict[int, Ref]()
    for node in reversed(nodes):
        product = Term(tuple(term.factors[part] if isinstance(part, int) else refs[id(part)] for part in node))
        if node is not tree:
            uses.subtract(index for ref in product.factors for index in set(ref.indices))
            refs[id(node)] = pieces.intermediate((i for i in product.indices if uses[i] or not sums_early), product)
            uses.update(refs[id(node)].indices)
    return pieces.finish(replace(product, coefficient=term.coefficient))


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
        simple = len(term.factors) <= 1 and set(term.indices) <= set(kept)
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

    return pieces.finish(replace(term, factors=tuple(map(summed, term.factors))))

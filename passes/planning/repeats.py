"""Which parts of a network compute the same thing, whatever their indices are called?

Equal computations get equal numbers, as in a compiler's value numbering. Symmetry counts: if A is symmetric, then
A(i,j) * A(j,k) and A(k,l) * A(i,l) are one tensor, which is symmetric in its turn.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from const.dialects.notation import Assign, Ref, fresh_names, with_operands
from const.dialects.operators import TIMES, Constant, Operator
from const.dialects.operators.diagonal import DIAGONAL
from const.dialects.tn import Network, without_unread
from const.passes.planning.forest import with_global_names
from const.passes.planning.sparsity import Sparsity

MOST_SPELLINGS = 4  # a product of many equal vectors has factorially many, and missing some only misses a repeat
WORTH_STORING = 8  # products for each entry, from which storing a tensor is cheaper than computing it again
UNMASKED = 0.3  # the share of its products that fusion must leave, or storing it would add the others
MOST_RECOMPUTED = 512  # statements. Repeated squaring would double them at every step.


class Value(NamedTuple):
    number: int
    spellings: tuple[tuple[str, ...], ...]  # its indices in a standard order; several, if it is symmetric

    def equals(self, other: Value) -> bool:
        """Whether both are the same entry of the same tensor."""
        return self.number == other.number and not set(self.spellings).isdisjoint(other.spellings)


class Numbering:
    """The values of one network's tensors, and of the products that could be formed of them."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._numbers: dict[Hashable, int] = {}
        self.computed: dict[str, Value] = {}
        pinned = {tensor.name for tensor in network.declared}
        for name, statement in network.producers.items():
            is_odd = not all(term.factors for term in statement.terms) or statement.terms[0].operator is DIAGONAL
            if name in pinned or statement.loops is not None or len(statement.operands) > 2 or is_odd:
                self.computed[name] = Value(self._number(name), (statement.target.indices,))
            else:
                operands, coefficients = [*map(self.of, statement.operands)], [t.coefficient for t in statement.terms]
                operator = statement.terms[0].operator
                self.computed[name] = self.of_step(operands, statement.target.indices, tuple(coefficients), operator)

    def of(self, ref: Ref) -> Value:
        if ref.tensor in self.computed:
            number, spellings = self.computed[ref.tensor]
            names = dict(zip(self.network.producers[ref.tensor].target.indices, ref.indices))
            spellings = tuple(tuple(names[index] for index in spelling) for spelling in spellings)
        else:
            number, swapped = self._number(ref.tensor), list(ref.indices)
            if modes := self.network.tensors[ref.tensor].symmetric:
                swapped[modes[0]], swapped[modes[1]] = swapped[modes[1]], swapped[modes[0]]
            spellings = tuple(dict.fromkeys([ref.indices, tuple(swapped)]))
        return Value(number if ref == ref.plain else self._number((number, ref.uses)), spellings)

    def of_step(
        self,
        operands: Sequence[Value],
        kept: Collection[str],
        coefficients: tuple[Constant, ...] = (1,),
        operator: Operator = TIMES,
    ) -> Value:
        """That of one term, or with a coefficient for each operand of a sum. It is named by its least spelling."""
        found: dict[tuple[object, ...], dict[tuple[str, ...], None]] = {}
        for ordered in (operands, operands[::-1]) if len(coefficients) == 1 and operator.reduces else (operands,):
            for spellings in product(*(value.spellings for value in ordered)):
                place = {index: n for n, index in enumerate(dict.fromkeys(sum(spellings, ())))}
                refs = tuple((v.number, *map(place.__getitem__, each)) for v, each in zip(ordered, spellings))
                indices = tuple(index for index in place if index in kept)
                found.setdefault((refs, tuple(map(place.__getitem__, indices))), {})[indices] = None
        least = min(found)
        return Value(self._number((operator, coefficients, least)), tuple(found[least])[:MOST_SPELLINGS])

    def _number(self, key: Hashable) -> int:
        return self._numbers.setdefault(key, len(self._numbers))


def is_worth_storing(sparsity: Sparsity, entries: float, products: float, unmasked: float) -> bool:
    """Whether a tensor with two uses is better stored than computed for each, where each could be fused."""
    is_modest = entries <= sparsity.input_entries or (entries <= sparsity.input_cells and 3 * entries <= products)
    return unmasked >= UNMASKED and (entries * WORTH_STORING <= products or is_modest)


def without_repeats(network: Network) -> Network:
    """If what is left relies on the symmetry of inputs, their declarations say so."""
    found = _without_repeats(network)
    if found.statements == network.statements or not any(t.symmetric for t in network.inputs):
        return found
    plain = replace(network, declared=tuple(replace(t, symmetric=None) for t in network.declared))
    if _without_repeats(plain).statements == found.statements:
        return found
    relying = (t if t.name in found.producers else replace(t, swaps=t.symmetric or t.swaps) for t in found.declared)
    return replace(found, declared=tuple(relying))


def _without_repeats(network: Network) -> Network:
    read = [ref.tensor for statement in network.statements for ref in statement.operands]
    if len(set(read)) == len(read):
        return network
    numbering = Numbering(network)
    squared = without_unread(replace(network, statements=tuple(_squared(numbering, s) for s in network.statements)))
    earliest: dict[int, str] = {}
    twins = {name: earliest.setdefault(numbering.computed[name].number, name) for name in squared.producers}
    twins = {name: twin for name, twin in twins.items() if twin != name}
    if twins:
        sparsity = Sparsity(with_global_names(squared))

        def pays(name: str) -> bool:
            figures = sparsity.entries(name), sparsity.products(name), sparsity.unmasked(name)
            return sparsity.is_large or is_worth_storing(sparsity, *figures)

        twins = {name: twin for name, twin in twins.items() if pays(name) and pays(twin)}

    def redirected(ref: Ref) -> Ref:
        if (twin := twins.get(ref.tensor)) is None:
            return ref
        names = dict(zip(numbering.computed[twin].spellings[0], numbering.of(ref).spellings[0]))
        return Ref(twin, tuple(names[index] for index in network.producers[twin].target.indices), at=ref.at)

    statements = tuple(with_operands(statement, redirected) for statement in squared.statements)
    return without_unread(replace(squared, statements=statements)).with_inputs_of(network)


def _squared(numbering: Numbering, statement: Assign) -> Assign:
    """A product of two equal intermediates reads the first one twice. That always pays, since it can still be fused."""
    refs = [ref.plain for ref in statement.terms[0].factors]
    if len(refs) == 2 and refs[0].tensor in numbering.computed and numbering.of(refs[0]).equals(numbering.of(refs[1])):
        return with_operands(statement, lambda ref: refs[0] if ref.plain == refs[1] else ref)
    return statement


def recomputed(network: Network, names: Collection[str]) -> Network:
    """Each use of these intermediates gets one of its own, with a copy of the tree below it, while there are few."""
    compared = {ref.tensor for s in network.statements if s.terms[0].extreme for ref in s.operands}
    # A gradient looks for the maximum among the values, which another order of their sums could change.
    for name in reversed(
        [n for n in network.producers if n in names and n not in compared and not network.is_result(n)]
    ):
        while len(network.statements) < MOST_RECOMPUTED and len(uses := _uses(network, name)) > 1:
            network = _with_own_tree(network, *uses[-1])
    return network


def _uses(network: Network, name: str) -> list[tuple[Assign, Ref]]:
    return [*dict.fromkeys((s, ref.plain) for s in network.statements for ref in s.operands if ref.tensor == name)]


def _with_own_tree(network: Network, reader: Assign, use: Ref) -> Network:
    below, names = [use.tensor], fresh_names("W", network.tensors)
    for name in below:
        below += {ref.tensor: None for ref in network.producers[name].operands if ref.tensor in network.consumers}
    new = dict(zip(below, names))

    def copied(ref: Ref) -> Ref:
        return replace(ref, tensor=new.get(ref.tensor, ref.tensor))

    copies = [
        replace(with_operands(s, copied), target=copied(s.target)) for n, s in network.producers.items() if n in new
    ]
    own, n = (
        with_operands(reader, lambda ref: copied(ref) if ref.plain == use else ref),
        network.statements.index(reader),
    )
    return replace(network, statements=(*network.statements[:n], *copies, own, *network.statements[n + 1 :]))

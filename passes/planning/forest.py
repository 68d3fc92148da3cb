"""Which loops of different statements could be one loop?

Those that range over the same mode of an intermediate. This module gives them one name, and makes the network a forest
of contraction trees, which is what the solver takes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from const.dialects.extents import classes
from const.dialects.notation import Assign, Ref, Term, fresh, fresh_names, renamed, with_operands
from const.dialects.programs import with_unread_results
from const.dialects.tn import Network


def forest(network: Network) -> Network:
    return with_global_names(_with_private_copies(with_unread_results(network)))


def with_global_names(network: Network) -> Network:
    """Two indices get the same name exactly if they range over the same mode of an intermediate."""
    links = [((s.target.tensor, i), (s.target.tensor, i)) for s in reversed(network.statements) for i in s.indices]
    for name, (consumer, ref) in network.consumers.items():
        produced = network.producers[name].target.indices
        links += [((consumer.target.tensor, a), (name, b)) for a, b in zip(ref.indices, produced)]
    root = classes(links)
    taken = {index for _, index in root}
    spare: dict[str, Iterator[str]] = {}  # the first to ask for a name keeps it, and the others get these
    names: dict[tuple[str, str], str] = {}
    for key in dict.fromkeys(root.values()):
        names[key] = next(spare[key[1]]) if key[1] in spare else key[1]
        spare.setdefault(key[1], fresh_names(key[1], taken))
        taken.add(names[key])
    statements = (renamed(s, {i: names[root[s.target.tensor, i]] for i in s.indices}) for s in network.statements)
    named = replace(network, statements=tuple(statements))
    return network if named.statements == network.statements else named  # It keeps what it has worked out.


def _with_private_copies(network: Network) -> Network:
    """An intermediate with several uses is stored once, in one layout, and each use reads it through a copy.

    Where a use suits that layout, its copy fuses down to a scalar. Elsewhere the copy is the transposition.
    """
    taken = set(network.tensors)
    copies: dict[str, list[Assign]] = {name: [] for name in network.producers}

    def through_copy(ref: Ref) -> Ref:
        if ref.tensor not in network.producers or ref.tensor in network.consumers:
            return ref
        copy = Ref(fresh(ref.tensor, taken), tuple(dict.fromkeys(ref.indices)), at=ref.at)
        taken.add(copy.tensor)
        copies[ref.tensor].append(Assign(copy, (Term((ref.plain,)),), at=ref.at))
        return copy

    statements = [with_operands(statement, through_copy) for statement in network.statements]
    return replace(network, statements=tuple(new for s in statements for new in (s, *copies[s.target.tensor])))


def flattened(network: Network) -> Network:
    """Substitutes each product that has one use into its consumer, which undoes a binarization."""
    network = with_global_names(network)

    def merges(producer: Assign, consumer: Assign, ref: Ref) -> bool:
        """Only products merge. A conjugate is not linear, and a square would need its summed indices twice over."""
        once = [each for each in consumer.operands if each.tensor == ref.tensor] == [ref]
        return once and len(producer.terms) == 1 and all(s.terms[0].is_product for s in (producer, consumer))

    products = {name for name, use in network.consumers.items() if merges(network.producers[name], *use)}

    def expanded(term: Term) -> Term:
        parts = [
            expanded(network.producers[ref.tensor].terms[0]) if ref.tensor in products else Term((ref,))
            for ref in term.factors
        ]
        coefficient = term.coefficient
        for part in parts:
            coefficient *= part.coefficient
        return Term(tuple(ref for part in parts for ref in part.factors), coefficient, term.operator)

    kept = (s for s in network.statements if s.target.tensor not in products)
    statements = tuple(replace(s.unpinned, terms=tuple(map(expanded, s.terms))) for s in kept)
    return replace(
        network, declared=tuple(t for t in network.declared if t.name not in products), statements=statements
    )

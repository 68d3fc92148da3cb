"""Prepares a network for the solver: a forest of contraction trees in which one name means one loop."""

from __future__ import annotations

from dataclasses import replace

from const.dialects.extents import classes
from const.dialects.notation import Assign, Ref, Term, fresh
from const.dialects.tn import Network


def forest(network: Network) -> Network:
    return with_global_names(_with_private_copies(network))


def renamed(statement: Assign, names: dict[str, str]) -> Assign:
    def rename(ref: Ref) -> Ref:
        return replace(ref, indices=tuple(names[index] for index in ref.indices))

    terms = tuple(Term(tuple(map(rename, term.factors)), term.coefficient) for term in statement.terms)
    loops = statement.loops and tuple(names[index] for index in statement.loops)
    return replace(statement, target=rename(statement.target), terms=terms, loops=loops)


def with_global_names(network: Network) -> Network:
    """Two indices get the same name exactly if they range over the same mode of an intermediate."""
    links = [((s.target.tensor, i), (s.target.tensor, i)) for s in reversed(network.statements) for i in s.indices]
    for name, (consumer, ref) in network.consumers.items():
        produced = network.producers[name].target.indices
        links += [((consumer.target.tensor, a), (name, b)) for a, b in zip(ref.indices, produced)]
    root = classes(links)
    written = {index for _, index in root}
    names: dict[tuple[str, str], str] = {}
    for key in dict.fromkeys(root.values()):
        names[key] = fresh(key[1], [*written, *names.values()]) if key[1] in names.values() else key[1]
    statements = (renamed(s, {i: names[root[s.target.tensor, i]] for i in s.indices}) for s in network.statements)
    return replace(network, statements=tuple(statements))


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
        copies[ref.tensor].append(Assign(copy, (Term((ref,)),), at=ref.at))
        return copy

    statements = [
        replace(s, terms=tuple(Term(tuple(map(through_copy, t.factors)), t.coefficient) for t in s.terms))
        for s in network.statements
    ]
    return replace(network, statements=tuple(new for s in statements for new in (s, *copies[s.target.tensor])))


def flattened(network: Network) -> Network:
    """Substitutes each product that has one use into its consumer, which undoes a binarization."""
    network = with_global_names(network)
    products = {name for name in network.consumers if len(network.producers[name].terms) == 1}

    def expanded(term: Term) -> Term:
        parts = [
            expanded(network.producers[ref.tensor].terms[0]) if ref.tensor in products else Term((ref,))
            for ref in term.factors
        ]
        coefficient = term.coefficient
        for part in parts:
            coefficient *= part.coefficient
        return Term(tuple(ref for part in parts for ref in part.factors), coefficient)

    kept = (s for s in network.statements if s.target.tensor not in products)
    statements = tuple(replace(s, terms=tuple(map(expanded, s.terms)), loops=None) for s in kept)
    return Network(tuple(t for t in network.declared if t.name not in products), statements, at=network.at)

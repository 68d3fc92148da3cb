"""Which terms of a sum could share their last product?

`A(i,k) * B(k,j) + C(i,l) * B(l,j)` is `(A(i,k) + C(i,k)) * B(k,j)`. On tiles a sum costs next to nothing, since each
term adds to its target as it is computed, so that saves a whole product unless the patterns of A and C lie apart.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, Ref, Term, fresh, fresh_names, indices_of
from const.dialects.tn import Network, substituted


def candidates(network: Network) -> Iterator[Network]:
    """The network with one factor taken out of the terms of one sum, in each way."""
    for name, statement in network.producers.items():
        groups: dict[object, dict[int, int]] = defaultdict(dict)  # for each factor, its place in each term that has it
        for t, term in enumerate(statement.terms):
            for n in range(len(term.factors)):
                if key := _key(statement.target, term, n):
                    groups[key].setdefault(t, n)
        for places in groups.values():
            if len(places) > 1:
                pieces = Pieces(statement, fresh_names("W", network.tensors))
                yield substituted(network, {name: _factored(pieces, places)}).with_inputs_of(network)


def _key(target: Ref, term: Term, n: int) -> object:
    """What factor n is, and which indices the rest of its term keeps, whatever the summed ones are called."""
    ref, rest = term.factors[n], {*indices_of(term.factors[:n] + term.factors[n + 1 :])}
    summed = {*ref.indices} - {*target.indices}
    if not (summed and summed <= rest):
        return None
    return (
        ref.tensor,
        ref.uses,
        tuple(i in target.indices and i for i in ref.indices),
        frozenset(rest & {*target.indices}),
    )


def _factored(pieces: Pieces, places: dict[int, int]) -> tuple[Assign, ...]:
    statement, (first, place) = pieces.origin, next(iter(places.items()))
    common, inside = statement.terms[first].factors[place], list[Term]()
    for t, n in places.items():
        term = statement.terms[t]
        names = dict(zip(term.factors[n].indices, common.indices))
        for index in term.indices:
            names.setdefault(
                index, fresh(index, {*statement.indices, *names.values()}) if index in common.indices else index
            )
        rest = term.factors[:n] + term.factors[n + 1 :]
        inside.append(
            replace(term, factors=tuple(replace(r, indices=tuple(names[i] for i in r.indices)) for r in rest))
        )
    kept = (i for i in dict.fromkeys(statement.target.indices + common.indices) if i in inside[0].indices)
    shared = Term((pieces.intermediate(kept, *inside), common))
    return pieces.finish(
        *(shared if t == first else term for t, term in enumerate(statement.terms) if t == first or t not in places)
    )

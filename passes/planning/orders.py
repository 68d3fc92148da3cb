"""Which loop orders of a statement are worth costing?

All of them, if there are few. Otherwise indices that play the same part move together, and a rough count of turns
picks the likeliest orders among those that are left.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from itertools import islice, permutations

from const.dialects.notation import Assign
from const.passes.planning import costs
from const.passes.planning.nests import Order
from const.passes.planning.sparsity import Sparsity

EXHAUSTIVE = 5  # groups of indices, up to which every order is tried
MOST = 120  # the orders of that many


def natural(sparsity: Sparsity) -> dict[str, Order]:
    """For each statement, its sparse indices before its dense ones, and those that live longest first."""
    network = sparsity.network
    found: dict[str, Order] = {}
    for name, statement in reversed(network.producers.items()):
        above = found[network.consumers[name][0].target.tensor] if name in network.consumers else ()
        kept = [index for index in (*above, *statement.target.indices) if index in statement.target.indices]
        indices = dict.fromkeys([*kept, *statement.indices])
        found[name] = tuple(sorted(indices, key=lambda index: index not in sparsity.sparse_indices))
        if statement.supports_in(found[name]) != statement.supports and sparsity.computed(name)[1]:
            found[name] = tuple(indices)  # or a reduction would have to visit every cell
    return found


def likeliest(
    sparsity: Sparsity, statement: Assign, start: Order, prefix: Order, is_legal: Callable[[Order], bool], count: int
) -> list[Order]:
    """Rearrangements of the order `start` that begin with `prefix`."""
    free = [index for index in start if index not in prefix]
    # Dense indices that play the same part stay together. So do sparse ones, where there are too many orders to try.
    groups = _groups(statement, free, sparsity.sparse_indices, apart=True)
    if len(groups) > EXHAUSTIVE:
        groups = _groups(statement, free, sparsity.sparse_indices, apart=False)
    legal = filter(is_legal, (prefix + sum(each, ()) for each in islice(permutations(groups), MOST)))
    found = list(islice(legal, 1) if count == 1 else legal)
    return found if len(found) <= count else sorted(found, key=lambda o: _rough_cost(sparsity, statement, o))[:count]


def _groups(statement: Assign, indices: list[str], sparse: set[str], apart: bool) -> list[Order]:
    """Indices that occur in the same references. With `apart`, each sparse one is a group of its own."""
    groups: dict[object, Order] = {}
    for index in indices:
        key = index if apart and index in sparse else (index in sparse, *(index in r.indices for r in statement.refs))
        groups[key] = (*groups.get(key, ()), index)
    return list(groups.values())


def _rough_cost(sparsity: Sparsity, statement: Assign, order: Order) -> float:
    """Nanoseconds for starting the loops and for the arithmetic, with no regard to memory."""
    filters = tuple(sparsity.of(ref) for group in statement.supports_in(order) for ref in group)
    turns = [sparsity.join(filters, frozenset(order[:depth])) for depth in range(len(order) + 1)]
    starts = [costs.FIBER if index in sparsity.sparse_indices else costs.DENSE_LOOP for index in order]
    is_scalar = order[-1] in sparsity.sparse_indices
    each = costs.SCALAR + costs.STEP if is_scalar else costs.VECTOR / costs.lanes(sparsity.machine)
    return sum(map(operator.mul, turns, starts)) + turns[-1] * each

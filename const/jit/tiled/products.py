"""Which products of tiles do the results need?

It is worked out exactly: forward for the tiles that may be nonzero, within the masks that confine each statement, and
then backward for those of them that are read.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from const.dialects import masks, tiles
from const.dialects.notation import Assign, Ref, Term
from const.dialects.sched import Schedule
from const.jit.tiled.relations import EVERYTHING, Coordinates, Space
from const.storage.arrays import Array


class Needed(NamedTuple):
    tiles: Mapping[str, Coordinates]  # of each computed tensor and each dense input, by the indices in `names`
    names: Mapping[str, Sequence[str]]  # the index that stands for each outer mode
    products: Mapping[str, list[Coordinates]]  # for each term of each nest, over all its outer indices


def needed(
    schedule: Schedule, nests: Sequence[tiles.TileNest], space: Space, given: Mapping[str, Sequence[Array]]
) -> Needed:
    """`given` has the coordinates of each sparse input's tiles."""
    names = {ref.tensor: tiles.outer(schedule, ref) for ref in reversed(schedule.refs)}
    possible = {name: Coordinates(dict(zip(names[name], each)), len(each[0])) for name, each in given.items()}

    def of(ref: Ref, each: Coordinates) -> Coordinates:
        """The tiles of a tensor, by the indices of a reference."""
        pairs = [(index, own) for index, own in zip(ref.indices, names[ref.tensor]) if own in each.columns]
        found = Coordinates({index: each.columns[own] for index, own in pairs if index != masks.ANY}, each.size)
        return found if len(found.columns) == len(pairs) else space.union([found], [*found.columns])

    confining, products = masks.needed_by_use(schedule), dict[str, list[Coordinates]]()
    for statement, loops, _ in nests:
        name = statement.target.tensor
        ways, products[name] = [[of(mask, possible[mask.tensor]) for mask in way] for way in confining[name]], []
        for term in statement.terms:
            factors = [of(ref, possible[ref.tensor]) for ref in term.needed if ref.tensor in possible]
            first, *others = joins = [space.joined([*factors, *way]) for way in ways]
            indices = [*dict.fromkeys(index for each in joins for index in each.columns)]
            each = space.union(joins, indices) if others else first
            products[name].append(_own_half(schedule, space, statement, term, each))
        bound = [index for index in loops if any(index in each.columns for each in products[name])]
        possible[name] = space.union(products[name], bound)

    reads: dict[str, list[Coordinates]] = defaultdict(list)
    for result in schedule.results:
        reads[result.name].append(possible[result.name] if result.sparse else EVERYTHING)
    found: dict[str, Coordinates] = {}
    for statement, loops, _ in reversed(nests):
        name = statement.target.tensor
        found[name] = space.union(reads.pop(name), loops)
        for n, term in enumerate(statement.terms):
            is_whole = schedule.is_result(name) and {*loops} <= products[name][n].columns.keys()
            each = products[name][n] if is_whole else space.joined([products[name][n], found[name]])
            products[name][n] = each = space.spread(
                each, (i for ref in term.factors for i in tiles.outer(schedule, ref))
            )
            for ref in (ref for ref in term.factors if ref.tensor not in given):
                columns = {own: each.columns[index] for index, own in zip(ref.indices, names[ref.tensor])}
                reads[ref.tensor].append(Coordinates(columns, each.size))
    for name, each_read in reads.items():
        found[name] = space.union(each_read, [names[name][mode] for mode in tiles.outer_layout(schedule.tensors[name])])
    return Needed(found, names, products)


def _own_half(schedule: Schedule, space: Space, statement: Assign, term: Term, products: Coordinates) -> Coordinates:
    """A symmetric intermediate leaves out its tiles above the diagonal, and its mirror image the diagonal."""
    is_mirror = term is not statement.terms[0] and any(r.tensor in schedule.producers for r in term.factors[:1])
    ref = term.factors[0] if is_mirror else statement.target
    if not (modes := schedule.tensors[ref.tensor].symmetric):
        return products
    products = space.spread(products, (ref.indices[mode] for mode in modes))
    row, column = (products.columns[ref.indices[mode]] for mode in modes)
    kept = np.flatnonzero(row > column if is_mirror else row >= column)
    return Coordinates({index: each[kept] for index, each in products.columns.items()}, len(kept))

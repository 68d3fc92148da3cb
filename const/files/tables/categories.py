"""The order of categories, where each part of a column lists its own."""

from __future__ import annotations

import graphlib
import heapq
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from const.files.tables.columns import BadColumn, Keys, in_order, occurring
from const.storage.arrays import Array


def arranged(keys: Keys, orders: Sequence[Array]) -> Keys:
    """Only the labels that occur. Each of `orders` lists some codes in an order that is kept, and the rest follow."""
    used = occurring(keys.codes, len(keys.labels))
    ordered = _merged(orders, keys.labels)
    order = np.concatenate([ordered[np.isin(ordered, used)], used[~np.isin(used, ordered)]])
    return in_order(keys.codes, keys.labels, order)


def _merged(orders: Sequence[Array], labels: Array) -> Array:
    """One order that agrees with all. Where they leave a choice, the category that is listed first comes first."""
    chains = [list(dict.fromkeys(order[order >= 0].tolist())) for order in {o.tobytes(): o for o in orders}.values()]
    listed = list(dict.fromkeys(code for chain in chains for code in chain))
    if len(chains) < 2:
        return np.array(listed, np.intp)
    places = {code: place for place, code in enumerate(listed)}
    graph = graphlib.TopologicalSorter(dict.fromkeys(range(len(listed)), ()))
    for chain in chains:
        for earlier, later in pairwise(chain):
            graph.add(places[later], places[earlier])
    try:
        graph.prepare()
    except graphlib.CycleError as cycle:
        one, other = labels[[listed[place] for place in cycle.args[1][:2]]].tolist()
        cause = f"the parts of the table disagree on the order of the categories {one!r} and {other!r}"
        raise BadColumn(f"{cause}; give them one order, or none") from None
    merged: list[int] = []
    ready: list[int] = []
    while graph.is_active():
        for place in graph.get_ready():
            heapq.heappush(ready, place)
        graph.done(place := heapq.heappop(ready))
        merged.append(listed[place])
    return np.array(merged, np.intp)

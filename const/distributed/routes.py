"""Who owns each row of a factor, and so which rows each pair of partitions exchanges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from const.storage import slices
from const.storage.arrays import Array

Index = Any  # an array of places, or a slice if they form a run


class Route(NamedTuple):
    """For one partition and one mode."""

    touched: int
    owned: Index  # among the rows that it touches
    borrowed: dict[int, Index]  # by their owner: others of the rows that it touches
    lent: dict[int, Index]  # by each other partition that touches them: some of the rows that it owns


def routes(touched: Sequence[Array], extent: int) -> list[Route]:
    """From the rows that each partition touches, which must cover the extent."""
    owners = _owners(touched, extent)
    places = np.empty(extent, np.intp)  # of each row, among those of its owner
    found = []
    for me, rows in enumerate(touched):
        own = np.flatnonzero(owners[rows] == me)
        places[rows[own]] = np.arange(len(own))
        found.append(Route(len(rows), _index(own), {}, {}))
    for me, rows in enumerate(touched):
        theirs = owners[rows]
        for owner in np.flatnonzero(np.bincount(theirs)).tolist():
            if owner != me:
                found[me].borrowed[owner] = _index(shared := np.flatnonzero(theirs == owner))
                found[owner].lent[me] = _index(places[rows[shared]])
    return found


def _owners(touched: Sequence[Array], extent: int) -> Array:
    """Those who touch a row take turns. That is the least traffic, since none gets a row that it has no use for."""
    turn = np.arange(extent) % np.bincount(np.concatenate(touched), minlength=extent)
    owners = np.empty(extent, np.int32)
    for me, rows in enumerate(touched):
        owners[rows[turn[rows] == 0]] = me
        turn[rows] -= 1
    return owners


def _index(places: Array) -> Index:
    return slices.window([places], [0])[0]

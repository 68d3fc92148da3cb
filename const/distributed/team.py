"""A worker's side of a decomposition: the exchanges of rows and sums with the other partitions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from const.distributed.grid import prime_factors
from const.distributed.messages import Channel
from const.distributed.routes import Index, Route
from const.remote.team import Team
from const.storage.arrays import Array
from const.storage.memory import allocate

T = TypeVar("T")


class Peers(Team):
    def __init__(self, shape: Sequence[int], threads: int, routes: Sequence[Route], channel: Channel) -> None:
        super().__init__(shape, threads, len(channel.homes))
        self.routes, self.channel = routes, channel
        self.groups = _butterfly(channel.place, self.size)

    def owned(self, mode: int, touched: Array) -> Array:
        return picked(touched, self.routes[mode].owned)

    def collect(self, mode: int, touched: Array) -> Array:
        route = self.routes[mode]
        outgoing = {owner: picked(touched, at) for owner, at in route.borrowed.items()}
        owned = self.owned(mode, touched)
        for sender, rows in self.channel.exchange(outgoing, route.lent).items():
            owned[route.lent[sender]] += rows
        return owned

    def spread(self, mode: int, owned: Array) -> Array:
        route = self.routes[mode]
        incoming = self.channel.exchange({to: picked(owned, at) for to, at in route.lent.items()}, route.borrowed)
        if not incoming:
            return owned
        touched = allocate((route.touched, *owned.shape[1:]), owned.dtype, "a factor")
        touched[route.owned] = owned
        for owner, rows in incoming.items():
            touched[route.borrowed[owner]] = rows
        return touched

    def total(self, small: Array) -> Array:
        return self._summed(small.ravel(), self.groups).reshape(small.shape)

    def agreed(self, function: Callable[[Array], Array], small: Array) -> Array:
        return self._listed([] if self.channel.place else [function(small)])[0]

    def jointly(self, function: Callable[[Array], Array], rows: Array) -> Array:
        everyones = self._listed([rows])
        first = sum(map(len, everyones[: self.channel.place]))
        return self.agreed(function, np.concatenate(everyones))[first : first + len(rows)]

    def _summed(self, values: Array, groups: Sequence[range]) -> Array:
        """Each of a group sums one share, so that none sends more than twice the values, however many there are."""
        if not groups:
            return values
        group, *later = groups
        if not later:
            return functools.reduce(np.add, self._swapped(group, [values] * len(group)))
        share = functools.reduce(np.add, self._swapped(group, np.array_split(values, len(group))))
        return np.concatenate(self._swapped(group, [self._summed(share, later)] * len(group)))

    def _listed(self, items: list[Array]) -> list[Array]:
        """Everyone's, in order."""
        for group in self.groups:
            items = [item for theirs in self._swapped(group, [items] * len(group)) for item in theirs]
        return items

    def _swapped(self, group: range, shares: Sequence[T]) -> list[T]:
        """Gives each of the group its share, and returns what each of them gave."""
        outgoing = dict(zip(group, shares))
        own = outgoing.pop(self.channel.place)
        incoming = self.channel.exchange(outgoing, outgoing)
        return [incoming.get(place, own) for place in group]


def _butterfly(place: int, size: int) -> list[range]:
    """A few small groups with `place` in each. What is shared within each in turn reaches all."""
    groups, stride = [], 1
    for members in prime_factors(size):
        first = place - place // stride % members * stride
        groups.append(range(first, first + members * stride, stride))
        stride *= members
    return groups


def picked(rows: Array, at: Index) -> Array:
    """`rows[at]`, but `take` is faster."""
    return rows[at] if isinstance(at, slice) else rows.take(at, axis=0)

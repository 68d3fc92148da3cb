"""A worker's side of a decomposition: the exchanges of rows and sums with the other partitions."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from const.distributed.grid import prime_factors
from const.distributed.messages import Channel
from const.distributed.routes import Index, Route
from const.remote import Team
from const.storage.arrays import Array
from const.storage.memory import allocate

T = TypeVar("T")


class Peers(Team):
    def __init__(self, shape: Sequence[int], threads: int, routes: Sequence[Route], channel: Channel) -> None:
        super().__init__(shape, threads, len(channel.homes))
        self.routes, self.channel = routes, channel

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
        return self._combined(small, operator.add)

    def agreed(self, function: Callable[[Array], Array], small: Array) -> Array:
        return self._combined([] if self.channel.place else [function(small)], operator.add)[0]

    def jointly(self, function: Callable[[Array], Array], rows: Array) -> Array:
        everyones = self._combined([rows], operator.add)
        first = sum(map(len, everyones[: self.channel.place]))
        return self.agreed(function, np.concatenate(everyones))[first : first + len(rows)]

    def _combined(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Everyone's, in order. It goes round a butterfly, so that each sends few messages however many there are."""
        me, stride = self.channel.place, 1
        for size in prime_factors(self.size):
            first = me - me // stride % size * stride
            group = range(first, first + size * stride, stride)
            others = [place for place in group if place != me]
            values = self.channel.exchange(dict.fromkeys(others, value), others) | {me: value}
            value, stride = functools.reduce(combine, map(values.__getitem__, group)), stride * size
        return value


def picked(rows: Array, at: Index) -> Array:
    """`rows[at]`, but `take` is faster."""
    return rows[at] if isinstance(at, slice) else rows.take(at, axis=0)

"""The client's side of a decomposition. An iteration is one graph, with a task for each partition.

The factors go out once, stay on the workers and come back once. If a worker dies, the rows that it owned die with it,
so the iterations are run again from the start. They are deterministic, and reach the same point.
"""

from __future__ import annotations

import itertools
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from const.distributed import messages, tasks, tiles
from const.distributed.routes import Route, routes
from const.distributed.team import Peers, picked
from const.distributed.tiles import Form, Part, TensorTile
from const.remote.team import Step
from const.storage.arrays import Array
from const.storage.memory import allocate
from const.storage.sparse import Sparse

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Member:
    """What a partition keeps between iterations. Dask may spill it at any time, so it never changes."""

    routes: Sequence[Route]
    factors: list[Array]  # the rows that it touches; before the first iteration, only those that it owns
    summary: Any

    def __sizeof__(self) -> int:
        return sum(factor.nbytes for factor in self.factors)


class Iteration(NamedTuple):
    """One that has been submitted. Its lists go by partition, and but for `homes` hold futures."""

    number: int  # 0 for the start
    homes: list[str]
    tiles: list[Any]
    members: list[Any]
    summary: Any


class Decomposition:
    def __init__(
        self,
        client: Any,
        parts: Sequence[Part],
        rows: Sequence[Array],
        step: Step[Any],
        factors: list[Array],
        summary: Any,
        threads: int | None,
    ) -> None:
        self.client, self.parts, self.step, self.threads = client, parts, step, threads
        self.factors, self.summary = factors, summary  # at the start
        self.ahead: Iteration | None = None
        touched = [list(map(np.searchsorted, rows, own)) for own in rows_of(client, parts)]
        # The first partition takes on the rows that none touches, which Tucker has if its ranks need them.
        spare = [_missing([own[m] for own in touched], len(kept)) for m, kept in enumerate(rows)]
        self.padded = None
        if any(map(len, spare)):
            touched[0] = list(map(np.union1d, touched[0], spare))
            self.padded = list(map(operator.getitem, rows, touched[0]))
        self.routes = list(zip(*(routes(each, len(kept)) for each, kept in zip(zip(*touched), rows))))
        self.owned = [[picked(at, route.owned) for at, route in zip(*each)] for each in zip(touched, self.routes)]

    def __iter__(self) -> Iterator[tuple[Any, Callable[[], list[Array]]]]:
        latest = None
        try:
            for number in itertools.count(1):
                latest, summary = self._at(number, self.ahead or latest, self._summary)
                yield summary, partial(self._factors, latest)
        finally:
            self.ahead = None

    def _at(self, number: int, known: Iteration | None, fetch: Callable[[Iteration], T]) -> tuple[Iteration, T]:
        """Fetches something of that iteration. It goes on from a `known` one, or after a loss from the start."""

        def attempt() -> tuple[Iteration, T]:
            nonlocal known
            iteration, known = known or self._start(), None
            try:
                while iteration.number < number:
                    iteration = self._next(iteration)
                return iteration, fetch(iteration)
            except BaseException:
                self.ahead = None
                if self.client.status == "running":  # or those that did not fail would wait for one that did
                    self.client.cancel(iteration.members)
                raise

        return tasks.persistently(attempt)

    def _start(self) -> Iteration:
        client, held = self.client, [part.tile for part in self.parts]
        homes = _evenly(tasks.homes(client, held), tasks.workers(client))
        client.run(messages.install, workers=sorted(set(homes)))
        if self.padded:
            held[0] = client.submit(_padded, held[0], self.padded, pure=False)
        members = (
            Member(own_routes, list(map(picked, self.factors, owned)), self.summary)
            for own_routes, owned in zip(self.routes, self.owned)
        )
        return Iteration(0, homes, held, list(map(partial(tasks.send, client), members, homes)), None)

    def _next(self, last: Iteration) -> Iteration:
        graph, homes, shape = tasks.Graph(self.client), last.homes, tuple(map(len, self.factors))
        work = partial(_iterate, self.step, shape, self.threads, not last.number, graph.token, homes)
        keys = [
            graph.add("iteration", home, (work, place, tile, member))
            for place, (home, tile, member) in enumerate(zip(homes, last.tiles, last.members))
        ]
        keys.append(graph.add("summary", homes[0], (operator.attrgetter("summary"), keys[0])))
        *members, summary = graph.submit(keys, pinned=True)
        return Iteration(last.number + 1, homes, last.tiles, members, summary)

    def _summary(self, iteration: Iteration) -> Any:
        """The next iteration is submitted first, so that the workers need not wait for the client."""
        self.ahead = self._next(iteration)
        tasks.finish(self.client, [*iteration.members, iteration.summary], iteration.homes)
        return iteration.summary.result()

    def _factors(self, iteration: Iteration) -> list[Array]:
        self.ahead = None  # it is most likely not needed, and Dask cancels what nobody holds
        return self._at(iteration.number, iteration, self._gather)[1]

    def _gather(self, iteration: Iteration) -> list[Array]:
        graph = tasks.Graph(self.client)
        keys = [graph.add("owned", home, (_owned, member)) for home, member in zip(iteration.homes, iteration.members)]
        tasks.finish(self.client, futures := graph.submit(keys, pinned=True), iteration.homes)
        factors = [allocate(factor.shape, float, "a factor") for factor in self.factors]
        for owned in self.owned:
            for factor, at, rows in zip(factors, owned, futures.pop(0).result()):
                factor[at] = rows
        return factors


def rows_of(client: Any, parts: Sequence[Part]) -> list[list[Array]]:
    def fetch() -> Any:
        tasks.homes(client, futures := [part.rows for part in parts])
        return client.gather(futures)

    return tasks.persistently(fetch)  # type: ignore[no-any-return]


def _missing(touched: Sequence[Array], extent: int) -> Array:
    return np.flatnonzero(np.bincount(np.concatenate(touched), minlength=extent) == 0)


def _evenly(homes: Sequence[str], workers: Sequence[str]) -> list[str]:
    """After a loss, one worker may have two partitions and its replacement none. An iteration waits for the slowest."""
    load, moved = Counter(homes), []
    for home in homes:
        if load[home] > load[idle := min(workers, key=load.__getitem__, default=home)] + 1:
            load.update({home: -1, idle: 1})
            home = idle
        moved.append(home)
    return moved


# The rest runs on the workers.


def _iterate(
    step: Step[Any],
    shape: Sequence[int],
    threads: int | None,
    first: bool,
    group: str,
    homes: Sequence[str],
    place: int,
    tile: TensorTile,
    member: Member,
) -> Member:
    assert isinstance(tile.data, Sparse)
    channel = messages.Channel(group, homes, place)
    threads = threads or max(1, channel.worker.state.nthreads // homes.count(homes[place]))
    team = Peers(shape, threads, member.routes, channel)
    factors = [team.spread(mode, rows) if first else rows for mode, rows in enumerate(member.factors)]
    summary = step(team, tile.data, factors, member.summary)
    return Member(member.routes, factors, summary)


def _padded(tile: TensorTile, rows: Sequence[Array]) -> TensorTile:
    return TensorTile(tiles.total([tile], rows, Form((), tile.data.dtype, True)), rows)


def _owned(member: Member) -> list[Array]:
    return [picked(factor, route.owned) for factor, route in zip(member.factors, member.routes)]

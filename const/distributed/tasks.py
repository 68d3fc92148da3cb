"""Runs task graphs on chosen workers, and turns the loss of a worker into another attempt or an Error, never a hang."""

from __future__ import annotations

import numbers
import time
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import cycle, islice
from typing import Any, TypeVar

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import Client, KilledWorker, SpecCluster, wait

from const.dialects.diagnostics import Error

T = TypeVar("T")
Task = tuple[Any, ...]  # a function and its arguments, which may be futures, keys, other tasks or lists of those

_ATTEMPTS = 4
_POLL = 0.5  # seconds between two looks at the cluster, while tasks run
_PATIENCE = 60  # seconds for which a cluster may have no workers, as it does while they start
_REACTION = 3  # seconds within which an adaptive cluster asks for a worker, beyond two of its intervals


class Graph:
    """Tasks that go to the scheduler in one message, each with the worker that is to run it."""

    def __init__(self, client: Any) -> None:
        self.client, self.token = client, uuid.uuid4().hex
        self.tasks: dict[Any, Task] = {}
        self.homes: dict[Any, list[str]] = {}

    def add(self, kind: str, home: str, task: Task, place: Sequence[int] | None = None) -> Any:
        """Returns the task's key, which ends in `place` if it is a chunk of a Dask array."""
        key = (f"{kind}-{self.token}", *([len(self.tasks)] if place is None else place))
        self.tasks[key], self.homes[key] = task, [home]
        return key

    def submit(self, keys: Sequence[Any], pinned: bool = False) -> list[Any]:
        """Their futures. Unless the tasks are `pinned`, Dask runs those of a lost worker elsewhere."""
        layer = MaterializedLayer(self.tasks, {"workers": self.homes.__getitem__, "allow_other_workers": not pinned})
        return self.client.get(HighLevelGraph({self.token: layer}, {self.token: set()}), list(keys), sync=False)  # type: ignore[no-any-return]


def workers(client: Any) -> list[str]:
    return sorted(client.nthreads())


@contextmanager
def staffed(client: Any) -> Iterator[list[str]]:
    """The workers, once there is one. An adaptive cluster starts one for a task, and keeps one for its result."""
    if not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise Error(f"client must be a running, synchronous dask.distributed.Client, not {type(client).__name__}")
    demand, since = client.submit(int, pure=False), time.monotonic()
    try:
        while not (present := workers(client)):
            waited = time.monotonic() - since
            if waited > _PATIENCE or _asks_for_none(client.cluster, waited):
                raise _no_workers(waited)
            time.sleep(_POLL / 10)
        yield present
    finally:
        demand.release()  # type: ignore[no-untyped-call]


def _asks_for_none(cluster: Any, waited: float) -> bool:
    """Whether it plainly starts no worker. A client that was given only an address cannot tell."""
    interval = getattr(getattr(cluster, "_adaptive", None), "interval", 0)
    return isinstance(cluster, SpecCluster) and not cluster.plan and waited > _REACTION + 2 * interval


def _no_workers(waited: float) -> Error:
    advice = "start some, as with cluster.scale(n) or cluster.adapt(minimum=n), and client.wait_for_workers(n)"
    return Error(f"the cluster has no workers, and none came in {waited:.0f} seconds; {advice}")


def placement(client: Any, partitions: int | None) -> list[str]:
    """The worker for each partition of a new tensor."""
    if partitions is not None and not (isinstance(partitions, numbers.Integral) and partitions > 0):
        raise Error(f"partitions must be a positive integer or None, not {partitions!r}")
    with staffed(client) as present:
        return list(islice(cycle(present), partitions or len(present)))


def send(client: Any, data: object, home: str) -> Any:
    try:
        return client.scatter([data], workers=[home], hash=False)[0]
    except KeyError:
        raise ConnectionError(f"worker {home} is gone") from None


def finish(client: Any, futures: Sequence[Any], needed: Collection[str] = ()) -> None:
    """Waits for all, but raises as soon as one of them fails or a `needed` worker is gone."""
    since = time.monotonic()
    while True:
        try:
            wait(futures, _POLL)  # type: ignore[no-untyped-call]
        except TimeoutError:
            if present := workers(client):
                since = time.monotonic()
                if not any(client.processing().values()):
                    with suppress(ValueError):  # A scheduler may be set up to run no functions.
                        client.run_on_scheduler(_wake)
            elif (waited := time.monotonic() - since) > _PATIENCE:
                raise _no_workers(waited) from None
            if gone := set(needed).difference(present):
                raise ConnectionError(f"worker {min(gone)} is gone") from None
        for future in futures:
            if future.status in ("error", "cancelled"):
                future.result()
        if all(future.status == "finished" for future in futures):
            return


def _wake(dask_scheduler: Any) -> None:
    """A task that prefers a worker that is gone, and was ready when there was none, is never given to a new one."""
    stranded = {task.key: "processing" for task in dask_scheduler.unrunnable if task.loose_restrictions}
    dask_scheduler.transitions(stranded, stimulus_id=f"const-{uuid.uuid4().hex}")


def fetched(client: Any, futures: Sequence[Any]) -> list[Any]:
    """Their results. `client.gather` alone would wait for ever on a cluster that has lost its workers."""
    finish(client, futures)
    return list(client.gather(futures))


def homes(client: Any, futures: Sequence[Any]) -> list[str]:
    """A worker that holds each, once Dask has made again whatever was lost. Copies count towards an even load."""
    try:
        while True:
            finish(client, futures)
            holders = client.who_has(futures) if futures else {}
            if all(holders.get(future.key) for future in futures):
                break
            time.sleep(_POLL / 10)  # the news of a loss is on its way
    except CancelledError:
        cause = "scattered data, or a result that was computed from it, was lost with its worker"
        raise Error(f"{cause}; scatter it again, or use const.distributed.read, which survives that") from None
    load: Counter[str] = Counter()
    chosen = {}
    for key in sorted(holders, key=lambda key: len(holders[key])):
        chosen[key] = home = min(sorted(holders[key]), key=load.__getitem__)
        load[home] += 1
    return [chosen[future.key] for future in futures]


def persistently(attempt: Callable[[], T]) -> T:
    """Tries again if a worker died that held data, or that data was on its way to."""
    for _ in range(_ATTEMPTS):
        try:
            return attempt()
        except (CancelledError, OSError, KilledWorker) as error:
            cause = f"{type(error).__name__}: {error}"
        time.sleep(_POLL)  # for the scheduler to notice
    raise Error(f"the cluster lost the same work {_ATTEMPTS} times; see its workers' logs. The last cause was {cause}")

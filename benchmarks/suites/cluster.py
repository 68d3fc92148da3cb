"""An iteration of CP-ALS on local Dask clusters of one-thread worker processes: its time, and the bytes that it moves.

Bytes are counted at each process's sockets. The client shares its process with the scheduler, so its count is of both.
Rows are named speed/TENSOR and traffic/WORKERS.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter, sleep
from typing import Any

import dask
import numpy as np
from distributed import Client, LocalCluster
from tornado.iostream import IOStream

import const
from benchmarks.data import synthetic, workloads
from benchmarks.data.workloads import CP_RANK
from benchmarks.harness import report
from benchmarks.harness.cases import Array, Sparse
from const.decompositions import fitting
from const.decompositions.cp import sweeps
from const.distributed.routes import routes

ROUNDS, TIMED = 2, 3  # calls, and iterations in each
# Many workers share few cores here, and Dask's watch on itself would take most of those. It changes no count.
IDLE = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
TENSORS = {
    "uniform": lambda: synthetic.uniform((5_000,) * 3, 20_000_000),
    **{name: functools.partial(workloads.tensor, name) for name in ("nell2", "vast", "nell1", "small")},
}
SPEED_HEADER = [
    "tensor",
    "grid",
    "no cluster",
    "2 workers",
    "speed-up",
    "start and gather",
    "MB through the client",
    "MB a worker",
    "model",
]
TRAFFIC_HEADER = [
    "tensor",
    "workers",
    "grid",
    "MB a worker",
    "model",
    "most MB",
    "model",
    "worst error",
    "MB through the client",
]


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    names = [f"speed/{name}" for name in TENSORS] + [f"traffic/{workers}" for workers in (4, 8, 16)]
    names = ["speed/small", "traffic/4"] if options.quick else names
    rows = report.selected({name: name.split("/") for name in names}, options.patterns).values()
    if tensors := [name for kind, name in rows if kind == "speed"]:
        with cluster(2) as client:
            measured = ([name, *speed(TENSORS[name](), client)] for name in tensors)
            report.table(f"CP-ALS at rank {CP_RANK} on Dask: ms and MB an iteration", SPEED_HEADER, measured)
    if sizes := [int(name) for kind, name in rows if kind == "traffic"]:
        title = f"CP-ALS at rank {CP_RANK}: MB that a worker sends in an iteration"
        by_tensor = sorted((row for workers in sizes for row in traffic(workers)), key=lambda row: row[0])
        report.table(title, TRAFFIC_HEADER, by_tensor)


@contextmanager
def cluster(workers: int) -> Iterator[Any]:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=0, **options) as local,
        Client(local, direct_to_workers=True) as client,
    ):
        yield client


def speed(t: Sparse, client: Any) -> list[str]:
    """One core and the cluster take turns, and each keeps its best run."""
    local = const.Tensor(t)
    spread = const.distributed.scatter(local, client)
    tensors = [local, spread]
    fits = [const.cp_als(x, CP_RANK, 1, seed=0, threads=1).fit for x in tensors]
    if not np.allclose(fits, fits[0], rtol=0, atol=1e-9):
        raise SystemExit(f"error: the fits differ: {fits}")
    (alone, _), (together, once) = np.min([[seconds(x) for x in tensors] for _ in range(ROUNDS)], axis=0)
    sent, through = counted(spread, client)
    times = [report.ms(alone), report.ms(together), report.times(alone / together), report.ms(once)]
    return [grid(spread), *times, *megabytes(through, sent.mean(), model(spread).mean())]


def seconds(x: Any) -> tuple[float, float]:
    """The mean time from the end of one iteration to the end of the next, and the time of the rest of the call."""
    ends, start = [], perf_counter()
    fitting.run(sweeps(x, CP_RANK, 0, 1, None), 1 + TIMED, 0, "", lambda _: ends.append(perf_counter()))
    each = (ends[-1] - ends[0]) / TIMED
    return each, perf_counter() - start - len(ends) * each


def traffic(workers: int) -> Iterator[list[str]]:
    with dask.config.set(IDLE), cluster(workers) as client:
        for name, t in {"small": workloads.tensor("small"), "cube": synthetic.uniform((2_000,) * 3, 100_000)}.items():
            spread = const.distributed.scatter(t, client)
            (sent, through), expected = counted(spread, client, 8), model(spread)
            sizes = megabytes(sent.mean(), expected.mean(), sent.max(), expected.max())
            yield [
                name,
                str(workers),
                grid(spread),
                *sizes,
                f"{abs(sent / expected - 1).max():.1%}",
                *megabytes(through),
            ]


def model(spread: Any) -> Array:
    """What each partition sends in an iteration: rows to their owners, rows that it owns, and Gram matrices."""
    parts = [part.rows.result() for part in spread._parts]
    rows = np.zeros(len(parts))
    for mode, occupied in enumerate(spread.occupied()):
        touched = [np.searchsorted(occupied, own[mode]) for own in parts]
        for place, route in enumerate(routes(touched, len(occupied))):
            rows[place] += sum(len(touched[place][at]) for at in route.borrowed.values())
            rows[place] += sum(len(touched[place][route.owned][at]) for at in route.lent.values())
    grams = spread.ndim * 2 * (1 - 1 / len(parts))
    return 8 * CP_RANK * (rows + grams * CP_RANK)


def counted(spread: Any, client: Any, iterations: int = 2) -> tuple[Array, float]:
    """The bytes that each partition's worker sends in an iteration, and those that the client sends and receives."""
    run = sweeps(spread, CP_RANK, 0, 1, None)

    def settled() -> tuple[dict[str, Counter[str]], int]:
        """Workers run one iteration ahead of the client, so this waits for them to end it."""
        next(run)
        while any(client.processing().values()):
            sleep(0.05)
        return client.run(socket_bytes), socket_bytes().total()

    before, start = settled()
    for _ in range(iterations - 1):
        next(run)
    after, end = settled()
    holders = client.who_has([part.tile for part in spread._parts])
    homes = [holders[part.tile.key][0] for part in spread._parts]
    sent = np.array([after[home]["sent"] - before[home]["sent"] for home in homes])
    return sent / iterations, (end - start) / iterations


def socket_bytes() -> Counter[str]:
    """What this process has sent and received since the first call."""
    if not hasattr(IOStream, "tally"):
        IOStream.tally = Counter()

        def counting(method: Any, direction: str) -> Any:
            def call(stream: IOStream, data: Any) -> Any:
                size = method(stream, data)
                IOStream.tally[direction] += size or 0  # a read gives None if nothing has arrived
                return size

            return call

        IOStream.write_to_fd = counting(IOStream.write_to_fd, "sent")
        IOStream.read_from_fd = counting(IOStream.read_from_fd, "received")
    return IOStream.tally.copy()


def grid(spread: Any) -> str:
    return " × ".join(map(str, spread.grid))


def megabytes(*sizes: float) -> list[str]:
    return [report.figure(size / 1e6) for size in sizes]

"""An iteration of CP-ALS on a local Dask cluster of one and of two one-thread workers, and the bytes that it moves.

The bytes are those that the loopback interface counts, so other local traffic adds to them.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import psutil
from distributed import Client, LocalCluster

import const
from benchmarks import report, synthetic, workloads
from benchmarks.cases import Sparse
from benchmarks.decompositions import CP_RANK, iteration

MORE = 3  # iterations
TENSORS = {
    "uniform": lambda: synthetic.uniform((5_000,) * 3, 20_000_000),
    "nell2": lambda: workloads.tensor("nell2"),
    "vast": lambda: workloads.tensor("vast"),
    "nell1": lambda: workloads.tensor("nell1"),
}
HEADER = "tensor, entries, no cluster, 1 worker, 2 workers, speed-up, MB with 1, MB with 2, MB of rows with 2"


def main(argv: Sequence[str] | None = None) -> None:
    options = report.parser(__doc__).parse_args(argv)
    tensors = {"small": lambda: workloads.tensor("small")} if options.quick else TENSORS
    tensors = report.selected(tensors, options.patterns)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        rows = ([name, *measure(load(), client)] for name, load in tensors.items())
        report.table(f"CP-ALS at rank {CP_RANK} on Dask: ms and MB an iteration", HEADER.split(", "), rows)


def measure(t: Sparse, client: Any) -> list[str]:
    """With one partition, the second worker idles."""
    T = const.Tensor(t)
    one, two = (const.distributed.scatter(T, client, partitions=n) for n in (1, 2))
    runs = [functools.partial(const.cp_als, x, CP_RANK, tol=0, seed=0, threads=1) for x in (T, one, two)]
    fits = [run(1).fit for run in runs]
    if not np.allclose(fits, fits[0], rtol=0, atol=1e-9):
        raise SystemExit(f"error: the fits differ: {fits}")
    seconds = iteration(*runs, more=MORE)
    moved = [(traffic(run, 1 + MORE) - traffic(run, 1)) / MORE for run in runs[1:]]
    # In each mode's step, every row of a partition travels once: out as a factor's, or back as the result's.
    rows = T.ndim * CP_RANK * 8 * sum(len(kept) for part in two._parts for kept in part.rows)
    megabytes = [report.figure(size / 1e6) for size in (*moved, rows)]
    return [f"{T.nnz:,}", *map(report.ms, seconds), report.times(seconds[1] / seconds[2]), *megabytes]


def traffic(run: Any, iterations: int) -> int:
    def sent() -> int:
        counters = psutil.net_io_counters(pernic=True)
        return sum(each.bytes_sent for name, each in counters.items() if name in ("lo", "lo0"))

    before = sent()
    run(iterations)
    return sent() - before


if __name__ == "__main__":
    main()

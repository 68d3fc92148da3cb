"""How far the reference workloads are from what one core of the machine can do.

The limit is the longer of two times: the least bytes over the bandwidth of a dot product on a large vector, and the
least flops over the speed of a large matrix product. The least bytes have each operand and the result pass once.
The flops are those of the cheaper tree of an MTTKRP or a TTMc. For the chemistry networks only bytes are counted.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from statistics import geometric_mean
from typing import Any

import numpy as np

from benchmarks.data import workloads
from benchmarks.harness import contest, report, timing
from benchmarks.harness.cases import Case

ENTRY = 12  # bytes of a value with its coordinate


def machine(quick: bool) -> tuple[float, float]:
    """The bytes that one core reads in a second, and the flops that it does."""
    vector, matrix = np.ones(1 << (20 if quick else 26)), np.ones((200 if quick else 2000,) * 2)
    with timing.one_blas_thread():
        read, multiplied = timing.interleaved([lambda: vector @ vector, lambda: matrix @ matrix])
    return vector.nbytes / read, 2 * len(matrix) ** 3 / multiplied


def size_in_bytes(x: Any) -> int:
    return int(x.nbytes if isinstance(x, np.ndarray) else ENTRY * x.nnz)


def work(case: Case) -> tuple[int, int]:
    """The flops, and the bytes of the rows that are gathered: one for each entry, and one for each fiber."""
    tensor, *factors = case.operands
    if len(factors) != 2 or not all(isinstance(factor, np.ndarray) for factor in factors):
        return 0, 0
    modes, *factor_indices = case.inputs
    rank, trees = factors[0].shape[1], []
    for summed_first, _ in factor_indices:
        kept = [mode for mode, index in enumerate(modes) if index != summed_first]
        places = np.ravel_multi_index([tensor.coords[m] for m in kept], [tensor.shape[m] for m in kept])
        fibers = 1 + np.count_nonzero(np.diff(np.sort(places)))
        multiplications = tensor.nnz * rank + fibers * rank ** (len(case.output) - 1)
        trees.append((2 * multiplications, 8 * rank * (tensor.nnz + fibers)))
    return min(trees)


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    bandwidth, peak = machine(options.quick)
    report.note(f"One core reads {report.figure(bandwidth / 1e9)} GB/s, and does {report.figure(peak / 1e9)} Gflop/s.")
    families: dict[str, list[float]] = {}

    def rows() -> Iterator[list[str]]:
        for name, make in workloads.chosen(options.patterns, workloads.reference(options.quick)).items():
            case = make()
            run = contest.ours(case).run
            moved = sum(map(size_in_bytes, [*case.operands, run()]))
            flops, gathered = work(case)
            seconds, bounds = timing.best(run), {"bytes": moved / bandwidth, "flops": flops / peak}
            binds = max(bounds, key=bounds.__getitem__)
            over = seconds / bounds[binds]
            family = re.split("[^a-z]", name)[0]  # as "dlpno" of "dlpno3-masked/he25"
            families.setdefault(family, []).append(over)
            rate = report.figure(gathered / seconds / 1e9) if gathered else ""
            yield [name, report.ms(seconds), report.ms(bounds[binds]), binds, report.times(over), rate]

    header = ["workload", "ms", "limit, ms", "set by", "time over the limit", "rows gathered, GB/s"]
    report.table("The distance to the machine's limit", header, rows())
    report.table(
        "Time over the limit",
        ["family", "geomean", "least", "most"],
        ([name, *(report.times(f(each)) for f in (geometric_mean, min, max))] for name, each in families.items()),
    )

"""SpMV, SpMM and SpGEMM against SciPy, and SDDMM against the best of several NumPy formulations, on one thread.

CoNST runs twice: on a kept const.Tensor, and on the same CSR arrays that SciPy gets, with a SciPy result.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

from benchmarks.data.synthetic import dense, power_law, stencil, uniform
from benchmarks.harness import contest, report
from benchmarks.harness.cases import Case, Sparse, against
from benchmarks.harness.contest import Entry
from benchmarks.rivals.sddmm import sampled_products

RANK = 32
Formulations = list[Callable[[], Any]]


def spmv(a: Sparse) -> tuple[Case, Formulations]:
    x = dense(a.shape[1])
    return Case("ij,j->i", [a, x], lambda v: (v[0] @ a) @ x), [lambda: a @ x]


def spmm(a: Sparse) -> tuple[Case, Formulations]:
    b = dense(a.shape[1], RANK)
    return Case("ij,jr->ir", [a, b], lambda v: (v[0] @ a) @ (b @ v[1])), [lambda: a @ b]


def spgemm(a: Sparse) -> tuple[Case, Formulations]:
    return Case("ij,jk->ik", [a, a], lambda v: (v[0] @ a) @ (a @ v[1])), [lambda: a @ a]


def sddmm(a: Sparse) -> tuple[Case, Formulations]:
    u, v = dense(a.shape[0], RANK), dense(a.shape[1], RANK, seed=1)
    formulations = list(sampled_products(a, u, v).values())
    return against(formulations[0], "ij,ir,jr->ij", a, u, v), formulations


def matrices(n: int) -> dict[str, Callable[[], Sparse]]:
    """A maker of each kind of matrix, with about n rows."""
    return {
        "uniform": lambda: uniform((n, n), 10 * n),
        "power-law": lambda: power_law((n, n), 10 * n),
        "stencil": lambda: stencil(*[round(n ** (1 / 3))] * 3),
    }


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    n = 5_000 if options.quick else 200_000
    kernels = {"SpMV": (spmv, n), "SpMM": (spmm, n), "SpGEMM": (spgemm, n // 4), "SDDMM": (sddmm, n)}
    kinds = ["power-law"] if options.quick else list(matrices(n))
    chosen = report.selected({f"{k}/{kind}": (k, kind) for k in kernels for kind in kinds}, options.patterns)
    ratios: dict[str, list[tuple[float, float]]] = {}

    @cache
    def matrix(kind: str, size: int) -> Sparse:
        return matrices(size)[kind]().tocsr()

    def rows() -> Iterator[list[object]]:
        for name, (kernel, kind) in chosen.items():
            make, size = kernels[kernel]
            case, formulations = make(a := matrix(kind, size))
            sides = {
                "the rival": list(map(Entry, formulations)),
                "a kept Tensor": [contest.ours(case)],
                "CSR operands": [contest.ours(case, case.operands)],
            }
            rival, kept, raw = contest.compare(name, case, sides, budget=0.5).values()
            speedups = rival / kept, rival / raw
            ratios.setdefault(kernel, []).append(speedups)
            yield [name, a.shape[0], a.nnz, *map(report.ms, (rival, kept, raw)), *map(report.times, speedups)]

    header = ["product", "rows", "entries", "SciPy or NumPy, ms", "Tensor, ms", "CSR, ms", "Tensor", "CSR"]
    report.table(f"Matrix products, with {RANK} dense columns", header, rows())
    report.table(
        "Speed-ups",
        ["product", "on a kept Tensor", "on CSR operands"],
        ([kernel, *map(report.summary, zip(*pairs))] for kernel, pairs in ratios.items()),
    )

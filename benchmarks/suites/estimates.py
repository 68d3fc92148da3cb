"""The planner's estimates over the true counts, for the square of a matrix, with and without hints of its structure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from statistics import geometric_mean

import numpy as np
import scipy.sparse as sp

import const
from benchmarks.data import graphs
from benchmarks.data.synthetic import power_law, stencil, uniform
from benchmarks.harness import report
from benchmarks.harness.cases import Sparse
from const import calls, requests
from const.dialects.tn import Network
from const.passes.planning.sparsity import Sparsity

MATRICES: dict[str, Callable[[], Sparse]] = {
    "uniform": lambda: uniform((20_000, 20_000), 200_000),
    "power law": lambda: power_law((20_000, 20_000), 200_000),
    "graph with hubs": lambda: graphs.social("hubs", 2),
    "clustered graph": lambda: graphs.social("clustered", 2),
    "stencil": lambda: stencil(30, 30, 30),
    "elasticity mesh": lambda: graphs.elasticity(14),
    "diagonal blocks": lambda: sp.kron(sp.eye_array(1000), np.ones((20, 20)), "csr"),
}


def estimated(network: Network) -> list[float]:
    """For A(i,j) * A(j,k) * A(i,k): the first two's products, their entries, and the products under the mask."""
    sparsity = Sparsity(network)
    filters = tuple(map(sparsity.of, network.statements[0].operands))
    square, everything = filters[:2], frozenset("ijk")
    return [
        sparsity.join(square, everything),
        sparsity.product(square).count(frozenset("ik")),
        sparsity.join(filters, everything),
    ]


def ratios(matrix: Sparse) -> tuple[list[float], list[float]]:
    """The ratios of estimate to truth as the planner has them, and as they are if operands count as independent."""
    a = graphs.csr(matrix).sign()
    square, tensor = a @ a, const.Tensor(a)
    true = [square.sum(), square.nnz, max(square.multiply(a).sum(), 1)]
    network = calls.prepare(
        requests.checked("ij,jk,ik->", None, "auto", "auto"), [tensor] * 3
    ).executable.planned.network
    plain = replace(network, declared=tuple(replace(t, skew=None, square=None) for t in network.declared))
    informed, independent = ([guess / count for guess, count in zip(estimated(n), true)] for n in (network, plain))
    return informed, independent


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    patterns = options.patterns or (["stencil"] if options.quick else [])
    errors: tuple[list[float], list[float]] = [], []

    def rows() -> Iterator[list[str]]:
        for name, make in report.selected(MATRICES, patterns).items():
            both = ratios(make())
            for found, each in zip(errors, both):
                found += [max(ratio, 1 / ratio) for ratio in each]
            yield [name, *(f"{report.figure(ours)} ({report.figure(plain)})" for ours, plain in zip(*both))]

    header = ["matrix", "products", "entries", "products under its own mask"]
    report.table("Estimate over truth, and in brackets the same for independent operands", header, rows())
    for label, found in zip(("With hints of structure", "Without"), errors):
        report.note(
            f"{label}, the error is {report.times(geometric_mean(found))} (at worst {report.times(max(found))})."
        )

"""Min-plus and or-and products of two and three matrices, masked and not, against GraphBLAS, on one thread and on two.

GraphBLAS gets the best of several formulations: either tree, a masked product by rows or by dots, and for or-and also
its semiring any-pair. Weights are whole numbers, so every result must be the same to the last bit.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import const
from benchmarks.data import graphs, synthetic
from benchmarks.harness import contest, report, timing
from benchmarks.harness.cases import Sparse
from benchmarks.rivals import libraries

SEMIRINGS = {"min_plus": ["min_plus"], "or_and": ["lor_land", "any_pair"]}  # with GraphBLAS's names for each
GRAPHS: dict[str, Callable[[int], Sparse]] = {  # each takes the factor by which to shrink
    "clustered": partial(graphs.social, "clustered"),
    "uniform": lambda shrink: synthetic.uniform((80_000 // shrink,) * 2, 640_000 // shrink),
    "grid": lambda shrink: synthetic.stencil(*[round((200_000 / shrink) ** (1 / 3))] * 3),
}


class Product(NamedTuple):
    semiring: str
    factors: int
    masked: bool  # by the graph's own pattern
    graph: str

    @property
    def name(self) -> str:
        return f"{self.semiring}/{self.factors}{'-masked' if self.masked else ''}/{self.graph}"

    @property
    def subscripts(self) -> str:
        output = "i" + "ijkl"[self.factors]
        factors, mask = ["ij", "jk", "kl"][: self.factors], [output] if self.masked else []
        return f"{','.join(factors + mask)}->{output}"

    def operands(self, quick: bool) -> list[Sparse]:
        """The factors have one pattern and differ in their weights. A mask holds the multiplication's identity."""
        shrink = (40 if quick else 1) * (4 if self.factors == 3 else 1)
        pattern = graphs.csr(GRAPHS[self.graph](shrink))
        if self.semiring == "or_and":
            weights = np.ones((self.factors + self.masked, pattern.nnz), bool)
        else:
            weights = np.random.default_rng(0).integers(1, 100, (self.factors + self.masked, pattern.nnz)) * 1.0
            weights[self.factors :] = 0
        return [sp.csr_array((row, pattern.indices, pattern.indptr), shape=pattern.shape) for row in weights]


def formulations(product: Product, operands: Sequence[Sparse]) -> dict[str, Callable[[], Any]]:
    import graphblas

    matrices = [graphblas.Matrix.from_csr(x.indptr, x.indices, x.data, ncols=x.shape[1]) for x in operands]
    a, *middle, z = matrices[: product.factors]
    mask, columns = matrices[-1].S if product.masked else None, z.T.new()

    def from_the_left(semiring: Any, last: Any) -> Any:
        return (a.mxm(*middle, semiring).new() if middle else a).mxm(last, semiring).new(mask=mask)

    def from_the_right(semiring: Any) -> Any:
        return a.mxm(middle[0].mxm(z, semiring).new(), semiring).new(mask=mask)

    ways: dict[str, Callable[[Any], Any]] = {"by rows": partial(from_the_left, last=z)}
    if product.masked:
        ways["by dots"] = partial(from_the_left, last=columns.T)
    if middle:
        ways["from the right"] = from_the_right
    return {
        f"{name}, {way}": partial(run, getattr(graphblas.semiring, name)[a.dtype])
        for name in SEMIRINGS[product.semiring]
        for way, run in ways.items()
    }


def race(name: str, product: Product, threads: int, quick: bool) -> tuple[float, float, str]:
    """Our seconds, those of the best formulation, and its label."""
    import graphblas

    graphblas.ss.config["nthreads"] = threads
    operands = product.operands(quick)
    rivals = formulations(product, operands)
    ours = partial(
        const.einsum, product.subscripts, *contest.kept(operands), semiring=product.semiring, threads=threads
    )
    result = ours()
    for label, run in rivals.items():
        if not all(map(np.array_equal, (*result.coords, result.data), run().to_coo())):
            raise SystemExit(f"error: our result for {name} is not that of GraphBLAS's {label}")
    del result
    seconds, *others = timing.fairly([ours, *rivals.values()], threads, 0.05 if quick else 0.5)
    return seconds, *min(zip(others, rivals))


def main(argv: Sequence[str]) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--threads", type=int, choices=(1, 2), help="default: both")
    options = parser.parse_intermixed_args(argv)
    every = itertools.product(SEMIRINGS, (2, 3), (False, True), ["clustered"] if options.quick else GRAPHS)
    named = {product.name: product for product in itertools.starmap(Product, every)}
    chosen = report.selected(named, options.patterns)
    if "GraphBLAS" in libraries.absent():
        report.note("The semirings are skipped: GraphBLAS is not installed. It is in the `rivals` extra.")
        return

    def rows(threads: int, ratios: list[float]) -> Iterator[list[str]]:
        for name, product in chosen.items():
            ours, theirs, label = race(name, product, threads, options.quick)
            ratios.append(theirs / ours)
            yield [name, f"`{product.subscripts}`", report.ms(ours), report.ms(theirs), label, report.times(ratios[-1])]

    header = ["product", "subscripts", "ours, ms", "GraphBLAS, ms", "its best formulation", "speed-up"]
    for threads in [options.threads] if options.threads else (1, 2):
        ratios: list[float] = []
        report.table(f"Products in semirings, with threads={threads}", header, rows(threads, ratios))
        report.note(f"Against GraphBLAS: {report.summary(ratios)}.")

"""Large networks: their time and memory under `memory=`, and the time to plan them. The parts are: bounds, planning."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

import const
from benchmarks.data import networks, synthetic
from benchmarks.harness import isolated, report, timing

MB = 10**6


class Network(NamedTuple):
    text: str
    operands: list[Any]
    total: Callable[[], float]  # the sum of the exact result


def closed(bonds: Sequence[networks.Bond]) -> Network:
    """Each tensor is an outer product of vectors. That changes no time, and the result is then known."""
    terms = networks.terms_of(bonds)
    vectors = [synthetic.dense(extent, seed=n) / extent**0.5 for n, (_, _, extent) in enumerate(bonds)]
    operands = [reduce(np.multiply.outer, [vectors[index] for index in term]) for term in terms]
    return Network(networks.spelled(terms), operands, lambda: math.prod(float(x @ x) for x in vectors))


def two_uses(rows: int) -> Network:
    """A sparse product that is needed in both orders, so that it cannot be fused."""
    a, b = (synthetic.uniform((rows, rows), 35 * rows, seed).tocsr() for seed in (0, 1))
    text = "tensor R : dense(?)\nW(i,k) = A(i,j) * B(j,k)\nR(i) = W(i,k) * W(k,i)"
    return Network(text, [const.Tensor(a), const.Tensor(b)], lambda: float((w := a @ b).multiply(w.T).sum()))


# Each is made at its full size or a quick one, and has its bounds in MB. None is the default.
NETWORKS: dict[str, tuple[Callable[[bool], Network], Sequence[int | None]]] = {
    "9 by 9 lattice, bond 6": (lambda quick: closed(networks.lattice(4 if quick else 9, 6)), (None, 1000, 250)),
    "8 by 8 lattice, bond 6": (lambda quick: closed(networks.lattice(4 if quick else 8, 6)), (None, 16)),
    "tetrahedron, bond 110": (lambda quick: closed(networks.clique(4, 20 if quick else 110)), (None, 100)),
    "3-regular, 100 tensors": (lambda quick: closed(networks.regular(10 if quick else 100, 3, 4)), (None, 100)),
    "sparse, used twice": (lambda quick: two_uses(500 if quick else 40_000), (None, 100)),
}


def bounded(name: str, quick: bool, bound: int | None) -> list[float]:
    """The seconds to plan and to run, and the bytes that the process grew by."""
    network = NETWORKS[name][0](quick)

    def first_call() -> list[float]:
        options: dict[str, Any] = {"threads": 1, "memory": bound and bound * MB}
        planning, kernel = timing.timed(lambda: const.compile(network.text, *network.operands, **options))
        running, result = timing.timed(partial(kernel, *network.operands))
        return [planning, running, float(np.sum(result))]

    growth, (planning, running, total) = isolated.with_peak(first_call)
    if not math.isclose(total, network.total(), rel_tol=1e-9):
        raise SystemExit(f"error: {name} is wrong within {bound} MB")
    return [planning, running, growth]


def bounds(quick: bool) -> None:
    if not isolated.MEASURES_MEMORY:
        report.note("The bounds are skipped: it needs Linux to measure memory.")
        return

    def rows() -> Iterator[list[object]]:
        for name, (_, each) in NETWORKS.items():
            for bound in each:
                planning, running, growth = _with_an_empty_cache(bounded, name, quick, bound)
                yield [name, bound or "default", *map(report.figure, (growth / MB, planning, running))]

    report.table("A first call", ["network", "memory, MB", "growth, MB", "planning, s", "run, s"], rows())


def planned(count: int, indices: int, extent: int, entries: int) -> list[object]:
    """The seconds to compile a product of sparse matrices on random pairs of indices, and whether it was refused."""
    rng = np.random.default_rng(0)
    terms = [rng.choice(indices, 2, replace=False).tolist() for _ in range(count)]
    operands = [const.Tensor(synthetic.uniform((extent, extent), entries, seed)) for seed in range(count)]

    def outcome() -> str:
        try:
            const.compile(networks.spelled(terms), *operands, threads=1)
        except const.Error:
            return "refused"
        return "compiled"

    return [*timing.timed(outcome)]


def planning(quick: bool) -> None:
    def rows() -> Iterator[list[object]]:
        for count, indices in [(8, 5)] if quick else [(60, 36), (100, 24), (100, 36), (128, 48)]:
            for extent, entries in [(20, 40), (1000, 5000)]:
                seconds, outcome = _with_an_empty_cache(planned, count, indices, extent, entries)
                yield [count, indices, extent, entries, report.figure(seconds), outcome]

    header = ["matrices", "indices", "extent", "entries of each", "s", "outcome"]
    report.table("Planning and compiling a product of sparse matrices", header, rows())


def _with_an_empty_cache(function: Callable[..., Any], *arguments: object) -> Any:
    with tempfile.TemporaryDirectory() as cache:
        return isolated.call(function, *arguments, environment={"CONST_CACHE_DIR": cache})


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    for part in report.selected({"bounds": bounds, "planning": planning}, options.patterns).values():
        part(options.quick)

"""The costs around the kernel. The parts are: packing, chain, scaling."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

import const
from benchmarks.data import synthetic, workloads
from benchmarks.harness import contest, isolated, report, timing
from benchmarks.harness.cases import Sparse
from const.dialects import parser
from const.dialects.levels import COMPRESSED
from const.passes import manager
from const.storage.formats import Format


def packing(quick: bool) -> None:
    t = workloads.tensor("small" if quick else "nell1")
    by = np.random.default_rng(0).permutation(t.nnz)
    shuffled: Sparse = sp.coo_array((t.data[by], tuple(column[by] for column in t.coords)), shape=t.shape)
    format = Format((0, 1, 2), (COMPRESSED,) * 3, np.dtype(np.float64), np.dtype(np.int32))

    def pack(threads: int) -> const.Tensor:
        tensor = const.Tensor(shuffled)
        tensor._data.packed(format, threads)
        return tensor

    for threads in (1, 2):
        got: Sparse = pack(threads).to_scipy()
        if not all(map(np.array_equal, (*got.coords, got.data), (*t.coords, t.data))):
            raise SystemExit(f"error: packing on {threads} threads is wrong")
    runs: list[timing.Run] = [lambda: np.lexsort(shuffled.coords[::-1]), partial(pack, 1), partial(pack, 2)]
    seconds = timing.interleaved(runs, rounds=3, budget=3)
    labels = ["numpy.lexsort: the permutation alone", "copy, check and pack, one thread", "the same, two threads"]
    report.table(
        f"Packing {t.nnz:,} shuffled entries",
        ["", "ms", "speed-up"],
        ([label, report.ms(s), report.times(seconds[0] / s)] for label, s in zip(labels, seconds)),
    )


def chain(quick: bool) -> None:
    n = 4 if quick else 24
    factors = " * ".join(f"A{k}(i{k},i{k + 1})" for k in range(n + 1))
    steps = list(enumerate(pairwise(["A0", *(f"W{k}" for k in range(1, n + 1))]), 1))
    matrices = [f"{new}(i,k) = {old}(i,j) * A{k}(j,k)" for k, (old, new) in steps]
    train = [f"{new}(a,i,c) = {old}(a,j,b) * A{k}(j,b,i,c)" for k, (old, new) in steps]
    texts = {
        "matrices": "\n".join(matrices),
        "order-4 cores": "\n".join(train),
        "matrices, as one product": f"R(i0,i{n + 1}) = {factors}",
    }

    def schedule(text: str, objective: str) -> None:
        """The manager verifies what each pass gives."""
        passes = manager.parse_pipeline(f"binarize,solve-fusion{{objective={objective}}}")
        manager.run(passes, parser.parse(text, "<chain>"), report.progress)

    schedule(matrices[0], "time")  # the imports
    report.table(
        f"Scheduling a chain of {n} contractions",
        ["chain", "objective=order, ms", "objective=time, ms"],
        (
            [name, *(report.ms(timing.best(partial(schedule, text, each), 2, 1)) for each in ("order", "time"))]
            for name, text in texts.items()
        ),
    )


def scaling(quick: bool) -> None:
    if not isolated.MEASURES_MEMORY:
        report.note("Scaling is skipped: it needs Linux to measure memory.")
        return
    base = 100_000 if quick else 7_700_000

    def rows() -> Iterator[list[str]]:
        found = []
        for entries in (base, 10 * base):
            found.append(isolated.call(per_entry, entries))
            yield [f"{entries:,}", *map(report.figure, found[-1])]
        yield ["ratio", *(report.times(large / small if small else None) for small, large in zip(*found))]

    header = ["entries", "kernel, ns", "first call, ns", "first call, bytes", "a later call, bytes"]
    report.table("MTTKRP on nell-2's shape: time and peak extra memory per entry", header, rows())
    report.note("The first call packs the tensor, and finds its kernel compiled. Memory includes the result.")


def per_entry(entries: int) -> list[float]:
    """The nanoseconds of a later call and of the first, then the peak bytes of the first and of a later one.

    All are divided by the entries. It runs in a process of its own.
    """
    case = workloads.mttkrp(_long_fibers(entries), 0)
    const.compile(case.subscripts, *contest.kept(case.operands), threads=1)
    run = partial(const.einsum, case.subscripts, *contest.kept(case.operands), threads=1)
    packing_peak, (once, result) = isolated.with_peak(lambda: timing.timed(run))
    case.check(result, f"MTTKRP on {entries} entries")
    figures = timing.best(run, rounds=3) * 1e9, once * 1e9, packing_peak, isolated.with_peak(run)[0]
    return [figure / entries for figure in figures]


def _long_fibers(entries: int, length: int = 200) -> Sparse:
    """Cheap to make: a fiber has one entry in each of `length` bands. The fibers come in no order."""
    rng, shape, fibers = np.random.default_rng(0), workloads.STAND_INS["nell2"].shape, entries // length
    outer = np.unravel_index(rng.choice(shape[0] * shape[1], fibers, replace=False), shape[:2])
    band = shape[2] // length
    last = rng.integers(band, size=(fibers, length), dtype=np.int32)
    last += band * np.arange(length, dtype=np.int32)
    coords: Sparse = (*(np.repeat(column.astype(np.int32), length) for column in outer), last.ravel())
    return sp.coo_array((synthetic.dense(last.size), coords), shape=shape)


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    parts = {part.__name__: part for part in (packing, chain, scaling)}
    for part in report.selected(parts, options.patterns).values():
        part(options.quick)

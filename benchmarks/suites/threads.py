"""Two threads against one: on the reference workloads, and on skewed ones that a split by slices would not balance.

The control is the throughput of two separate one-thread calls at once: what the machine's second core is worth.
An argument that names a tensor file adds MTTKRP and TTMc along each of its modes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.data import synthetic, workloads
from benchmarks.data.synthetic import dense, power_law, uniform
from benchmarks.harness import contest, report
from benchmarks.harness.cases import Case, Sparse, weighted

SHORTEST = 0.02  # seconds; a reference workload that takes less on one thread is left out


def skewed(n: int) -> workloads.Workloads:
    """Workloads of about n entries that are hard to share between threads."""
    cube = (n // 200, n // 200, n // 100)

    def lopsided(*shape: int) -> Sparse:
        """Nine in ten entries are moved to one slice."""
        t, rng = uniform(shape, n), np.random.default_rng(1)
        return synthetic.at([np.where(rng.random(t.nnz) < 0.9, 7, t.coords[0]), *t.coords[1:]], shape, rng)

    def heavy_row() -> Case:
        a, b = lopsided(n // 100, n), dense(n, 8)
        return Case("ij,jr->ir", [a, b], lambda v: v[0] @ (a @ (b @ v[1])))

    def scalar() -> Case:
        inner = workloads.mttkrp(power_law(cube, n), 0, 32)
        u, v = (dense(extent) for extent in inner.shape)
        return Case("ijk,jr,kr,ir->", [*inner.operands, np.outer(u, v)], lambda _: inner.probe([u, v]))

    def gram() -> Case:
        a = uniform((n // 20, 500), n)
        return Case("ki,kj->ij", [a, a], lambda v: (a @ v[0]) @ (a @ v[1]))

    def transposed() -> Case:
        a, b = uniform((n // 20, 2000), n), dense(n // 20, 64)
        return Case("ki,kr->ir", [a, b], lambda v: (a @ v[0]) @ (b @ v[1]))

    def spgemm() -> Case:
        a = power_law((n // 40, n // 40), n // 8)
        return Case("ij,jk->ik", [a, a], lambda v: v[0] @ (a @ (a @ v[1])))

    def ttm() -> Case:
        t, c = synthetic.fibered(cube, n // 20, n), dense(n // 100, 32)
        return Case("ijk,kr->ijr", [t, c], lambda v: weighted(t, {0: v[0], 1: v[1], 2: c @ v[2]}).sum())

    return {
        "skewed/one slice holds most, MTTKRP": lambda: workloads.mttkrp(lopsided(*cube), 0),
        "skewed/one slice holds most, TTMc": lambda: workloads.ttmc(lopsided(*cube), 0),
        "skewed/one row holds most, SpMM": heavy_row,
        "skewed/outer extent 2, MTTKRP": lambda: workloads.mttkrp(power_law((2, *cube[1:]), n), 0),
        "skewed/outer extent 2, TTMc": lambda: workloads.ttmc(power_law((2, *cube[1:]), n), 0, 32),
        "skewed/reduction outermost, a scalar": scalar,
        "skewed/reduction outermost, a Gram matrix": gram,
        "skewed/reduction outermost, transposed SpMM": transposed,
        "skewed/sparse result, SpGEMM": spgemm,
        "skewed/sparse result, TTM": ttm,
    }


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    known = workloads.reference(options.quick) | skewed(100_000 if options.quick else 4_000_000)
    chosen = workloads.chosen(options.patterns, known)
    hard = {name: make for name, make in chosen.items() if name.startswith("skewed/")}
    rest = {name: make for name, make in chosen.items() if name not in hard}
    if rest:
        show("Reference workloads", rest, 0 if options.quick else SHORTEST)
    if hard:
        show("Skewed workloads", hard, 0)


def show(title: str, chosen: workloads.Workloads, shortest: float) -> None:
    ratios: list[tuple[float, float]] = []

    def rows() -> Iterator[list[str]]:
        for name, make in chosen.items():
            case = make()
            operands = contest.kept(case.operands)
            alone, shared = (contest.ours(case, operands, n) for n in (1, 2))
            sides = {"one thread": [alone], "two threads": [shared], "two calls": [twice_at_once(alone)]}
            one, two, both = contest.compare(name, case, sides).values()
            if one > shortest:
                ratios.append((one / two, 2 * one / both))
                yield [name, report.ms(one), report.ms(two), *map(report.times, ratios[-1])]

    report.table(title, ["workload", "one thread, ms", "two threads, ms", "speed-up", "control"], rows())
    if ratios:
        left_out, (speedups, controls) = len(chosen) - len(ratios), map(report.summary, zip(*ratios))
        aside = f" {left_out} that took under {shortest * 1e3:.0f} ms are left out." if left_out else ""
        report.note(f"Two threads against one: {speedups}. The control: {controls}.{aside}")


def twice_at_once(entry: contest.Entry) -> contest.Entry:
    def run() -> object:
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(entry.run)
            entry.run()
            return other.result()

    return entry._replace(run=run)

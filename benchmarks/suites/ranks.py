"""MTTKRP at other orders and ranks than the race's, against SPLATT ($SPLATT_LIB), on one thread."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import product

from benchmarks import rivals
from benchmarks.data import synthetic, workloads
from benchmarks.harness import contest, report
from benchmarks.harness.cases import Sparse
from benchmarks.harness.contest import OURS

RANKS_AT_ORDER_3, RANKS_AT_HIGHER_ORDERS = (8, 10, 33, 128), (16, 50)
TENSORS = {  # the shape, and the entries in a fiber on average
    "order3-long": ((12_000, 9_000, 29_000), 100),
    "order3-short": ((100_000, 70_000, 300_000), 4),
    "order4": ((6_000, 5_000, 20_000, 1_200), 4),
    "order5": ((1_600, 4_200, 1_600, 4_200, 80_000), 4),
}


def ranks_and_modes(order: int, quick: bool) -> Iterable[tuple[int, int]]:
    """A tensor is timed at each of its ranks, along its first mode and along its last."""
    if quick:
        return [(10, 0)]
    return product(RANKS_AT_ORDER_3 if order == 3 else RANKS_AT_HIGHER_ORDERS, (0, order - 1))


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    entries = 50_000 if options.quick else 2_000_000
    known = {
        f"{data}/rank{rank}/{mode}": (data, rank, mode)
        for data, (shape, _) in TENSORS.items()
        for rank, mode in ranks_and_modes(len(shape), options.quick)
    }
    chosen, present = report.selected(known, options.patterns), rivals.present(["splatt"])
    ratios: dict[str, list[float]] = {}

    @lru_cache(1)
    def tensor(data: str) -> Sparse:
        shape, length = TENSORS[data]
        return synthetic.fibered(shape, entries // length, entries)

    def rows() -> Iterator[list[object]]:
        for name, (data, rank, mode) in chosen.items():
            t = tensor(data)
            case = workloads.mttkrp(t, mode, rank)
            sides = {OURS: [contest.ours(case)]} | {label: r.entries("mttkrp", case) for label, r in present.items()}
            seconds = contest.compare(name, case, sides, budget=0.5)
            ratio = seconds["splatt"] / seconds[OURS] if present else None
            if ratio:
                ratios.setdefault(f"rank {rank}" if t.ndim == 3 else f"order {t.ndim}", []).append(ratio)
            yield [name, t.nnz, report.ms(seconds[OURS]), report.ms(seconds.get("splatt")), report.times(ratio)]

    report.table("MTTKRP", ["tensor/rank/mode", "entries", "ours, ms", "SPLATT, ms", "speed-up"], rows())
    if ratios:
        report.table("Speed-ups", ["", "against SPLATT"], ([key, report.summary(each)] for key, each in ratios.items()))

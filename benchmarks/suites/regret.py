"""The planner's choice against the measured best of all legal schedules, on small networks and one thread.

A schedule is a tree of binary contractions and a loop order for each, pinned in .tn text. Layouts and level formats
are left to the planner. Regret is the time of its own choice over the least time of any.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations, permutations, product
from statistics import geometric_mean
from typing import NamedTuple

import scipy.sparse as sp

import const
from benchmarks.data.synthetic import dense, fibered, power_law, stencil, uniform
from benchmarks.harness import contest, report, timing
from benchmarks.harness.cases import Case, against_numpy

HOPELESS = 300  # a schedule that is estimated at this many times the least estimate is not run
FINALISTS = 3

NETWORKS: dict[str, Callable[[], Case]] = {
    "SpMV": lambda: against_numpy("ij,j->i", power_law((4000, 4000), 2_000_000), dense(4000)),
    "SpMM": lambda: against_numpy("ij,jr->ir", uniform((4000, 4000), 300_000), dense(4000, 32)),
    "SpMM, transposed": lambda: against_numpy("ji,jr->ir", power_law((50_000, 300), 300_000), dense(50_000, 16)),
    "SpGEMM": lambda: against_numpy("ij,jk->ik", uniform((4000, 4000), 40_000), stencil(50, 80)),
    "Gram matrix": lambda: against_numpy("ki,kj->ij", *(uniform((20_000, 200), 200_000, n) for n in range(2))),
    "TTV": lambda: against_numpy("ijk,j->ik", power_law((200, 400, 300), 1_000_000), dense(400)),
    "TTM": lambda: against_numpy("ijk,kr->ijr", fibered((200, 200, 500), 10_000, 300_000), dense(500, 16)),
    "bilinear form": lambda: against_numpy("i,ij,j->", dense(2000), uniform((2000, 8000), 2_000_000), dense(8000)),
    "TTV, twice": lambda: against_numpy(
        "ijk,j,k->i", fibered((300, 200, 400), 20_000, 1_500_000), dense(200), dense(400)
    ),
    "triangles": lambda: against_numpy("ij,jk,ik->", *(power_law((2000, 2000), 30_000, n) for n in range(3))),
    "SpMV, twice": lambda: against_numpy(
        "ij,jk,k->i", uniform((3000, 4000), 600_000), power_law((4000, 3000), 600_000), dense(3000)
    ),
    "SDDMM": lambda: against_numpy("ij,ir,jr->ij", uniform((3000, 3000), 200_000), dense(3000, 32), dense(3000, 32)),
    "skewed SpGEMM": lambda: against_numpy("ij,jk->ik", *[power_law((4000, 4000), 40_000)] * 2),
    "banded SpGEMM": lambda: against_numpy("ij,jk->ik", *[stencil(16, 16, 16)] * 2),
    "skewed Gram matrix": lambda: against_numpy("ki,kj->ij", *[power_law((20_000, 1000), 100_000)] * 2),
    "banded SpMM": lambda: against_numpy("ij,jr->ir", stencil(16, 16, 16), dense(4096, 64)),
}


class Ref(NamedTuple):
    name: str
    indices: str

    def __str__(self) -> str:
        return f"{self.name}({','.join(self.indices)})"


class Statement(NamedTuple):
    target: Ref
    left: Ref
    right: Ref

    def pinned(self) -> Iterator[str]:
        for order in permutations(dict.fromkeys(self.left.indices + self.right.indices)):
            yield f"{self.target} = {self.left} * {self.right} loops({','.join(order)})"


def trees(factors: Sequence[Ref], result: Ref) -> Iterator[list[Statement]]:
    """Each order in which the factors can be contracted in pairs."""
    if len(factors) == 2:
        yield [Statement(result, *factors)]
        return
    for left, right in combinations(factors, 2):
        rest = [ref for ref in factors if ref not in (left, right)]
        needed = "".join(ref.indices for ref in (*rest, result))
        kept = "".join(index for index in dict.fromkeys(left.indices + right.indices) if index in needed)
        for tail in trees([inner := Ref(f"W{len(rest)}", kept), *rest], result):
            yield [Statement(inner, left, right), *tail]


def schedules(factors: Sequence[Ref], result: Ref) -> Iterator[tuple[str, ...]]:
    for tree in trees(factors, result):
        yield from product(*(statement.pinned() for statement in tree))


def declaration(ref: Ref, shape: Sequence[int], entries: int | None, sparse: bool) -> str:
    kind, hint = "sparse" if sparse else "dense", f" nnz({entries})" if entries else ""
    return f"tensor {ref.name} : {kind}({', '.join(map(str, shape))}){hint}"


def estimate(text: str) -> float | None:
    """In ms, from the declarations alone, so that no C is compiled. None if the schedule is not legal."""
    try:
        plan = const.compile(text).explain()
    except const.Error:
        return None
    number, unit = re.findall(r"this plan .* (\S+) (m?s)\b", plan)[0]
    return float(number) * (1000 if unit == "s" else 1)


def measure(name: str, case: Case) -> tuple[list[object], float]:
    operands, result = contest.kept(case.operands), Ref("R", case.output)
    factors = [Ref(f"A{n}", indices) for n, indices in enumerate(case.inputs)]
    chosen = contest.ours(case, operands)
    header = [
        declaration(ref, x.shape, getattr(x, "nnz", None), sp.issparse(x)) for ref, x in zip(factors, case.operands)
    ]
    sparse = isinstance(chosen.run(), const.Tensor)
    header.append(declaration(result, case.shape, None, sparse))
    texts = {"; ".join(lines): "\n".join(lines) for lines in schedules(factors, result)}
    legal = {label: ms for label, text in texts.items() if (ms := estimate("\n".join([*header, text]))) is not None}
    entries, seconds = {}, {}
    for label in (label for label, ms in legal.items() if ms <= HOPELESS * min(legal.values())):
        # Without the declarations, whose exact extents the planner's own choice is not compiled for.
        kernel = const.compile(texts[label], threads=1, format="sparse" if sparse else "dense")
        entry = contest.Entry(partial(kernel, **{ref.name: x for ref, x in zip(factors, operands)}), contest.exported)
        contest.checked(f"{name} with {label}", case, entry)
        entries[label], seconds[label] = entry, timing.best(entry.run, rounds=2, budget=0.1)
    finalists = {label: [entries[label]] for label in sorted(seconds, key=seconds.__getitem__)[:FINALISTS]}
    final = contest.compare(name, case, finalists | {contest.OURS: [chosen]})
    ours, winner = final.pop(contest.OURS), min(final, key=final.__getitem__)
    regret = max(ours / final[winner], 1)
    counts = len(legal), len(legal) - len(seconds)
    return [name, *counts, report.ms(ours), report.ms(final[winner]), report.times(regret), f"`{winner}`"], regret


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    chosen = report.selected(NETWORKS, options.patterns or (["bilinear"] if options.quick else []))
    regrets = []

    def rows() -> Iterator[list[object]]:
        for name, make in chosen.items():
            row, regret = measure(name, make())
            regrets.append(regret)
            yield row

    header = ["network", "schedules", "not run", "chosen, ms", "best pinned, ms", "regret", "the best pinned schedule"]
    with timing.one_blas_thread():
        report.table("The planner's regret", header, rows())
    mean, worst = report.times(geometric_mean(regrets)), report.times(max(regrets))
    report.note(f"Regret: geomean {mean}, worst {worst}, of {len(regrets)}.")
    report.note(f"A schedule is not run if its estimate is over {HOPELESS} times the least.")

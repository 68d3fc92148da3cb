"""Networks from outside the paper, each against the best library for it, with all operands prepared beforehand.

The families are: matrix, graph, pattern, chemistry, dense, many. The graphs are synthetic unless files replace them:
text with two vertices a line, or an .npz with two rows of `edges`. Each job has a process of its own and an empty
cache, so our first call includes planning, compiling and packing. The `rivals` extra installs the other libraries.
"""

from __future__ import annotations

import argparse
import cmath
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import const
from benchmarks.data import graphs
from benchmarks.harness import contest, isolated, report, timing
from benchmarks.rivals import libraries
from benchmarks.suites.wild import jobs

SECONDS, MEMORY = 150, 8 << 30  # that our first call may take
FAILED = 0.01  # the speed-up that a job without an answer counts as


def measure(name: str, quick: bool, files: Mapping[str, str], threads: int) -> dict[str, Any] | None:
    """The seconds of both sides with the best rival's label, or else our refusal. A job with no rival gives None.

    It runs in a process of its own.
    """
    subscripts, operands, rivals = jobs.JOBS[name](jobs.Inputs(quick, files))
    if not rivals:
        return None
    tolerance = 1e-4 if any(x.dtype == np.float32 for x in operands) else 1e-9
    try:
        digests = {label: contest.digest(rival.run()) for label, rival in rivals.items()}
    except MemoryError:
        report.progress(f"{name} is left out: a rival ran out of memory")
        return None
    ours = partial(const.einsum, subscripts, *contest.kept(operands), threads=threads)
    if isolated.MEASURES_MEMORY:
        isolated.limit_memory(MEMORY)
    try:
        with isolated.time_limit(SECONDS):
            first, result = timing.timed(ours)
    except const.Error as error:
        return {"failure": f"refused: {str(error).splitlines()[0][:100]}"}
    digests[contest.OURS], want = contest.digest(result), next(iter(digests.values()))
    del result
    for label, found in digests.items():
        if not cmath.isclose(found, want, rel_tol=tolerance):
            raise SystemExit(f"error: {label} on {name} is wrong: its digest is {found}, not {want}")
    warm, *others = timing.fairly([ours, *(rival.run for rival in rivals.values())], threads, 0.05 if quick else 2)
    theirs, best = min(zip(others, rivals))
    return {"ours": warm, "first": first, "rival": best, "theirs": theirs, "search": rivals[best].search}


def _in_a_process(name: str, quick: bool, files: Mapping[str, str], threads: int) -> Any:
    with tempfile.TemporaryDirectory() as cache:
        limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
        environment = limits | {"CONST_CACHE_DIR": cache}
        try:
            return isolated.call(measure, name, quick, files, threads, environment=environment)
        except isolated.OutOfTime:
            return {"failure": f"no answer in {SECONDS} s"}


def with_graphs(parser: argparse.ArgumentParser, argv: Sequence[str]) -> tuple[argparse.Namespace, dict[str, str]]:
    """A suite's options, and the file for each kind of graph that they replace."""
    for kind in graphs.KINDS:
        parser.add_argument(f"--{kind}", type=Path, metavar="FILE", help=f"edges to use as the graph '{kind}'")
    options = parser.parse_intermixed_args(argv)
    files = {kind: str(path.resolve()) for kind in graphs.KINDS if (path := getattr(options, kind))}
    for kind, file in files.items():
        graph = graphs.read(Path(file))
        report.note(f"The graph '{kind}' is {Path(file).name}: {graph.shape[0]:,} vertices, {graph.nnz:,} entries.")
    return options, files


def main(argv: Sequence[str]) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--threads", type=int, default=1, help="for every side (default: 1)")
    options, files = with_graphs(parser, argv)
    if options.threads < 1:
        parser.error("--threads must be at least 1")
    names = list(report.selected(jobs.JOBS, options.patterns))
    if options.quick and not options.patterns:
        names = list({name.split("/")[0]: name for name in names}.values())  # the last of each family
    if absent := libraries.absent():
        report.note(f"These rivals are skipped, with the jobs that have no other: {', '.join(absent)}.")
    if not find_spec("pyscf"):
        report.note("The chemistry jobs are skipped: PySCF is not installed.")
        names = [name for name in names if not name.startswith("chemistry/")]
    families: dict[str, list[float]] = {}

    def rows() -> Iterator[list[str]]:
        for name in names:
            if found := _in_a_process(name, options.quick, files, options.threads):
                ratio = FAILED if "failure" in found else found["theirs"] / found["ours"]
                families.setdefault(name.split("/")[0], []).append(ratio)
                ours, theirs, first, search = (report.ms(found.get(k)) for k in ("ours", "theirs", "first", "search"))
                yield [
                    name,
                    found.get("failure", ours),
                    theirs,
                    found.get("rival", ""),
                    report.times(ratio),
                    first,
                    search,
                ]

    header = ["job", "ours, ms", "rival, ms", "the best rival", "speed-up", "our first call, ms", "its path search, ms"]
    report.table(f"Networks from outside the paper, with threads={options.threads}", header, rows())
    summaries = ([family, report.summary(ratios)] for family, ratios in families.items())
    report.table("Speed-ups over the best rival", ["family", "speed-up"], summaries)

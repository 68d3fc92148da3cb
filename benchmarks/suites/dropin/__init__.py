"""What einsum costs a new user, beside SciPy or NumPy, on one thread.

The parts are: first, tiny, batches, warm, ccsd. Every measurement has a fresh process and an empty kernel cache.
With --against, another version of CoNST runs too, which shows what a change has gained or lost.
"""

from __future__ import annotations

import compileall
import math
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import isolated, report
from benchmarks.suites.dropin import programs

ROOT = Path(__file__).resolve().parents[3]
PACKAGE = ("const", "dialects", "passes", "tools")
OURS, THEIRS = "this version", "the other version"

Versions = dict[str, Path]  # the folder of each


class Target(NamedTuple):
    what: str
    found: float
    most: float

    def row(self) -> list[object]:
        found = self.found if isinstance(self.found, int) else report.figure(self.found)
        return [self.what, found, self.most, "met" if self.found <= self.most else "missed"]


class Outcome(NamedTuple):
    value: Any
    compilations: int


def afresh(program: Callable[..., Any], root: Path | None, *arguments: object, processes: int = 1) -> list[Outcome]:
    """Runs a function of `programs` in one process after another. They share a cache, which starts empty."""
    with tempfile.TemporaryDirectory() as folder:
        log, compiler = Path(folder, "log"), Path(folder, "counting-cc")
        compiler.write_text(f'#!/bin/sh\necho >> {shlex.quote(str(log))}\nexec {os.environ.get("CC") or "cc"} "$@"\n')
        compiler.chmod(0o755)
        settings = {"CC": shlex.quote(str(compiler)), "CONST_CACHE_DIR": f"{folder}/cache", "OMP_NUM_THREADS": "1"}
        outcomes = []
        for _ in range(processes):
            log.write_text("")
            value = isolated.call(program, root and str(root), *arguments, environment=settings)
            outcomes.append(Outcome(value, len(log.read_text())))
        return outcomes


def _first_calls(title: str, names: Sequence[str], versions: Versions) -> dict[str, list[float]]:
    """Prints a table, and returns each version's seconds with an empty cache."""
    cold: dict[str, list[float]] = {version: [] for version in versions}

    def rows() -> Iterator[list[object]]:
        for name in names:
            for version, root in versions.items():
                empty, filled = afresh(programs.first_call, root, name, processes=2)
                cold[version].append(empty.value)
                yield [name, version, report.ms(empty.value), empty.compilations, report.ms(filled.value)]

    report.table(title, ["network", "version", "empty cache, ms", "compilations", "warm disk cache, ms"], rows())
    return cold


def first(versions: Versions, quick: bool) -> Iterator[Target]:
    names = ["MTTKRP"] if quick else list(programs.PAPER)
    cold = _first_calls("The import and a first call, on the paper's networks", names, versions)
    if THEIRS in cold:
        worst = max(ours / theirs for ours, theirs in zip(cold[OURS], cold[THEIRS]))
        yield Target("a first call on a paper network over the other version's, at worst", worst, 1)


def tiny(versions: Versions, quick: bool) -> Iterator[Target]:
    names = ["tiny SpMV"] if quick else list(programs.TINY)
    cold = _first_calls("The import and a first call, on tiny operands", names, versions)
    yield Target("the import and a first call on tiny operands, at worst, ms", 1e3 * max(cold[OURS]), 50)


def batches(versions: Versions, quick: bool) -> Iterator[Target]:
    count = 4 if quick else 200
    found = {version: afresh(programs.mini_batches, root, count)[0] for version, root in versions.items()}
    report.table(
        "Mini-batches of 700 to 900 rows, as CSR arrays, times dense weights",
        ["version", "batches", "compilations", "first pass, ms a batch", "later passes, ms a batch", "SciPy, ms"],
        ([version, count, each.compilations, *map(report.ms, each.value)] for version, each in found.items()),
    )
    _, later, scipy = found[OURS].value
    yield Target(f"compilations for {count} mini-batches", found[OURS].compilations, 3)
    yield Target("a warm call on a mini-batch over SciPy's", later / scipy, 1)


def warm(versions: Versions, quick: bool) -> Iterator[Target]:
    found = {version: afresh(programs.warm_calls, root)[0].value for version, root in versions.items()}
    report.table(
        "A warm call on tiny operands",
        ["network", "version", "SciPy operands, µs", "kept Tensors, µs"],
        (
            [name, version, *(report.figure(1e6 * each) for each in seconds[name])]
            for name in programs.TINY
            for version, seconds in found.items()
        ),
    )
    yield Target("a warm call on SciPy operands, at worst, µs", 1e6 * max(raw for raw, _ in found[OURS].values()), 25)


def ccsd(versions: Versions, quick: bool) -> Iterator[Target]:
    if not find_spec("pyscf"):
        report.note("CCSD is skipped: PySCF is not installed.")
        return
    basis = "STO-3G" if quick else "cc-pVDZ"
    found = {side: afresh(programs.ccsd, root, basis)[0] for side, root in {**versions, "NumPy": None}.items()}
    ours, numpy = found[OURS].value, found["NumPy"].value
    for side, each in found.items():
        if not math.isclose(each.value[2], numpy[2], rel_tol=1e-8):
            raise SystemExit(f"error: the CCSD energy of {side} is wrong: {each.value[2]!r}, not {numpy[2]!r}")
    report.table(
        f"PySCF's CCSD for water in {basis}",
        ["einsum", "compilations", "first iteration, ms", "a later one, ms"],
        ([side, each.compilations, *map(report.ms, each.value[:2])] for side, each in found.items()),
    )
    yield Target("the first CCSD iteration over NumPy's", ours[0] / numpy[0], 3)
    yield Target("a later CCSD iteration over NumPy's", ours[1] / numpy[1], 1)


def _checkout(version: str, spare_folder: Path) -> Path:
    """The folder that `version` names, or else the spare one, into which that git revision is unpacked."""
    if Path(version, "const", "__init__.py").is_file():
        return Path(version).resolve()
    try:
        command = ["git", "archive", "--end-of-options", version, *PACKAGE]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-xf", "-"], cwd=spare_folder, input=archive.stdout, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit(f"error: '{version}' is neither a checkout of CoNST nor a revision that git has") from None
    return spare_folder


def main(argv: Sequence[str]) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--against", metavar="VERSION", help="the folder of another checkout, or a git revision")
    options = parser.parse_intermixed_args(argv)
    parts = report.selected({part.__name__: part for part in (first, tiny, batches, warm, ccsd)}, options.patterns)
    with tempfile.TemporaryDirectory() as folder:
        versions = {OURS: ROOT}
        if options.against:
            versions[THEIRS] = _checkout(options.against, Path(folder))
        for root in versions.values():
            for name in PACKAGE:  # as an installer would, so that no first call pays for Python's own compiler
                compileall.compile_dir(root / name, quiet=2)
        targets = [target for part in parts.values() for target in part(versions, options.quick)]
    report.table("Targets", ["what", "found", "at most", "verdict"], (target.row() for target in targets))

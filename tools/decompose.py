"""const-decompose: a tensor or a table in, labelled factors out."""

from __future__ import annotations

import argparse
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from const import files
from const.decompositions import completion, cp, fitting, poisson, tucker
from const.decompositions.results import CP, Tucker
from const.dialects.diagnostics import Error, suggestion
from const.dialects.notation import listed
from const.files import headers, streams, tables
from const.native.threads import count
from const.storage.arrays import Array
from const.storage.memory import allocate
from const.storage.sparse import Sparse
from const.tensor import wrapped
from const.tools import common, folder, reports

Sweep = fitting.Sweep[CP | Tucker]

PROG = "const-decompose"
EXAMPLES = """models:
  cp           least squares; an absent entry is a zero
  nonnegative  the same, with no negative entry in a factor
  poisson      for counts; an absent entry is a zero
  complete     for ratings and measurements; an absent entry is unknown
  tucker       orthonormal factors and a dense core

examples:
  const-decompose nell-2.tns.gz --rank 50 -o factors/
  const-decompose flights.csv --modes carrier,dest,hour --values distance --rank 8 --model nonnegative -o factors/"""
MODELS: dict[str, Callable[..., Iterator[fitting.Sweep[Any]]]] = {
    "cp": cp.sweeps,
    "nonnegative": partial(cp.sweeps, nonnegative=True),
    "poisson": poisson.sweeps,
    "complete": completion.sweeps,
    "tucker": tucker.sweeps,
}


def main() -> int:
    return common.run(PROG, _main)


def _parser() -> common.Parser:
    parser = common.Parser(PROG, description="Decomposes a sparse tensor, or a table of events.", epilog=EXAMPLES)
    add = parser.add_argument
    add("file", help="a tensor file, or with --modes a CSV or Parquet table")
    add("--rank", required=True, metavar="N", help="the number of components; for tucker also one a mode, as 8,4,8")
    add("--model", default="cp", help="see below (default: cp)")
    add("--modes", metavar="A,B,C", help="the table's columns of keys")
    add("--values", metavar="COLUMN", help="the table's column of values (default: rows are counted)")
    add("-o", dest="output", metavar="FOLDER", help="where to write the factors (default: only print the summary)")
    add("--resume", action="store_true", help="go on from the result in FOLDER")
    add("--iterations", type=int, default=50, metavar="N", help="the most that this run takes (default: 50)")
    add("--tol", type=float, default=1e-5, help="stop once the fit changes by less (default: 1e-5)")
    add("--regularization", type=float, metavar="X", help=f"for complete (default: {completion.REGULARIZATION})")
    add("--seed", type=int, default=0, help="of the random start (default: 0)")
    add("--top", type=int, default=5, metavar="N", help="labels to print for each component and mode (default: 5)")
    add("--base", type=int, choices=(0, 1), help="the first coordinate of a tensor file")
    add("--threads", type=int, help="default: OMP_NUM_THREADS, else every core")
    return parser


def _main(argv: Sequence[str]) -> int:
    warnings.showwarning = lambda message, *_, **__: print(f"{PROG}: warning: {message}", file=sys.stderr)
    args = _parser().arguments(argv)
    _check(args)
    data, labels = _load(args)
    ranks = [int(word) for word in args.rank.split(",")]
    rank, each = (ranks, ranks) if len(ranks) > 1 else (ranks[0], ranks * data.ndim)
    init, fits = folder.read(Path(args.output), args.model, each, labels) if args.resume else (None, [])
    if args.output is not None:
        folder.prepare(Path(args.output), labels, args.file)
    options = {} if args.regularization is None else {"regularization": args.regularization}
    sweeps = MODELS[args.model](wrapped(data), rank, args.seed, args.threads, init, **options)
    try:
        result = _fitted(args, sweeps, labels, fits)
    except fitting.BadEntry as bad:
        raise fitting.BadEntry(bad.value, reports.place(labels, bad.place), bad.rule) from None
    shape = " x ".join(map(str, data.shape))
    print(f"{args.model} of {shape} at rank {args.rank}: fit {result.fit:.6f} after iteration {len(fits)}")
    sys.stdout.writelines(f"{line}\n" for line in reports.summary(result, labels, args.top))
    return 0


def _fitted(
    args: argparse.Namespace, sweeps: Iterator[Sweep], labels: dict[str, Array], fits: list[float]
) -> CP | Tucker:
    """Iterates, adds to `fits`, and writes the folder. After Ctrl-C or SIGTERM it gets the last finished sweep."""
    last: tuple[Sweep, int] | None = None  # with its number, so that a signal cannot come between the two

    def keep(sweep: Sweep) -> None:
        nonlocal last
        fits.append(sweep.fit)
        last = sweep, len(fits)

    if args.output is None:
        return fitting.run(sweeps, args.iterations, args.tol, args.model, lambda sweep: fits.append(sweep.fit))
    try:
        result = fitting.run(sweeps, args.iterations, args.tol, args.model, keep)
    except (KeyboardInterrupt, SystemExit):
        with _uninterrupted():
            if last:
                sweep, number = last
                folder.write(Path(args.output), args.model, sweep.result(fits[:number]), labels, fits[:number])
                print(f"{PROG}: iteration {number} is kept in {args.output}; --resume goes on", file=sys.stderr)
        raise
    with _uninterrupted():
        folder.write(Path(args.output), args.model, result, labels, fits)
    return result


def _check(args: argparse.Namespace) -> None:
    """Refuses what it can before the file is read, which may take minutes."""
    if args.model not in MODELS:
        raise Error(f"there is no model '{args.model}'{suggestion(args.model, MODELS) or f'; try {listed(MODELS)}'}")
    if not re.fullmatch(r"[1-9][0-9]{0,17}(,[1-9][0-9]{0,17})*", args.rank):
        raise Error(f"--rank takes a positive integer, not '{args.rank}'")
    faults = {
        "only --model tucker takes a rank for each mode": "," in args.rank and args.model != "tucker",
        "only --model complete takes --regularization": args.regularization is not None and args.model != "complete",
        "--values needs --modes, the table's columns of keys": args.values is not None and args.modes is None,
        "--base is for a tensor file, but --modes reads a table": args.base is not None and args.modes is not None,
        "--resume needs -o, the folder to go on from": args.resume and args.output is None,
        "-o needs the name of a folder": args.output == "",
    }
    for message, is_present in faults.items():
        if is_present:
            raise Error(message)
    count(args.threads)
    fitting.positive(args.iterations, "--iterations")
    for name in ("tol", "regularization", "seed", "top"):
        fitting.at_least_zero(getattr(args, name) or 0, f"--{name}")


def _load(args: argparse.Namespace) -> tuple[Sparse | Array, dict[str, Array]]:
    """The tensor and each mode's labels. Those of a tensor file are its coordinates."""
    if args.modes is not None:
        return tables.load(args.file, args.modes.split(","), args.values)
    path = files.checked_path(args.file)
    try:
        loaded = files.load(path, base=args.base)
    except Error as error:
        if streams.extension(path) in (".csv", ".tsv", *streams.PARQUET) and path.exists():
            raise Error(f"{error}\nIf it is a table of events, name its columns of keys with --modes.") from None
        raise
    base = loaded.detected_base
    if base is None and files.has_rows(path):
        base = headers.sniff(path, files.checked_hints(args.base, None)).base
    numbered = enumerate(loaded.tensor.shape, 1)
    return loaded.tensor, {f"mode_{n}": _coordinates(base or 0, extent) for n, extent in numbered}


def _coordinates(first: int, extent: int) -> Array:
    column = allocate([extent], np.int64, "the labels of a mode")
    column[:] = np.arange(first, first + extent)
    return column


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Puts off Ctrl-C and SIGTERM until the end, so that an impatient second one does not lose the result."""
    heard: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(each, lambda number, _: heard.append(number)) for each in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers):
            signal.signal(number, handler)
    if heard:
        signal.raise_signal(heard[0])

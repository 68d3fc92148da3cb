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

from const import files, libraries
from const.decompositions import completion, cp, fitting, holdout, poisson, tucker
from const.decompositions.results import CP, Tucker
from const.dialects.diagnostics import Error, suggestion
from const.dialects.notation import listed
from const.files import headers, streams, tables
from const.native.threads import count
from const.storage.arrays import Array
from const.storage.formats import Coo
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
  complete     for ratings and measurements; an entry that is absent or NaN is unknown
  tucker       orthonormal factors and a dense core

examples:
  const-decompose nell-2.tns.gz --rank 50 -o factors/
  const-decompose flights.csv --modes carrier,dest,hour --values distance --rank 8 --model nonnegative -o factors/
  const-decompose u.data --names user,film,stars,time --modes user,film --values stars --duplicates mean \\
                  --rank 5 --model complete --holdout 0.1"""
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
    add("--names", metavar="A,B,C", help="all the columns of a CSV table that has no header")
    add("--missing", choices=("error", "skip"), help="for a row that lacks a key or its value (default: error)")
    add("--duplicates", choices=("sum", "mean"), help="for rows with the same keys (default: sum)")
    add("-o", dest="output", metavar="FOLDER", help="where to write the factors (default: only print the summary)")
    add("--resume", action="store_true", help="go on from the result in FOLDER")
    add("--iterations", type=int, default=50, metavar="N", help="the most that this run takes (default: 50)")
    add("--tol", type=float, default=1e-5, help="stop once the fit changes by less (default: 1e-5)")
    add("--regularization", type=float, metavar="X", help=f"for complete (default: {completion.REGULARIZATION})")
    add("--holdout", type=float, metavar="SHARE", help="for complete: the share of entries to test on and not fit")
    add("--seed", type=int, default=0, help="of the random start and the holdout (default: 0)")
    add("--top", type=int, default=5, metavar="N", help="labels to print for each component and mode (default: 5)")
    add("--base", type=int, choices=(0, 1), help="the first coordinate of a tensor file")
    add("--threads", type=int, help="default: OMP_NUM_THREADS, else every core")
    return parser


def _main(argv: Sequence[str]) -> int:
    warnings.showwarning = lambda message, *_, **__: print(f"{PROG}: warning: {message}", file=sys.stderr)
    args = _parser().arguments(argv)
    _check(args)
    data, labels = _load(args)
    try:
        _decompose(args, data, labels)
    except fitting.BadEntry as bad:
        raise fitting.BadEntry(bad.value, reports.place(labels, bad.place), bad.rule) from None
    return 0


def _decompose(args: argparse.Namespace, data: Sparse | Array, labels: dict[str, Array]) -> None:
    tensor, parts = _to_fit(args, data)
    ranks = [int(word) for word in args.rank.split(",")]
    rank, each = (ranks, ranks) if len(ranks) > 1 else (ranks[0], ranks * data.ndim)
    options = {} if args.regularization is None else {"regularization": args.regularization}
    fits: list[float] = []
    init, write = None, None
    if args.output is not None:
        entries = tensor.stored() if args.model == "complete" else tensor.entries()
        problem = folder.Problem(args.model, labels, _defining(args), folder.digest(entries))
        del entries  # it is as large as the tensor
        if args.resume:
            init, fits = folder.read(Path(args.output), problem, each)
        folder.prepare(Path(args.output), labels, args.file)
        write = partial(folder.write, Path(args.output), problem)
    sweeps = MODELS[args.model](wrapped(tensor), rank, args.seed, args.threads, init, **options)
    result = _fitted(args, sweeps, fits, write)
    shape = " x ".join(map(str, data.shape))
    print(f"{args.model} of {shape} at rank {args.rank}: fit {result.fit:.6f} after iteration {len(fits)}")
    tested = reports.held_out(holdout.score(result, parts)) if parts else ()
    sys.stdout.writelines(f"{line}\n" for line in (*tested, *reports.summary(result, labels, args.top)))


def _to_fit(args: argparse.Namespace, data: Sparse | Array) -> tuple[Sparse, holdout.Holdout | None]:
    """The tensor that the model gets, and with --holdout the entries on both sides."""
    if args.model != "complete":
        return libraries.kept(wrapped(data)), None
    rows = len(data.unsorted().values) if isinstance(data, Sparse) else 0
    known = completion.observed(wrapped(data))
    if isinstance(data, Sparse):
        _check_combined(args, data.stored(), rows)
    parts = None if args.holdout is None else holdout.split(known, args.holdout, args.seed)
    return Sparse(parts.fitted if parts else known), parts


def _check_combined(args: argparse.Namespace, entries: Coo, rows: int) -> None:
    """Looks at what completion gets of repeated rows. Counts are meant to add up, but two ratings hardly are."""
    repeats, warning = rows - len(entries.values), f"{PROG}: warning: rows with the same"
    if args.modes is None:
        if repeats:
            print(f"{warning} coordinates are added up ({repeats:,} repeated)", file=sys.stderr)
        return
    # A table's NaN has been refused or skipped, so this one is the mean of two infinities.
    fitting.check_entries(entries, np.isnan(entries.values), fitting.FINITE)
    if repeats and args.values is not None and args.duplicates is None:
        advice = "--duplicates mean averages them, and --duplicates sum says that this is meant"
        print(f"{warning} keys are added up ({repeats:,} repeated); {advice}", file=sys.stderr)


def _defining(args: argparse.Namespace) -> dict[str, object]:
    """The options that shape the data or the objective, with their defaults filled in."""
    options = {"--values": args.values, "--names": args.names}
    options |= {"--missing": args.missing or "error", "--duplicates": args.duplicates or "sum"}
    if args.model == "complete":
        ridge = completion.REGULARIZATION if args.regularization is None else args.regularization
        options |= {"--regularization": ridge, "--holdout": args.holdout}
    return options if args.holdout is None else options | {"--seed": args.seed}


def _fitted(
    args: argparse.Namespace,
    sweeps: Iterator[Sweep],
    fits: list[float],
    write: Callable[[CP | Tucker, list[float]], None] | None,
) -> CP | Tucker:
    """Iterates, adds to `fits`, and writes the folder. After Ctrl-C or SIGTERM it gets the last finished sweep."""
    last: tuple[Sweep, int] | None = None  # with its number, so that a signal cannot come between the two

    def keep(sweep: Sweep) -> None:
        nonlocal last
        fits.append(sweep.fit)
        last = sweep, len(fits)

    if write is None:
        return fitting.run(sweeps, args.iterations, args.tol, args.model, lambda sweep: fits.append(sweep.fit))
    try:
        result = fitting.run(sweeps, args.iterations, args.tol, args.model, keep)
    except (KeyboardInterrupt, SystemExit):
        with _uninterrupted():
            if last:
                sweep, number = last
                write(sweep.result(fits[:number]), fits[:number])
                print(f"{PROG}: iteration {number} is kept in {args.output}; --resume goes on", file=sys.stderr)
        raise
    with _uninterrupted():
        write(result, fits)
    return result


def _check(args: argparse.Namespace) -> None:
    """Refuses what it can before the file is read, which may take minutes."""
    if args.model not in MODELS:
        raise Error(f"there is no model '{args.model}'{suggestion(args.model, MODELS) or f'; try {listed(MODELS)}'}")
    if not re.fullmatch(r"[1-9][0-9]{0,17}(,[1-9][0-9]{0,17})*", args.rank):
        raise Error(f"--rank takes a positive integer, not '{args.rank}'")
    given = {name for name, value in vars(args).items() if value is not None}
    for name in ("regularization", "holdout"):
        if name in given and args.model != "complete":
            raise Error(f"only --model complete takes --{name}")
    for name in ("values", "names", "missing", "duplicates"):
        if name in given and args.modes is None:
            raise Error(f"--{name} needs --modes, the table's columns of keys")
    if args.holdout is not None and not 0 < args.holdout < 1:
        raise Error(f"--holdout takes a share above 0 and below 1, as 0.1, not {args.holdout}")
    faults = {
        "only --model tucker takes a rank for each mode": "," in args.rank and args.model != "tucker",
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
        names = None if args.names is None else args.names.split(",")
        rules = {name: choice for name in ("missing", "duplicates") if (choice := getattr(args, name))}
        return tables.load(args.file, args.modes.split(","), args.values, names=names, **rules)
    path = files.checked_path(args.file)
    try:
        loaded = files.load(path, base=args.base, unknowns=args.model == "complete")
    except Error as error:
        if streams.extension(path) in (".csv", ".tsv", *streams.PARQUET) and path.exists():
            raise Error(f"{error}\nIf it is a table of events, name its columns of keys with --modes.") from None
        raise
    base = loaded.detected_base
    if base is None and files.has_rows(path):
        base = headers.sniff(path, files.checked_hints(args.base, None)).base
    return loaded.tensor, _numbered(loaded.tensor.shape, base or 0)


def _numbered(shape: Sequence[int], first: int) -> dict[str, Array]:
    return {f"mode_{n}": _coordinates(first, extent) for n, extent in enumerate(shape, 1)}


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

"""The folder that const-decompose fills, and that a later run goes on from."""

from __future__ import annotations

import hashlib
import json
import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from const.decompositions.results import CP, Tucker
from const.dialects.diagnostics import Error
from const.files import binary, streams
from const.storage.arrays import Array
from const.storage.formats import Coo
from const.tools import reports

# Neither is a CSV file, so no mode's name can clash with them.
MODEL, PLOT = "model.npz", "fit.svg"
# What is known of a folder that records no options: the release that wrote it had none of these flags.
_UNRECORDED: dict[str, object] = {"--names": None, "--missing": "error", "--duplicates": "sum", "--holdout": None}


class Problem(NamedTuple):
    """What a run solves. Another may go on from its result only if it solves the same."""

    model: str
    labels: Mapping[str, Array]
    options: Mapping[str, object]  # by their flags, those that shape the data or the objective; None if not in use
    entries: str  # a digest of those that are fitted


class Earlier(NamedTuple):
    init: tuple[Array, list[Array]]
    fits: list[float]


def digest(entries: Coo) -> str:
    """Of sorted entries. It does not depend on the types that a file's format gave them."""
    found = hashlib.sha256()
    for column in entries.coords:
        found.update(column.astype("<i8").data)
    found.update((entries.values.real.astype("<f8") + 0.0).data)  # The sum turns -0.0 into 0.0.
    return found.hexdigest()


def prepare(folder: Path, modes: Iterable[str], source: str) -> None:
    """Makes the folder, and raises what `write` would about its paths before any time is spent."""
    if folder.exists() and not folder.is_dir():
        raise Error(f"cannot write to {folder}: it is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path in (folder / name for name in [*_tables(modes), MODEL, PLOT]):
        streams.check_destination(path)
        if path.exists() and os.path.exists(source) and path.samefile(source):
            raise Error(f"cannot write {path}: it is the input; choose another folder")


def write(folder: Path, problem: Problem, result: CP | Tucker, fits: Sequence[float]) -> None:
    """No file is replaced until all are written, so the folder never mixes two results."""
    (first, factors), (model, labels, options, entries) = result, problem
    arrays = {"weights" if isinstance(result, CP) else "core": first, "fits": fits}
    arrays |= {f"factor_{n}": factor for n, factor in enumerate(factors)}
    with ExitStack() as drafts:

        def put(name: str, blocks: Iterable[bytes] = ()) -> Any:
            stream = drafts.enter_context(streams.writing(folder / name))
            stream.writelines(blocks)
            stream.flush()
            return stream

        for name, (mode, keys), factor in zip(_tables(labels), labels.items(), factors):
            put(name, reports.table(mode, keys, factor))
        put(PLOT, [reports.plot(f"{model}: fit {result.fit:.6f}", fits).encode()])
        np.savez(
            put(MODEL), model=model, labels=_digest(labels), options=json.dumps(options), entries=entries, **arrays
        )


def read(folder: Path, problem: Problem, ranks: Sequence[int]) -> Earlier:
    """What an earlier run left, provided that it had the same problem and ranks."""
    path = folder / MODEL
    if not path.exists():
        raise Error(f"cannot resume: there is no {path}")
    with streams.reading(path) as file:
        try:
            with np.load(file) as stored:
                model, labels, earlier = str(stored["model"]), str(stored["labels"]), _earlier(stored)
                options = dict(json.loads(str(stored["options"]))) if "options" in stored else _UNRECORDED
                entries = str(stored.get("entries", problem.entries))
        except (*binary.COMPLAINTS, EOFError, OSError, zlib.error):
            raise Error(f"cannot resume: {path} is damaged, or const-decompose did not write it") from None
    its_ranks = [factor.shape[1] for factor in earlier.init[1]]
    if model != problem.model:
        raise Error(f"cannot resume: {path} is of --model {model}, not {problem.model}")
    is_relabelled = labels != _digest(problem.labels)
    if changed := [flag for flag, value in problem.options.items() if options.get(flag, value) != value]:
        then, now = (_spelt(changed, each) for each in (options, problem.options))
        besides = ", and other modes or labels" * is_relabelled
        raise Error(f"cannot resume: {path} was made with {then}, but this run has {now}{besides}")
    if is_relabelled:
        raise Error(f"cannot resume: {path} is of a tensor with other modes or labels")
    if entries != problem.entries:
        raise Error(
            f"cannot resume: {path} is of other data: the labels are the same, but the entries or values differ"
        )
    if its_ranks != list(ranks):
        spelt = ",".join(map(str, its_ranks if len(set(its_ranks)) > 1 else its_ranks[:1]))
        raise Error(f"cannot resume: {path} is of --rank {spelt}")
    return earlier


def _spelt(flags: Iterable[str], options: Mapping[str, object]) -> str:
    return " and ".join(f"no {flag}" if options[flag] is None else f"{flag} {options[flag]}" for flag in flags)


def _earlier(stored: Mapping[str, Array]) -> Earlier:
    factors = [stored[f"factor_{n}"] for n in range(sum(name.startswith("factor_") for name in stored))]
    first, fits = stored["core" if "core" in stored else "weights"], stored["fits"]
    are_numbers = all(array.dtype.kind == "f" and np.isfinite(array).all() for array in (first, fits, *factors))
    if not are_numbers or fits.ndim != 1 or {factor.ndim for factor in factors} != {2}:
        raise ValueError("these are not the arrays of a result")
    return Earlier((first, factors), [*fits])


def _tables(modes: Iterable[str]) -> list[str]:
    """A file name for each mode. They stay within the folder, and differ even where case is ignored."""
    names: list[str] = []
    for mode in modes:
        stem = re.sub(r"[/\\\x00-\x1f]|^\.|^$", "_", mode).encode(errors="replace")[:200].decode(errors="ignore")
        while f"{stem}.csv".casefold() in map(str.casefold, names):
            stem += "_"
        names.append(f"{stem}.csv")
    return names


def _digest(labels: Mapping[str, Array]) -> str:
    keys = [(mode, list(map(str, each.tolist()))) for mode, each in labels.items()]
    return hashlib.sha256(json.dumps(keys).encode()).hexdigest()

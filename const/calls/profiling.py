"""`profile`: a call with each statement's estimates beside what it truly does."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from const import calls
from const.calls import Prepared
from const.dialects.diagnostics import amount, duration, table
from const.jit import profiles
from const.jit.dumps import DumpExecutable
from const.jit.profiles import Measured
from const.native.threads import count
from const.passes.planning.estimates import Estimate
from const.requests import Request

FAR = 4  # times, from which an estimate is pointed out
SLIGHT = 0.05  # of the call's time, below which a statement's estimates do not matter
HEADER = ("", "", "entries", "", "operations", "", "time", ""), ("", "by", *["estimated", "true"] * 3)


def measured(request: Request, call: Prepared) -> list[Measured]:
    """The call must have just been finished."""
    if isinstance(call.executable, DumpExecutable):
        return profiles.of_dump(call.executable, request.text, request.file or "", call.operands)
    return profiles.lines(call.executable, call.operands)


def profile(request: Request, call: Prepared, threads: int | None) -> str:
    _, whole = profiles.timed(partial(calls.finish, call, threads))
    lines, cores = measured(request, call), count(threads)
    closing = f"With its operands packed, the whole call takes {duration(whole)}"
    closing += (
        " on one thread." if cores == 1 else f" on {cores} threads{'. The table is for one thread' * bool(lines)}."
    )
    if not lines:
        return f"{closing}\n"
    shown = [*lines, *[_total(lines)] * (len(lines) > 1)]
    rows = [(line.statement, line.by, *_figures(line)) for line in shown]
    least = SLIGHT * shown[-1].true.nanoseconds
    notes = [note for line in lines if line.true.nanoseconds >= least and (note := _surprise(line))]
    return "\n".join([*table([*HEADER, *rows]), "", *notes, closing, ""])


def _total(lines: Sequence[Measured]) -> Measured:
    def total(each: Iterable[Estimate]) -> Estimate:
        return Estimate(*map(sum, zip(*each)))

    return Measured("in all", "", total(line.estimated for line in lines), total(line.true for line in lines))


def _figures(line: Measured) -> list[str]:
    shows: tuple[Callable[[float], str], ...] = amount, amount, duration
    return ["-" if math.isnan(x) else show(x) for show, *pair in zip(shows, line.estimated, line.true) for x in pair]


def _surprise(line: Measured) -> str | None:
    for what in ("operations", "entries"):
        estimated, true = (max(getattr(each, what), 1.0) for each in (line.estimated, line.true))
        if (factor := max(estimated / true, true / estimated)) >= FAR:
            fault = f"{factor:,.0f} times too {'low' if estimated < true else 'high'}"
            return f"The estimate of the {what} of {line.statement.partition('(')[0]} is {fault}."
    return None

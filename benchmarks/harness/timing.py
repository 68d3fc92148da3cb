"""Wall-clock timing. Noise only ever adds time, so a figure is the least of several."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

T = TypeVar("T")
Run = Callable[[], object]

BURST = 0.02  # seconds for which a short run repeats before the next takes its turn, so that it finds the caches warm


def timed(run: Callable[[], T]) -> tuple[float, T]:
    start = perf_counter()
    result = run()
    return perf_counter() - start, result


def best(run: Run, rounds: int = 5, budget: float = 2.0) -> float:
    """The seconds of the fastest call. No round starts once `budget` seconds are spent."""
    return interleaved([run], rounds, budget)[0]


def interleaved(runs: Sequence[Run], rounds: int = 5, budget: float = 2.0) -> list[float]:
    """`best` of each. They take turns, so that a slow spell of the machine does not fall on one alone."""
    least, spent = [math.inf] * len(runs), [0.0] * len(runs)
    for _ in range(rounds):
        for n, run in enumerate(runs):
            until = spent[n] + BURST if spent[n] < budget else 0
            while spent[n] < until:
                start = perf_counter()
                run()
                seconds = perf_counter() - start
                least[n], spent[n] = min(least[n], seconds), spent[n] + seconds
    return least


def per_iteration(*runs: Callable[[int], object], more: int = 3) -> list[float]:
    """The seconds of an iteration of each run, which takes the number of iterations as its argument.

    The time is the difference between 1 and 1 + `more` iterations, which leaves out every side's set-up.
    """
    seconds = interleaved([partial(run, n) for run in runs for n in (1, 1 + more)], rounds=3, budget=3)
    pairs = zip(seconds[::2], seconds[1::2])
    # Where noise swamps the difference, the set-up stays in.
    return [(long - short) / more if long > short else long / (1 + more) for short, long in pairs]


def fairly(runs: Sequence[Run], threads: int, budget: float) -> list[float]:
    """The seconds of the fastest call of each run.

    On several threads they do not take turns, since the idle threads of one library spin while the next one runs.
    """
    return interleaved(runs, budget=budget) if threads == 1 else [best(run, 15, budget) for run in runs]


def one_blas_thread() -> AbstractContextManager[Any]:
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1, user_api="blas")
    return limits

"""Checks and times several ways to compute one case."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import const
from benchmarks.harness import timing
from benchmarks.harness.cases import Case

OURS = "ours"


class Entry(NamedTuple):
    """One way to compute a case, with its inputs packed and its code compiled."""

    run: Callable[[], Any]
    fetch: Callable[[Any], Any] = lambda result: result  # to an ndarray or a SciPy array; it is not timed


def compare(name: str, case: Case, sides: Mapping[str, Sequence[Entry]], budget: float = 1.0) -> dict[str, float]:
    """The seconds of each side's fastest entry. One whose checked call overruns the budget runs just that once."""
    entries = [(label, entry) for label, side in sides.items() for entry in side]
    with timing.one_blas_thread():
        seconds = [checked(f"{label} on {name}", case, entry) for label, entry in entries]
        again = [n for n, first in enumerate(seconds) if first < budget]
        for n, least in zip(again, timing.interleaved([entries[n][1].run for n in again], budget=budget)):
            seconds[n] = min(seconds[n], least)
    return {label: min(s for s, (each, _) in zip(seconds, entries) if each == label) for label, _ in entries}


def checked(label: str, case: Case, entry: Entry) -> float:
    """The seconds of one call. A wrong result ends the program."""
    seconds, result = timing.timed(entry.run)
    case.check(entry.fetch(result), label)
    return seconds


def kept(operands: Sequence[Any]) -> list[Any]:
    """Each sparse operand as a const.Tensor, which is packed once for many calls."""
    tensors = {id(x): const.Tensor(x) for x in operands if sp.issparse(x)}
    return [tensors.get(id(x), x) for x in operands]


def ours(case: Case, operands: Sequence[Any] | None = None, threads: int = 1) -> Entry:
    given = operands or kept(case.operands)
    return warmed(lambda: const.einsum(case.subscripts, *given, threads=threads))


def warmed(run: Callable[[], Any]) -> Entry:
    """A call of CoNST's. The first one plans, compiles and packs, which the `dropin` suite times."""
    run()
    return Entry(run, exported)


def exported(result: Any) -> Any:
    return result.to_scipy() if isinstance(result, const.Tensor) else result


def digest(result: Any) -> complex:
    """A sum of the entries, weighted by their row-major places, so that it is the same however they are reshaped."""
    if hasattr(result, "to_coo"):  # a GraphBLAS matrix
        *coords, values = result.to_coo()
        places = np.ravel_multi_index([column.astype(np.int64) for column in coords], result.shape)
    elif sp.issparse(result := exported(result)):
        coo = result.tocoo()
        places, values = np.ravel_multi_index(coo.coords, coo.shape), coo.data
    else:
        places, values = np.arange(np.size(result)), np.ravel(result)
    return complex(values @ (1.0 + places % 1009))

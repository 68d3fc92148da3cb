"""The MTTKRPs of a CP decomposition, mode after mode.

A run is some modes whose updates follow each other. The other modes' factors do not change meanwhile, so one product
of the tensor with those serves the whole run.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from const.contraction import einsum
from const.decompositions import fibers
from const.storage.arrays import Array
from const.storage.memory import allocate
from const.storage.sparse import Sparse
from const.storage.statistics import Modes


def mttkrps(tensor: Sparse, factors: list[Array], runs: Sequence[Modes], threads: int | None) -> Iterator[Array]:
    """Those of the modes 0, 1 and so on, round and round. Between two, the caller replaces that mode's factor alone.

    The `runs` repeat. Each starts at the mode after the end of the one before, and the first has mode 0 in it.
    """
    modes, rank = range(tensor.ndim), factors[0].shape[1]
    r, f = tensor.ndim, tensor.ndim + 1  # in subscripts, the rank and the fibers
    parts = {run: fibers.split(tensor, *_levels(tensor.shape, run), threads) for run in runs if len(run) > 1}
    # All runs write their product to the same memory, whose pages are faulted in only once.
    most = max((part.entries.shape[0] for part in parts.values()), default=0)
    memory = allocate((most, rank), float, "the product that modes share")
    contract = partial(einsum, format="dense", threads=threads)

    def rows(some: Iterable[int]) -> list[Any]:
        return [x for m in some for x in (factors[m], [m, r])] or [np.ones(rank), [r]]

    for turn, run in enumerate(itertools.cycle(runs)):
        left: Sequence[int] = modes
        operands: list[Any] = [tensor, modes]
        if run in parts:
            (places, entries), (left, others) = parts[run], _levels(tensor.shape, run)
            shared = memory[: entries.shape[0]]
            contract(entries, [f, *others], *rows(others[::-1]), [f, r], out=shared, optimize=_in_turn(len(others)))
            operands = [places, [*left, f], shared, [f, r]]
        for n in run if turn else run[run.index(0) :]:
            yield np.ascontiguousarray(contract(*operands, *rows(m for m in left if m != n), [n, r]))


def _levels(shape: Modes, run: Modes) -> tuple[Modes, Modes]:
    """The run's modes and the others, each from the outermost level inwards.

    The run's largest factor is then walked in order, like the product. Of the others the longest mode is contracted
    first, since it tends to have the longest fibers.
    """
    others = (m for m in range(len(shape)) if m not in run)
    return tuple(sorted(run, key=lambda m: -shape[m])), tuple(sorted(others, key=shape.__getitem__))


def _in_turn(count: int) -> list[tuple[int, int]] | None:
    """The path on which a tensor meets so many factors one by one, as the estimate assumes.

    A search may multiply two factors first, and looking up rows in their large product is several times as slow.
    """
    return [(0, 1), *((0, last) for last in range(count - 1, 0, -1))] if count > 1 else None

"""What the rest of the package knows of a cluster, without importing Dask. `const.distributed` implements it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from const.libraries.classes import derives
from const.remote.team import S, Step
from const.storage.arrays import Array


class Remote:
    """An operand whose entries lie on other machines. It is no ABC, since those make `isinstance` slow."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nnz(self) -> int:
        raise NotImplementedError

    def occupied(self) -> list[Array]:
        """For each mode, the coordinates of its nonzero entries."""
        raise NotImplementedError

    def steps(
        self, rows: Sequence[Array], step: Step[S], factors: list[Array], summary: S, threads: int | None
    ) -> Iterator[tuple[S, Callable[[], list[Array]]]]:
        """After each step, the summary and a way to fetch the factors. These have `rows`, occupied ones and more."""
        raise NotImplementedError


def is_dask_array(x: object) -> bool:
    return "dask.array" in sys.modules and derives(type(x), "dask.array", "Array")

"""What einsum and the decompositions ask of a cluster, without importing Dask."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import Any, TypeAlias, TypeVar

import numpy as np

from const.libraries.classes import derives
from const.requests import Request
from const.storage.arrays import Array
from const.storage.sparse import Sparse

S = TypeVar("S")


class Team:
    """The processes that decompose a tensor together, as one of them sees them. This one is alone.

    Each has a part of the tensor, and the rows of each factor that its part touches. Of those that touch a row, one
    owns it, and computes its next value. All must call the same methods in the same order.
    """

    def __init__(self, shape: Sequence[int] = (), threads: int | None = None, size: int = 1) -> None:
        self.shape = shape  # of the whole tensor
        self.threads = threads  # of this process
        self.size = size

    def owned(self, mode: int, touched: Array) -> Array:
        """Of the rows that it touches, those that it owns."""
        return touched

    def collect(self, mode: int, touched: Array) -> Array:
        """The rows that it owns, each summed over all who touch it. It may overwrite `touched`."""
        return touched

    def spread(self, mode: int, owned: Array) -> Array:
        """The rows that it touches, each from its owner."""
        return owned

    def total(self, small: Array) -> Array:
        """The sum of everyone's, which is the same for all to the last bit."""
        return small

    def agreed(self, function: Callable[[Array], Array], small: Array) -> Array:
        """`function` of what all have. One computes it for all, since another CPU might choose other eigenvectors."""
        return function(small)

    def jointly(self, function: Callable[[Array], Array], rows: Array) -> Array:
        """Its share of `function` of everyone's rows, stacked. All of them travel to all, so they should be few."""
        return function(rows)


# One pass over the modes. It puts new factors in the list without changing the old ones, and turns a summary, which is
# small and the same for the whole team, into the next.
Step: TypeAlias = Callable[[Team, Sparse, list[Array], S], S]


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

    @staticmethod
    def contract(request: Request, operands: Sequence[Any], threads: int | None) -> Any:
        """The result of a call on a cluster. A Dask array can lead here before anything has loaded that package."""
        return import_module("const.distributed.contraction").contract(request, operands, threads)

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


def first_remote(operands: Sequence[Any], gather: bool = True) -> Remote | None:
    """What takes a call to a cluster: a partitioned tensor, or a Dask array if the result is to stay there."""
    for x in operands:
        if isinstance(x, Remote):
            return x
    if not gather and "distributed" in sys.modules and any(map(is_dask_array, operands)):
        return Remote()
    return None

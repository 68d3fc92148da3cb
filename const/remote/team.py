"""The processes that share a decomposition, and the step that each of them takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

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

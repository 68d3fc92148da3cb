"""What einsum and the decompositions ask of a tensor on a cluster, without importing Dask."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from const.requests import Request
from const.storage.arrays import Array


class Remote:
    """An operand whose entries lie on other machines. It is no ABC, since those make `isinstance` slow."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def contract(self, request: Request, operands: Sequence[Any], threads: int | None) -> Any:
        """The result of a call that has it among the operands."""
        raise NotImplementedError

    def occupied(self) -> list[Array]:
        """For each mode, the coordinates that occur."""
        raise NotImplementedError

    def renumbered(self, rows: Sequence[Array]) -> Remote:
        """Only these slices of each mode, which include the occupied ones."""
        raise NotImplementedError


def first_remote(operands: Sequence[Any]) -> Remote | None:
    for x in operands:
        if isinstance(x, Remote):
            return x
    return None

"""The partitioned tensor that users hold, and `scatter`, which makes one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from const import libraries
from const.distributed import contraction
from const.distributed.partitions import SAMPLE, Part, Partitions, choose_cuts, compact, placement, sample, split
from const.requests import Request


class Partitioned(Partitions):
    """An immutable sparse tensor on a cluster. The workers free it when the last reference to it goes."""

    def contract(self, request: Request, operands: Sequence[Any], threads: int | None) -> Any:
        return contraction.contract(self._client, request, operands, threads)


def scatter(T: Any, client: Any, *, partitions: int | None = None, mode: int | None = None) -> Partitioned:
    """Sends a sparse tensor to the workers, as `partitions` runs of the slices of `mode`.

    By default there is one partition a worker, along the longest mode that divides evenly.
    """
    homes = placement(client, partitions)
    coo = libraries.kept(T).entries()
    cuts = choose_cuts(coo.shape, sample(coo, SAMPLE), len(homes), mode)
    parts = []
    for home, share in zip(homes, split(coo, cuts)):
        if len(share.values):
            tensor, rows = compact(share)
            parts.append(Part(client.scatter(tensor, workers=[home], hash=False), rows, len(share.values)))
    return Partitioned(coo.shape, coo.values.dtype, cuts.mode, parts, client, False)

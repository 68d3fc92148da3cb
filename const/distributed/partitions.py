"""How a tensor is cut up. Each partition owns a run of one mode's slices, with about as many entries as the others."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof
from distributed import Client

from const.dialects.diagnostics import Error
from const.remote import Remote
from const.storage import slices
from const.storage.arrays import Array
from const.storage.formats import Coo
from const.storage.sparse import Sparse

SAMPLE = 1 << 14  # entries that the cuts are chosen from
_SLACK = 1.2  # how much fuller than need be a partition may get, for the sake of less traffic


class Part(NamedTuple):
    future: Any  # of sparse data without empty slices
    rows: list[Array]  # the coordinates that its slices have in the whole
    nnz: int


class Cuts(NamedTuple):
    mode: int
    starts: Array  # the first coordinate of each partition but the first


@dataclass(frozen=True, eq=False, repr=False)
class Partitions(Remote):
    """Where the entries of a tensor on a cluster are."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    mode: int
    _parts: list[Part]
    _client: Any
    _rereadable: bool

    @property
    def nnz(self) -> int:
        return sum(part.nnz for part in self._parts)

    def __repr__(self) -> str:
        spread = f"{len(self._parts)} partitions along mode {self.mode}"
        return f"Partitioned(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype}, {spread})"

    def occupied(self) -> list[Array]:
        columns = ([np.empty(0, np.intp), *(part.rows[m] for part in self._parts)] for m in range(self.ndim))
        return list(map(slices.distinct, map(np.concatenate, columns), self.shape))

    def renumbered(self, rows: Sequence[Array]) -> Partitions:
        parts = [part._replace(rows=list(map(np.searchsorted, rows, part.rows))) for part in self._parts]
        return replace(self, shape=tuple(map(len, rows)), _parts=parts)


def placement(client: Any, partitions: int | None) -> list[str]:
    """The worker for each partition."""
    if not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise Error(f"client must be a running, synchronous dask.distributed.Client, not {type(client).__name__}")
    if partitions is not None and not (isinstance(partitions, numbers.Integral) and partitions > 0):
        raise Error(f"partitions must be a positive integer or None, not {partitions!r}")
    if not (workers := sorted(client.nthreads())):  # type: ignore[no-untyped-call]
        raise Error("the cluster has no workers; client.wait_for_workers(n) waits for them")
    return [worker for worker, _ in zip(cycle(workers), range(partitions or len(workers)))]


def sample(coo: Coo, size: int) -> list[Array]:
    """The coordinates of up to `size` entries. Even steps could fall in with a period of the data."""
    total = len(coo.values)
    at = np.random.default_rng(0).choice(total, min(size, total), replace=False)
    return [column[at].astype(np.int64) for column in coo.coords]


def choose_cuts(shape: Sequence[int], sampled: Sequence[Array], count: int, mode: int | None) -> Cuts:
    """Each row of the cut mode goes to one partition and needs no reduction, so a long mode saves the most."""
    if not shape:
        raise Error("a tensor of order 0 cannot be partitioned")
    if mode is not None and not (isinstance(mode, numbers.Integral) and 0 <= mode < len(shape)):
        raise Error(f"mode must be None or an integer from 0 to {len(shape) - 1}, not {mode!r}")
    choices, fullest = [], []
    for m in range(len(shape)) if mode is None else [int(mode)]:
        column = np.sort(sampled[m])
        starts = np.unique(column[np.arange(1, count) * len(column) // count]) if len(column) else column
        choices.append(Cuts(m, starts))
        fullest.append(np.diff([0, *np.searchsorted(column, starts), len(column)]).max())
    even = [cuts for cuts, entries in zip(choices, fullest) if entries <= _SLACK * min(fullest)]
    return max(even, key=lambda cuts: shape[cuts.mode])


def split(coo: Coo, cuts: Cuts) -> list[Coo]:
    owner = np.searchsorted(cuts.starts, coo.coords[cuts.mode], "right").astype(np.min_scalar_type(len(cuts.starts)))
    ends = np.cumsum(np.bincount(owner, minlength=len(cuts.starts) + 1))
    shares = np.split(np.argsort(owner, kind="stable"), ends[:-1])
    return [Coo(coo.shape, tuple(column[at] for column in coo.coords), coo.values[at]) for at in shares]


def compact(coo: Coo) -> tuple[Sparse, list[Array]]:
    rows = slices.occupied(coo)
    return Sparse(slices.renumbered(coo, rows)), rows


def _bytes(x: Sparse | Coo) -> int:
    """Dask weighs data to decide what to move. Unweighed, a partition would look cheaper than its factors."""
    return (x.stored_entries if isinstance(x, Sparse) else len(x.values)) * (8 + 4 * len(x.shape))


sizeof.register((Sparse, Coo), _bytes)  # type: ignore[no-untyped-call]

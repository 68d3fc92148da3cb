"""What a job of the `blocks` suite is, and how its sparse operands are put together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.harness.cases import Array, Sparse
from benchmarks.harness.contest import Entry

Block = tuple[Sequence[int | Array], Array]  # a coordinate or an array of them for each mode, and the values there


class Job(NamedTuple):
    network: str  # .tn text
    operands: dict[str, Any]
    rivals: dict[str, Entry]  # the first is the oracle; each returns what is natural to it, which its `fetch` converts
    renewed: str | None = None  # the operand that gets new values on the same pattern before each call, as in a solver


Maker = Callable[[bool], Job]  # its argument says whether the job is for a quick run


def coo(x: Array) -> Sparse:
    """The nonzeros of an array or a mask, in double precision."""
    return sp.coo_array(np.asarray(x, float))


def of_blocks(blocks: Iterable[Block], shape: tuple[int, ...]) -> Sparse:
    """A sparse tensor that stores every entry of these blocks, which must not overlap."""
    coords, values = [], []
    for index, block in blocks:
        grids = np.meshgrid(*index, indexing="ij")
        coords.append(np.reshape(grids, (len(shape), -1)).astype(np.int32))
        values.append(block.ravel())
    return sp.coo_array((np.concatenate(values), tuple(np.hstack(coords))), shape=shape)

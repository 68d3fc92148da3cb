"""Operations that move a sparse tensor's entries and leave their values alone. They cost what the entries do."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from const.dialects.diagnostics import Error
from const.storage.arrays import INT64, Array, index_type
from const.storage.formats import Coo, Packed
from const.storage.memory import allocate
from const.storage.sparse import Sparse

Shape = tuple[int, ...]


class BadIndex(Error, IndexError):
    """A refusal that code written for NumPy catches too."""


def integers(given: Any, what: str) -> tuple[int, ...]:
    """One integer, or a sequence of them."""
    try:
        return tuple(map(operator.index, given if np.iterable(given) else (given,)))
    except (TypeError, RuntimeError):  # The second is PyTorch's, for a tensor that has no values.
        raise Error(f"{what} must be an integer or a sequence of integers, not {given!r}") from None


def modes(axes: Any, order: int) -> tuple[int, ...]:
    """NumPy's axes, which may count from the end, as distinct modes."""
    given = integers(axes, "axes")
    for axis in given:
        if not -order <= axis < order:
            raise BadIndex(f"axis {axis} is out of range for a tensor of order {order}")
    found = tuple(axis % order for axis in given)
    if len(set(found)) < len(found):
        raise Error(f"the axes {given} name one mode twice")
    return found


def permutation(axes: Any, order: int) -> tuple[int, ...]:
    found = tuple(reversed(range(order))) if axes is None else modes(axes, order)
    if len(found) != order:
        raise Error(f"the axes {axes} must name each of the {order} modes once")
    return found


def transpose(x: Sparse, axes: Any = None) -> Sparse:
    """It shares the arrays of `x`: only the names of the levels change."""
    order, source = permutation(axes, x.ndim), x.source
    shape = tuple(source.shape[mode] for mode in order)
    if isinstance(source, Coo):
        return x.like(Coo(shape, tuple(source.coords[mode] for mode in order), source.values))
    format = source.format._replace(layout=tuple(map(order.index, source.format.layout)))
    return x.like(Packed(shape, format, source.pos, source.crd, source.values))


def reshape(x: Sparse, wanted: Any) -> Sparse:
    """In row-major order. Cells are numbered within each run of modes that changes, so that the numbers stay small."""
    shape, coo = _resolved(integers(wanted, "a shape"), x.shape), x.stored()
    coords = [np.zeros(len(coo.values), index_type(extent)) for extent in shape]
    if len(coo.values):
        old, new = ([*accumulate(extents, operator.mul, initial=1)] for extents in (x.shape, shape))
        for start, end in pairwise(sorted({*old} & {*new})):
            cells: Array = np.zeros(len(coo.values), INT64 if end // start < 1 << 63 else object)
            for mode in range(old.index(start), old.index(end)):
                cells = cells * x.shape[mode] + coo.coords[mode].astype(cells.dtype)
            for mode in reversed(range(new.index(start), new.index(end))):
                coords[mode][:], cells = cells % shape[mode], cells // shape[mode]
    return x.like(Coo(shape, tuple(coords), coo.values))


def _resolved(wanted: Shape, old: Shape) -> Shape:
    """Works out the extent that is given as -1."""
    size, known = math.prod(old), math.prod(extent for extent in wanted if extent != -1)
    shape = tuple(size // known if extent == -1 and known else extent for extent in wanted)
    if wanted.count(-1) > 1 or min(shape, default=0) < 0 or math.prod(shape) != size:
        raise Error(f"a tensor of shape {old} cannot be reshaped to {wanted}")
    if max(shape, default=0) >= 1 << 63:
        raise Error(f"the new shape is {shape}, but an extent must be below 2^63")
    return shape


def broadcast(x: Sparse, shape: Shape) -> Sparse:
    """Repeats the entries along each mode that `x` lacks or has with extent 1."""
    if x.shape == shape:
        return x
    coo = reshape(x, (1,) * (len(shape) - x.ndim) + x.shape).stored()
    copies = [new if new != old else 1 for old, new in zip(coo.shape, shape)]
    if not (count := len(coo.values) * math.prod(copies)):
        return x.like(Coo(shape, tuple(np.empty(0, index_type(extent)) for extent in shape), coo.values[:0]))

    def repeated(column: Array, offsets: Array | int, dtype: np.dtype[Any]) -> Array:
        result = allocate((count,), dtype, f"a sparse tensor that is broadcast to shape {shape}")
        np.add(column.reshape(-1, *[1] * len(shape)), offsets, out=result.reshape(-1, *copies))
        return result

    values = repeated(coo.values, 0, x.dtype)  # first, since it refuses what cannot fit
    columns = zip(coo.coords, np.indices(copies, sparse=True), map(index_type, shape))
    return x.like(Coo(shape, tuple(repeated(*column) for column in columns), values))


def values_at(x: Sparse | Array, coo: Coo) -> Array:
    """What `x` holds at each entry of `coo`, to whose shape it broadcasts."""
    wanted = coo.coords[len(coo.shape) - x.ndim :]
    if not isinstance(x, Sparse):
        return np.asarray(x[tuple(0 if extent == 1 else column for column, extent in zip(wanted, x.shape))])
    own = x.stored()
    columns = ((np.concatenate(pair), extent) for *pair, extent in zip(own.coords, wanted, x.shape) if extent != 1)
    ranks = _ranks(columns, len(own.values) + len(coo.values))
    table = np.zeros(len(ranks), x.dtype)
    table[ranks[: len(own.values)]] = own.values
    return table[ranks[len(own.values) :]]


def are_equal(left: Iterable[Array], right: Iterable[Array]) -> bool:
    """Whether two tensors of one shape list the same coordinates. Those that share a pattern need no comparison."""
    return all(ours is theirs or np.array_equal(ours, theirs) for ours, theirs in zip(left, right))


def _ranks(columns: Iterable[tuple[Array, int]], count: int) -> Array:
    """Numbers below `count` for as many coordinate tuples, equal where those are. Each column comes with its extent."""

    def ranked(keys: Array) -> Array:
        return np.unique(keys, return_inverse=True)[1]

    keys: Array = np.zeros(count, INT64)
    bound = 1
    for column, extent in columns:
        if bound * extent >= 1 << 63:
            keys, bound, column, extent = ranked(keys), count, ranked(column), count
        keys, bound = keys * extent + column, bound * extent
    return ranked(keys)

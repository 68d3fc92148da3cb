"""Joins operands of one shape along a new mode. Sparse ones cost what their entries do."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from const import libraries
from const.dialects.diagnostics import Error
from const.operations import indexing
from const.operations.indexing import Shape
from const.storage.arrays import index_type, value_type
from const.storage.formats import Coo
from const.storage.memory import allocate
from const.storage.sparse import Operand, Sparse


def stack(given: Sequence[Any], axis: Any) -> Any:
    """An array if all are dense, and else sparse data or a tensor of the first sparse operand's library."""
    operands = [libraries.adopt(x, f"operand {n}", absent=None) for n, x in enumerate(given)]
    mode, dtype = new_mode([x.shape for x in operands], axis), common_type(given, operands)
    sparse = {n: x for n, x in enumerate(operands) if isinstance(x, Sparse)}
    if not sparse:
        arrays, shape = [np.asarray(x) for x in operands], _with(operands[0].shape, mode, len(operands))
        return np.stack(arrays, mode, allocate(shape, dtype, "the stack"))
    absent, *others = sorted({x.absent for x in sparse.values()})
    if others:
        raise Error(f"an absent entry stands for {absent} in one operand and for {others[0]} in another")
    entries = joined([entries_of(x, absent) for x in operands], mode, value_type(dtype))
    boolean = all(x.boolean if isinstance(x, Sparse) else x.dtype == bool for x in operands)
    return libraries.hand_back(Sparse(entries, boolean=boolean, absent=absent), given[min(sparse)])


def new_mode(shapes: Sequence[Shape], axis: Any) -> int:
    """The mode of the result that `axis` names, once the shapes are found to agree."""
    for n, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise Error(f"stack needs one shape, but operand {n} has {shape} and operand 0 has {shapes[0]}")
    try:
        number = operator.index(axis)
    except TypeError:
        raise Error(f"axis must be an integer, not {axis!r}") from None
    return indexing.modes(number, len(shapes[0]) + 1)[0]


def common_type(given: Sequence[Any], operands: Sequence[Operand]) -> np.dtype[Any]:
    """Narrow types were widened on the way in, but promote as what they were."""
    own = (getattr(x, "dtype", None) for x in given)
    return np.result_type(*{dtype if isinstance(dtype, np.dtype) else x.dtype for dtype, x in zip(own, operands)})


def joined(parts: Sequence[Coo], mode: int, dtype: np.dtype[Any]) -> Coo:
    """The entries of each part in turn, in new arrays, with the part's number as their coordinate in `mode`."""
    numbers = np.arange(len(parts), dtype=index_type(len(parts))).repeat([len(part.values) for part in parts])
    columns = zip(zip(*(part.coords for part in parts)), parts[0].shape)
    coords = [np.concatenate(column, dtype=index_type(extent)) for column, extent in columns]
    values = np.concatenate([part.values for part in parts], dtype=dtype, casting="unsafe")
    return Coo(_with(parts[0].shape, mode, len(parts)), _with(coords, mode, numbers), values)


def entries_of(x: Operand, absent: float = 0) -> Coo:
    """Duplicates add up first, in their operand's own type."""
    if isinstance(x, Sparse):
        return x.stored()
    kept = np.asarray(x != absent)
    return Coo(x.shape, kept.nonzero() if x.ndim else (), x[kept])


def _with(items: Sequence[Any], place: int, item: Any) -> tuple[Any, ...]:
    return (*items[:place], item, *items[place:])

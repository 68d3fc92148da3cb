"""Any ufunc whose result is sparse. It is tried on an absent entry, and then applied to the stored ones.

An operand is sparse data, an array or a Python number, and at least one is sparse.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from const.dialects.diagnostics import Error
from const.operations import arithmetic, indexing
from const.operations.indexing import Shape
from const.storage.arrays import Array
from const.storage.columns import keys
from const.storage.formats import Coo
from const.storage.patterns import Pattern, Valued, pattern_of
from const.storage.sparse import Sparse


def apply(ufunc: np.ufunc, *given: Any) -> Any:
    """Sparse data, or a tuple of them if the ufunc has several results."""
    inputs = [x.to_numpy() if isinstance(x, Sparse) and not x.shape else x for x in given]
    shape = reduce(arithmetic.broadcast_shape, map(np.shape, inputs))
    if any(isinstance(x, Sparse) for x in inputs):
        results = _on_entries(ufunc, inputs, shape)
    else:
        results = _called(ufunc, inputs)
    return results if ufunc.nout > 1 else results[0]


def part(x: Sparse, function: Callable[[Array], Array]) -> Sparse:
    """The real or the imaginary parts, which NumPy gives by functions that are no ufuncs."""
    return arithmetic.mapped(Valued(pattern_of(x), x.values(), x.absent) if x.shape else x, function)


def _on_entries(ufunc: np.ufunc, inputs: Sequence[Any], shape: Shape) -> tuple[Sparse, ...]:
    absents = _absent_values(ufunc, inputs)
    sparse = [indexing.broadcast(x, shape) for x in inputs if isinstance(x, Sparse)]
    pattern, places = _union([pattern_of(x) for x in sparse])
    met = iter(zip(sparse, places))
    columns = [_spread(*next(met), x.absent, pattern) if isinstance(x, Sparse) else _at(x, pattern) for x in inputs]
    result = Valued if len(sparse) == 1 else _pruned
    return tuple(result(pattern, values, absent) for values, absent in zip(_called(ufunc, columns), absents))


def _absent_values(ufunc: np.ufunc, inputs: Sequence[Any]) -> list[float]:
    """What each result holds where no operand has an entry. It must be zero, or what an operand holds there."""
    allowed = list(dict.fromkeys(x.absent for x in inputs if isinstance(x, Sparse)))
    with np.errstate(all="ignore"):
        results = _called(ufunc, [np.full(1, x.absent, x.dtype) if isinstance(x, Sparse) else x for x in inputs])
    absents = []
    for result in results:
        fitting = [absent for absent in (0, *allowed) if (result == absent).all()]
        if not fitting:
            cause = f"numpy.{ufunc.__name__} gives {result[result != 0][0]} at an absent entry"
            raise Error(f"{cause}, so the result would be dense; use the Tensor's to_numpy()")
        absents.append(fitting[0])
    return absents


def _called(ufunc: np.ufunc, inputs: Sequence[Any]) -> tuple[Any, ...]:
    try:
        results = ufunc(*inputs)
    except (TypeError, ValueError, OverflowError) as error:
        raise Error(f"numpy.{ufunc.__name__} cannot take these operands: {error}") from None
    return results if isinstance(results, tuple) else (results,)


def _union(patterns: Sequence[Pattern]) -> tuple[Pattern, Sequence[Array | None]]:
    """All their coordinates, and where each pattern's lie among those. None stands for all of them, in order."""
    first = patterns[0]
    if all(indexing.are_equal(first.coords, other.coords) for other in patterns[1:]):
        return first, [None] * len(patterns)
    columns = [np.concatenate(each) for each in zip(*(pattern.coords for pattern in patterns))]
    _, kept, places = np.unique(keys(columns, first.shape, len(columns[0])), return_index=True, return_inverse=True)
    ends = np.cumsum([pattern.size for pattern in patterns])
    return Pattern(first.shape, tuple(column[kept] for column in columns)), np.split(places, ends[:-1])


def _spread(x: Sparse, places: Array | None, absent: float, pattern: Pattern) -> Array:
    if places is None:
        return x.values()
    values = np.full(pattern.size, absent, x.dtype)
    values[places] = x.values()
    return values


def _at(x: Any, pattern: Pattern) -> Any:
    """A scalar stays as it is, since NumPy promotes it by rules of its own."""
    if not np.ndim(x):
        return x
    return np.atleast_1d(indexing.values_at(x, Coo(pattern.shape, pattern.coords, np.empty(pattern.size, bool))))


def _pruned(pattern: Pattern, values: Array, absent: float) -> Sparse:
    """Like a sum or a product, a function of several sparse tensors has no entry that holds the absent value."""
    if (keep := values != absent).all():
        return Valued(pattern, values, absent)
    return Valued(Pattern(pattern.shape, tuple(column[keep] for column in pattern.coords)), values[keep], absent)

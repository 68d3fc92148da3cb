"""Runs a statement on dense arrays in NumPy, whose matrix product is BLAS's.

Each array's order in memory is known beforehand, so the axes are grouped here, once, in the way that copies least.
A result stays in whatever order the product leaves it, as a transposed view.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from const.dialects.notation import Assign, Ref, Term, leading
from const.dialects.operators import Constant, Operator
from const.jit.values import function, scalar
from const.storage.arrays import Array, widest

Names = tuple[str, ...]
WORTH_A_CALL = 256  # cells of a matrix, from which calling BLAS on it where it lies is faster than copying it
LARGE = 1 << 16  # cells of an operand, from which not copying it repays a sum of its own
SIDE = 32  # terms of a product, from which a sum of many such products is faster than copying both their factors
MOST_STACKED = 24  # axes in front of a matrix, of the 32 that NumPy 1 allows
RUN = 8192  # terms that BLAS may add up in single precision, when there are many more
THIN = 64  # rows or columns of a product, up to which the sums of its runs take next to no room


class View(NamedTuple):
    """An array that is yet to be computed from a step's operands."""

    get: Callable[[Sequence[Array]], Array]
    axes: Names
    memory: Names  # the same indices, outermost first


def step(statement: Assign, extents: Mapping[str, int], layouts: Sequence[Sequence[int]], dtype: np.dtype[Any]) -> View:
    """`layouts` has the order in memory of each operand's modes. The result is always a new array."""
    target, places = statement.target.indices, iter(range(len(layouts)))
    terms = [
        _term(term, [_operand(ref, n, layouts[n]) for ref, n in zip(term.factors, places)], target, extents, dtype)
        for term in statement.terms
    ]
    if len({*target}) < len(target):
        return _on_diagonal(terms[0], target, extents, dtype)
    if len(terms) > 1:
        left, right = (_spread(term, target) for term in terms)
        return View(lambda arrays: np.add(left(arrays), right(arrays), order="C"), target, target)
    (result,) = terms
    get, axes = result.get, tuple(map(result.axes.index, target))
    if len(statement.operands) <= 1 and statement.terms[0].is_product:  # NumPy's einsum may have given a view
        return View(lambda arrays: np.array(get(arrays).transpose(axes), order="C"), target, target)
    return View(lambda arrays: get(arrays).transpose(axes), target, result.memory)


def _on_diagonal(x: View, target: Names, extents: Mapping[str, int], dtype: np.dtype[Any]) -> View:
    def get(arrays: Sequence[Array]) -> Array:
        whole = np.zeros([extents[index] for index in target], dtype)
        np.einsum(whole, [*map(x.axes.index, target)], range(len(x.axes)))[...] = x.get(arrays)
        return whole

    return View(get, target, target)


def _operand(ref: Ref, place: int, layout: Sequence[int]) -> View:
    memory = tuple(ref.indices[mode] for mode in layout)
    return View((lambda arrays: arrays[place].conj()) if ref.conjugated else itemgetter(place), ref.indices, memory)


def _term(term: Term, factors: list[View], target: Names, extents: Mapping[str, int], dtype: np.dtype[Any]) -> View:
    if not factors:
        return View(lambda _: np.asarray(scalar(term.coefficient, dtype)), (), ())
    if term.extreme:
        result = _reduced(term.extreme.numpy(np, None), _summed(factors[0], factors[0].axes), target)
    elif not term.is_product:
        result = _summed(_applied(term.operator, [_summed(factor, factor.axes) for factor in factors], dtype), target)
    elif len(factors) == 1:
        result = _summed(factors[0], target)
    else:
        a, b = factors
        result = _product(_summed(a, target + b.axes), _summed(b, target + a.axes), target, extents)
    get, coefficient = result.get, term.coefficient
    return result if coefficient == 1 else result._replace(get=lambda arrays: _scaled(get(arrays), coefficient))


def _scaled(array: Array, coefficient: Constant) -> Array:
    """NumPy 1 would widen an array of order 0 that met a Python number."""
    scaled: Array = array * scalar(coefficient, array.dtype)
    return scaled


def _summed(x: View, needed: Names) -> View:
    """Takes the diagonal of each index that repeats, and sums over those that are not needed."""
    kept = tuple(index for index in dict.fromkeys(x.memory) if index in needed)
    if len(kept) == len(x.axes):
        return x
    get, labels, output = x.get, [*map(x.axes.index, x.axes)], [*map(x.axes.index, kept)]
    if len(set(labels)) == len(labels):  # unlike einsum, this has no limit on the number of axes
        axes = tuple(n for n in labels if n not in output)
        return View(lambda arrays: _total(get(arrays), axes), tuple(i for i in x.axes if i in kept), kept)
    once = tuple(dict.fromkeys(x.memory))
    diagonal = [*map(x.axes.index, once)]
    return _summed(View(lambda arrays: np.einsum(get(arrays), labels, diagonal), once, once), needed)


def _total(array: Array, axes: tuple[int, ...]) -> Array:
    total: Array = np.add.reduce(array, axes, widest(array.dtype)).astype(array.dtype, copy=False)
    return total


def _reduced(extreme: np.ufunc, x: View, needed: Names) -> View:
    axes = tuple(n for n, index in enumerate(x.axes) if index not in needed)
    kept = tuple(index for index in x.axes if index in needed)
    return View(lambda arrays: np.asarray(extreme.reduce(x.get(arrays), axes), order="C"), kept, kept)


def _spread(x: View, indices: Names) -> Callable[[Sequence[Array]], Array]:
    """With an axis for each of these indices, to broadcast along those that it lacks."""
    get, axes = x.get, [x.axes.index(index) for index in indices if index in x.axes]
    where = tuple(slice(None) if index in x.axes else None for index in indices)
    return lambda arrays: np.asarray(get(arrays)).transpose(axes)[where]


def _applied(operator: Operator, operands: Sequence[View], dtype: np.dtype[Any]) -> View:
    """The result lies as the operand with the most modes does."""
    widest_first = sorted(operands, key=lambda operand: -len(operand.axes))
    indices = tuple(dict.fromkeys(index for operand in widest_first for index in operand.memory))
    spread, apply = [_spread(operand, indices) for operand in operands], function(operator, dtype)
    return View(lambda arrays: np.asarray(apply(*[each(arrays) for each in spread]), order="C"), indices, indices)


def _product(a: View, b: View, target: Names, extents: Mapping[str, int]) -> View:
    def cells(indices: Sequence[str]) -> int:
        return math.prod([extents[index] for index in indices])

    large, small = (a, b) if cells(a.axes) >= cells(b.axes) else (b, a)  # the larger one is the dearer to copy
    batch = tuple(i for i in large.memory if i in small.axes and i in target)
    inner = tuple(i for i in large.memory if i in small.axes and i not in target)
    rows, columns = (tuple(i for i in x.memory if i not in y.axes) for x, y in ((large, small), (small, large)))
    matrices = partial(_matrices, extents)
    if cells(inner) > 1 and (in_place := _in_place(large, small, batch, inner, columns, extents)):
        return in_place
    if (columns and next(i for i in target if i not in batch) in columns) if inner else cells(rows) > cells(columns):
        # The result comes out as it is wanted, or an outer product has its long side innermost.
        left, right = matrices(small, batch, columns, inner), matrices(large, batch, inner, rows)
        memory = batch + columns + rows
    else:
        left, right = matrices(large, batch, rows, inner), matrices(small, batch, inner, columns)
        memory = batch + rows + columns
    multiply: Callable[[Array, Array], Array] = np.matmul if inner else np.multiply
    if cells(inner) > 4 * RUN and cells(columns) <= THIN:
        multiply = _in_runs
    shape = [extents[index] for index in memory]
    return View(lambda arrays: multiply(left(arrays), right(arrays)).reshape(shape), memory, memory)


def _in_place(
    large: View, small: View, batch: Names, inner: Names, columns: Names, extents: Mapping[str, int]
) -> View | None:
    """The product with no copy of the larger operand, where its summed indices are not together at one end.

    Each slice in front of their last run is a matrix as it stands. Those before that run are summed afterwards.
    """

    def cells(indices: Sequence[str]) -> int:
        return math.prod([extents[index] for index in indices])

    order = large.memory
    stop = max(map(order.index, inner)) + 1
    start = stop - leading(index in inner for index in reversed(order[:stop]))
    run, after, later = order[start:stop], order[stop:], [index for index in order[:start] if index in inner]
    front = start if after else start - leading(index not in small.axes for index in reversed(order[:start]))
    stack, rows = order[:front], after or order[front:start]
    is_thin = 4 * cells(columns) <= cells(run) and cells(order) >= max(LARGE, 8 * cells(small.axes))
    spares_both = small.memory[: len(stack)] == stack and cells(run) >= max(cells(columns), SIDE)
    is_worth = (is_thin or spares_both) if later else not batch
    if (
        not (stack and is_worth and cells(run + rows) >= WORTH_A_CALL)
        or {*batch} & {*after}
        or len(stack) > MOST_STACKED
    ):
        return None
    groups = [*((index,) for index in stack)] if later else [stack]
    get, axes, own = large.get, [*map(large.axes.index, order)], _spread(small, stack + columns + run)
    shape = [*map(cells, groups), *map(cells, (run, rows) if after else (rows, run))]
    own_shape = [*(cells([i for i in group if i in small.axes]) for group in groups), cells(columns), cells(run)]
    memory = stack + (columns + rows if after else rows + columns)
    lengths = [extents[index] for index in memory]

    multiply: Callable[[Array, Array], Array] = (
        _in_runs if cells(run) > 4 * RUN and cells(columns) <= THIN else np.matmul
    )

    def multiplied(arrays: Sequence[Array]) -> Array:
        a, b = get(arrays).transpose(axes).reshape(shape), own(arrays).reshape(own_shape)
        return (multiply(b, a) if after else multiply(a, b.swapaxes(-1, -2))).reshape(lengths)

    return _summed(View(multiplied, memory, memory), tuple(index for index in memory if index not in later))


def _in_runs(a: Array, b: Array) -> Array:
    """The matrix product. BLAS adds the terms of a thin one in turn, and in single precision such a sum stalls."""
    if widest(dtype := np.result_type(a, b)) == dtype:
        return a @ b
    runs = a.shape[-1] // RUN
    left = a[..., : runs * RUN].reshape(*a.shape[:-1], runs, RUN).swapaxes(-2, -3)
    right = b[..., : runs * RUN, :].reshape(*b.shape[:-2], runs, RUN, b.shape[-1])
    product: Array = np.add.reduce(left @ right, -3, widest(dtype)) + a[..., runs * RUN :] @ b[..., runs * RUN :, :]
    return product.astype(dtype)


def _matrices(
    extents: Mapping[str, int], x: View, batch: Names, rows: Names, columns: Names
) -> Callable[[Sequence[Array]], Array]:
    """As a matrix, or a stack of them. BLAS reads a transposed one as well, so a copy keeps the innermost axis."""
    get, long = x.get, [index for index in x.memory if extents[index] > 1]
    groups = [batch, columns, rows] if (is_transposed := bool(long) and long[-1] in rows) else [batch, rows, columns]
    axes = [x.axes.index(index) for group in groups for index in group]
    shape = [math.prod([extents[index] for index in group]) for group in groups][not batch :]
    if long and long[-1] in batch and min(shape[1:]) > 1:  # a view of it would have no contiguous rows
        return lambda arrays: np.ascontiguousarray(get(arrays).transpose(axes)).reshape(shape)
    if is_transposed:
        return lambda arrays: get(arrays).transpose(axes).reshape(shape).swapaxes(-1, -2)
    return lambda arrays: get(arrays).transpose(axes).reshape(shape)

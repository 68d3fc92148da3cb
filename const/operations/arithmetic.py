"""NumPy's arithmetic on sparse data. Whatever merges or sums entries is a small network; the rest maps the values.

An operand is sparse data, an array, or a Python number, which takes the type of the other operand as it does in NumPy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from const import calls, requests
from const.dialects.diagnostics import Error
from const.jit.hints import TYPE_NAMES
from const.operations import indexing
from const.operations.indexing import Shape
from const.requests import Request
from const.requests.subscripts import letters
from const.storage.arrays import INT32, INT64, Array, contiguous, in_type, infinity, value_type
from const.storage.memory import allocate
from const.storage.patterns import Deferred, Valued
from const.storage.sparse import Sparse


def mapped(x: Sparse, function: Callable[[Array], Array]) -> Sparse:
    """Applies a function to the entries. Absent ones stay absent, whatever it makes of a zero.

    Where they stand for an infinity, they go on to stand for the one that the function makes of it.
    """
    coo = x.stored()
    try:
        values = function(coo.values)
    except OverflowError as error:  # a Python integer that the tensor's type cannot hold
        raise Error(str(error)) from None
    if isinstance(x, Deferred):
        return Valued(x.valued.pattern, values, _mapped_absent(x, function, value_type(values.dtype)))
    held = contiguous(values, value_type(values.dtype))
    return Sparse(replace(coo, values=held), False, values.dtype == bool, _mapped_absent(x, function, held.dtype))


def _mapped_absent(x: Sparse, function: Callable[[Array], Array], dtype: np.dtype[Any]) -> float:
    if not x.absent:
        return 0
    with np.errstate(all="ignore"):
        image = function(np.array([infinity(x.dtype.type(x.absent))]))
    return in_type(infinity(image[0]), dtype)


def astype(x: Sparse, dtype: Any) -> Sparse:
    """The values are rounded to `dtype`, and then held in the type that kernels compute in for it."""
    try:
        held = value_type(dtype)
    except TypeError:
        raise Error(f"{dtype!r} is not a NumPy type") from None
    if x.dtype == dtype:
        return x
    found = mapped(x, lambda values: values.astype(dtype))
    if not x.absent or found.boolean:
        return found
    return Sparse(found.source, absent=in_type(infinity(x.dtype.type(x.absent)), held))


def add(a: Any, b: Any) -> Any:
    return _combined(a, b, np.add, "+")


def subtract(a: Any, b: Any) -> Any:
    return _combined(a, b, np.subtract, "-")


def _combined(a: Any, b: Any, function: np.ufunc, sign: str) -> Any:
    shape = broadcast_shape(np.shape(a), np.shape(b))
    if isinstance(a, Sparse) and isinstance(b, Sparse):
        if not shape:
            return _combined(a, b.to_numpy(), function, sign)
        indices, extents = ",".join(letters(range(len(shape)))), ",".join("?" * len(shape))
        declaration = f"tensor R : sparse({extents}) type({TYPE_NAMES[np.promote_types(a.dtype, b.dtype)]})"
        text = f"{declaration}\nR({indices}) = A({indices}) {sign} B({indices})"
        operands = [indexing.broadcast(x, shape) for x in (a, b)]
        return calls.evaluate(requests.checked(text, f"<{function.__name__}>", "auto", "auto"), operands, None)
    x, other = (a, b) if isinstance(a, Sparse) else (b, a)

    def apply(values: Any, others: Any, **options: Any) -> Any:
        return function(values, others, **options) if x is a else function(others, values, **options)

    if not shape:
        return apply(x.to_numpy(), other)
    if not np.ndim(other):
        if other != 0:
            raise Error(f"'{sign}' with the scalar {other} would make a sparse tensor dense; use its to_numpy()")
        return mapped(x, lambda values: apply(values, other))
    result = allocate(shape, np.promote_types(x.dtype, other.dtype), "the sum of a sparse tensor and an array")
    apply(np.zeros(1, x.dtype), other, out=result)
    coo = indexing.broadcast(x, shape).stored()
    result[coo.coords] = apply(coo.values, np.atleast_1d(indexing.values_at(other, coo)))
    return result


def multiply(a: Any, b: Any) -> Any:
    x, other = (a, b) if isinstance(a, Sparse) else (b, a)
    if not isinstance(other, Sparse) and not np.ndim(other):
        return mapped(x, lambda values: values * other)
    broadcast_shape(a.shape, b.shape)
    return _contracted("...,...->...", a, b, format="sparse")


def divide(a: Any, b: Any) -> Sparse:
    """The quotient has entries only where the numerator does."""
    if not isinstance(a, Sparse):
        raise Error("dividing by a sparse tensor needs a sparse numerator, or the quotient is dense; use to_numpy()")
    if not isinstance(b, Sparse) and not np.ndim(b):
        return mapped(a, lambda values: values / b)
    a = indexing.broadcast(a, broadcast_shape(a.shape, b.shape))
    return mapped(a, lambda values: values / np.atleast_1d(indexing.values_at(b, a.stored())))


def matmul(a: Any, b: Any) -> Any:
    return calls.evaluate(matrix_product(np.shape(a), np.shape(b)), (a, b), None)


def matrix_product(left: Shape, right: Shape) -> Request:
    """What '@' means for operands of these shapes."""
    if not left or not right:
        raise Error("'@' takes no scalar; use '*'")
    if left[-1] != (inner := right[-2:][0]):
        raise Error(f"'@' cannot multiply shapes {left} and {right}, since {left[-1]} is not {inner}")
    broadcast_shape(left[:-2], right[:-2])
    i = "i" if len(left) > 1 else ""
    k = "k" if len(right) > 1 else ""
    return requests.checked(f"...{i}j,...j{k}->...{i}{k}", None, "auto", "auto")


def total(x: Sparse, axis: Any, dtype: Any, keepdims: bool) -> Any:
    """The sum over some modes. As in NumPy, integers add up in 64 bits unless a type is given."""
    every = range(x.ndim)
    summed = every if axis is None else indexing.modes(axis, x.ndim)
    x = astype(x, (INT64 if x.dtype == INT32 else x.dtype) if dtype is None else dtype)
    subscripts = f"{letters(every)}->{letters(mode for mode in every if mode not in summed)}"
    if not keepdims:
        return _contracted(subscripts, x)
    shape = [1 if mode in summed else x.shape[mode] for mode in every]
    return indexing.reshape(_contracted(subscripts, x, format="sparse"), shape)


def _contracted(subscripts: str, *operands: Any, format: str = "auto") -> Any:
    return calls.evaluate(requests.checked(subscripts, None, format, "auto"), operands, None)


def broadcast_shape(left: Shape, right: Shape) -> Shape:
    """NumPy's own function refuses shapes of more than 2^63 cells."""
    pairs = list(zip_longest(reversed(left), reversed(right), fillvalue=1))
    if any(m != n and 1 not in (m, n) for m, n in pairs):
        raise Error(f"the shapes {left} and {right} do not broadcast together")
    return tuple(n if m == 1 else m for m, n in reversed(pairs))

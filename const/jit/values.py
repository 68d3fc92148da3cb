"""The numbers and the operators of a network, in a type of NumPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from const.dialects.operators import Constant, Operator
from const.jit.hints import TYPE_NAMES
from const.storage.arrays import Array, in_type


def scalar(number: Constant, dtype: np.dtype[Any]) -> Any:
    """In an integer type, an infinity stands for the extreme value."""
    with np.errstate(over="ignore"):
        return dtype.type(number if number.imag else in_type(number.real, dtype))


def function(operator: Operator, dtype: np.dtype[Any]) -> Callable[..., Array]:
    """It takes arrays of a type, and gives a new one of that type."""
    whole, places = operator.completed([None] * operator.arity, TYPE_NAMES[dtype])
    numbers, apply = [x if x is None else scalar(x, dtype) for x in places], whole.numpy(np, dtype.type(0))

    def applied(*arrays: Array) -> Array:
        given = iter(arrays)
        result = np.asarray(apply(*[next(given) if number is None else number for number in numbers]))
        return result.astype(dtype, copy=not result.flags.owndata or result is arrays[0])

    return applied

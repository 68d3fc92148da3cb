"""`const.tensordot` and `const.transpose`, which with `einsum` are what opt_einsum asks of a backend."""

from __future__ import annotations

from typing import Any

import numpy as np

from const import indexing, libraries
from const.arithmetic import letters
from const.contraction import einsum
from const.dialects.diagnostics import Error
from const.remote import Remote
from const.storage.sparse import Sparse, sparse_copy
from const.tensor import Tensor, wrapped
from const.tracing import untraced


@untraced
def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    """`numpy.tensordot` for any operands of `einsum`, whose rules give the kind of the result.

    axes: how many of the last modes of `a` to contract with the first of `b`, or a pair that lists the modes of each.
    """
    left, right = _shape(a, "operand 0"), _shape(b, "operand 1")
    pairs = _pairs(axes, len(left), len(right))
    for m, n in pairs:
        if left[m] != right[n]:
            raise Error(f"mode {m} of operand 0 has extent {left[m]}, but mode {n} of operand 1 has {right[n]}")
    shared = {n: m for m, n in pairs}
    first, second = range(len(left)), [shared.get(n, len(left) + n) for n in range(len(right))]
    free = [index for index in (*first, *second) if index not in shared.values()]
    return einsum(f"{letters(first)},{letters(second)}->{letters(free)}", a, b)


@untraced
def transpose(a: Any, axes: Any = None) -> Any:
    """`numpy.transpose` for any operand of `einsum`. A sparse result is of the operand's library."""
    if isinstance(a, Tensor):
        return a.transpose(axes)
    if isinstance(a, Remote) or libraries.torch.owns(type(a)):
        return einsum(f"{letters(range(a.ndim))}->{letters(indexing.permutation(axes, a.ndim))}", a)
    data = libraries.adopt(a, "the tensor")
    if isinstance(data, Sparse):
        return wrapped(libraries.hand_back(indexing.transpose(sparse_copy(data), axes), a))
    return data.transpose(indexing.permutation(axes, data.ndim))


def _shape(x: Any, name: str) -> tuple[int, ...]:
    return tuple(x.shape) if hasattr(x, "shape") else libraries.adopt(x, name).shape


def _pairs(axes: Any, left: int, right: int) -> list[tuple[int, int]]:
    """The modes that are contracted with each other, for operands of orders `left` and `right`."""
    if not np.iterable(axes):
        (count,) = indexing.integers(axes, "axes")
        if not 0 <= count <= min(left, right):
            raise Error(f"cannot contract {count} modes of operands of orders {left} and {right}")
        return [(left - count + n, n) for n in range(count)]
    sides = [indexing.modes(side, order) for side, order in zip(axes, (left, right))]
    if len(list(axes)) != 2 or len(sides[0]) != len(sides[1]):
        raise Error(f"axes must be a count, or two equally long lists of modes, not {axes!r}")
    return list(zip(sides[0], sides[1]))

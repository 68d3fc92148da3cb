"""`const.einsum`, `const.tensordot` and `const.transpose`: NumPy's functions, which opt_einsum asks of a backend."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from const import dispatch, libraries, requests
from const.dialects.diagnostics import Error
from const.operations import indexing
from const.requests import keywords
from const.requests.subscripts import from_interleaved, letters
from const.storage.arrays import Array
from const.storage.sparse import Sparse, sparse_copy
from const.tensor import Tensor, wrapped
from const.tracing import untraced


@untraced
def einsum(
    subscripts: Any,
    /,
    *operands: Any,
    format: str = "auto",
    threads: int | None = None,
    schedule: str = "auto",
    out: Array | None = None,
    dtype: Any = None,
    order: str = "K",
    casting: str = "safe",
    optimize: object = None,
    semiring: str | None = None,
    threshold: float | None = None,
    gather: bool = True,
    pattern: Any = None,
    memory: float | None = None,
) -> Any:
    """`numpy.einsum` for sparse and dense operands, as fused C kernels and BLAS, or if they are small in NumPy.

    If an operand is a PyTorch tensor, so is the result, and it takes part in autograd.

    format: "auto" gives a sparse result if all operands are sparse, or if two or more result indices belong to sparse
        operands. "dense" and "sparse" force it. A sparse result is of the first sparse operand's library.
    threads: by default OMP_NUM_THREADS, else the cores that the process may use.
    schedule: "auto" (least estimated time), "paper" (smallest workspace order), "unfused" or "nary".
    out: an ndarray to write a dense result to.
    dtype, casting: the type that the operands are converted to and the result has, and the conversions allowed.
    order: "C" or "F" for a dense result in that order, "A" for "F" if all operands are so, "K" for the fastest.
    optimize: a path, as NumPy or opt_einsum gives it, to follow. With anything else the tree is searched for.
    semiring: the addition and multiplication, such as "min_plus". "or_and" gives booleans, as dtype=bool does.
    threshold: a sparse result keeps only the entries of at least this magnitude.
    gather: False leaves a result that a cluster computes on its workers, as a Dask array or a partitioned tensor.
    pattern: a sparse tensor. The result has exactly its entries, zeros included, and no other entry is computed.
    memory: the bytes for intermediates, which are sliced to fit. By default it is what the process may use.
    """
    given: Sequence[Any] = operands
    if not isinstance(subscripts, str):
        subscripts, given = from_interleaved((subscripts, *operands))
    request = requests.checked(subscripts, None, format, schedule)
    if optimize is not None:
        request = requests.with_path(request, optimize)
    if threshold is not None:
        request = requests.with_threshold(request, threshold)
    if memory is not None:
        request = requests.with_memory(request, memory)
    if not gather:
        request = request._replace(gather=False)
    if semiring is not None:
        request = requests.with_semiring(request, semiring)
        if semiring == "or_and" and dtype is None:
            dtype, casting = bool, "unsafe"
    if out is not None or dtype is not None or order != "K" or casting != "safe":
        order = keywords.layout(order, given)
        request, given = keywords.applied(request, given, out, dtype, casting)
    if pattern is not None:
        request, given = request._replace(pattern=True), (*given, pattern)
    return wrapped(dispatch.evaluate(request, given, threads, out, order))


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
    if dispatch.choose([a]) != "local":
        return einsum(f"{letters(range(a.ndim))}->{letters(indexing.permutation(axes, a.ndim))}", a)
    data = libraries.adopt(a, "the tensor", absent=None)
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

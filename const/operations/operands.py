"""Reads what a Tensor's constructor and operators are given."""

from __future__ import annotations

from types import FrameType
from typing import Any

import numpy as np

from const import libraries
from const.dialects.diagnostics import Error
from const.libraries.classes import derives
from const.operations import arithmetic
from const.storage.formats import Coo, checked
from const.storage.sparse import Sparse, sparse_copy


def from_pair(x: object, shape: tuple[int, ...] | None) -> Sparse | None:
    """The entries, if `x` is `(values, coordinates)`. Two rows of a matrix are not: their items are no sequences."""
    if not (isinstance(x, tuple) and len(x) == 2 and np.iterable(x[0]) and np.iterable(x[1])):
        return None
    first_value, first_column = (next(iter(part), None) for part in x)
    if np.iterable(first_value) or not (np.iterable(first_column) or shape == ()):
        return None
    values, *coords = (libraries.numpy.adopt(part, "a part of (values, coordinates)") for part in (x[0], *x[1]))
    if shape is None:
        if not all(column.size and column.dtype.kind in "iu" for column in coords):
            raise Error("without a shape, (values, coordinates) needs at least one entry, and integer coordinates")
        shape = tuple(max(int(column.max()) + 1, 0) for column in coords)
    return Sparse(checked(Coo(shape, tuple(coords), values)), boolean=values.dtype == bool)


def for_arithmetic(x: Any, partner: np.dtype[Any]) -> Any:
    """`x` as `arithmetic` takes it, to go with a tensor of type `partner`."""
    if isinstance(x, libraries.Handle):
        return x._data
    if isinstance(x, Sparse | int | float | complex):
        return x
    data = libraries.adopt(x, "the other operand")
    if not isinstance(data, Sparse):
        return data
    # The result may share the arrays, hence the copy. Narrow types were widened, but promote as what they were.
    own = libraries.torch.numpy_type(getattr(x, "dtype", data.dtype))
    is_foreign = isinstance(own, str) and own not in np.sctypeDict  # as PyTorch's bfloat16 is
    return arithmetic.astype(sparse_copy(data), np.promote_types(data.dtype if is_foreign else own, partner))


def is_matrix(x: object) -> bool:
    """Whether its own '*' is a matrix product."""
    return isinstance(x, np.matrix) or derives(type(x), "scipy.sparse", "spmatrix")


def in_scipy_operator(frame: FrameType | None) -> bool:
    """SciPy's '*', '/' and '@' leave the work to their right operand only if NumPy makes an opaque object of it."""
    while frame and frame.f_globals.get("__name__", "").startswith("scipy.sparse._"):
        if frame.f_code.co_name in ("__mul__", "__truediv__", "__matmul__"):
            return True
        frame = frame.f_back
    return False

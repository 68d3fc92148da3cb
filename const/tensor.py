"""`const.Tensor`: the user's handle on sparse data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from const import _unpickle, libraries
from const.dialects.diagnostics import Error
from const.storage.arrays import Array
from const.storage.formats import Coo, Format, Packed, checked
from const.storage.sparse import Sparse, sparse_copy

if TYPE_CHECKING:
    import scipy.sparse


class Tensor(libraries.Handle):
    """An immutable sparse tensor. It keeps each layout that it has been packed in, so that later calls reuse it.

    `x` is an array, a SciPy sparse array or matrix, a pydata/sparse array, or a pyttb tensor. Its entries are copied.
    """

    __slots__ = ()

    def __init__(self, x: object) -> None:
        data = libraries.adopt(x, "the tensor")
        self._data = Sparse(x._data.source, x._data.padded) if isinstance(x, Tensor) else sparse_copy(data)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._data.shape

    @property
    def ndim(self) -> int:
        return self._data.ndim

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._data.dtype

    @property
    def nnz(self) -> int:
        """The number of nonzero entries, after adding up duplicates."""
        return self._data.nnz

    def to_scipy(self) -> scipy.sparse.coo_array[Any, Any]:
        """A new `coo_array`, sorted row-major, with each coordinate once and no zeros."""
        import scipy.sparse

        if not self.shape:
            raise Error("SciPy has no sparse array of order 0; use to_numpy()")
        coo = self._data.entries()
        coords: Any = coo.coords  # SciPy's stubs know of two modes at most
        array = scipy.sparse.coo_array((coo.values, coords), shape=coo.shape, copy=True)
        array.has_canonical_format = True
        return array

    def to_numpy(self) -> Array:
        """A new dense array."""
        return self._data.to_numpy()

    def __array__(self, *_: object, **__: object) -> Array:
        raise Error("a Tensor is not made dense by accident; use its to_numpy()")

    def __repr__(self) -> str:
        return f"Tensor(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype})"

    def __reduce__(self) -> tuple[Any, ...]:
        source = self._data.source
        state: dict[str, object] = {"shape": source.shape, "values": source.values, "coords": None}
        if isinstance(source, Coo):
            return _unpickle, ("Tensor", state | {"coords": source.coords})
        layout, levels, _, index = source.format
        return _unpickle, ("Tensor", state | {"tree": (layout, levels, index.str, source.pos, source.crd)})


def wrapped(x: Any) -> Any:
    """Sparse data as a Tensor that takes it over. Anything else stays as it is."""
    if not isinstance(x, Sparse):
        return x
    tensor = Tensor.__new__(Tensor)
    tensor._data = x
    return tensor


def unpickled(shape: tuple[int, ...], values: Array, coords: tuple[Array, ...] | None, tree: Any = None) -> Any:
    """A pickle holds either coordinates or a tree of levels, which spares the reader a sort."""
    if coords is not None:
        return from_coo(Coo(shape, coords, values))
    layout, levels, index, pos, crd = tree
    return from_packed(Packed(shape, Format(layout, levels, values.dtype, np.dtype(index)), pos, crd, values))


# Pickles of format version 1 name these two.


def from_coo(coo: Coo) -> Any:
    return wrapped(Sparse(checked(coo)))


def from_packed(packed: Packed) -> Any:
    return wrapped(Sparse(packed))

"""`const.Tensor`: the user's handle on sparse data."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from const import _unpickle, dispatch, libraries
from const.dialects.diagnostics import Error
from const.dialects.levels import PACKED
from const.operations import arithmetic, assembly, comparison, indexing, norms, operands, reductions, selection, ufuncs
from const.storage.arrays import Array
from const.storage.formats import Coo, Format, Packed, checked
from const.storage.sparse import Sparse, sparse_copy
from const.storage.tiled import with_values
from const.tracing import untraced

if TYPE_CHECKING:
    import scipy.sparse

# These have rules of their own. Any other ufunc goes to `ufuncs.apply`.
_UFUNCS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: arithmetic.add,
    np.subtract: arithmetic.subtract,
    np.multiply: arithmetic.multiply,
    np.divide: arithmetic.divide,
    np.matmul: arithmetic.matmul,
    **{f: partial(arithmetic.mapped, function=f) for f in (np.negative, np.positive, np.absolute, np.conjugate)},
}


def _applied(ufunc: np.ufunc, inputs: Sequence[Any], partner: np.dtype[Any]) -> Any:
    """A ufunc of some operands, one of which is a Tensor of type `partner`."""
    if ufunc is np.matmul and libraries.torch.among(inputs):
        for x in inputs:
            if not isinstance(x, Tensor):
                libraries.torch.check(x, "the other operand")  # now, since a nested tensor has no shape
        left, right = (tuple(x.shape) for x in inputs)
        return dispatch.evaluate(arithmetic.matrix_product(left, right), inputs, None)
    function = _UFUNCS.get(ufunc) or partial(ufuncs.apply, ufunc)
    return function(*(operands.for_arithmetic(x, partner) for x in inputs))


def _extreme(x: Sparse, function: np.ufunc, axis: Any, out: None, keepdims: bool, others: Collection[str]) -> Any:
    if out is not None or others:
        raise Error(f"the {function.__name__} of a Tensor takes no {next(iter(others), 'out')}")
    return wrapped(reductions.extreme(x, function, axis, keepdims))


def _norm(x: Tensor, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    return wrapped(norms.norm(x._data, ord, axis, keepdims))


def _are_equal(broadcasts: bool, a1: Any, a2: Any, equal_nan: bool = False) -> bool:
    try:
        a, b = (libraries.adopt(x, "an operand", absent=None) for x in (a1, a2))
        shape = arithmetic.broadcast_shape(a.shape, b.shape)
    except Error:  # As in NumPy, what is no array of numbers, or does not fit, is just different.
        return False
    return (broadcasts or a.shape == b.shape) and comparison.are_equal(a, b, shape, equal_nan)


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[[Tensor, Any], Any]:
    @untraced
    def method(self: Tensor, other: Any) -> Any:
        if reflected and ufunc is np.multiply and operands.is_matrix(other):
            raise Error(f"'*' after a {type(other).__name__} is ambiguous; use '@', or put the Tensor first")
        return wrapped(_applied(ufunc, (other, self) if reflected else (self, other), self.dtype))

    return method


class Tensor(libraries.Handle):
    """An immutable sparse tensor. It keeps each layout that it has been packed in, so that later calls reuse it.

    `x` is an array, a SciPy sparse array or matrix, a pydata/sparse array, a pyttb tensor, or `(values, coordinates)`
    with an array of coordinates for each mode. Its entries are copied.
    """

    __slots__ = ("_coords",)
    _coords: tuple[Array, ...]

    @untraced
    def __init__(self, x: object, shape: Any = None) -> None:
        shape = None if shape is None else indexing.integers(shape, "shape")
        if isinstance(x, Tensor):
            self._data = x._data.like(x._data.source)
        else:
            self._data = sparse_copy(operands.from_pair(x, shape) or libraries.adopt(x, "the tensor", absent=None))
        if shape not in (None, self.shape):
            raise Error(
                f"the tensor has shape {self.shape}, not {shape}; entries come as (values, (rows, columns, ...))"
            )

    @staticmethod
    @untraced
    def from_blocks(blocks: Iterable[tuple[Any, Any]] | Mapping[Any, Any], shape: Any) -> Tensor:
        """The sum of dense blocks, which come as pairs `(index, block)` and are copied. Their zeros are entries.

        For each mode an index has a number, a list or a slice, and the block lies on their outer product.
        """
        return _holding(assembly.from_blocks(blocks, indexing.integers(shape, "shape")))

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
    @untraced
    def nnz(self) -> int:
        """The number of nonzero entries, after adding up duplicates."""
        return self._data.nnz

    @property
    @untraced
    def coords(self) -> tuple[Array, ...]:
        """A read-only array for each mode. The entries are sorted row-major, each once, stored zeros included."""
        if not hasattr(self, "_coords"):
            self._coords = tuple(map(_read_only, self._data.stored().coords))
        return self._coords

    @property
    @untraced
    def data(self) -> Array:
        """The values at `coords`, read-only."""
        return _read_only(self._data.values())

    @untraced
    def with_data(self, values: Any) -> Tensor:
        """The same coordinates with a copy of other values, in the order of `data`. It shares plans and packings."""
        given = libraries.adopt(values, "the array of values")
        if isinstance(given, Sparse):
            raise Error("the values must be an array, such as the data of a Tensor, but they are a sparse tensor")
        return _holding(with_values(self._data, given))

    @untraced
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

    @untraced
    def to_numpy(self) -> Array:
        """A new dense array."""
        return self._data.to_numpy()

    @property
    @untraced
    def T(self) -> Tensor:
        return self.transpose()

    @untraced
    def transpose(self, *axes: Any) -> Tensor:
        """The modes in the order given, or else reversed."""
        return _holding(indexing.transpose(self._data, axes[0] if len(axes) == 1 else axes or None))

    @untraced
    def reshape(self, *shape: Any, order: str = "C") -> Tensor:
        """The same cells in another shape, in which one extent may be -1."""
        extents = indexing.integers(shape[0] if len(shape) == 1 else shape, "a shape")
        if order not in ("C", "F"):
            raise Error(f"order must be 'C' or 'F', not {order!r}")
        return _holding(indexing.reshape(self._data, extents)) if order == "C" else self.T.reshape(extents[::-1]).T

    @untraced
    def conj(self) -> Tensor:
        return _holding(arithmetic.mapped(self._data, np.conjugate)) if self.dtype.kind == "c" else self

    @property
    @untraced
    def real(self) -> Tensor:
        return _holding(ufuncs.part(self._data, np.real)) if self.dtype.kind == "c" else self

    @property
    @untraced
    def imag(self) -> Tensor:
        return _holding(ufuncs.part(self._data, np.imag))

    @untraced
    def astype(self, dtype: Any) -> Tensor:
        return _holding(arithmetic.astype(self._data, dtype))

    @untraced
    def sum(self, axis: Any = None, dtype: Any = None, out: None = None, keepdims: bool = False) -> Any:
        """A Tensor, or a NumPy scalar if no mode is left. `out` is there for `numpy.sum`, and must be None."""
        if out is not None:
            raise Error("the sum of a Tensor takes no out")
        return wrapped(arithmetic.total(self._data, axis, dtype, keepdims))

    @untraced
    def max(self, axis: Any = None, out: None = None, keepdims: bool = False, **others: Any) -> Any:
        """A Tensor, or a NumPy scalar if no mode is left. Absent entries count. NumPy's other options are refused."""
        return _extreme(self._data, np.maximum, axis, out, keepdims, others)

    @untraced
    def min(self, axis: Any = None, out: None = None, keepdims: bool = False, **others: Any) -> Any:
        """A Tensor, or a NumPy scalar if no mode is left. Absent entries count. NumPy's other options are refused."""
        return _extreme(self._data, np.minimum, axis, out, keepdims, others)

    @untraced
    def __getitem__(self, key: Any) -> Any:
        return wrapped(selection.index(self._data, key))

    __iter__ = None  # or Python would iterate through __getitem__, over what may be 2^40 empty slices

    __add__, __radd__ = _operator(np.add), _operator(np.add, reflected=True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, reflected=True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, reflected=True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, reflected=True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, reflected=True)

    @untraced
    def __neg__(self) -> Tensor:
        return _holding(arithmetic.mapped(self._data, np.negative))

    def __pos__(self) -> Tensor:
        return self

    @untraced
    def __abs__(self) -> Tensor:
        return _holding(arithmetic.mapped(self._data, np.absolute))

    def __array__(self, *_: object, **__: object) -> Array:
        if operands.in_scipy_operator(sys._getframe().f_back):
            return np.empty((), object)
        raise Error("a Tensor is not made dense by accident; use its to_numpy()")

    @untraced
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        """NumPy's operators come here too, when an array or a NumPy scalar is on their left."""
        is_offered = method == "__call__" and (ufunc in _UFUNCS or not ufunc.signature)
        if not is_offered or (out and (len(out) > 1 or isinstance(out[0], Tensor))):
            raise Error(f"this use of numpy.{ufunc.__name__} needs a dense array; use the Tensor's to_numpy()")
        if options:
            raise Error(f"numpy.{ufunc.__name__} of a Tensor takes no {next(iter(options))}; use its to_numpy()")
        if out is None:
            result = _applied(ufunc, inputs, self.dtype)
            return tuple(map(wrapped, result)) if ufunc.nout > 1 else wrapped(result)
        # An array cannot carry a gradient, so PyTorch's tensors are read first, which refuses those that need one.
        result = _applied(ufunc, [operands.for_arithmetic(x, self.dtype) for x in inputs], self.dtype)
        (target,) = out  # as in `array += tensor`
        is_truth = ufunc not in _UFUNCS and isinstance(result, Sparse) and result.boolean  # which is held as int32
        if target.shape != result.shape or not (is_truth or np.can_cast(result.dtype, target.dtype, "same_kind")):
            found = f"the result is {result.dtype} of shape {result.shape}"
            raise Error(f"out is {target.dtype} of shape {target.shape}, but {found}")
        target[...] = result.to_numpy() if isinstance(result, Sparse) else result
        return target

    @untraced
    def __array_function__(self, function: Any, types: Collection[type], args: Any, kwargs: Any) -> Any:
        if function is np.stack and (len(args) > 2 or kwargs.keys() - {"arrays", "axis"}):
            raise Error("numpy.stack of Tensors takes the arrays and an axis, but no out, dtype or casting")
        if function in (np.einsum, np.tensordot, np.transpose, np.stack):
            # Ours return Tensors, so their module imports this one. They are reached as a user reaches them.
            return getattr(sys.modules["const"], function.__name__)(*args, **kwargs)
        if function is np.linalg.norm:
            return _norm(*args, **kwargs)
        if function is np.vdot:
            return norms.vdot(*(operands.for_arithmetic(x, self.dtype) for x in args))
        if function in (np.array_equal, np.array_equiv):  # NumPy's own would take our refusal for a difference.
            return _are_equal(function is np.array_equiv, *args, **kwargs)
        if not hasattr(function, "__wrapped__") or not all(issubclass(kind, Tensor | np.ndarray) for kind in types):
            return NotImplemented
        if function is not np.isreal:  # It compares with ==.
            with suppress(AttributeError):
                return function.__wrapped__(*args, **kwargs)  # NumPy's own code, which may need no more than a shape
        raise Error(f"numpy.{function.__name__} needs a dense array; use the Tensor's to_numpy()")

    @untraced
    def __repr__(self) -> str:
        return f"Tensor(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype})"

    def __reduce__(self) -> tuple[Any, ...]:
        source = self._data.source
        state: dict[str, object] = {"shape": source.shape, "values": source.values, "coords": None}
        state |= {name: value for name in ("padded", "boolean", "absent") if (value := getattr(self._data, name))}
        if isinstance(source, Coo):
            return _unpickle, ("Tensor", state | {"coords": source.coords})
        layout, levels, _, index = source.format
        return _unpickle, (
            "Tensor",
            state | {"tree": (layout, tuple(map(str, levels)), index.str, source.pos, source.crd)},
        )


def wrapped(x: Any) -> Any:
    """Sparse data as a Tensor that takes it over, also among several results. Anything else stays as it is."""
    if isinstance(x, Sparse):
        return _holding(x)
    return tuple(map(wrapped, x)) if type(x) is tuple else x


def _holding(data: Sparse) -> Tensor:
    tensor = Tensor.__new__(Tensor)
    tensor._data = data
    return tensor


def _read_only(array: Array) -> Array:
    """Unlike a flag, a read-only buffer cannot be made writable again."""
    return np.frombuffer(array.data.toreadonly(), array.dtype)


@untraced
def unpickled(
    shape: tuple[int, ...], values: Array, coords: tuple[Array, ...] | None, tree: Any = None, **traits: Any
) -> Tensor:
    """A pickle holds either coordinates or a tree of levels, which spares the reader a sort."""
    if coords is not None:
        return _holding(Sparse(checked(Coo(shape, coords, values)), **traits))
    layout, levels, index, pos, crd = tree
    format = _with_levels(Format(layout, levels, values.dtype, np.dtype(index)))
    return _holding(Sparse(Packed(shape, format, pos, crd, values), **traits))


def _with_levels(stored: Format) -> Format:
    """A pickle has only the names of its level formats."""
    known = {level.name: level for level in PACKED}
    return stored._replace(levels=tuple(known[str(name)] for name in stored.levels))


# Pickles of format version 1 name these two.


@untraced
def from_coo(coo: Coo) -> Any:
    return wrapped(Sparse(checked(coo)))


@untraced
def from_packed(packed: Packed) -> Any:
    return wrapped(Sparse(replace(packed, format=_with_levels(packed.format))))

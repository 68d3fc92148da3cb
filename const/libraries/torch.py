"""PyTorch's tensors on the CPU, strided or in any sparse layout. `const.autograd` gives them gradients."""

from __future__ import annotations

import ctypes
import math
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from const.dialects.diagnostics import Error
from const.dialects.levels import COMPRESSED, DENSE
from const.libraries import cells
from const.libraries.classes import derives
from const.storage.arrays import INT64, Array, address
from const.storage.formats import Coo, Format, checked
from const.storage.patterns import Listing, Pattern
from const.storage.sparse import Sparse

STRIDED, COO, CSR, CSC = "strided", "sparse_coo", "sparse_csr", "sparse_csc"
BSR, BSC = "sparse_bsr", "sparse_bsc"
_OUTER = {COO: None, CSR: 0, CSC: 1, BSR: 0, BSC: 1}  # the mode of a matrix that each sparse layout compresses
_MODES = {CSR: (0, 1), CSC: (1, 0)}
_PER_STORAGE = 64  # how many graphs that are slices of one index tensor are remembered
_PER_INDICES = 4  # for how many arrangements of zeros in the same blocks the entries are remembered
_memcmp = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)(
    ("memcmp", ctypes.CDLL(None))
)


def owns(kind: type) -> bool:
    return derives(kind, "torch", "Tensor")


def among(operands: Sequence[Any]) -> bool:
    tensor = getattr(sys.modules.get("torch"), "Tensor", None)
    if tensor is not None:
        for x in operands:
            if issubclass(type(x), tensor):
                return True
    return False


def numpy_type(dtype: Any) -> Any:
    """The name of one of PyTorch's types. Anything else stays as it is."""
    return str(dtype).removeprefix("torch.") if derives(type(dtype), "torch", "dtype") else dtype


def layout(x: Any) -> str:
    return str(x.layout).removeprefix("torch.")


def check(x: Any, name: str) -> None:
    if x.is_meta or isinstance(x, sys.modules["torch._subclasses"].FakeTensor):
        what = "on the device 'meta'" if x.is_meta else "a fake tensor"
        raise Error(f"{name} is {what} and has no values, but a CoNST call needs them")
    if not x.is_cpu:
        raise Error(f"{name} is on the device '{x.device}', but kernels run on the CPU; move it there with .cpu()")
    if x.is_nested or x.is_quantized:
        raise Error(f"{name} is a {'nested' if x.is_nested else 'quantized'} tensor, which is not supported")
    if (kind := layout(x)) != STRIDED and kind not in _OUTER:
        raise Error(f"{name} has the layout {kind}, but must be strided or sparse; convert it with .to_dense()")


def adopt(x: Any, name: str) -> Coo | Array:
    check(x, name)
    if x.requires_grad and sys.modules["torch"].is_grad_enabled():
        givers = "kernels, '@' and einsum without out="
        raise Error(f"{name} requires a gradient, which only {givers} give; use its .detach()")
    if layout(x) == STRIDED or not x.ndim:
        return array(x.to_dense(), name)
    coo = _entries(x, [array(index) for index in _indices(x)], name)
    if not _has_padding(x):
        return coo
    if x.is_sparse and not x.is_coalesced():  # Slices add up first, so that coalescing changes nothing.
        listed = Listing.of(checked(coo, name))
        coo = Coo(coo.shape, listed.pattern.coords, listed.merged(coo.values))
    kept = coo.values != 0
    return coo if kept.all() else coo.selected(kept)


def hand_back(result: Sparse, example: Any) -> object:
    if not result.shape:
        return sys.modules["torch"].from_numpy(result.to_numpy())
    coo = result.entries()
    return assembled(Pattern(coo.shape, coo.coords), coo.values, layout(example))


def array(x: Any, name: str = "a tensor") -> Array:
    """A strided tensor's own memory, unless it is yet to be conjugated or negated, or is of a type that NumPy lacks."""
    try:
        found: Array = (x.float() if x.dtype is sys.modules["torch"].bfloat16 else x).numpy(force=True)
    except (TypeError, RuntimeError) as error:
        if sys.modules["torch"]._C._functorch.is_legacy_batchedtensor(x):
            raise Error("a CoNST call takes no batch of gradients; leave out is_grads_batched and vectorize") from None
        raise Error(f"{name} cannot be read as an array: {error}") from None
    return found


def values(x: Any, name: str = "a tensor") -> Array:
    """Those of a sparse tensor, as it lists them."""
    return array(_values(x), name).reshape(-1)


def listing(x: Any, name: str = "a tensor", has_gradients: bool = True) -> Listing:
    """The entries of a sparse tensor. Equal ones give the same object for as long as an index tensor has them.

    Zeros that pad its blocks are left out, unless it requires a gradient and the call has any, since they get one.
    """
    known = _known(x, name)
    if not _has_padding(x) or (x.requires_grad and has_gradients):
        return known.listing
    kept = known.listing.merged(values(x, name)) != 0
    if kept.all():
        return known.listing
    key = np.packbits(kept).tobytes()
    found = known.unpadded.get(key) or _Unpadded(known.listing, kept.nonzero()[0])
    with _lock:
        known.unpadded[key] = found
        if len(known.unpadded) > _PER_INDICES:
            del known.unpadded[next(iter(known.unpadded))]
    return found


def stored_cells(x: Any) -> Listing:
    """Like `listing`, but always with the padding."""
    return _known(x, "a tensor").listing


def _known(x: Any, name: str) -> _Indices:
    arrays = [np.ascontiguousarray(array(index)) for index in _indices(x)]
    known = _KNOWN.get(key := _key(x, arrays))
    # PyTorch's version counters miss a change that is made through NumPy or .data, so the contents are compared.
    if known is None or any(_memcmp(address(a), address(b), a.nbytes) for a, b in zip(arrays, known.arrays)):
        known = _Indices([a.copy() for a in arrays], Listing.of(checked(_entries(x, arrays, name), name)))
    _remember(x, key, known)
    return known


def assembled(pattern: Pattern, values: Array, kind: str) -> Any:
    """A tensor that takes over the values. What cannot have the layout `kind` is COO."""
    torch, shape = sys.modules["torch"], pattern.shape
    if kind == STRIDED:
        dense = np.zeros(shape, values.dtype)
        dense[pattern.coords] = values
        return torch.from_numpy(dense)
    if kind in _MODES and len(shape) == 2:
        tree = pattern.packed(values, Format(_MODES[kind], (DENSE, COMPRESSED), values.dtype, INT64), None)
        parts = map(torch.from_numpy, (np.array(tree.pos[1]), np.array(tree.crd[1]), tree.values))
        with warnings.catch_warnings(action="ignore"):  # that the layout is in beta, which its user has been told
            return torch.sparse_compressed_tensor(*parts, shape, layout=getattr(torch, kind), check_invariants=False)
    if COO not in pattern.memo:
        pattern.memo[COO] = np.array(pattern.coords, INT64)
    coords = pattern.memo[COO]
    parts = map(torch.from_numpy, (coords.copy(), values))  # PyTorch may change a tensor's indices in place
    x = torch.sparse_coo_tensor(*parts, shape, is_coalesced=True, check_invariants=False)
    if (key := _key(x, [coords])) not in _KNOWN:  # it may well be the next call's operand
        _remember(x, key, _Indices([coords], Listing(pattern)))
    return x


def hybrid(pattern: Pattern, values: Array, dense: int) -> Any:
    """A COO tensor whose last `dense` dimensions are dense, as they are in the pattern. It takes over the values."""
    torch, slices = sys.modules["torch"], pattern.shape[-dense:]
    step = max(math.prod(slices), 1)
    indices = np.array([column[::step] for column in pattern.coords], INT64)[:-dense]
    parts = map(torch.from_numpy, (indices, values.reshape(pattern.size // step, *slices)))
    return torch.sparse_coo_tensor(*parts, pattern.shape, is_coalesced=True, check_invariants=False)


class _Unpadded(Listing):
    """Some of the cells of a listing."""

    def __init__(self, whole: Listing, kept: Array) -> None:
        super().__init__(Pattern(whole.pattern.shape, tuple(column[kept] for column in whole.pattern.coords)))
        self._whole, self._kept = whole, kept

    def merged(self, values: Array) -> Array:
        return self._whole.merged(values).take(self._kept)


class _Indices:
    """A copy of a tensor's index arrays, and what has been made of them."""

    def __init__(self, arrays: list[Array], listing: Listing) -> None:
        self.arrays, self.listing = arrays, listing
        self.unpadded: dict[bytes, Listing] = {}  # by a bit for each cell, which says whether it is nonzero


_KNOWN: WeakValueDictionary[object, _Indices] = WeakValueDictionary()
_HELD: WeakKeyDictionary[Any, dict[object, _Indices]] = WeakKeyDictionary()  # by the storage of an index tensor
_lock = threading.Lock()


def _key(x: Any, arrays: list[Array]) -> object:
    """The sizes of its arrays, the types of the indices, and a sample that tells most graphs apart."""
    samples = [(a.shape, a.dtype, a.reshape(-1)[:: a.size // 61 + 1].tobytes()) for a in arrays]
    return x.layout, x.shape, _values(x).shape, *samples


def _remember(x: Any, key: object, indices: _Indices) -> None:
    with _lock:
        held = _HELD.setdefault(_indices(x)[-1].untyped_storage(), {})
        place = _indices(x)[-1].storage_offset(), x.layout, x.shape  # what was there before a change is forgotten
        _KNOWN[key] = held[place] = indices
        if len(held) > _PER_STORAGE:
            del held[next(iter(held))]


def _indices(x: Any) -> list[Any]:
    if x.is_sparse:
        return [x._indices()]
    return [x.ccol_indices(), x.row_indices()] if _OUTER[layout(x)] else [x.crow_indices(), x.col_indices()]


def _values(x: Any) -> Any:
    return x._values() if x.is_sparse else x.detach().values()


def _has_padding(x: Any) -> bool:
    """Whether it stores whole blocks or dense slices, in which a zero is no entry."""
    return layout(x) in (BSR, BSC) or x.dense_dim() > 0


def _entries(x: Any, arrays: list[Array], name: str) -> Coo:
    """Every cell that it stores, padding too."""
    form = cells.Arrangement(tuple(x.shape), tuple(_values(x).shape), _OUTER[layout(x)], layout(x) in (BSR, BSC))
    return Coo(form.shape, cells.coordinates(form, arrays, name), values(x, name))

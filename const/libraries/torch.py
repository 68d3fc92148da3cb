"""PyTorch's tensors on the CPU: strided, COO, CSR and CSC. Their gradients are the business of `const.autograd`."""

from __future__ import annotations

import ctypes
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from const.dialects.diagnostics import Error
from const.dialects.levels import COMPRESSED, DENSE
from const.libraries.classes import derives
from const.storage.arrays import INT64, Array, address
from const.storage.formats import Coo, Format, checked
from const.storage.patterns import Listing, Pattern
from const.storage.sparse import Sparse

STRIDED, COO, CSR, CSC = "strided", "sparse_coo", "sparse_csr", "sparse_csc"
_MODES = {CSR: (0, 1), CSC: (1, 0)}
_PER_STORAGE = 64  # how many graphs that are slices of one index tensor are remembered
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
    if (kind := layout(x)) not in (STRIDED, COO, CSR, CSC):
        raise Error(f"{name} has the layout {kind}, but must be strided, COO, CSR or CSC; convert it with .to_sparse()")
    if kind != STRIDED and (x.dense_dim() or (kind != COO and x.ndim != 2)):
        raise Error(f"{name} is sparse with dense or batch dimensions; give it as a COO tensor with only sparse ones")


def adopt(x: Any, name: str) -> Coo | Array:
    check(x, name)
    if x.requires_grad and sys.modules["torch"].is_grad_enabled():
        raise Error(f"{name} requires a gradient, which only kernels and einsum without out= give; use its .detach()")
    if layout(x) == STRIDED or not x.ndim:
        return array(x.to_dense(), name)
    return _entries(x, [array(index) for index in _indices(x)], name)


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
    return array(x._values() if x.is_sparse else x.detach().values(), name)


def listing(x: Any, name: str = "a tensor") -> Listing:
    """The coordinates of a sparse tensor. Equal ones give the same object for as long as an index tensor has them."""
    arrays = [np.ascontiguousarray(array(index)) for index in _indices(x)]
    known = _KNOWN.get(key := _key(x, arrays))
    # PyTorch's version counters miss a change that is made through NumPy or .data, so the contents are compared.
    if known is None or any(_memcmp(address(a), address(b), a.nbytes) for a, b in zip(arrays, known.arrays)):
        known = _Indices([a.copy() for a in arrays], Listing.of(checked(_entries(x, arrays, name), name)))
    _remember(x, key, known)
    return known.listing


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


class _Indices:
    """A copy of a tensor's index arrays, and what has been made of them."""

    def __init__(self, arrays: list[Array], listing: Listing) -> None:
        self.arrays, self.listing = arrays, listing


_KNOWN: WeakValueDictionary[object, _Indices] = WeakValueDictionary()
_HELD: WeakKeyDictionary[Any, dict[object, _Indices]] = WeakKeyDictionary()  # by the storage of an index tensor
_lock = threading.Lock()


def _key(x: Any, arrays: list[Array]) -> object:
    """The sizes and types of the index arrays, and a sample that tells most graphs apart."""
    samples = [(a.shape, a.dtype, a.reshape(-1)[:: a.size // 61 + 1].tobytes()) for a in arrays]
    return x.layout, x.shape, *samples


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
    return [x.crow_indices(), x.col_indices()] if layout(x) == CSR else [x.ccol_indices(), x.row_indices()]


def _entries(x: Any, arrays: list[Array], name: str) -> Coo:
    """By default PyTorch does not check the indices that a tensor is made of."""
    shape, listed = tuple(x.shape), values(x, name)
    if x.is_sparse:
        return Coo(shape, tuple(arrays[0]), listed)
    (pos, crd), modes = arrays, _MODES[layout(x)]
    rows = shape[modes[0]]
    if pos.shape != (rows + 1,) or pos[0] or pos[-1] != len(crd) or (pos[1:] < pos[:-1]).any():
        raise Error(f"{name} has broken compressed indices: they must be {rows + 1} that rise from 0 to {len(crd)}")
    coords = np.repeat(np.arange(rows), np.diff(pos)), crd
    return Coo(shape, (coords[modes[0]], coords[modes[1]]), listed)

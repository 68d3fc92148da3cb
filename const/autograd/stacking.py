"""`const.stack` on PyTorch tensors. PyTorch's own operators move the values, and so give the gradients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from const import libraries
from const.autograd.nodes import Argument, Scatter, argument
from const.libraries import torch as tensors
from const.operations import stacking
from const.storage.arrays import value_type
from const.storage.formats import Coo
from const.storage.patterns import Listing, Pattern
from const.storage.sparse import Sparse, every_cell


def stack_tensors(given: Sequence[Any], axis: Any) -> Any:
    """A sparse result has the layout of the first sparse PyTorch tensor if it can, and else COO."""
    arguments = [_argument(x, f"operand {n}") for n, x in enumerate(given)]
    operands = [each.data() for each in arguments]
    mode, dtype = stacking.new_mode([x.shape for x in operands], axis), stacking.common_type(given, operands)
    if not any(isinstance(x, Sparse) for x in operands):
        return torch.stack([each.tensor.to(getattr(torch, dtype.name)) for each in arguments], mode)
    listed = [each if each.form else _as_sparse(each.tensor, x) for each, x in zip(arguments, given)]
    values = torch.cat([each.tensor.to(getattr(torch, value_type(dtype).name)) for each in listed])
    parts = [Coo(x.form.shape, x.form.coords, tensors.array(x.tensor)) for x in listed]
    listing = Listing.of(stacking.joined(parts, mode, value_type(dtype)))
    ordered = values[torch.from_numpy(listing.merged(np.arange(len(values))))]
    layouts = (tensors.layout(x) for x in given if isinstance(x, torch.Tensor) and x.layout != torch.strided)
    return Scatter.apply(ordered, listing.pattern, next(layouts, tensors.COO))


def _argument(x: Any, name: str) -> Argument:
    """A strided tensor, or the values of a pattern. Another library's operand becomes a constant one."""
    if isinstance(x, torch.Tensor):
        return argument(x, name)
    data = libraries.adopt(x, name)
    if isinstance(data, Sparse) and data.shape:
        coo = data.stored()
        return Argument(torch.from_numpy(coo.values.copy()), Pattern(coo.shape, coo.coords))
    array = data.to_numpy() if isinstance(data, Sparse) else data
    return Argument(torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C")))


def _as_sparse(x: Any, given: Any) -> Argument:
    """The zeros of one of PyTorch's own may have gradients, so they are entries, whether those are recorded or not."""
    array = tensors.array(x)
    coo = every_cell(array) if isinstance(given, torch.Tensor) else stacking.entries_of(array)
    return Argument(x[tuple(map(torch.tensor, coo.coords))], Pattern(coo.shape, coo.coords))

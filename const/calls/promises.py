"""A dump was compiled for some kinds of operand, and a tree may rely on symmetry. Operands are held to that here."""

from __future__ import annotations

import numpy as np

from const.dialects.diagnostics import Error
from const.dialects.notation import ONES, Declaration
from const.storage.columns import keys
from const.storage.sparse import Operand, Sparse, sparse_copy, without


def kept(operand: Operand, declared: Declaration, absent: float, converts: bool, is_mask: bool) -> Operand:
    """The operand, if it is all that the declaration promises. With `converts` it is made sparse or dense to suit."""
    if operand.ndim != declared.order:  # The error about its shape comes later.
        return operand
    if converts and is_mask and operand.ndim and declared.sparse != isinstance(operand, Sparse):
        cause = f"operand '{declared.name}' must be {'sparse' if declared.sparse else 'dense'}, as it is declared"
        raise Error(f"{cause}, since the dump reads its pattern, which a conversion would change", declared.at)
    if converts and declared.sparse and operand.ndim and not isinstance(operand, Sparse):
        operand = without(operand, absent) if absent else sparse_copy(operand)
    elif converts and not declared.sparse and isinstance(operand, Sparse):
        operand = operand.to_numpy(absent) if absent else operand.dense()
    if declared.swaps and not _is_symmetric(operand, *declared.swaps):
        cause = f"operand '{declared.name}' is not symmetric, but the statements rely on that"
        raise Error(f"{cause}; compile the network that they came from", declared.at)
    if converts and declared.uniform and isinstance(operand, Sparse):
        values = operand.values()
        if (values != (1 if declared.uniform == ONES else values[:1])).any():
            raise Error(f"the entries of operand '{declared.name}' contradict uniform({declared.uniform})", declared.at)
    return operand


def _is_symmetric(x: Operand, a: int, b: int) -> bool:
    if x.shape[a] != x.shape[b]:
        return False
    if not isinstance(x, Sparse):
        return bool(np.array_equal(x, x.swapaxes(a, b), equal_nan=x.dtype.kind in "fc"))
    if (key := ("symmetric", a, b)) not in x.memo:
        coo = x.stored()
        swapped = [coo.coords[b if mode == a else a if mode == b else mode] for mode in range(x.ndim)]
        order = keys(swapped, x.shape, len(coo.values)).argsort()
        pairs = zip((*swapped, coo.values), (*coo.coords, coo.values))
        x.memo[key] = all(np.array_equal(new[order], old, equal_nan=old.dtype.kind in "fc") for new, old in pairs)
    return bool(x.memo[key])

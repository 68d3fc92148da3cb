"""Runs a statement on lists of entries in NumPy, as a database would: by sorting and matching coordinates.

It takes about thirty times as long as a kernel, but needs no compiler, and serves any shape.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from const.dialects.notation import Assign, Ref, Term
from const.storage.arrays import Array, index_type, widest
from const.storage.columns import keys, starts
from const.storage.formats import Coo
from const.storage.memory import require
from const.storage.sparse import Operand, Sparse, in_rows

BYTES_FOR_A_PRODUCT = 80  # its places in both operands, its key and its value, and the room to sort them


class Relation(NamedTuple):
    columns: dict[str, Array]  # the coordinates, by index
    values: Array


def run(statement: Assign, extents: Mapping[str, int], dtype: np.dtype[Any], operands: Sequence[Operand]) -> Sparse:
    """Every term must have every index of the target, and none may be a quotient."""
    given, target = iter(operands), statement.target.indices
    terms = [_term(t, [_relation(ref, next(given), dtype) for ref in t.factors], extents) for t in statement.terms]
    columns = [np.concatenate([term.columns[index] for term in terms]) for index in target]
    values, shape = np.concatenate([term.values for term in terms]), tuple(extents[index] for index in target)
    order = (numbers := keys(columns, shape, len(values))).argsort(kind="stable")
    firsts = starts(numbers[order]).nonzero()[0]
    sums = np.add.reduceat(values[order], firsts, dtype=widest(dtype)).astype(dtype, copy=False)
    coords = tuple(column[order[firsts]].astype(index_type(extent)) for column, extent in zip(columns, shape))
    return in_rows(Coo(shape, coords, sums), padded=True)


def _relation(ref: Ref, operand: Operand, dtype: np.dtype[Any]) -> Relation:
    """Every cell of a dense operand is an entry, since its zeros can meet a NaN."""
    if isinstance(operand, Sparse):
        coords, values = (coo := operand.listed()).coords, coo.values
    else:
        coords, values = tuple(np.indices(operand.shape).reshape(operand.ndim, operand.size)), operand.ravel()
    columns = dict(zip(ref.indices, coords))
    if len(columns) < len(coords):
        diagonal = np.all([column == columns[index] for index, column in zip(ref.indices, coords)], axis=0)
        columns, values = {index: column[diagonal] for index, column in columns.items()}, values[diagonal]
    return Relation(columns, (values.conj() if ref.conjugated else values).astype(dtype, copy=False))


def _term(term: Term, factors: list[Relation], extents: Mapping[str, int]) -> Relation:
    columns, values = factors[0] if len(factors) == 1 else _joined(factors[0], factors[1], extents)
    return Relation(columns, values if term.coefficient == 1 else values * term.coefficient)


def _joined(a: Relation, b: Relation, extents: Mapping[str, int]) -> Relation:
    """An entry for each pair that agrees on the shared indices."""
    shared, count = [index for index in a.columns if index in b.columns], len(a.values)
    both = [np.concatenate([a.columns[index], b.columns[index]]) for index in shared]
    numbers = keys(both, [extents[index] for index in shared], count + len(b.values))
    order = numbers[count:].argsort(kind="stable")
    wanted, offered = numbers[:count], numbers[count:][order]
    first = offered.searchsorted(wanted)
    matches = offered.searchsorted(wanted, "right") - first
    ends = matches.cumsum()
    total = int(ends[-1]) if count else 0
    require(total * BYTES_FOR_A_PRODUCT, "a join of two sparse tensors")
    left, right = np.arange(count).repeat(matches), order[(first - ends + matches).repeat(matches) + np.arange(total)]
    columns = {index: column[right] for index, column in b.columns.items() if index not in a.columns}
    return Relation(columns | {i: column[left] for i, column in a.columns.items()}, a.values[left] * b.values[right])

"""Runs a statement on lists of entries in NumPy, as a database would: by sorting and matching coordinates.

It takes about thirty times as long as a kernel, but needs no compiler, and serves any shape.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from const.dialects.notation import JOIN_BYTES, Assign, Ref
from const.dialects.operators import TIMES
from const.dialects.operators.selections import SCREEN
from const.dialects.settings import Settings
from const.jit.values import function, scalar
from const.storage.arrays import Array, in_type, index_type, widest
from const.storage.columns import keys, runs, starts
from const.storage.formats import Coo
from const.storage.lookup import Lookup
from const.storage.memory import require
from const.storage.sparse import Sparse, every_cell, in_rows

# Coordinates by index, and values. From one join to the next a tensor is a Coo that has each coordinate once.
Relation = tuple[dict[str, Array], Array]


class Multiplying(NamedTuple):
    dtype: np.dtype[Any]
    multiply: Callable[[Array, Array], Array]
    memory: int  # the bytes that the products may take


def step(
    statement: Assign, extents: Mapping[str, int], dtype: np.dtype[Any], settings: Settings, last: bool
) -> Callable[..., Coo | Sparse]:
    """Every term must have every index of the target, and be a product or a function of one value that keeps zero.

    With `last`, something other than a join reads the result, which is therefore sorted and wrapped.
    """
    target, terms, ring = statement.target.indices, statement.terms, settings.ring
    shape, repeats = tuple(extents[i] for i in target), len(terms) > 1 or len(statement.indices) > len({*target})
    coefficient, absent = terms[0].coefficient, dtype.type(in_type(ring.absent, dtype))
    add, multiply = ring.addition.numpy(np, absent), ring.multiplication.numpy(np, absent)
    how = Multiplying(dtype, multiply, settings.machine.memory)
    compute = _sum(statement, dtype) if len(terms) > 1 else _product(terms[0].factors, target, extents, how)
    apply = None if (operator := terms[0].operator) is TIMES else function(operator, dtype)

    def run(operands: Sequence[Any], threads: int) -> Coo | Sparse:
        columns, values = compute(operands)
        if apply:
            values = apply(values)
        if operator.name == SCREEN.name:
            columns, values = {index: column[values != 0] for index, column in columns.items()}, values[values != 0]
        if coefficient != 1 and len(terms) == 1:
            values = values * scalar(coefficient, dtype)
        if ring.multiplication.truth_valued:
            values = multiply(values, values)
        coo = Coo(shape, tuple([columns[index] for index in target]), values)
        coo = reduced(coo, add) if repeats or last else coo
        if not last:
            return coo
        coords = tuple(column.astype(index_type(n)) for column, n in zip(coo.coords, shape))
        return in_rows(Coo(shape, coords, coo.values), padded=True)

    return run


def operations(
    statement: Assign, extents: Mapping[str, int], dtype: np.dtype[Any], settings: Settings, operands: Sequence[Any]
) -> int:
    """Those that a step takes on these operands: one for each factor of each term that it adds."""
    how, (term, *others) = Multiplying(dtype, np.multiply, settings.machine.memory), statement.terms
    compute = _sum(statement, dtype) if others else _product(term.factors, (), extents, how)
    return len(compute(operands)[1]) * len(term.factors)


def reduced(coo: Coo, add: np.ufunc) -> Coo:
    """Sorted row-major, with the values of each coordinate added up."""
    order = (numbers := keys(coo.coords, coo.shape, len(coo.values))).argsort(kind="stable")
    firsts, dtype = starts(numbers[order]).nonzero()[0], coo.values.dtype
    values, kept = add.reduceat(coo.values[order], firsts, dtype=widest(dtype)).astype(dtype, copy=False), order[firsts]
    return Coo(coo.shape, tuple([column[kept] for column in coo.coords]), values)


def _entries(operand: Coo | Sparse | Array) -> Coo:
    """Every cell of a dense operand is an entry, since its zeros can meet a NaN."""
    if isinstance(operand, Coo | Sparse):
        return operand if isinstance(operand, Coo) else operand.listed()
    return every_cell(operand)


def _relation(ref: Ref, coo: Coo, dtype: np.dtype[Any]) -> Relation:
    columns, values = dict(zip(ref.indices, coo.coords)), coo.values
    if len(columns) < len(ref.indices):
        diagonal = np.all([column == columns[index] for index, column in zip(ref.indices, coo.coords)], axis=0)
        columns, values = {index: column[diagonal] for index, column in columns.items()}, values[diagonal]
    return columns, _used(ref, values, dtype)


def _used(ref: Ref, values: Array, dtype: np.dtype[Any]) -> Array:
    if ref.pattern:
        return np.ones(len(values), dtype)
    return (values.conj() if ref.conjugated else values).astype(dtype, copy=False)


def _sum(statement: Assign, dtype: np.dtype[Any]) -> Callable[[Sequence[Any]], Relation]:
    def concatenated(operands: Sequence[Any]) -> Relation:
        each = [_relation(ref, _entries(x), dtype) for ref, x in zip(statement.operands, operands)]
        values = np.concatenate(
            [values * scalar(term.coefficient, dtype) for (_, values), term in zip(each, statement.terms)]
        )
        return {i: np.concatenate([columns[i] for columns, _ in each]) for i in statement.target.indices}, values

    return concatenated


def _product(
    refs: Sequence[Ref], target: Sequence[str], extents: Mapping[str, int], how: Multiplying
) -> Callable[[Sequence[Any]], Relation]:
    if len(refs) == 1:
        return lambda operands: _relation(refs[0], _entries(operands[0]), how.dtype)
    shared = [index for index in dict.fromkeys(refs[0].indices) if index in refs[1].indices]
    joins = [partial(_joined, a, b, shared, [extents[i] for i in shared], target, how) for a, b in (refs, refs[::-1])]

    def joined(operands: Sequence[Any]) -> Relation:
        """A Tensor remembers how it was sorted, so it is the one to look up. Otherwise the smaller is sorted."""
        a, b = operands
        if isinstance(a, Sparse) or isinstance(b, Sparse):
            swap = isinstance(a, Sparse) and not (isinstance(b, Sparse) and b.stored_entries >= a.stored_entries)
        else:
            swap = _count(a) < _count(b)
        return joins[1](b, a) if swap else joins[0](a, b)

    return joined


def _count(operand: Coo | Array) -> int:
    return len(operand.values) if isinstance(operand, Coo) else operand.size


def _joined(
    ref: Ref,
    other: Ref,
    shared: list[str],
    sizes: list[int],
    target: Sequence[str],
    how: Multiplying,
    a: Any,
    b: Any,
) -> Relation:
    """An entry for each pair that agrees on the shared indices: those of `a` look up those of `b`."""
    dtype, multiply, memory = how
    columns, values = _relation(ref, _entries(a), dtype)
    wanted = [columns[index] for index in shared]
    if isinstance(b, Sparse) and len(set(other.indices)) == b.ndim and math.prod(sizes) < 1 << 62:
        coo, lookup = b.lookup(tuple(map(other.indices.index, shared)))
        found, factors = dict(zip(other.indices, coo.coords)), coo.values
        first, matches = lookup.find(keys(wanted, sizes, len(values)))
    else:  # both are numbered at once, since with huge extents a key is a rank among them
        found, factors = _relation(other.plain, _entries(b), dtype)
        both = keys([np.concatenate([columns[i], found[i]]) for i in shared], sizes, len(values) + len(factors))
        lookup = Lookup(both[len(values) :])
        first, matches = lookup.find(both[: len(values)])
    if lookup.is_unique:
        left = matches.nonzero()[0]
        right = first[left]
    else:
        if (total := int(matches.sum())) > 1 << 20:
            require(total * JOIN_BYTES, "a join of two sparse tensors", allowed=memory)
        left, right = np.arange(len(values)).repeat(matches), runs(first, matches)
    right = lookup.order[right]
    kept = {index: columns[index][left] if index in columns else found[index][right] for index in target}
    return kept, multiply(values[left], _used(other, factors[right], dtype))

"""The network that a request comes to, for given operands or for none."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from const import requests
from const.dialects import kinds, masks
from const.dialects.diagnostics import Error
from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh_names, promoted
from const.dialects.semirings import ARITHMETIC
from const.dialects.settings import Settings
from const.dialects.tn import Network
from const.jit import hints
from const.jit.hints import DTYPES, TYPE_NAMES, Summary
from const.requests import Request, subscripts
from const.requests.subscripts import Indices

if TYPE_CHECKING:
    from const.passes.planning.splitting import Tree
from const.storage.arrays import INT32, INT64, computing_type, value_type


def for_operands(
    request: Request, operands: Sequence[Summary], first: Sequence[int]
) -> tuple[Network, list[Declaration]]:
    """The network, and the declarations of its results. Operand n is the same object as operand first[n]."""
    dtypes = [operand.dtype for operand in operands]
    if request.file:
        found = requests.parsed(request)
        results = _declared_types(found, dtypes)
    else:
        names = [requests.names(request)[place] for place in first]
        if request.pattern:
            (*operands, mask), dtypes = operands, dtypes[:-1]
        inputs, output = subscripts.explicit(request.text, [operand.shape for operand in operands])
        found = _product(names[: len(inputs)], inputs, output, request)
        in_sparse = {i for indices, operand in zip(inputs, operands) if operand.statistics for i in indices}
        sparse = all(operand.statistics for operand in operands) or len(in_sparse.intersection(output)) > 1
        dtype = _promoted(dtypes if request.widen_to is None else [*dtypes, value_type(request.widen_to)])
        if request.dtype is not None:
            dtype = _asked_for(request.dtype, request.casting, operands)
        elif dtype == INT32 and found.settings.ring.is_arithmetic and all(operand.boolean for operand in operands):
            dtype = _counting_type(inputs, output, operands)
        if request.pattern:
            found, sparse = _with_pattern(found, names[-1], mask), True
        results = [replace(found.results[0], sparse=sparse, type=TYPE_NAMES[dtype])]
    if any(t.is_complex for t in results) and not found.settings.ring.is_arithmetic:
        raise Error(f"the semiring {found.settings.semiring} has no complex values")
    results = _as_asked(request, [replace(t, sparse=t.sparse and t.order > 0) for t in results])
    for t in results:
        if t.threshold:
            _check_takes_threshold(found, t)
        if t.pattern:
            source = operands[requests.names(request).index(t.pattern)] if request.file else mask
            _check_takes_pattern(found, source, t.threshold)
    return found, results


def _as_asked(request: Request, results: list[Declaration]) -> list[Declaration]:
    """The format that is asked for is that of every result, and the threshold that of every sparse one."""
    if request.format != "auto":
        results = [replace(t, sparse=request.format == "sparse") for t in results]
    takers = [t for t in results if t.sparse and t.order] or results
    return [replace(t, threshold=request.threshold or t.threshold) if t in takers else t for t in results]


def value_type_of(network: Network, results: Sequence[Declaration], operands: Sequence[Summary]) -> str:
    """The type that a call computes in. Its results may all be real although some operand or number is not."""
    is_complex = any(t.is_imaginary for s in network.statements for t in s.terms) or (
        _takes_real_parts(network) and any(operand.dtype.kind == "c" for operand in operands)
    )
    return promoted([*(tensor.value_type for tensor in results), *["c64"] * is_complex])


def _takes_real_parts(network: Network) -> bool:
    return any(term.operator.real_valued for statement in network.statements for term in statement.terms)


def _with_pattern(network: Network, name: str, operand: Summary) -> Network:
    result = replace(network.results[0], pattern=name)
    if not operand.shape or len(operand.shape) != result.order:
        raise Error(f"the pattern has {len(operand.shape)} modes, but the result has {result.order}")
    return replace(masks.with_pattern(network, result), declared=(result,))


def _check_takes_pattern(network: Network, operand: Summary, threshold: float | None) -> None:
    if not operand.statistics:
        raise Error("the result's pattern must be a sparse tensor; const.Tensor(x) has the nonzeros of an array x")
    if threshold:
        raise Error("a result with a pattern has exactly those entries, so it takes no threshold")
    if not network.settings.ring.is_arithmetic:
        raise Error(f"the semiring {network.settings.semiring} has no pattern(...)")


def _check_takes_threshold(network: Network, result: Declaration) -> None:
    if not network.settings.ring.is_arithmetic:
        semiring = network.settings.semiring
        raise Error(f"the semiring {semiring} has no threshold: a small entry is not nearly an absent one")
    if not result.order:
        raise Error("a threshold drops entries of a sparse result, but this one is a scalar")
    if not result.sparse:
        raise Error('a threshold drops entries of a sparse result, but this one is dense; ask for format="sparse"')


def _counting_type(inputs: Sequence[Indices], output: Indices, operands: Sequence[Summary]) -> np.dtype[Any]:
    """A sum of products of booleans counts its terms, so the extents of the summed indices bound it."""
    summed = {i: n for indices, x in zip(inputs, operands) for i, n in zip(indices, x.shape) if i not in output}
    return INT32 if math.prod(map(hints.at_most, summed.values())) < 1 << 31 else INT64


def _asked_for(dtype: np.dtype[Any], casting: Any, operands: Sequence[Summary]) -> np.dtype[Any]:
    for n, operand in enumerate(operands):
        if not np.can_cast(given := np.dtype(bool) if operand.boolean else operand.dtype, dtype, casting):
            raise Error(f"operand {n} is {given}, which casting={casting!r} does not convert to {dtype}")
    return computing_type(dtype)


def _declared_types(network: Network, given: Sequence[np.dtype[Any]]) -> list[Declaration]:
    """A result that is declared with no type has double precision, and is complex unless it is known to be real."""
    typed = (replace(t, type=TYPE_NAMES[value_type(dtype)]) for t, dtype in zip(network.inputs, given))
    actual = replace(network, declared=(*typed, *(t for t in network.declared if t.name in network.producers)))
    found, is_plain = kinds.complex_tensors(actual), not _takes_real_parts(network) and not network.results[1:]
    is_complex = {t.name for t in network.results if t.name in found or (is_plain and actual.is_complex)}
    results = [replace(t, type=t.type or ("c128" if t.name in is_complex else "f64")) for t in network.results]
    for held, tensor in zip(given, network.inputs):
        for wanted in filter(None, [results[0].type if is_plain else None, tensor.type]):
            if not np.can_cast(value_type(held), DTYPES[wanted], "same_kind"):
                raise Error(f"operand '{tensor.name}' is {held}, which type({wanted}) cannot hold")
    kinds.verify(replace(actual, declared=(*actual.inputs, *results)))
    return results


def without_operands(request: Request, orders: Sequence[int] = ()) -> Network:
    """Subscripts alone say no more than a .tn file without declarations. The operands' `orders` fill in each '...'."""
    if request.file:
        found = requests.parsed(request)
    else:
        orders = orders or [len(term) - (subscripts.ELLIPSIS in term) for term in subscripts.split(request.text)[0]]
        found = _product(
            requests.names(request), *subscripts.explicit(request.text, [(2,) * order for order in orders]), request
        )
    if request.format == "auto" and request.threshold is None:
        return found
    results = (t if t.sparse else replace(t, pattern=None) for t in _as_asked(request, found.results))
    return replace(found, declared=(*(t for t in found.declared if not found.is_result(t.name)), *results))


def _product(tensors: Sequence[str], inputs: Sequence[Indices], output: Indices, request: Request) -> Network:
    whole = Assign(Ref("R", output), (Term(tuple(map(Ref, tensors, inputs))),))
    found = Network((), (whole,), settings=Settings(semiring=request.semiring or ARITHMETIC))
    found.verify()
    if not request.path:
        return found
    from const.passes.planning.splitting import along

    pieces = along(_tree(request.path, len(tensors)), Pieces(whole, fresh_names("W", found.tensors)))
    return replace(found, statements=pieces).with_inputs_of(found)


def _tree(path: Sequence[Sequence[int]], operands: int) -> Tree:
    """Each of NumPy's steps takes some of the tensors that are left, and puts their product after the others."""
    left: list[Tree] = list(range(operands))
    for number, step in enumerate(path):
        if not step or len(set(step)) < len(step) or not all(0 <= n < len(left) for n in step):
            raise Error(f"step {number} of the path is {step}, but must name some of the {len(left)} tensors left")
        left.append(tuple(reversed([left.pop(n) for n in sorted(step, reverse=True)])))
    if len(left) > 1:
        raise Error(f"the path leaves {len(left)} tensors, but must contract them all to one")
    return left[0]


def _promoted(dtypes: Sequence[np.dtype[Any]]) -> np.dtype[Any]:
    return value_type(functools.reduce(np.promote_types, dtypes))

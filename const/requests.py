"""What a user asks for, as subscripts or as .tn text, and the network that it comes to for given operands."""

from __future__ import annotations

import functools
import string
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from const import subscripts
from const.dialects import limits
from const.dialects.diagnostics import Error, suggestion
from const.dialects.notation import Assign, Declaration, Ref, Term, listed
from const.dialects.tn import Network
from const.jit import sources
from const.jit.hints import DTYPES, TYPE_NAMES, Summary
from const.storage.arrays import value_type

FORMATS = ("auto", "dense", "sparse")


class Request(NamedTuple):
    text: str
    file: str | None  # None for subscripts
    format: str
    schedule: str
    widen_to: np.dtype[Any] | None = None  # the type of `out`, which takes part in the promotion
    gather: bool = True  # whether a result that a cluster computes comes to the client


def checked(text: str, file: str | None, format: str, schedule: str) -> Request:
    for key, value, choices in (("format", format, FORMATS), ("schedule", schedule, sources.OBJECTIVES)):
        if not isinstance(value, str) or value not in choices:
            raise Error(
                f"{key} must be one of {listed(map(repr, choices))}, not {value!r}{suggestion(str(value), choices)}"
            )
    return Request(text, file, format, schedule)


@functools.lru_cache(256)
def parsed(request: Request) -> Network:
    assert request.file
    return sources.network(request.text, request.file)


@functools.lru_cache(256)
def names(request: Request) -> list[str]:
    """Those of the operands, in order. Subscripts call them A, B, C and so on."""
    if request.file:
        return [tensor.name for tensor in parsed(request).inputs]
    limits.check(count := request.text.count(",") + 1, limits.OPERANDS, "operands")
    letters = string.ascii_uppercase.replace("R", "")
    return [f"{letters[n % len(letters)]}{n // len(letters) or ''}" for n in range(count)]


@functools.lru_cache(1024)
def describe(request: Request, n: int) -> tuple[str, Sequence[str]]:
    """What messages call an operand, and its modes."""
    if not request.file:
        terms = subscripts.split(request.text)[0]
        return f"operand {n}", terms[n] if n < len(terms) and subscripts.ELLIPSIS not in terms[n] else ()
    name = names(request)[n]
    return f"operand '{name}'", next(ref.indices for ref in parsed(request).refs if ref.tensor == name)


def network(request: Request, operands: Sequence[Summary], first: Sequence[int]) -> tuple[Network, Declaration]:
    """The network, and the declaration of its result. Operand n is the same object as operand first[n]."""
    dtypes = [operand.dtype for operand in operands]
    if request.file:
        found = parsed(request)
        sparse, dtype = found.result.sparse, _declared_type(found, dtypes)
    else:
        inputs, output = subscripts.explicit(request.text, [operand.shape for operand in operands])
        found = _product([names(request)[n] for n in first], inputs, output)
        in_sparse = {i for indices, operand in zip(inputs, operands) if operand.statistics for i in indices}
        sparse = all(operand.statistics for operand in operands) or len(in_sparse.intersection(output)) > 1
        dtype = _promoted(dtypes if request.widen_to is None else [*dtypes, value_type(request.widen_to)])
    sparse = sparse and found.result.order > 0 if request.format == "auto" else request.format == "sparse"
    return found, replace(found.result, sparse=sparse, type=TYPE_NAMES[dtype])


def _declared_type(network: Network, given: Sequence[np.dtype[Any]]) -> np.dtype[Any]:
    dtype = DTYPES[network.result.type] if network.result.type else _promoted([DTYPES["f64"], *given])
    for held, tensor in zip(given, network.inputs):
        for wanted in (dtype, DTYPES[tensor.type]) if tensor.type else (dtype,):
            if not np.can_cast(value_type(held), wanted, "same_kind"):
                raise Error(f"operand '{tensor.name}' is {held}, which type({TYPE_NAMES[wanted]}) cannot hold")
    return dtype


def without_operands(request: Request, orders: Sequence[int] = ()) -> Network:
    """Subscripts alone say no more than a .tn file without declarations. The operands' `orders` fill in each '...'."""
    if request.file:
        found = parsed(request)
    else:
        orders = orders or [len(term) - (subscripts.ELLIPSIS in term) for term in subscripts.split(request.text)[0]]
        found = _product(names(request), *subscripts.explicit(request.text, [(2,) * order for order in orders]))
    if request.format == "auto":
        return found
    inputs = (tensor for tensor in found.declared if tensor.name != found.result.name)
    return replace(found, declared=(*inputs, replace(found.result, sparse=request.format == "sparse")))


def _product(tensors: Sequence[str], inputs: Sequence[tuple[str, ...]], output: tuple[str, ...]) -> Network:
    found = Network((), (Assign(Ref("R", output), (Term(tuple(map(Ref, tensors, inputs))),)),))
    found.verify()
    return found


def _promoted(dtypes: Sequence[np.dtype[Any]]) -> np.dtype[Any]:
    return value_type(functools.reduce(np.promote_types, dtypes))

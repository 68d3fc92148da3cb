"""What a user asks for, as subscripts or as .tn text, and the network that it comes to for given operands."""

from __future__ import annotations

import functools
import math
import numbers
import operator
import string
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from const import subscripts
from const.dialects import limits
from const.dialects.diagnostics import Error, suggestion
from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh_names, listed
from const.dialects.semirings import ARITHMETIC, SEMIRINGS, Semiring
from const.dialects.settings import Settings
from const.dialects.tn import Network
from const.jit import hints, sources
from const.jit.hints import DTYPES, TYPE_NAMES, Summary
from const.storage.arrays import INT32, INT64, computing_type, value_type
from const.subscripts import Indices

FORMATS = ("auto", "dense", "sparse")
CASTINGS = ("no", "equiv", "safe", "same_kind", "unsafe")


class Request(NamedTuple):
    text: str
    file: str | None  # None for subscripts
    format: str
    schedule: str
    widen_to: np.dtype[Any] | None = None  # the type of `out`, which takes part in the promotion
    gather: bool = True  # whether a result that a cluster computes comes to the client
    always_compile: bool = False  # whether even a small problem gets a kernel
    dtype: np.dtype[Any] | None = None  # what the operands are converted to
    casting: str = "safe"  # the conversions that are allowed for that
    path: tuple[tuple[int, ...], ...] | None = None  # the tree, as NumPy writes it
    threshold: float | None = None
    semiring: str | None = None  # by default the one that .tn text names


class Parameter(NamedTuple):
    """One operand's place in a request."""

    label: str  # what messages call it
    indices: Sequence[str]  # and its modes, if that is known before the operand is
    uses: int = 1


def checked(text: str, file: str | None, format: str, schedule: str) -> Request:
    if format != "auto" or schedule != "auto":
        check_choice("format", format, FORMATS)
        check_choice("schedule", schedule, sources.OBJECTIVES)
    return Request(text, file, format, schedule)


def check_choice(key: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise Error(
            f"{key} must be one of {listed(map(repr, choices))}, not {value!r}{suggestion(str(value), choices)}"
        )


def with_threshold(request: Request, threshold: Any) -> Request:
    if threshold is None:
        return request
    if not isinstance(threshold, numbers.Real) or isinstance(threshold, bool) or not 0 <= float(threshold) < math.inf:
        raise Error(f"threshold must be a finite number that is at least 0, not {threshold!r}")
    return request._replace(threshold=float(threshold) or None)


def with_semiring(request: Request, semiring: Any) -> Request:
    if semiring is None:
        return request
    check_choice("semiring", semiring, SEMIRINGS)
    if request.file and (named := parsed(request).settings.semiring) not in (ARITHMETIC, semiring):
        raise Error(f"the network names the semiring {named}, but {semiring} was asked for")
    return request._replace(semiring=semiring)


def ring(request: Request) -> Semiring:
    return parsed(request).settings.ring if request.file else SEMIRINGS[request.semiring or ARITHMETIC]


def with_path(request: Request, optimize: Any) -> Request:
    """Anything but a list or a tuple names a way to search, and ours is used instead."""
    if (
        not isinstance(optimize, list | tuple)
        or not optimize
        or (isinstance(optimize[0], str) and optimize[0] != "einsum_path")
    ):
        return request
    try:
        path = tuple(tuple(map(operator.index, step)) for step in optimize[isinstance(optimize[0], str) :])
    except TypeError:
        raise Error(
            "a path in optimize= lists a tuple of operand numbers for each step, as in [(1, 2), (0, 1)]"
        ) from None
    return request._replace(path=path)


@functools.lru_cache(256)
def parsed(request: Request) -> Network:
    assert request.file
    found = sources.network(request.text, request.file)
    if request.semiring not in (None, found.settings.semiring):  # as a last line, it leaves the others their numbers
        return sources.network(f"{request.text}\nsemiring {request.semiring}", request.file)
    return found


@functools.lru_cache(256)
def names(request: Request) -> list[str]:
    """Those of the operands, in order. Subscripts call them A, B, C and so on."""
    if request.file:
        return [tensor.name for tensor in parsed(request).inputs]
    limits.check(count := request.text.count(",") + 1, limits.OPERANDS, "operands")
    letters = string.ascii_uppercase.replace("R", "")
    return [f"{letters[n % len(letters)]}{n // len(letters) or ''}" for n in range(count)]


@functools.lru_cache(256)
def parameters(request: Request) -> list[Parameter]:
    if not request.file:
        limits.check(request.text.count(",") + 1, limits.OPERANDS, "operands")
        terms = subscripts.split(request.text)[0]
        return [Parameter(f"operand {n}", () if subscripts.ELLIPSIS in term else term) for n, term in enumerate(terms)]
    refs = parsed(request).refs
    first, uses = {ref.tensor: ref.indices for ref in reversed(refs)}, Counter(ref.tensor for ref in refs)
    return [Parameter(f"operand '{name}'", first[name], uses[name]) for name in names(request)]


def describe(request: Request, n: int) -> tuple[str, Sequence[str]]:
    """What messages call an operand, and its modes."""
    known = parameters(request)
    return known[n][:2] if n < len(known) else (f"operand {n}", ())


def network(request: Request, operands: Sequence[Summary], first: Sequence[int]) -> tuple[Network, Declaration]:
    """The network, and the declaration of its result. Operand n is the same object as operand first[n]."""
    dtypes = [operand.dtype for operand in operands]
    if request.file:
        found = parsed(request)
        sparse, dtype = found.result.sparse, _declared_type(found, dtypes)
    else:
        inputs, output = subscripts.explicit(request.text, [operand.shape for operand in operands])
        found = _product([*map(names(request).__getitem__, first)], inputs, output, request)
        in_sparse = {i for indices, operand in zip(inputs, operands) if operand.statistics for i in indices}
        sparse = all(operand.statistics for operand in operands) or len(in_sparse.intersection(output)) > 1
        dtype = _promoted(dtypes if request.widen_to is None else [*dtypes, value_type(request.widen_to)])
        if request.dtype is not None:
            dtype = _asked_for(request.dtype, request.casting, operands)
        elif dtype == INT32 and found.settings.ring.is_arithmetic and all(operand.boolean for operand in operands):
            extents = {
                i: n for indices, x in zip(inputs, operands) for i, n in zip(indices, x.shape) if i not in output
            }
            dtype = INT32 if math.prod(map(hints.at_most, extents.values())) < 1 << 31 else INT64
    sparse = sparse and found.result.order > 0 if request.format == "auto" else request.format == "sparse"
    if dtype.kind == "c" and not found.settings.ring.is_arithmetic:
        raise Error(f"the semiring {found.settings.semiring} has no complex values")
    threshold = request.threshold or found.result.threshold
    if threshold and not found.settings.ring.is_arithmetic:
        raise Error(
            f"the semiring {found.settings.semiring} has no threshold: a small entry is not nearly an absent one"
        )
    if threshold and not found.result.order:
        raise Error("a threshold drops entries of a sparse result, but this one is a scalar")
    if threshold and not sparse:
        raise Error('a threshold drops entries of a sparse result, but this one is dense; ask for format="sparse"')
    return found, replace(found.result, sparse=sparse, type=TYPE_NAMES[dtype], threshold=threshold)


def _asked_for(dtype: np.dtype[Any], casting: Any, operands: Sequence[Summary]) -> np.dtype[Any]:
    for n, operand in enumerate(operands):
        if not np.can_cast(given := np.dtype(bool) if operand.boolean else operand.dtype, dtype, casting):
            raise Error(f"operand {n} is {given}, which casting={casting!r} does not convert to {dtype}")
    return computing_type(dtype)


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
        found = _product(
            names(request), *subscripts.explicit(request.text, [(2,) * order for order in orders]), request
        )
    if request.format == "auto" and request.threshold is None:
        return found
    sparse = found.result.sparse if request.format == "auto" else request.format == "sparse"
    inputs = (tensor for tensor in found.declared if tensor.name != found.result.name)
    return replace(
        found,
        declared=(*inputs, replace(found.result, sparse=sparse, threshold=request.threshold or found.result.threshold)),
    )


def _product(tensors: Sequence[str], inputs: Sequence[Indices], output: Indices, request: Request) -> Network:
    whole = Assign(Ref("R", output), (Term(tuple(map(Ref, tensors, inputs))),))
    found = Network((), (whole,), settings=Settings(semiring=request.semiring or ARITHMETIC))
    found.verify()
    if not request.path:
        return found
    from const.passes.planning.splitting import along_path

    pieces = along_path(_numbered(request.path, len(tensors)), Pieces(whole, fresh_names("W", found.tensors)))
    return replace(found, statements=pieces).with_inputs_of(found)


def _numbered(path: Sequence[Sequence[int]], operands: int) -> list[list[int]]:
    """NumPy's steps count among the tensors that are left, and ours among all that there have been."""
    left, steps = list(range(operands)), list[list[int]]()
    for step in path:
        if not step or len(set(step)) < len(step) or not all(0 <= n < len(left) for n in step):
            raise Error(f"step {len(steps)} of the path is {step}, but must name some of the {len(left)} tensors left")
        steps.append([left.pop(n) for n in sorted(step, reverse=True)])
        left.append(operands + len(steps) - 1)
    if len(left) > 1:
        raise Error(f"the path leaves {len(left)} tensors, but must contract them all to one")
    return steps


def _promoted(dtypes: Sequence[np.dtype[Any]]) -> np.dtype[Any]:
    return value_type(functools.reduce(np.promote_types, dtypes))

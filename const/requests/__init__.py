"""What a user asks for, as subscripts or as .tn text: the options, and the names of the operands.

Pickles of format version 1 look for `Request` here.
"""

from __future__ import annotations

import functools
import math
import numbers
import operator
import string
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from const.dialects import limits, tiles
from const.dialects.diagnostics import Error, suggestion
from const.dialects.notation import Declaration, listed
from const.dialects.operators import functions
from const.dialects.semirings import ARITHMETIC, SEMIRINGS, Semiring
from const.dialects.tn import Network
from const.jit import dumps, sources
from const.jit.stored import Parsed
from const.requests import subscripts

T = TypeVar("T")

FORMATS = ("auto", "dense", "sparse")
TUNED = "<tuned>"  # what errors would call the text that pins a plan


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
    pattern: bool = False  # whether one more operand follows those of the subscripts, whose entries the result has
    memory: int | None = None  # the bytes for intermediates
    tuned: tuple[str, str] | None = None  # the kinds of operand that it was tuned for, and the text that pins the plan


class Parameter(NamedTuple):
    """One operand's place in a request."""

    label: str  # what messages call it
    indices: Sequence[str]  # and its modes, if that is known before the operand is
    uses: int = 1
    declared: Declaration | None = None  # what it is held to, if the text relies on more than its shape and its type
    is_mask: bool = False  # whether `pattern` is taken of it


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
    return request._replace(threshold=float(threshold) or None)  # A threshold of 0 drops nothing.


def with_memory(request: Request, memory: Any) -> Request:
    if memory is None:
        return request
    is_number = isinstance(memory, numbers.Real) and not isinstance(memory, bool)
    if not (is_number and memory >= 1):
        raise Error(f"memory must be a number of bytes from 1 up, such as 2**30, not {memory!r}")
    return request._replace(memory=int(min(memory, limits.EXTENT)))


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
    if not isinstance(optimize, list | tuple) or not optimize:
        return request
    has_heading = isinstance(optimize[0], str)
    if has_heading and optimize[0] != "einsum_path":
        return request
    steps = optimize[1:] if has_heading else optimize
    try:
        path = tuple(tuple(map(operator.index, step)) for step in steps)
    except TypeError:
        raise Error(
            "a path in optimize= lists a tuple of operand numbers for each step, as in [(1, 2), (0, 1)]"
        ) from None
    return request._replace(path=path)


@functools.lru_cache(256)
def read(request: Request) -> Parsed:
    assert request.file
    found = dumps.parsed(request.text, request.file)
    if found.dump and (request.schedule != "auto" or request.memory):
        raise Error("a dump has its plan already, so it takes neither a schedule nor a bound on memory")
    if request.semiring in (None, named := found.network.settings.semiring):
        return found
    if found.dump:
        raise Error(f"the dump computes in the semiring {named}, but {request.semiring} was asked for")
    # As a last line, it leaves the others their numbers.
    return dumps.parsed(f"{request.text}\nsemiring {request.semiring}", request.file)


def parsed(request: Request) -> Network:
    return read(request).network


def is_dump(request: Request) -> bool:
    return bool(request.file and read(request).dump)


@functools.lru_cache(256)
def pins_tiles(request: Request) -> bool:
    if request.tuned:
        return tiles.are_pinned(dumps.parsed(request.tuned[1], TUNED).network)
    return bool(request.file) and tiles.are_pinned(parsed(request))


@functools.lru_cache(256)
def names(request: Request) -> list[str]:
    """Those of the operands, in order. Subscripts call them A, B, C and so on."""
    if request.file:
        return [tensor.name for tensor in parsed(request).inputs]
    limits.check(count := request.text.count(",") + 1 + request.pattern, limits.OPERANDS, "operands")
    letters = string.ascii_uppercase.replace("R", "")
    return [f"{letters[n % len(letters)]}{n // len(letters) or ''}" for n in range(count)]


@functools.lru_cache(256)
def parameters(request: Request) -> list[Parameter]:
    if not request.file:
        limits.check(request.text.count(",") + 1, limits.OPERANDS, "operands")
        terms = subscripts.split(request.text)[0]
        each = [Parameter(f"operand {n}", () if subscripts.ELLIPSIS in term else term) for n, term in enumerate(terms)]
        return each + [Parameter("the pattern", ())] * request.pattern
    refs = parsed(request).refs
    first, uses = {ref.tensor: ref.indices for ref in reversed(refs)}, Counter(ref.tensor for ref in refs)
    held = {t.name: t for t in parsed(request).inputs if t.swaps or is_dump(request)}
    masks = {ref.tensor for ref in refs if ref.pattern}
    return [Parameter(f"operand '{n}'", first[n], uses[n], held.get(n), n in masks) for n in names(request)]


@functools.lru_cache(256)
def multiplies(request: Request) -> bool:
    """Whether it is left to us to plan a sum of ordinary products, which is what blocks make faster."""
    if request.schedule != "auto" or not ring(request).is_arithmetic or is_dump(request):
        return False
    if request.file:
        statements = parsed(request).statements
        return any(len(t.factors) > 1 and {*t.indices} - {*s.target.indices} for s in statements for t in s.terms)
    terms, output = subscripts.split(request.text)
    shared = (label for label, count in Counter(label for term in terms for label in {*term}).items() if count > 1)
    return any(label not in (output or [subscripts.ELLIPSIS]) for label in shared)


def describe(request: Request, n: int) -> tuple[str, Sequence[str]]:
    """What messages call an operand, and its modes."""
    known = parameters(request)
    return known[n][:2] if n < len(known) else (f"operand {n}", ())


def in_order(names: Sequence[str], operands: Sequence[T], named: dict[str, T]) -> Sequence[T]:
    """The operands that are given by place and those that are given by name, as one list in the order of `names`."""
    if len(operands) == len(names) and not named:
        return operands
    if not operands and named.keys() == {*names}:
        return [named[name] for name in names]
    if len(operands) > len(names):
        wanted = f"{len(names)} operand{'s' * (len(names) != 1)} ({listed(names)})"
        raise Error(f"the network takes {wanted}, but {len(operands)} were given")
    spellings = {unicodedata.normalize("NFKC", name): name for name in names}  # as Python reads them
    named = {name if name in names else spellings.get(name, name): value for name, value in named.items()}
    for name in named:
        if name not in names:
            others = suggestion(name, names) or f"; it has {listed(names)}{_about_functions(names)}"
            raise Error(f"the network has no input '{name}'{others}")
        if name in names[: len(operands)]:
            raise Error(f"operand '{name}' is given twice")
    if missing := [name for name in names[len(operands) :] if name not in named]:
        raise Error(f"no operand is given for {listed(missing)}{_about_functions(names)}")
    return [*operands, *(named[name] for name in names[len(operands) :])]


def _about_functions(inputs: Sequence[str]) -> str:
    """A hint for an error, if an input has the name of a function."""
    return next((f"; for the function of a scalar s, write {n}(s())" for n in inputs if n in functions()), "")

"""A call on one large matrix of SciPy's among thin arrays.

Its product is one pass over the matrix, and a pass of its own over the indices would take half as long again. So the
kernel checks them as it goes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from const import calls, libraries, requests
from const.calls.plans import Runnable
from const.jit import hints
from const.jit.kernels import Corrupt
from const.requests import Request
from const.storage.recent import with_latest
from const.storage.sparse import Sparse

THIN = 16  # columns of a dense operand, from which checking the matrix takes little beside their product
KNOWN = 256  # kinds of call

_known: dict[object, Runnable | None] = {}


def evaluate(request: Request, given: Sequence[Any], threads: int | None) -> tuple[Any, Runnable] | None:
    """The result and what computed it. None if the call must go the usual way, if only to be told what is wrong."""
    places = [n for n, x in enumerate(given) if type(x) is not np.ndarray]
    if len(places) != 1 or not (matrix := libraries.unchecked(example := given[place := places[0]])):
        return None
    arrays = [*given[:place], *given[place + 1 :]]
    if any(x.size > THIN * max(matrix.shape) or x.dtype.char not in "fdFD" for x in arrays):
        return None
    forms = tuple([(x.dtype, x.shape, x.strides, [*map(id, arrays)].index(id(x))) for x in arrays])
    key = request, place, example.format, example.indices.dtype, matrix.dtype, matrix.shape, forms
    executable = _prepared((key, hints.about(matrix.stored_entries)), request, given, place, matrix)
    if executable and executable.dtype.char in "fF":  # A long sum is widened, so a hub changes more than the speed.
        executable = _prepared((key, matrix.statistics), request, given, place, matrix)
    if executable is None:
        return None
    try:
        call = calls.Prepared(executable, [*given[:place], matrix, *given[place + 1 :]], example)
        return calls.finish(call, threads), executable
    except Corrupt:
        return None


def _prepared(key: object, request: Request, given: Sequence[Any], place: int, matrix: Sparse) -> Runnable | None:
    global _known
    try:
        return _known[key]
    except KeyError:
        found = calls.prepare_unchecked(request, given, place, matrix) if _suits(request, given, place) else None
        _known = with_latest(_known, key, found, KNOWN)
        return found


def _suits(request: Request, given: Sequence[Any], place: int) -> bool:
    """Whether nothing but the kernel will look into the matrix, or convert an operand."""
    parameters = requests.parameters(request)
    is_plain = request.dtype is None and not request.pattern and requests.ring(request).is_arithmetic
    return is_plain and len(parameters) == len(given) and parameters[place][2:4] == (1, None)

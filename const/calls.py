"""The way of one call: adopt the operands, describe them, plan, build, run, and hand back the result.

Planning and building depend on the descriptions alone, so for a call like an earlier one they are a single look-up.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from const import libraries, requests, subscripts
from const.dialects.diagnostics import Error
from const.dialects.semirings import Semiring
from const.jit import hints, rings
from const.jit.executable import Executable, Planned
from const.jit.hints import Summary
from const.remote import first_remote
from const.requests import Request
from const.storage.arrays import Array
from const.storage.sparse import Operand, Sparse, from_array, in_rows, screened, without

_OURS = (libraries.Handle, Sparse)


class Description(NamedTuple):
    """All that the plan of a call depends on."""

    request: Request
    summaries: tuple[Summary, ...]
    first: tuple[int, ...]
    converts: bool  # whether a sparse result goes to another library or a file


class Call(NamedTuple):
    """A call that is ready to run."""

    executable: Executable
    operands: list[Operand]
    example: object  # the first sparse operand as it was given, whose library a sparse result is for


def evaluate(request: Request, given: Sequence[Any], threads: int | None, out: Array | None = None) -> Any:
    """The result as an array, a scalar, another library's tensor, or sparse data for the caller to wrap."""
    if remote := first_remote(given, request.gather):
        return remote.contract(request, given, threads)
    return finish(prepare(request, given), threads, out)


def prepare(request: Request, given: Sequence[Any], kept: bool = True) -> Call:
    """Adopts, describes, plans and builds. Without `kept`, even a Tensor is taken to be for this call alone."""
    parameters = requests.parameters(request)
    if len(given) != len(parameters):
        subscripts.explicit(request.text, [()] * len(given))  # names the fault
    operands: list[Operand] = []
    summaries: list[Summary] = []
    first: list[int] = []  # for each operand, the first place that the same object has
    seen: dict[int, int] = {}
    uses: dict[int, int] = {}  # how often the network names each sparse operand, by its first place
    example, converts, ring = None, False, requests.ring(request)
    for n, (x, (label, indices, named)) in enumerate(zip(given, parameters)):
        first.append(earlier := seen.setdefault(id(x), n))
        if earlier < n:
            operand, summary = operands[earlier], summaries[earlier]
        else:
            if ring.absent:
                operand = _in_semiring(libraries.adopt(x, label, indices), ring, request.dtype)
            else:
                operand = libraries.adopt(x, label, indices, request.dtype)
            is_kept = kept and isinstance(x, _OURS)
            dtype = getattr(x, "dtype", None)
            summary = hints.summary(operand, dtype if isinstance(dtype, np.dtype) else operand.dtype, is_kept)
            if example is None and summary.statistics:
                example, converts = x, not is_kept
        if summary.statistics:
            uses[earlier] = uses.get(earlier, 0) + named
        operands.append(operand)
        summaries.append(summary)
    if sum(uses.values()) > 1:
        for n, count in uses.items():
            # A close look costs a few passes over the entries, which takes a third use or a later call to repay.
            thorough = count > 2 or (kept and isinstance(given[n], _OURS))
            summaries[n] = hints.with_structure(summaries[n], operands[n], thorough)
    shapes = tuple([operand.shape for operand in operands])
    description = Description(request, tuple(summaries), tuple(first), converts)
    try:
        executable = _planned(description).executable(shapes)
    except Error:
        _check_shapes(description, shapes)
        raise
    executable = executable or _check_shapes(description, shapes)
    if ring.absent:
        operands = [rings.for_type(operand, ring, executable.dtype) for operand in operands]
    return Call(executable, operands, example)


def _in_semiring(operand: Operand, ring: Semiring, dtype: np.dtype[Any] | None) -> Operand:
    """For one whose absent value is an infinity: without the zeros that are no entries, and in the type asked for."""
    if isinstance(operand, Sparse) and operand.padded:
        operand = operand.converted("entries", lambda x: in_rows(x.entries()))
    return operand if dtype is None else libraries.adopt(rings.for_type(operand, ring, dtype), "an operand", (), dtype)


def finish(call: Call, threads: int | None, out: Array | None = None) -> Any:
    """Runs, and hands back. A kernel writes in `out` where it can, which spares the page faults of a new result."""
    result, declared = call.executable(call.operands, threads, out), call.executable.result
    if not declared.sparse:
        array = result.to_numpy(call.executable.absent) if isinstance(result, Sparse) else result
        return array if array.shape else array[()]
    if call.executable.absent:
        return libraries.hand_back(without(result, call.executable.absent), call.example)
    sparse = result if isinstance(result, Sparse) else from_array(np.asarray(result))
    if declared.threshold and not (sparse is result and call.executable.ends_in_a_kernel):
        sparse = screened(sparse, declared.threshold)
    return libraries.hand_back(sparse, call.example)


@functools.lru_cache(256)
def _planned(description: Description) -> Planned:
    request, summaries, first, converts = description
    network, result = requests.network(request, summaries, first)
    places = {name: n for n, name in enumerate(requests.names(request)) if first[n] == n or request.file}
    operands = {name: summaries[first[n]] for name, n in places.items()}
    if result.sparse and converts:  # other libraries and files want their entries row-major
        result = replace(result, stored=tuple(range(result.order)))
    network = hints.informed(network, operands, result)
    return Planned(network, places, request.schedule, request.always_compile or request.schedule != "auto")


def _check_shapes(description: Description, shapes: Sequence[tuple[int, ...]]) -> Any:
    """Raises whatever is wrong with the shapes, in their own figures and not the rounded ones."""
    request, summaries, first, _ = description
    exact = [summary._replace(shape=shape) for summary, shape in zip(summaries, shapes)]
    network, names = requests.network(request, exact, first)[0], requests.names(request)
    labels = {name: parameter.label for name, parameter in zip(names, requests.parameters(request))}
    hints.extents(network, {name: x for name, x in zip(names, exact) if name in network.tensors}, labels)

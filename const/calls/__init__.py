"""The way of a call in this process: adopt the operands, describe them, plan, build, run, and hand back the result."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from const import libraries, requests
from const.calls import plans, promises, searches, steady
from const.calls.plans import Runnable
from const.dialects.notation import INDICES
from const.dialects.semirings import Semiring
from const.jit import hints, rings
from const.jit.hints import Summary
from const.jit.stages import Traits
from const.requests import Parameter, Request, subscripts
from const.storage.arrays import Array, in_type
from const.storage.patterns import Deferred, Pattern, Valued, pattern_of
from const.storage.recent import with_latest
from const.storage.sparse import Operand, Sparse, from_array, screened, without

KNOWN = 16  # the calls that one pattern remembers


class Prepared(NamedTuple):
    """A call that is ready to run."""

    executable: Runnable
    operands: list[Operand]
    example: object  # the first sparse operand as it was given, whose library a sparse result is for
    is_settled: bool = True  # whether every later call on these patterns will have the same executable

    def pattern(self, n: int) -> Pattern | None:
        """That which the sparse result n must have, if it is declared with one."""
        source = None if (place := self.executable.wanted[n].pattern) is None else self.operands[place]
        return pattern_of(source) if isinstance(source, Sparse) else None


def evaluate(request: Request, given: Sequence[Any], threads: int | None) -> Any:
    """The result as an array, a scalar, another library's tensor, or sparse data for the caller to wrap.

    Several results come as a tuple.
    """
    return finish(prepare(request, given), threads)


def prepare(request: Request, given: Sequence[Any], kept: bool = True) -> Prepared:
    """Adopts, describes, plans and builds. Without `kept`, even a Tensor is taken to be for this call alone."""
    if not kept or not (seen := _by_sight(request, given)):
        return _described(request, given, kept)
    operands, example, memo, key = seen
    if (executable := memo.get("calls", {}).get(key)) is not None:
        return Prepared(executable, operands, example)
    call = _described(request, given, kept)
    is_as_given = not call.executable.absent and all(map(operator.is_, call.operands, operands))
    if call.is_settled and is_as_given:
        memo["calls"] = with_latest(memo.get("calls", {}), key, call.executable, KNOWN)
    return call


def prepare_unchecked(request: Request, given: Sequence[Any], place: int, matrix: Sparse) -> Runnable | None:
    """What computes the call on a matrix whose indices are yet to be checked, if its kernel can do that itself."""
    operands = [*given[:place], matrix, *given[place + 1 :]]
    executable = _described(request, operands, False, ((place, "unchecked", INDICES),)).executable
    return executable if executable.checks else None


def _by_sight(request: Request, given: Sequence[Any]) -> tuple[list[Operand], object, dict[object, Any], object] | None:
    """A call on Tensors and arrays is like an earlier one if their patterns and shapes are, which is quick to tell.

    This gives the operands, the first sparse one as it was given, the memo of its pattern, and the call's key.
    """
    for example in given:
        if type(example) is not np.ndarray:
            break
    if not given or not isinstance(example, libraries.OURS):
        return None
    operands: list[Operand] = []
    key: list[object] = [request]
    places: dict[int, int] = {}
    for n, x in enumerate(given):
        place = places.setdefault(id(x), n)
        if type(x) is np.ndarray and x.dtype.char in "fdFD":
            key.append((place, x.dtype, x.shape, x.strides))
        elif isinstance(x, libraries.OURS):
            x = x if isinstance(x, Sparse) else x._data
            key.append((place, x.dtype, x.serial, x.figured is x, x.boolean, x.padded))
        else:
            return None
        operands.append(x)
    return operands, example, (example if isinstance(example, Sparse) else example._data).figured.memo, tuple(key)


def _described(request: Request, given: Sequence[Any], kept: bool, traits: Traits = ()) -> Prepared:
    parameters, ring = requests.parameters(request), requests.ring(request)
    if len(given) != len(parameters):  # This raises the error about their number.
        subscripts.explicit(request.text, [()] * (len(given) - request.pattern))
    operands: list[Operand] = []
    summaries: list[Summary] = []
    first: list[int] = []  # for each operand, the first place that the same object has
    seen: dict[int, int] = {}
    uses: dict[int, int] = {}  # how often the network names each sparse operand, by its first place
    for n, (x, parameter) in enumerate(zip(given, parameters)):
        first.append(earlier := seen.setdefault(id(x), n))
        if parameter.declared:
            operand = _as_declared(_adopted(x, parameter, ring, None, False), parameter, request)
            summary, first[n] = _summary(x, operand, kept), n
        elif earlier < n:
            operand, summary = operands[earlier], summaries[earlier]
        else:
            operand = _adopted(x, parameter, ring, request.dtype, is_mask=request.pattern and n == len(given) - 1)
            summary = _summary(x, operand, kept)
        if summary.statistics:  # Only a sparse operand has any.
            uses[first[n]] = uses.get(first[n], 0) + parameter.uses
        operands.append(operand)
        summaries.append(summary)
    if is_joined := sum(uses.values()) > 1:
        for n, count in uses.items():
            # A close look costs a few passes over the entries, which takes a third use or a later call to repay.
            thorough = count > 2 or (kept and isinstance(given[n], libraries.OURS))
            summaries[n] = hints.with_structure(summaries[n], operands[n], thorough)
    example = next((given[n] for n in sorted(uses) if type(given[n]) is not np.ndarray), None)
    converts = bool(uses) and not (kept and isinstance(example, libraries.OURS))
    description = steady.planned_as(plans.Description(request, tuple(summaries), tuple(first), converts))
    may_tile = bool(uses) and requests.multiplies(request)
    has_blocks = may_tile and (requests.pins_tiles(request) or hints.seem_blocked(summaries, operands, is_joined))
    traits = traits or (_uniform(operands, summaries, uses) if uses else ())
    searched = searches.on_tiles(description, operands, traits) if has_blocks else None
    executable = searched or plans.executable(description, tuple([operand.shape for operand in operands]), (), traits)
    if ring.absent:
        operands = [rings.for_type(operand, ring, executable.dtype) for operand in operands]
    is_held = any(parameter.declared for parameter in parameters)  # to what its values are, which may change
    return Prepared(executable, operands, example, is_settled=not is_held and (searched is not None or not has_blocks))


def _as_declared(operand: Operand, parameter: Parameter, request: Request) -> Operand:
    assert parameter.declared
    absent = in_type(requests.ring(request).absent, operand.dtype if operand.dtype.itemsize > 2 else np.dtype("i4"))
    return promises.kept(operand, parameter.declared, absent, requests.is_dump(request), parameter.is_mask)


def _uniform(operands: Sequence[Operand], summaries: Sequence[Summary], sparse: Iterable[int]) -> Traits:
    """The sparse operands whose values need not be read. That saves nothing where each value scales a whole row."""
    if any(not isinstance(x, Sparse) and x.ndim > 1 for x in operands):
        return ()
    lasting = ((n, operands[n]) for n in sparse if summaries[n].kept or summaries[n].boolean)
    return tuple([(n, "uniform", x.uniform) for n, x in lasting if isinstance(x, Sparse) and x.uniform])


def _adopted(x: Any, parameter: Parameter, ring: Semiring, dtype: np.dtype[Any] | None, is_mask: bool) -> Operand:
    operand = libraries.adopt(x, parameter.label, parameter.indices, None if ring.absent else dtype, ring.absent)
    if ring.absent and dtype is not None:
        operand = libraries.adopt(rings.for_type(_unpadded(operand), ring, dtype), parameter.label, (), dtype)
    if is_mask and isinstance(operand, Sparse) and operand.shape:
        return pattern_of(operand).ones  # Its own values may not fit the result's type.
    return _unpadded(operand)


def _unpadded(operand: Operand) -> Operand:
    return operand.unpadded() if isinstance(operand, Sparse) else operand


def _summary(x: Any, operand: Operand, kept: bool) -> Summary:
    is_remembered = kept and (isinstance(x, libraries.OURS) or isinstance(operand, Deferred))
    dtype = getattr(x, "dtype", None)
    return hints.summary(operand, dtype if isinstance(dtype, np.dtype) else operand.dtype, is_remembered)


def finish(call: Prepared, threads: int | None, out: Array | None = None) -> Any:
    """Runs, and hands back. A kernel writes in `out` where it can, which spares the page faults of a new result."""
    results = call.executable(call.operands, threads, out)
    if len(results) == 1:
        return _handed_back(call, 0, results[0])
    return tuple([_handed_back(call, n, result) for n, result in enumerate(results)])


def _handed_back(call: Prepared, n: int, result: Operand) -> Any:
    executable = call.executable
    declared, dtype = executable.results[n], executable.wanted[n].dtype
    if dtype is not None:
        result = _narrowed(result, dtype)
    if not declared.sparse:
        array = result.to_numpy(executable.absent) if isinstance(result, Sparse) else result
        return array if array.shape else array[()]
    if executable.absent:
        return libraries.hand_back(without(result, executable.absent), call.example)
    sparse = result if isinstance(result, Sparse) else from_array(np.asarray(result))
    if pattern := call.pattern(n):
        return libraries.hand_back(Valued(pattern, pattern.values_of(sparse)), call.example, keeps_zeros=True)
    if declared.threshold and not (sparse is result and executable.ends_in_a_kernel):
        sparse = screened(sparse, declared.threshold)
    return libraries.hand_back(sparse, call.example)


def _narrowed(result: Operand, dtype: np.dtype[Any]) -> Operand:
    """In its own type, from that of the network. A real value has gone complex only where NumPy would give NaN."""
    if isinstance(result, Sparse):
        coo = result.stored()
        return Sparse(replace(coo, values=_narrowed(coo.values, dtype)), padded=True)  # type: ignore[arg-type]
    if result.dtype.kind == "c" and dtype.kind != "c":
        result = np.where(abs(result.imag) > 0, np.nan, result.real)
    with np.errstate(all="ignore"):
        return np.asarray(result).astype(dtype)

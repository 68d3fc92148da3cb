"""From a request and its operands to a kernel that is ready to run. A call like an earlier one costs one look-up."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from const import compiled, execution, hints, libraries, requests
from const.dialects.extents import Mode
from const.dialects.tn import Network
from const.execution import Executable, Operand
from const.hints import Summary
from const.requests import Request
from const.tensor import Tensor
from const.threads import count


@dataclass(frozen=True)
class Plan:
    network: Network  # with the hints that the operands gave
    executable: Executable
    family: int | None  # the first sparse operand, whose library a sparse result is for

    def run(self, given: Sequence[Any], operands: Sequence[Operand], threads: int | None) -> Any:
        result = self.executable(operands, count(threads))
        if not self.network.result.sparse:
            return result if result.shape else result[()]  # type: ignore[index]
        sparse = result if isinstance(result, Tensor) else Tensor(result)
        return sparse if self.family is None else libraries.like(sparse, given[self.family])


def prepare(request: Request, given: Sequence[Any], kept: bool = True) -> tuple[Plan, list[Operand]]:
    """Without `kept`, even a Tensor is taken to be for this call alone."""
    operands: list[Operand] = []
    summaries: list[Summary] = []
    first: list[int] = []
    seen: dict[int, int] = {}
    family = None
    for n, x in enumerate(given):
        first.append(earlier := seen.setdefault(id(x), n))
        operand = operands[earlier] if earlier < n else libraries.borrow(x, *requests.describe(request, n))
        operands.append(operand)
        if family is None and isinstance(operand, Tensor):
            family = n
        dtype = x.dtype if isinstance(getattr(x, "dtype", None), np.dtype) else operand.dtype
        summaries.append(summaries[earlier] if earlier < n else hints.summary(operand, dtype, kept and operand is x))
    converts = family is not None and not (kept and operands[family] is given[family])
    return _plan(request, tuple(summaries), tuple(first), family, converts), operands


@functools.lru_cache(256)
def _plan(
    request: Request, summaries: tuple[Summary, ...], first: tuple[int, ...], family: int | None, converts: bool
) -> Plan:
    network, result = requests.network(request, summaries, first)
    places = {name: n for n, name in enumerate(requests.names(request)) if name in network.tensors}
    operands = {name: summaries[n] for name, n in places.items()}
    sizes = hints.extents(network, operands, {name: requests.describe(request, n)[0] for name, n in places.items()})
    shape = tuple(sizes[network.dimensions[Mode(result.name, mode)]] for mode in range(result.order))
    if not result.sparse:
        execution.check_dense_result(shape, hints.DTYPES[result.value_type])
    elif converts:  # other libraries and files want their entries row-major
        result = replace(result, stored=tuple(range(result.order)))
    network = hints.informed(network, operands, sizes, result)
    return Plan(network, Executable(compiled.source(network, request.schedule), places, shape), family)

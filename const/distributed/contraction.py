"""`einsum` over partitions.

A product is linear in each operand, so it is the sum of the products of one partition from each partitioned operand.
Such a term is zero outside the coordinates that all of its partitions have, so it needs only those slices of the other
operands, and most terms of a tensor with itself need no task at all.
"""

from __future__ import annotations

import string
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker

from const import calls, libraries, requests, subscripts
from const.dialects.diagnostics import Error
from const.distributed.partitions import Part, Partitions
from const.jit import hints
from const.native.threads import count
from const.requests import Request
from const.storage import slices
from const.storage.arrays import Array
from const.storage.formats import Coo, checked
from const.storage.memory import allocate
from const.storage.slices import Slices
from const.storage.sparse import Sparse
from const.storage.statistics import Statistics
from const.subscripts import Indices

_LETTERS = string.ascii_letters + "αβγδεζηθικλμ"  # as many as a statement may have indices
_ATTEMPTS = 4
_LOST = (CancelledError, OSError, KeyError)  # what Dask raises when data was on, or on its way to, a worker that died


class Summand(NamedTuple):
    parts: dict[int, Part]  # by the operand's place
    rows: dict[str, Array]  # by index, the coordinates that all of them have


class Contraction(NamedTuple):
    operands: Sequence[Partitions | Sparse | Array]
    inputs: Sequence[Indices]
    output: Indices
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    sparse: bool


def contract(client: Any, request: Request, given: Sequence[Any], threads: int | None) -> Any:
    if request.file:
        raise Error("a partitioned tensor needs subscripts: .tn text may hold sums, whose parts would not add up")
    if any(isinstance(x, Partitions) and x._client is not client for x in given):
        raise Error("the partitioned operands belong to different clients")
    if client.status != "running":
        raise Error("the client of the partitioned tensor is closed")
    count(threads)
    product = _product(request, given)
    terms = _terms(product)
    partials = _partials(client, product, terms, request.schedule, threads)
    windows = ([term.rows.get(index) for index in product.output] for term in terms)
    if not product.sparse:
        return _dense_sum(product, zip(windows, partials))
    first = next(x for x, operand in zip(given, product.operands) if not isinstance(operand, np.ndarray))
    return libraries.hand_back(_sparse_sum(product, zip(windows, partials)), first)


def _product(request: Request, given: Sequence[Any]) -> Contraction:
    """Checks the call, and settles the form of its result, by the rules of a local one."""
    labels = [requests.describe(request, n) for n in range(len(given))]
    operands = [x if isinstance(x, Partitions) else libraries.adopt(x, *label) for x, label in zip(given, labels)]
    inputs, output = subscripts.explicit(request.text, [x.shape for x in operands])
    sparse = Statistics(0, (), None, False, None)
    summaries = [hints.Summary(x.shape, x.dtype, None if isinstance(x, np.ndarray) else sparse, None) for x in operands]
    network, result = requests.network(request, summaries, range(len(given)))
    names = requests.names(request)
    hints.extents(network, dict(zip(names, summaries)), {name: label for name, (label, _) in zip(names, labels)})
    extents = {index: extent for indices, x in zip(inputs, operands) for index, extent in zip(indices, x.shape)}
    shape = tuple(extents[index] for index in output)
    return Contraction(operands, inputs, output, shape, hints.DTYPES[result.value_type], result.sparse)


def _terms(product: Contraction) -> list[Summand]:
    terms = [Summand({}, {})]
    for place, x in enumerate(product.operands):
        if isinstance(x, Partitions):
            grown = (_times(term, place, part, product.inputs[place]) for term in terms for part in x._parts)
            terms = [term for term in grown if term]
    return terms


def _times(term: Summand, place: int, part: Part, indices: Indices) -> Summand | None:
    """None if it is zero. Runs that do not overlap show that at a glance."""
    for index, own in zip(indices, part.rows):
        if index in term.rows and (own[-1] < term.rows[index][0] or term.rows[index][-1] < own[0]):
            return None
    rows = dict(term.rows)
    for index, own in zip(indices, part.rows):
        rows[index] = own if rows.get(index, own) is own else np.intersect1d(rows[index], own, assume_unique=True)
    return Summand(term.parts | {place: part}, rows) if all(map(len, rows.values())) else None


def _partials(
    client: Any, product: Contraction, terms: Sequence[Summand], schedule: str, threads: int | None
) -> Iterator[Sparse | Array]:
    """In the order of the terms, so that rounding does not depend on which worker ends first."""
    letters = dict(zip(dict.fromkeys(index for indices in product.inputs for index in indices), _LETTERS))
    *inputs, output = ("".join(map(letters.__getitem__, indices)) for indices in (*product.inputs, product.output))
    request = Request(f"{','.join(inputs)}->{output}", None, "sparse" if product.sparse else "dense", schedule)

    def launch(term: Summand, home: str | None) -> Any:
        cut = {n: [term.rows.get(index) for index in indices] for n, indices in enumerate(product.inputs)}
        local = {n: x for n, x in enumerate(product.operands) if not isinstance(x, Partitions)}
        sent = _Sent({n: slices.restricted(x, cut[n]) for n, x in local.items()})
        for n, part in term.parts.items():
            sent.rows[n] = [
                None if len(kept) == len(own) else np.searchsorted(own, kept)
                for own, kept in zip(part.rows, map(term.rows.__getitem__, product.inputs[n]))
            ]
        workers = [home] if home else None
        parts = {n: part.future for n, part in term.parts.items()}
        try:
            there = client.scatter(sent, workers=workers, hash=False)
        except _LOST:
            return None
        arguments = (request, parts, there, threads, load[home] or 1)
        return client.submit(_evaluate, *arguments, workers=workers, allow_other_workers=bool(home), pure=False)

    def collect(term: Summand, future: Any) -> Sparse | Array:
        for _ in range(_ATTEMPTS):
            try:
                if future := future or launch(term, *_homes(client, product, [term])):
                    partial: Sparse | Array = future.result()
                    return partial
            except _LOST:
                future = None
        raise Error(f"the cluster lost the same part of the work {_ATTEMPTS} times; see its workers' logs")

    homes = _homes(client, product, terms)
    load = Counter(homes)
    futures = list(map(launch, terms, homes))[::-1]
    return (collect(term, futures.pop()) for term in terms)


def _homes(client: Any, product: Contraction, terms: Sequence[Summand]) -> list[str | None]:
    """For each term, a worker with its largest partition, or None while Dask reads that again."""
    try:
        holders = client.who_has(list({part.future for term in terms for part in term.parts.values()}))
    except CancelledError:
        holders = {}
    scattered = [n for n, x in enumerate(product.operands) if isinstance(x, Partitions) and not x._rereadable]
    if not all(holders.get(term.parts[n].future.key) for term in terms for n in scattered):
        cause = "a partition of a scattered tensor was lost with its worker"
        raise Error(f"{cause}; scatter it again, or use const.distributed.read, which survives that")
    largest = (max(term.parts.values(), key=lambda part: part.nnz) for term in terms)
    return [min(holders.get(part.future.key, ()), default=None) for part in largest]


class _Sent:
    """What a task needs besides its partitions. Dask would scatter each item of a tuple or a dict apart."""

    def __init__(self, operands: dict[int, Sparse | Array]) -> None:
        self.operands = operands
        self.rows: dict[int, Slices] = {}  # the slices of each partition that take part


def _evaluate(request: Request, parts: dict[int, Sparse], sent: _Sent, threads: int | None, sharing: int) -> Any:
    """Runs on a worker, which plans and compiles for itself. `sharing` tasks divide its threads."""
    operands = sent.operands | {n: slices.restricted(part, sent.rows[n]) for n, part in parts.items()}
    threads = threads or max(1, get_worker().state.nthreads // sharing)
    return calls.evaluate(request, [operands[n] for n in sorted(operands)], threads)


def _dense_sum(product: Contraction, partials: Iterator[tuple[Slices, Any]]) -> Any:
    total = allocate(product.shape, product.dtype, 'the dense result (format="sparse" stores only its entries)')
    total.fill(0)
    with np.errstate(all="ignore"):  # a kernel is silent about infinities too
        for rows, partial in partials:
            total[slices.window(rows, product.shape)] += partial
    return total if total.shape else total[()]


def _sparse_sum(product: Contraction, partials: Iterator[tuple[Slices, Any]]) -> Sparse:
    pieces = [[*(np.empty(0, np.intp) for _ in product.shape), np.empty(0, product.dtype)]]
    for rows, partial in partials:
        coo = partial.entries()
        pieces.append([*(c if kept is None else kept[c] for c, kept in zip(coo.coords, rows)), coo.values])
    *coords, values = map(np.concatenate, zip(*pieces))
    return Sparse(checked(Coo(product.shape, tuple(coords), values)))

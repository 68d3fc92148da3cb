"""What the decompositions share: checking their arguments, leaving out empty slices, and iterating."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from const import libraries
from const.contraction import einsum
from const.decompositions import unknowns
from const.decompositions.factors import serial_blas
from const.decompositions.results import CP
from const.dialects.diagnostics import Error
from const.remote import Remote
from const.remote.team import S, Step, Team
from const.storage import slices
from const.storage.arrays import Array
from const.storage.formats import Coo
from const.storage.memory import allocate, require
from const.storage.sparse import Sparse

R = TypeVar("R")

FINITE = "its values must be finite"


class BadEntry(Error):
    """An entry that a model cannot take. It keeps its coordinates, so that a tool can name it by its labels."""

    def __init__(self, value: float, place: tuple[Any, ...], rule: str) -> None:
        super().__init__(f"the tensor has the value {value:g} at ({', '.join(map(str, place))}), but {rule}")
        self.value, self.place, self.rule = value, place, rule

    def __reduce__(self) -> tuple[Any, ...]:
        return BadEntry, (self.value, self.place, self.rule)


class Sweep(NamedTuple, Generic[R]):
    """A finished pass over the modes. Each model is an endless generator of these, and never changes one's arrays."""

    fit: float
    result: Callable[[list[float]], R]  # takes the fits so far


def run(
    sweeps: Iterator[Sweep[R]],
    iterations: int,
    tol: float,
    name: str,
    watch: Callable[[Sweep[R]], object] = lambda _: None,
) -> R:
    """The result once the fit settles or the iterations are spent. `watch` is given each sweep, and may keep it."""
    from tqdm import tqdm

    positive(iterations, "iterations")
    at_least_zero(tol, "tol")
    fits: list[float] = []
    quiet = not (sys.stderr and sys.stderr.isatty())
    with serial_blas(), tqdm(desc=name, total=iterations, leave=False, disable=quiet) as bar:
        while True:
            watch(sweep := next(sweeps))
            fits.append(sweep.fit)
            bar.set_postfix_str(f"fit {sweep.fit:.6f}", refresh=False)
            bar.update()
            if len(fits) == iterations or (len(fits) > 1 and abs(fits[-1] - fits[-2]) < tol):
                return sweep.result(fits)
            del sweep  # so that each old factor is freed as soon as it is replaced


class Compact(NamedTuple):
    tensor: Sparse | Remote  # a partitioned one keeps its shape, since each partition is compact by itself
    rows: list[Array]  # the coordinates that its slices had
    norm: float


def compact(whole: Sparse | Remote, least: Sequence[int], threads: int | None) -> Compact:
    """Drops empty slices, whose rows of a factor are zero, but keeps `least` in each mode."""
    if isinstance(whole, Remote) and not whole.nnz:
        whole = Sparse(Coo(whole.shape, (np.empty(0, int),) * whole.ndim, np.empty(0)))
    rows = whole.occupied() if isinstance(whole, Remote) else slices.occupied(coo := whole.entries())
    has_entries = len(rows[0]) > 0
    rows = [kept if len(kept) >= n else np.union1d(kept, np.arange(n)) for kept, n in zip(rows, least)]
    tensor = whole
    if isinstance(whole, Sparse) and tuple(map(len, rows)) != whole.shape:
        tensor = Sparse(slices.renumbered(coo, rows))
    modes = range(whole.ndim)
    norm = math.sqrt(einsum(tensor, modes, tensor, modes, np.ones(()), [], [], threads=threads))  # in float64
    if isinstance(whole, Sparse) and not math.isfinite(norm):
        _check_finite(coo)
    if math.isnan(norm):
        raise Error(f"the tensor has a NaN, but {FINITE}; {unknowns.ADVICE}, in a tensor that is not partitioned")
    if has_entries:
        _check_norm(norm)
    return Compact(tensor, rows, norm)


def steps(
    tensor: Sparse | Remote, rows: Sequence[Array], step: Step[S], factors: list[Array], summary: S, threads: int | None
) -> Iterator[tuple[S, Callable[[], list[Array]]]]:
    """Repeats a step where the compact tensor is. After each, it gives the summary and a way to fetch the factors."""
    if isinstance(tensor, Remote):
        yield from tensor.steps(rows, partial(_on_a_worker, step), factors, summary, threads)
    else:
        while True:
            summary = step(Team(tensor.shape, threads), tensor, factors, summary)
            yield summary, factors[:].copy


def _on_a_worker(step: Step[S], team: Team, tensor: Sparse, factors: list[Array], summary: S) -> S:
    """The limit that `run` puts on BLAS holds only in the client's process."""
    with serial_blas():
        return step(team, tensor, factors, summary)


def compact_entries(coo: Coo) -> tuple[Coo, list[Array]]:
    """The entries in float64 without the slices that have none, and the coordinates that the other slices had."""
    rows, values = slices.occupied(coo), coo.values.astype(float, copy=False)
    _check_finite(coo)
    if values.any():
        with np.errstate(over="ignore"):
            _check_norm(float(np.linalg.norm(values)))
    return slices.renumbered(Coo(coo.shape, coo.coords, values), rows), rows


def check_entries(coo: Coo, wrong: Array, rule: str) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        raise BadEntry(float(coo.values[first]), tuple(int(column[first]) for column in coo.coords), rule)


def _check_finite(coo: Coo) -> None:
    check_entries(coo, np.isinf(coo.values), FINITE)
    check_entries(coo, np.isnan(coo.values), f"{FINITE}; {unknowns.ADVICE}")


def _check_norm(norm: float) -> None:
    if not 1e-100 < norm < 1e100:
        raise Error(f"the tensor's norm comes to {norm}; its values must be finite, with a norm of 1e-100 to 1e100")


def if_all_zero(coo: Coo, shape: Sequence[int], rank: int) -> Iterator[Sweep[CP]]:
    """Endless sweeps of the exact model if every value is zero, and else none."""

    def result(fits: list[float]) -> CP:
        return CP(np.zeros(rank), [widened(np.empty((0, rank)), np.arange(0), extent) for extent in shape], 1.0, fits)

    while not coo.values.any():
        yield Sweep(1.0, result)


def widened(factor: Array, rows: Array, extent: int) -> Array:
    if len(rows) == extent:
        return factor
    wide = allocate((extent, factor.shape[1]), float, "a factor")
    wide.fill(0)
    wide[rows] = factor
    return wide


def normalized(
    factors: Sequence[Array], lengths: Array, rows: Sequence[Array], shape: Sequence[int], fits: list[float]
) -> CP:
    """The model of compact factors whose columns have these lengths, heaviest component first."""
    weights = lengths.prod(axis=0)
    descending = np.argsort(-weights, kind="stable")
    wide = []
    for factor, length, kept, extent in zip(factors, lengths[:, descending], rows, shape):
        unit = factor.take(descending, axis=1)
        unit /= np.where(length > 0, length, 1)
        wide.append(widened(unit, kept, extent))
    return CP(weights[descending], wide, fits[-1], fits)


def fit(norm: float, squared_residual: float) -> float:
    return 1 - math.sqrt(abs(squared_residual)) / norm if norm else 1.0


def operand(T: Any) -> Sparse | Remote:
    tensor = T if isinstance(T, Remote) else libraries.kept(unknowns.refused(T))
    if not tensor.shape or 0 in tensor.shape:
        raise Error(f"the tensor has shape {tensor.shape}, but a decomposition needs modes, and none of extent 0")
    if tensor.dtype.kind == "c":
        raise Error(f"the tensor is {tensor.dtype}, but a decomposition needs real values")
    return tensor


def local_operand(T: Any, name: str) -> Sparse:
    """For a model that looks at the entries themselves."""
    tensor = operand(T)
    if isinstance(tensor, Remote):
        raise Error(f"{name} takes no partitioned tensor; cp_als and tucker do")
    if tensor.ndim < 2:
        raise Error(f"the tensor has shape {tensor.shape}, but {name} needs at least two modes")
    return tensor


def positive(number: Any, name: str) -> int:
    if not isinstance(number, numbers.Integral) or isinstance(number, bool) or number < 1:
        raise Error(f"{name} must be a positive integer, not {number!r}")
    return int(number)


def cp_rank(rank: Any, order: int) -> int:
    """The Gram matrices and the work space of their solver must fit, or the process could be killed."""
    size = positive(rank, "rank")
    if size > 1000:
        require((order + 4) * 8 * size**2, "the Gram matrices", f"rank {size}")
    return size


def at_least_zero(number: Any, name: str) -> float:
    if not (isinstance(number, numbers.Real) and float(number) >= 0):
        raise Error(f"{name} must be a number that is at least 0, not {number!r}")
    return float(number)

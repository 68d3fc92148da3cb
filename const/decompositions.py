"""CP and Tucker decompositions. The sparse work of a step is one `einsum`, so a partitioned tensor needs no more."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from const import factors as dense
from const import slices
from const.dialects.diagnostics import Error
from const.kernel import einsum
from const.remote import Remote
from const.storage import Array, allocate
from const.tensor import Tensor, adopt, entries
from const.threads import count


@dataclass(frozen=True, eq=False)
class CP:
    """Unpacks as `weights, factors`. The weights descend, and the factors' columns have unit length."""

    weights: Array = field(repr=False)
    factors: list[Array] = field(repr=False)
    fit: float  # 1 - |T - model| / |T|
    fits: list[float] = field(repr=False)  # after each iteration

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))


@dataclass(frozen=True, eq=False)
class Tucker:
    """Unpacks as `core, factors`. The factors' columns are orthonormal."""

    core: Array = field(repr=False)
    factors: list[Array] = field(repr=False)
    fit: float
    fits: list[float] = field(repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.core, self.factors))


def cp_als(
    T: Any,
    rank: int,
    iterations: int = 50,
    tol: float = 1e-5,
    seed: Any = None,
    threads: int | None = None,
    *,
    init: Any = None,
) -> CP:
    """The CP decomposition of a sparse tensor, by alternating least squares.

    It stops after `iterations`, or once the fit changes by less than `tol`. It starts from `init`, which is a matrix
    for each mode or an earlier decomposition, or else from random factors drawn with `seed`.
    """
    whole, rank, cores = _operand(T), _positive(rank, "rank"), count(threads)
    _check_stop(iterations, tol)
    modes = range(r := whole.ndim)  # in subscripts, the number after the modes stands for the rank
    given = _given(init, whole.shape, [rank] * r)
    tensor, rows, norm = _compact(whole, [1] * r, threads)
    factors = [u[kept] for u, kept in zip(given, rows)] or _random(seed, tensor.shape, [rank] * r)

    def sweep() -> float:
        for n in modes:
            others = [x for m in modes if m != n for x in (factors[m], [m, r])] or [np.ones(rank), [r]]
            factors[n] = np.ascontiguousarray(einsum(tensor, modes, *others, [n, r], format="dense", threads=threads))
            system = math.prod((grams[m] for m in modes if m != n), start=np.ones((rank, rank)))
            grams[n], inner = dense.transform(factors[n], dense.inverse(system), cores)
        return _fit(norm, norm**2 - 2 * inner + float(np.vdot(system, grams[-1])))

    with dense.serial_blas():
        grams = [dense.gram(u, cores) for u in given or factors]
        fits = _iterate(sweep, iterations, tol, "CP-ALS")
    # Scaling columns changes no step's model, so they are normalized once and not in every step.
    lengths = np.sqrt([gram.diagonal() for gram in grams])
    weights = lengths.prod(axis=0)
    descending = np.argsort(-weights, kind="stable")
    for n in modes:
        factors[n] /= np.where(lengths[n] > 0, lengths[n], 1)
        factors[n] = _widened(factors[n].take(descending, axis=1), rows[n], whole.shape[n])
    return CP(weights[descending], factors, fits[-1], fits)


def tucker(
    T: Any,
    ranks: int | Sequence[int],
    iterations: int = 50,
    tol: float = 1e-5,
    seed: Any = None,
    threads: int | None = None,
    *,
    init: Any = None,
) -> Tucker:
    """The Tucker decomposition of a sparse tensor, by higher-order orthogonal iteration.

    `ranks` is the shape of the core, or one rank for all modes. The options are those of `cp_als`.
    """
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it can be limited

    whole, cores = _operand(T), count(threads)
    sizes, modes = _ranks(ranks, whole.shape), range(order := whole.ndim)
    _check_stop(iterations, tol)
    given = _given(init, whole.shape, sizes)
    tensor, rows, norm = _compact(whole, sizes, threads)
    factors = [u[kept] for u, kept in zip(given, rows)] or _random(seed, tensor.shape, sizes)
    core = allocate(sizes, float, "the core")

    def update(n: int) -> None:
        others = [x for m in modes if m != n for x in (factors[m], [m, order + m])]
        output = [m if m == n else order + m for m in modes]
        product = einsum(tensor, modes, *others, output, format="dense", threads=threads).astype(float, copy=False)
        # Any order of the columns will do, so take the one that needs no copy.
        axes = sorted(modes, key=lambda m: (m != n, -product.strides[m]))
        unfolding = product.transpose(axes).reshape(tensor.shape[n], -1)
        factors[n] = dense.leading_vectors(unfolding, sizes[n], cores)
        if n == modes[-1]:
            core.transpose(axes).flat[:] = factors[n].T @ unfolding

    def sweep() -> float:
        for n in modes:
            update(n)
        return _fit(norm, norm**2 - float(np.vdot(core, core)))

    with dense.serial_blas():
        fits = _iterate(sweep, iterations, tol, "Tucker")
    return Tucker(core, list(map(_widened, factors, rows, whole.shape)), fits[-1], fits)


class _Compact(NamedTuple):
    tensor: Tensor | Remote
    rows: list[Array]  # the coordinates that its slices had
    norm: float


def _compact(whole: Tensor | Remote, least: Sequence[int], threads: int | None) -> _Compact:
    """Drops empty slices, whose rows of a factor are zero, but keeps `least` in each mode."""
    rows = whole.occupied() if isinstance(whole, Remote) else slices.occupied(coo := entries(whole))
    has_entries = len(rows[0]) > 0
    rows = [kept if len(kept) >= n else np.union1d(kept, np.arange(n)) for kept, n in zip(rows, least)]
    tensor = whole
    if tuple(map(len, rows)) != whole.shape:
        tensor = whole.renumbered(rows) if isinstance(whole, Remote) else adopt(slices.renumbered(coo, rows))
    modes = range(whole.ndim)
    norm = math.sqrt(einsum(tensor, modes, tensor, modes, np.ones(()), [], [], threads=threads))  # in float64
    if has_entries and not 1e-100 < norm < 1e100:
        raise Error(f"the tensor's norm comes to {norm}; its values must be finite, with a norm of 1e-100 to 1e100")
    return _Compact(tensor, rows, norm)


def _widened(factor: Array, rows: Array, extent: int) -> Array:
    if len(rows) == extent:
        return factor
    wide = allocate((extent, factor.shape[1]), float, "a factor")
    wide.fill(0)
    wide[rows] = factor
    return wide


def _fit(norm: float, squared_residual: float) -> float:
    return 1 - math.sqrt(abs(squared_residual)) / norm if norm else 1.0


def _iterate(sweep: Callable[[], float], iterations: int, tol: float, name: str) -> list[float]:
    from tqdm import tqdm

    fits: list[float] = []
    with tqdm(desc=name, total=iterations, leave=False, disable=not (sys.stderr and sys.stderr.isatty())) as bar:
        while len(fits) < iterations and not (len(fits) > 1 and abs(fits[-1] - fits[-2]) < tol):
            fits.append(sweep())
            bar.set_postfix_str(f"fit {fits[-1]:.6f}", refresh=False)
            bar.update()
    return fits


def _operand(T: Any) -> Tensor | Remote:
    tensor = T if isinstance(T, Tensor | Remote) else Tensor(T)
    if not tensor.shape or 0 in tensor.shape:
        raise Error(f"the tensor has shape {tensor.shape}, but a decomposition needs modes, and none of extent 0")
    if tensor.dtype.kind == "c":
        raise Error(f"the tensor is {tensor.dtype}, but a decomposition needs real values")
    return tensor


def _positive(number: Any, name: str) -> int:
    if not isinstance(number, numbers.Integral) or isinstance(number, bool) or number < 1:
        raise Error(f"{name} must be a positive integer, not {number!r}")
    return int(number)


def _check_stop(iterations: Any, tol: Any) -> None:
    _positive(iterations, "iterations")
    if not (isinstance(tol, numbers.Real) and float(tol) >= 0):
        raise Error(f"tol must be a number that is at least 0, not {tol!r}")


def _ranks(ranks: Any, shape: Sequence[int]) -> list[int]:
    sizes = [_positive(rank, "a rank") for rank in (ranks if np.iterable(ranks) else [ranks] * len(shape))]
    if len(sizes) != len(shape):
        raise Error(f"{len(sizes)} ranks were given, but the tensor has {len(shape)} modes")
    for mode, (rank, extent) in enumerate(zip(sizes, shape)):
        if rank > extent:
            raise Error(f"the rank of mode {mode} is {rank}, which is more than its extent {extent}")
    return sizes


def _random(seed: Any, shape: Sequence[int], ranks: Sequence[int]) -> list[Array]:
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise Error(f"seed must be None, an integer that is at least 0 or a NumPy generator, not {seed!r}") from None
    return [generator.random(out=allocate(size, float, "a factor")) for size in zip(shape, ranks)]


def _given(init: Any, shape: Sequence[int], ranks: Sequence[int]) -> list[Array]:
    """The matrices of `init`, if any. Its weights or core would not change the first step, so they are passed over."""
    if init is None:
        return []
    matrices = getattr(init, "factors", None) or getattr(init, "factor_matrices", init)  # ours, TensorLy's; pyttb's
    try:
        if len(matrices) == 2 and np.ndim(next(iter(matrices[1]))) == 2:
            _, matrices = matrices
        arrays = [np.asarray(matrix).astype(float, casting="same_kind", copy=False) for matrix in matrices]
    except (TypeError, ValueError, LookupError, StopIteration):
        raise Error("init must be a real matrix for each mode, or an earlier decomposition") from None
    if (found := [array.shape for array in arrays]) != (wanted := list(zip(shape, ranks))):
        raise Error(f"init has matrices of shapes {found}, but they must be {wanted}")
    for mode, array in enumerate(arrays):
        if not np.isfinite(array).all():
            raise Error(f"init has a value that is not finite in the matrix of mode {mode}")
    return arrays

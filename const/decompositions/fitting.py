"""What the decompositions share: checking their arguments, leaving out empty slices, and iterating."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from const import libraries
from const.contraction import einsum
from const.dialects.diagnostics import Error
from const.remote import Remote
from const.storage import slices
from const.storage.arrays import Array
from const.storage.memory import allocate
from const.storage.sparse import Sparse


class Compact(NamedTuple):
    tensor: Sparse | Remote
    rows: list[Array]  # the coordinates that its slices had
    norm: float


def compact(whole: Sparse | Remote, least: Sequence[int], threads: int | None) -> Compact:
    """Drops empty slices, whose rows of a factor are zero, but keeps `least` in each mode."""
    rows = whole.occupied() if isinstance(whole, Remote) else slices.occupied(coo := whole.entries())
    has_entries = len(rows[0]) > 0
    rows = [kept if len(kept) >= n else np.union1d(kept, np.arange(n)) for kept, n in zip(rows, least)]
    tensor = whole
    if tuple(map(len, rows)) != whole.shape:
        tensor = whole.renumbered(rows) if isinstance(whole, Remote) else Sparse(slices.renumbered(coo, rows))
    modes = range(whole.ndim)
    norm = math.sqrt(einsum(tensor, modes, tensor, modes, np.ones(()), [], [], threads=threads))  # in float64
    if has_entries and not 1e-100 < norm < 1e100:
        raise Error(f"the tensor's norm comes to {norm}; its values must be finite, with a norm of 1e-100 to 1e100")
    return Compact(tensor, rows, norm)


def widened(factor: Array, rows: Array, extent: int) -> Array:
    if len(rows) == extent:
        return factor
    wide = allocate((extent, factor.shape[1]), float, "a factor")
    wide.fill(0)
    wide[rows] = factor
    return wide


def fit(norm: float, squared_residual: float) -> float:
    return 1 - math.sqrt(abs(squared_residual)) / norm if norm else 1.0


def iterate(sweep: Callable[[], float], iterations: int, tol: float, name: str) -> list[float]:
    from tqdm import tqdm

    fits: list[float] = []
    with tqdm(desc=name, total=iterations, leave=False, disable=not (sys.stderr and sys.stderr.isatty())) as bar:
        while len(fits) < iterations and not (len(fits) > 1 and abs(fits[-1] - fits[-2]) < tol):
            fits.append(sweep())
            bar.set_postfix_str(f"fit {fits[-1]:.6f}", refresh=False)
            bar.update()
    return fits


def operand(T: Any) -> Sparse | Remote:
    tensor = T if isinstance(T, Remote) else libraries.kept(T)
    if not tensor.shape or 0 in tensor.shape:
        raise Error(f"the tensor has shape {tensor.shape}, but a decomposition needs modes, and none of extent 0")
    if tensor.dtype.kind == "c":
        raise Error(f"the tensor is {tensor.dtype}, but a decomposition needs real values")
    return tensor


def positive(number: Any, name: str) -> int:
    if not isinstance(number, numbers.Integral) or isinstance(number, bool) or number < 1:
        raise Error(f"{name} must be a positive integer, not {number!r}")
    return int(number)


def check_stop(iterations: Any, tol: Any) -> None:
    positive(iterations, "iterations")
    if not (isinstance(tol, numbers.Real) and float(tol) >= 0):
        raise Error(f"tol must be a number that is at least 0, not {tol!r}")


def random_factors(seed: Any, shape: Sequence[int], ranks: Sequence[int]) -> list[Array]:
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise Error(f"seed must be None, an integer that is at least 0 or a NumPy generator, not {seed!r}") from None
    return [generator.random(out=allocate(size, float, "a factor")) for size in zip(shape, ranks)]


def given_factors(init: Any, shape: Sequence[int], ranks: Sequence[int]) -> list[Array]:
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

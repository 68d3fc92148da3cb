"""The CP model of a tensor's known entries alone, by alternating ridge regression."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from const.contraction import einsum
from const.decompositions import fitting, networks, starts, unknowns
from const.decompositions.results import CP
from const.dialects.diagnostics import Error
from const.native.threads import count
from const.storage.arrays import Array
from const.storage.formats import Coo
from const.storage.sparse import Sparse
from const.tracing import untraced

REGULARIZATION = 0.1
_LEAST_RIDGE = 1e-9  # or rounding errors would grow without bound in a row with fewer entries than the rank
_SMALL = 0.1  # of the values' norm: a start whose weights add up to less explains next to nothing
_STEPS = 3  # of conjugate gradients in each update, which starts from the last one's solution
_POWERS = 12  # steps of subspace iteration for the start


@untraced
def complete(
    T: Any,
    rank: int,
    iterations: int = 50,
    tol: float = 1e-5,
    seed: Any = None,
    threads: int | None = None,
    *,
    init: Any = None,
    regularization: float = REGULARIZATION,
) -> CP:
    """The CP model of the known entries. An entry that is absent, NaN or masked is unknown, and `predict` gives it.

    A stored zero is known, and so is a zero of a masked array or of a dense one with a NaN. In any other dense array
    the zeros are the unknown entries.

    With the values scaled to a root mean square of 1, it minimizes the sum of the squared errors plus `regularization`
    times the sum of the factors' squared entries. The fit is that on the known entries. The other options are those
    of `cp_als`.
    """
    return fitting.run(sweeps(T, rank, seed, threads, init, regularization), iterations, tol, "Completion")


def sweeps(
    T: Any, rank: int, seed: Any, threads: int | None, init: Any, regularization: float = REGULARIZATION
) -> Iterator[fitting.Sweep[CP]]:
    whole, _ = observed(T), count(threads)
    rank = fitting.cp_rank(rank, r := len(whole.shape))
    ridge = max(fitting.at_least_zero(regularization, "regularization"), _LEAST_RIDGE)
    if math.isinf(ridge):
        raise Error("regularization must be finite")
    modes = range(r)  # in subscripts, the number after the modes stands for the rank
    given = starts.given_cp(init, whole.shape, rank)
    known, rows = fitting.compact_entries(whole)
    yield from fitting.if_all_zero(known, whole.shape, rank)

    entries = len(known.values)
    scale = float(np.linalg.norm(known.values)) / math.sqrt(entries)
    tensor, pattern = (Sparse(replace(known, values=values)) for values in (known.values / scale, np.ones(entries)))
    counts = [np.bincount(column)[:, None] for column in known.coords]
    masked = [networks.masked_mttkrp(r, n, threads) for n in modes]

    def update(n: int) -> float:
        """Returns the sum of the squared errors."""
        others = [m for m in modes if m != n]
        operands = [x for m in others for x in (factors[m], [m, r])]
        target = einsum(tensor, modes, *operands, [n, r], format="dense", threads=threads)
        # If the modes of an entry were independent, a row's system would be its count times this matrix.
        values, vectors = np.linalg.eigh(
            np.prod([(factors[m] * counts[m]).T @ factors[m] / entries for m in others], axis=0)
        )
        expected = counts[n] * np.maximum(values, 0) + ridge
        factors[n], residual = _conjugate_gradients(
            lambda u: masked[n](pattern, *factors[:n], u, *factors[n + 1 :]) + ridge * u,
            lambda u: _ratio(u @ vectors, expected) @ vectors.T,
            target,
            factors[n],
        )
        return entries - float(np.vdot(factors[n], target + residual + ridge * factors[n]))

    if given:
        factors = _resumed(starts.revived_cp(given, pattern, rows, seed, threads), scale, math.sqrt(entries))
    else:
        factors = starts.random(seed, tensor.shape, [rank] * r)
        if abs(known.values.mean()) < scale / 2:  # otherwise positive factors are near the main component already
            clipped = replace(known, values=np.clip(known.values / scale, -1, 1))  # or a few large ones would decide
            factors = list(_spectral(clipped, factors, threads))
    while True:
        errors = [update(n) for n in modes]
        factors = _balanced(factors)
        model = [factors[0] * scale, *factors[1:]]
        result = partial(fitting.normalized, model, _lengths(model), rows, whole.shape)
        yield fitting.Sweep(fitting.fit(math.sqrt(entries), errors[-1]), result)


def observed(T: Any) -> Coo:
    """The known entries, sorted row-major and with each coordinate once."""
    tensor = fitting.local_operand(unknowns.left_out(T), "complete")
    # Infinities are also looked for before duplicates add up, where they could turn into a NaN.
    for entries in (tensor.unsorted(), stored := tensor.stored()):
        fitting.check_entries(entries, np.isinf(entries.values), fitting.FINITE)
    if (unknown := np.isnan(stored.values)).any():
        unknowns.check_some_known(int((~unknown).sum()))
        return stored.selected(~unknown)
    return stored


def _resumed(start: starts.Revived, scale: float, norm: float) -> list[Array]:
    """The start for values that are divided by `scale`, and then have this norm.

    The penalty would pull a small component to zero for good. So an idle one, or each of a start that is small as a
    whole, gets entries of about 1 in all factors but the first, and the first update finds its size.
    """
    factors = _balanced([u / scale ** (1 / len(start.factors)) for u in start.factors])
    idle = start.idle | (_lengths(factors).prod(axis=0)[~start.idle].sum() < _SMALL * norm)
    for n, u in enumerate(start.factors):
        factors[n][:, idle] = _ratio(u[:, idle], abs(u[:, idle]).max(axis=0)) if n else 0
    return factors


def _spectral(known: Coo, random: list[Array], threads: int | None) -> Iterator[Array]:
    """A start for each mode. From a random one, few entries of mixed signs mostly end in a local optimum.

    It is the leading eigenvectors of the unfolding's Gram matrix, less the diagonal, which sampling inflates.
    """
    tensor, modes = Sparse(known), range(r := len(known.shape))
    for n, noise in enumerate(random):
        twin = [r + 1 if m == n else m for m in modes]
        diagonal = np.bincount(known.coords[n], known.values**2)[:, None]
        vectors = noise[:, : len(noise)]
        for _ in range(_POWERS):
            image = einsum(tensor, modes, tensor, twin, vectors, [r + 1, r], [n, r], format="dense", threads=threads)
            vectors = np.linalg.qr(image - diagonal * vectors + 1e-3 * vectors)[0]  # slices may share no fiber at all
        start = 0.1 * noise  # a mode may be shorter than the rank
        start[:, : len(noise)] += vectors * math.sqrt(len(noise)) / noise.shape[1] ** (0.5 / r)
        yield start


def _conjugate_gradients(
    system: Callable[[Array], Array], guess: Callable[[Array], Array], target: Array, rows: Array
) -> tuple[Array, Array]:
    """Better `rows` for `system(rows) = target`, and their residual. `guess` approximates the system's inverse.

    Each row is a problem of its own. Storing its matrix would take `rank` times the memory of a factor.
    """

    def dots(a: Array, b: Array) -> Array:
        found: Array = np.einsum("ir,ir->i", a, b)[:, None]
        return found

    residual, direction, size = target - system(rows), np.zeros_like(rows), np.zeros((len(rows), 1))
    for _ in range(_STEPS):
        step = guess(residual)
        last, size = size, dots(residual, step)
        direction = step + _ratio(size, last) * direction
        length = _ratio(size, dots(direction, image := system(direction)))
        rows = rows + length * direction
        residual -= length * image
    return rows, residual


def _balanced(factors: list[Array]) -> list[Array]:
    """The same model with the least penalty: a component's columns are equally long."""
    lengths = _lengths(factors)
    return list(map(np.multiply, factors, _ratio(lengths.prod(axis=0) ** (1 / len(factors)), lengths)))


def _lengths(factors: list[Array]) -> Array:
    return np.array([np.linalg.norm(u, axis=0) for u in factors])


def _ratio(numerator: Array, divisor: Array) -> Array:
    """0 where the divisor is not positive."""
    ratio: Array = numerator / np.where(divisor > 0, divisor, np.inf)
    return ratio

"""Seeded random operands. Values are positive, so that no check is spoilt by cancellation."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from benchmarks.harness.cases import Array, Sparse

Shape = tuple[int, ...]


def dense(*shape: int, seed: int = 0) -> Array:
    return np.random.default_rng(seed).uniform(0.5, 1.5, shape)


def initial_factors(shape: Shape, ranks: Sequence[int]) -> list[Array]:
    """A matrix for each mode, from which every side of a decomposition starts."""
    rng = np.random.default_rng(0)
    return [rng.random(size) for size in zip(shape, ranks)]


def at(coords: Sequence[Array], shape: Shape, rng: np.random.Generator) -> Sparse:
    """Random values at these coordinates, each once and sorted row-major."""
    flat = np.sort(np.ravel_multi_index(tuple(coords), shape))
    flat = flat[np.r_[True, flat[1:] != flat[:-1]]]
    columns: Sparse = tuple(column.astype(np.int32) for column in np.unravel_index(flat, shape))
    return sp.coo_array((rng.uniform(0.5, 1.5, flat.size), columns), shape=shape)


def uniform(shape: Shape, entries: int, seed: int = 0) -> Sparse:
    rng = np.random.default_rng(seed)
    return at([rng.integers(extent, size=entries) for extent in shape], shape, rng)


def power_law(shape: Shape, entries: int, seed: int = 0) -> Sparse:
    """In each mode, the n-th fullest slice has entries in proportion to n^(-2/3)."""
    return fibered(shape, entries, entries, seed)


def fibered(shape: Shape, fibers: int, entries: int, seed: int = 0) -> Sparse:
    """Power-law slices, with the entries drawn from this many fibers along the last mode."""
    rng = np.random.default_rng(seed)

    def skewed(extent: int, count: int) -> Array:
        return rng.permutation(extent)[(extent * rng.random(count) ** 3).astype(np.int64)]

    fiber = np.arange(entries) if fibers >= entries else (fibers * rng.random(entries) ** 2).astype(np.int64)
    return at([*(skewed(extent, fibers)[fiber] for extent in shape[:-1]), skewed(shape[-1], entries)], shape, rng)


def stencil(*grid: int) -> Sparse:
    """The banded matrix that joins each point of a grid to itself and to its neighbours along each axis."""
    points = np.arange(math.prod(grid)).reshape(grid)
    pairs = [(points, points)]
    for axis in range(len(grid)):
        along = np.moveaxis(points, axis, 0)
        pairs += [(along[1:], along[:-1]), (along[:-1], along[1:])]
    coords = [np.concatenate([side.ravel() for side in sides]) for sides in zip(*pairs)]
    return at(coords, (points.size, points.size), np.random.default_rng(0))

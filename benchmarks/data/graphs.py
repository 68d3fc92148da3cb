"""Graphs and meshes with the structure of real ones: hubs, communities, bands and blocks. All are CSR arrays."""

from __future__ import annotations

import itertools
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from benchmarks.data.synthetic import dense
from benchmarks.harness.cases import Array, Sparse


class Social(NamedTuple):
    vertices: int
    edges: int  # before repeated ones are merged
    skew: float  # the n-th largest degree is in proportion to n^-skew
    local: float  # the share of edges that stay within a community
    mixing: float  # how unlike the degrees within a community are


KINDS = {
    "clustered": Social(22_000, 260_000, 0.6, 0.8, 1.2),
    "hubs": Social(38_000, 330_000, 0.8, 0.15, 5),
    "labelled": Social(9_500, 38_000, 0.5, 0.4, 3),
}


def csr(x: Sparse) -> Sparse:
    """Canonical, and with the 32-bit indices that every rival takes."""
    x = sp.csr_array(x)
    x.sum_duplicates()
    x.indices, x.indptr = x.indices.astype(np.int32), x.indptr.astype(np.int32)
    return x


def undirected(edges: Array) -> Sparse:
    """The adjacency matrix of two rows of vertices."""
    ends = np.hstack([edges, edges[::-1]])
    return csr(sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(int(ends.max()) + 1,) * 2)).sign()


def social(kind: str, shrink: int = 1) -> Sparse:
    """Each end of an edge is drawn by its vertex's weight, the second one often from the community of the first."""
    vertices, edges, skew, local, mixing = KINDS[kind]
    n, count, rng = vertices // shrink, edges // shrink, np.random.default_rng(0)
    ranks = np.arange(1, n + 1)
    by = np.argsort(np.log(ranks) + rng.normal(0, mixing, n))
    bounds = np.r_[0, np.cumsum(ranks[by] ** -skew)]
    cuts = np.unique(np.r_[0, np.cumsum(8 + 20 * rng.pareto(2, n)).astype(int).clip(max=n)])

    def drawn(start: Array | int, end: Array | int) -> Array:
        return bounds.searchsorted(rng.uniform(bounds[start], bounds[end], count), "right") - 1

    first = drawn(0, n)
    community = cuts.searchsorted(first, "right")
    second = np.where(rng.random(count) < local, drawn(cuts[community - 1], cuts[community]), drawn(0, n))
    return undirected(rng.permutation(n)[np.array([first, second])[:, first != second]])


def read(path: Path) -> Sparse:
    """An .npz file with two rows of `edges`, or text with two vertices a line. Other lines are skipped."""
    try:
        if zipfile.is_zipfile(path):
            return undirected(np.load(path)["edges"].astype(np.int64))
        lines = [line.replace(",", " ") for line in path.read_text().splitlines() if line.lstrip()[:1].isdigit()]
        return undirected(np.array([line.split()[:2] for line in lines], np.int64).reshape(len(lines), 2).T)
    except (OSError, KeyError, ValueError) as error:
        raise SystemExit(f"error: cannot read edges from {path}: {error}") from None


def elasticity(side: int) -> Sparse:
    """The pattern of a stiffness matrix: a cube of tetrahedra with `side` nodes an edge, and 3 unknowns a node."""
    steps = sp.eye_array(side), sp.eye_array(side, k=1)
    forward = sum(sp.kron(sp.kron(x, y), z, "csr") for x, y, z in itertools.product(steps, repeat=3))
    return weighted(sp.kron(forward + forward.T, np.ones((3, 3)), "csr"))


def prolongation(stiffness: Sparse) -> Sparse:
    """That of smoothed aggregation for `elasticity`, with aggregates of 3 x 3 x 3 nodes."""
    side = round((stiffness.shape[0] / 3) ** (1 / 3))
    line = sp.csr_array((np.ones(side), (np.arange(side), np.arange(side) // 3)))
    return csr(stiffness @ sp.kron(sp.kron(sp.kron(line, line), line), sp.eye_array(3), "csr"))


def weighted(pattern: Sparse) -> Sparse:
    result = csr(pattern.copy())
    result.eliminate_zeros()
    result.data = dense(result.nnz)
    return result


def subgraph(graph: Sparse, vertices: int, edges: int, seed: int) -> tuple[list[int], list[tuple[int, int]]]:
    """Connected vertices, each drawn by its edges to those before it, and edges by their places, a tree's first."""
    rng, (_, component) = np.random.default_rng(seed), connected_components(graph)
    largest = np.flatnonzero(component == np.bincount(component).argmax())
    met, tree = [int(rng.choice(largest))], []
    while len(met) < min(vertices, len(largest)):
        links = graph[met].toarray()
        odds = links.sum(axis=0) ** 6
        odds[met] = 0
        vertex = int(rng.choice(len(odds), p=odds / odds.sum()))
        tree.append((int(links[:, vertex].argmax()), len(met)))
        met.append(vertex)
    among = zip(*(column.tolist() for column in sp.triu(graph[met][:, met], 1).nonzero()))
    return met, list(dict.fromkeys([*tree, *among]))[:edges]

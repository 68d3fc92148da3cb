"""Forward and backward passes of GCN, R-GCN and CompGCN layers, against plain PyTorch, on one thread and on two.

A pass gives the layer's result and the gradients of the features and all weights, in single precision. PyTorch gets
the best of several formulations, with every index and transposed matrix prepared beforehand. Ours is one einsum.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

import const
from benchmarks.harness import report, timing

if find_spec("torch"):
    import torch

Ways = dict[str, Callable[..., Any]]


class Size(NamedTuple):
    nodes: int
    edges: int
    relations: int
    features: int


def graph(size: Size) -> Any:
    """A(r,i,j) for an edge of relation r from j to i. Degrees and the relations' sizes follow power laws."""
    rng = np.random.default_rng(0)

    def skewed(extent: int, exponent: float) -> Any:
        weights = np.arange(1.0, extent + 1) ** -exponent
        return rng.permutation(extent)[rng.choice(extent, size.edges, p=weights / weights.sum())]

    indices = np.array([skewed(size.relations, 1), skewed(size.nodes, 0.6), skewed(size.nodes, 0.6)])
    shape = size.relations, size.nodes, size.nodes
    return torch.sparse_coo_tensor(torch.from_numpy(indices), torch.rand(size.edges), shape).coalesce()


def product(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> Callable[[Any], Any]:
    """Multiplies by a CSR matrix. PyTorch's own backward pass would transpose the matrix each time."""
    coo = torch.sparse_coo_tensor(torch.stack([rows, columns]), values, shape)
    matrix, transposed = (x.coalesce().to_sparse_csr() for x in (coo, coo.t()))

    class Product(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: matrix @ x)
        backward = staticmethod(lambda ctx, gradient: transposed @ gradient)

    return Product.apply


def gcn(a: Any, size: Size) -> tuple[Callable[..., Any], Ways, list[tuple[int, ...]]]:
    """Our layer, PyTorch's, and the shapes of their arguments."""
    (_, i, j), v, (n, _, _, f) = a.indices(), a.values(), size
    csr = torch.sparse_coo_tensor(torch.stack([i, j]), v, (n, n)).coalesce().to_sparse_csr()
    times = product(i, j, v, (n, n))
    ways = {
        "torch.sparse.mm": lambda x, w: torch.sparse.mm(csr, x @ w),
        "CSR and its transpose": lambda x, w: times(x @ w),
    }
    return partial(const.einsum, "ij,jf,fg->ig", csr), ways, [(n, f), (f, f)]


def rgcn(a: Any, size: Size) -> tuple[Callable[..., Any], Ways, list[tuple[int, ...]]]:
    (r, i, j), v, (n, _, relations, f) = a.indices(), a.values(), size
    pairs, pair = torch.unique(r * n + i, return_inverse=True)
    counts, pair_counts = (torch.bincount(x, minlength=relations).tolist() for x in (r, pairs // n))
    to_pairs, stacked = product(pair, j, v, (len(pairs), n)), product(i * relations + r, j, v, (n * relations, n))
    targets = pairs % n

    def transformed(rows: Any, w: Any, counts: list[int]) -> Any:
        return torch.cat([part @ each for part, each in zip(rows.split(counts), w.unbind())])

    ways = {
        "by edges": lambda x, w: torch.zeros(n, f).index_add_(
            0, i, transformed(x.index_select(0, j) * v[:, None], w, counts)
        ),
        "by pairs of relation and node": lambda x, w: torch.zeros(n, f).index_add_(
            0, targets, transformed(to_pairs(x), w, pair_counts)
        ),
    }
    if n * relations * f < 1 << 26:
        ways["stacked CSR"] = lambda x, w: stacked(x).view(n, -1) @ w.view(-1, f)
    return partial(const.einsum, "rij,jf,rfg->ig", a), ways, [(n, f), (relations, f, f)]


def compgcn(a: Any, size: Size) -> tuple[Callable[..., Any], Ways, list[tuple[int, ...]]]:
    """With multiplication as the composition of a node and a relation."""
    (r, i, j), v, (n, _, relations, f) = a.indices(), a.values(), size
    pairs, pair = torch.unique(r * n + j, return_inverse=True)
    from_pairs, kinds, sources = product(i, pair, v, (n, len(pairs))), pairs // n, pairs % n
    ways = {
        "by edges": lambda x, z, w: (
            torch.zeros(n, f).index_add_(0, i, x.index_select(0, j) * z.index_select(0, r) * v[:, None]) @ w
        ),
        "by pairs of relation and node": lambda x, z, w: (
            from_pairs(x.index_select(0, sources) * z.index_select(0, kinds)) @ w
        ),
    }
    return partial(const.einsum, "rij,jf,rf,fg->ig", a), ways, [(n, f), (relations, f), (f, f)]


# The sizes are about those of ogbn-arxiv, Flickr, WN18RR and FB15k-237, but the graphs are random.
LAYERS = {
    "GCN/citations": (gcn, Size(170_000, 1_200_000, 1, 64)),
    "GCN/social": (gcn, Size(90_000, 900_000, 1, 16)),
    "R-GCN/words": (rgcn, Size(41_000, 174_000, 22, 32)),
    "R-GCN/facts": (rgcn, Size(14_500, 544_000, 474, 16)),
    "CompGCN/words": (compgcn, Size(41_000, 174_000, 22, 64)),
    "CompGCN/facts": (compgcn, Size(14_500, 544_000, 474, 64)),
}


def race(name: str, threads: int, quick: bool) -> tuple[float, float, str]:
    """Our seconds, those of the best formulation, and its label."""
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    layer, size = LAYERS[name]
    size = size._replace(nodes=size.nodes // 50, edges=size.edges // 50) if quick else size
    ours, ways, shapes = layer(graph(size), size)
    arguments = [torch.randn(shape, requires_grad=True) for shape in shapes]
    incoming = torch.randn(size.nodes, size.features)

    def both_passes(forward: Callable[..., Any]) -> list[Any]:
        result = forward(*arguments)
        return [result.detach(), *torch.autograd.grad(result, arguments, incoming)]

    found = both_passes(ours)
    for label, way in ways.items():
        if not all((x - y).norm() <= 1e-4 * y.norm() for x, y in zip(found, both_passes(way))):
            raise SystemExit(f"error: our result for {name} is not that of PyTorch's {label}")
    runs = [partial(both_passes, forward) for forward in (ours, *ways.values())]
    seconds, *others = timing.fairly(runs, threads, 0.05 if quick else 0.6)
    return seconds, *min(zip(others, ways))


def main(argv: Sequence[str]) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--threads", type=int, choices=(1, 2), help="default: both")
    options = parser.parse_intermixed_args(argv)
    chosen = [*report.selected(LAYERS, options.patterns)][:: 2 if options.quick else 1]
    if not find_spec("torch"):
        report.note("The layers are skipped: PyTorch is not installed. It is in the `torch` extra.")
        return
    warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")

    def rows(threads: int, ratios: list[float]) -> Iterator[list[object]]:
        for name in chosen:
            ours, theirs, label = race(name, threads, options.quick)
            ratios.append(theirs / ours)
            yield [name, report.ms(ours), report.ms(theirs), label, report.times(ratios[-1])]

    header = ["layer", "ours, ms", "PyTorch, ms", "its best formulation", "speed-up"]
    for threads in [options.threads] if options.threads else (1, 2):
        ratios: list[float] = []
        report.table(f"Layers of graph networks, with threads={threads}", header, rows(threads, ratios))
        report.note(f"Against PyTorch: {report.summary(ratios)}.")

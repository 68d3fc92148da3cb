"""Networks from other fields, each against the best of several SciPy and NumPy formulations, on one thread.

Both sides have their operands in the form that suits them beforehand: kept Tensors, or matricized CSR arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.data import synthetic
from benchmarks.data.synthetic import dense, power_law, stencil, uniform
from benchmarks.harness import contest, report
from benchmarks.harness.cases import Array, Sparse, against
from benchmarks.harness.contest import OURS, Entry
from benchmarks.rivals.sddmm import sampled_products


class Network(NamedTuple):
    subscripts: str
    operands: list[Any]
    formulations: dict[str, Callable[[], Any]]  # the first is the oracle


def triangle_counting(n: int) -> Network:
    """On the lower triangle of a graph whose vertices are sorted by degree."""
    edges = power_law((n // 2, n // 2), 5 * n)
    rank = np.argsort(np.argsort(-np.bincount(np.r_[edges.row, edges.col], minlength=n // 2)))
    ends = rank[edges.row], rank[edges.col]
    both = sp.coo_array((edges.data, (np.maximum(*ends), np.minimum(*ends))), shape=edges.shape)
    low: Sparse = sp.csr_array(sp.tril(both, -1)).sign()
    up = low.T.tocsr()
    return Network(
        "ij,jk,ik->",
        [low, low, low],
        {"(L L) * L": lambda: ((low @ low) * low).sum(), "(L' L) * L": lambda: ((up @ low) * low).sum()},
    )


def graph_network_layer(n: int) -> Network:
    a, x, w = power_law((n, n), 10 * n).tocsr(), dense(n, 64), dense(64, 32)
    return Network("ij,jf,fg->ig", [a, x, w], {"A (X W)": lambda: a @ (x @ w), "(A X) W": lambda: (a @ x) @ w})


def sparse_attention(n: int) -> Network:
    """Without the softmax: each token attends to a window and to a few others."""
    tokens, rng = n // 6, np.random.default_rng(0)
    rows = np.repeat(np.arange(tokens), 64)
    offsets = np.where(rng.random(rows.size) < 0.75, np.arange(rows.size) % 64, rng.integers(tokens, size=rows.size))
    mask = synthetic.at([rows, (rows - offsets) % tokens], (tokens, tokens), rng).tocsr()
    q, k, v = (dense(tokens, 64, seed=seed) for seed in range(3))

    def attend(scores: Callable[[], Sparse]) -> Any:
        return scores() @ v

    ways = sampled_products(mask, q, k).items()
    return Network("ij,id,jd,je->ie", [mask, q, k, v], {label: partial(attend, scores) for label, scores in ways})


def tensor_train_step(n: int) -> Network:
    """Projects a sparse tensor on the first two cores of a train."""
    i, j, k, rank = n // 200, 200, n // 50, 16
    t, first, second = power_law((i, j, k), 10 * n), dense(i, rank), dense(rank, j, rank)
    by_ij, by_i = t.reshape((i * j, k)).T.tocsr(), t.reshape((i, j * k)).T.tocsr()
    flat = second.reshape(rank, -1)
    return Network(
        "ijk,ia,ajb->kb",
        [t, first, second],
        {
            "cores first": lambda: by_ij @ (first @ flat).reshape(-1, rank),
            "tensor first": lambda: np.tensordot((by_i @ first).reshape(j, k, rank), second, ((2, 0), (0, 1))),
        },
    )


def coupled_cluster_term(n: int) -> Network:
    """The quadratic ladder term of the doubles equations, with sparse integrals."""
    o = round(n**0.25)
    v = 4 * o
    integrals, t = uniform((o, o, v, v), (o * v) ** 2 // 20), dense(o, o, v, v)
    flat, amplitudes, full = integrals.reshape((o * o, v * v)).tocsr(), t.reshape(o * o, v * v), integrals.toarray()
    columns, subscripts = np.ascontiguousarray(amplitudes.T), "klcd,ijcd,klab->ijab"
    return Network(
        subscripts,
        [integrals, t, t],
        {
            "SpMM, then GEMM": lambda: ((flat @ columns).T @ amplitudes).reshape(t.shape),
            "dense einsum": lambda: np.einsum(subscripts, full, t, t, optimize=True),
        },
    )


def join_with_aggregation(n: int) -> Network:
    """Revenue by region and category, over customers, orders, line items and products."""
    orders, customers, products = 5 * n, n // 2, n // 5
    region, buyer, category = _keys(customers, 25), _keys(orders, customers), _keys(products, 150)
    items = uniform((orders, products), 20 * n).tocsr()
    r, b = region.T.tocsr(), buyer.T.tocsr()
    return Network(
        "cr,oc,op,pg->rg",
        [region, buyer, items, category],
        {
            "left to right": lambda: r @ b @ items @ category,
            "right to left": lambda: r @ (b @ (items @ category)),
            "from both ends": lambda: (r @ b) @ (items @ category),
            "bincount": lambda: np.bincount(
                np.repeat(150 * region.indices[buyer.indices], np.diff(items.indptr)) + category.indices[items.indices],
                items.data,
                25 * 150,
            ).reshape(25, 150),
        },
    )


def multigrid_coarsening(n: int) -> Network:
    """The Galerkin product of smoothed aggregation, on a grid."""
    side = 3 * round((2 * n) ** 0.5 / 3)
    a, (x, y) = stencil(side, side).tocsr(), np.divmod(np.arange(side * side), side)
    p = a @ sp.csr_array((np.ones(side * side), (x * side + y, x // 3 * (side // 3) + y // 3)))
    r = p.T.tocsr()
    return Network("ia,ij,jb->ab", [p, a, p], {"(R A) P": lambda: (r @ a) @ p, "R (A P)": lambda: r @ (a @ p)})


def reaction_kinetics(n: int) -> Network:
    """The rates of change of species under reactions of second order: stoichiometry, rate constants, concentrations."""
    species, reactions, rng = n // 10, 10 * n, np.random.default_rng(0)
    pairs = [np.arange(reactions), *rng.integers(species, size=(2, reactions))]
    rates, c = synthetic.at(pairs, (reactions, species, species), rng), dense(species)
    s = uniform((species, reactions), 3 * reactions)
    by_row, by_column, (_, j, k) = s.tocsr(), s.tocsc(), rates.coords

    def change(stoichiometry: Sparse) -> Any:
        return stoichiometry @ (rates.data * c.take(j) * c.take(k))

    return Network(
        "ir,rjk,j,k->i",
        [s, rates, c, c],
        {"gathers, then CSR": partial(change, by_row), "gathers, then CSC": partial(change, by_column)},
    )


def link_prediction(n: int) -> Network:
    """DistMult's score for each triple of a knowledge graph."""
    triples, entities, relations = power_law((n // 4, 50, n // 4), 5 * n), dense(n // 4, 64), dense(50, 64)
    h, r, t = triples.coords

    def scores(step: int) -> Sparse:
        dots = np.empty(triples.nnz)
        for part in (slice(start, start + step) for start in range(0, triples.nnz, step)):
            rows = entities.take(h[part], axis=0), relations.take(r[part], axis=0), entities.take(t[part], axis=0)
            np.einsum("ed,ed,ed->e", *rows, out=dots[part])
        return sp.coo_array((triples.data * dots, triples.coords), shape=triples.shape)

    return Network(
        "hrt,hd,rd,td->hrt",
        [triples, entities, relations, entities],
        {"gathers in pieces": partial(scores, 1 << 9), "gathers at once": partial(scores, triples.nnz)},
    )


def recommendation(n: int) -> Network:
    """Scores items for a batch of users, by what those who share their items have chosen."""
    chosen, batch = power_law((n, n // 10), 10 * n).tocsr(), uniform((256, n // 10), 256 * 20).tocsr()
    by_item = chosen.T.tocsr()
    columns: Array = batch.T.toarray(order="C")
    return Network(
        "ui,vi,vj->uj",
        [batch, chosen, chosen],
        {
            "by similar users": lambda: (batch @ by_item) @ chosen,
            "by similar items": lambda: batch @ (by_item @ chosen),
            "a dense batch": lambda: (by_item @ (chosen @ columns)).T,
        },
    )


def _keys(rows: int, targets: int) -> Sparse:
    """A foreign key, as a matrix with a single 1 in each row."""
    columns = np.random.default_rng(targets).integers(targets, size=rows, dtype=np.int32)
    return sp.csr_array((np.ones(rows), columns, np.arange(rows + 1, dtype=np.int32)), shape=(rows, targets))


NETWORKS = (
    triangle_counting,
    graph_network_layer,
    sparse_attention,
    tensor_train_step,
    coupled_cluster_term,
    join_with_aggregation,
    multigrid_coarsening,
    reaction_kinetics,
    link_prediction,
    recommendation,
)


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    chosen = report.selected({make.__name__.replace("_", " "): make for make in NETWORKS}, options.patterns)
    ratios = []

    def rows() -> Iterator[list[str]]:
        for name, make in chosen.items():
            subscripts, operands, formulations = make(5_000 if options.quick else 100_000)
            case = against(next(iter(formulations.values())), subscripts, *operands)
            sides = {OURS: [contest.ours(case)]} | {label: [Entry(run)] for label, run in formulations.items()}
            seconds = contest.compare(name, case, sides, budget=0.5)
            ours, best = seconds.pop(OURS), min(seconds, key=seconds.__getitem__)
            ratios.append(seconds[best] / ours)
            yield [name, f"`{subscripts}`", report.ms(ours), report.ms(seconds[best]), best, report.times(ratios[-1])]

    header = ["network", "subscripts", "ours, ms", "SciPy or NumPy, ms", "the best formulation", "speed-up"]
    report.table("Networks from other fields", header, rows())
    report.note(f"Against the best formulation: {report.summary(ratios)}.")

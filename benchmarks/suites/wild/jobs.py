"""The jobs of the `wild` suite: networks from outside the paper, each with what a user would run instead."""

from __future__ import annotations

import itertools
import string
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.data import graphs, networks, workloads
from benchmarks.data.graphs import csr
from benchmarks.data.synthetic import dense, uniform
from benchmarks.harness.cases import Sparse
from benchmarks.rivals.libraries import Rivals, blas, duckdb, graphblas, mkl, plain


class Job(NamedTuple):
    subscripts: str
    operands: list[Any]
    rivals: Rivals  # the first is the oracle


class Inputs(NamedTuple):
    quick: bool
    files: Mapping[str, str]  # those that replace a kind of graph

    def load(self, name: str) -> Sparse:
        if name == "elasticity":
            return graphs.elasticity(6 if self.quick else 23)
        if name == "waters":
            return workloads.repulsion(1 if self.quick else 6)
        if name in self.files:
            return graphs.read(Path(self.files[name]))
        return graphs.social(name, 20 if self.quick else 1)


# Matrix products


def spmv(a: Sparse) -> Job:
    x = dense(a.shape[1])
    return Job("ij,j->i", [a, x], plain(lambda: a @ x) | mkl(lambda dot: dot(a, x)))


def spmm(a: Sparse) -> Job:
    x = dense(a.shape[1], 64)
    return Job("ij,jf->if", [a, x], plain(lambda: a @ x) | mkl(lambda dot: dot(a, x)))


def spgemm(a: Sparse) -> Job:
    rivals = plain(lambda: a @ a) | mkl(lambda dot: dot(a, a)) | graphblas({"mxm": lambda g: (g @ g).new()}, a)
    return Job("ij,jk->ik", [a, a], rivals)


def cubed_times_vectors(a: Sparse) -> Job:
    x = dense(a.shape[1], 4)
    rivals = plain(lambda: a @ (a @ (a @ x))) | mkl(lambda dot: dot(a, dot(a, dot(a, x))))
    return Job("ij,jk,kl,lr->ir", [a, a, a, x], rivals)


def scaled(a: Sparse) -> Job:
    d, lengths = dense(a.shape[0]), np.diff(a.indptr)

    def by_gathers() -> Sparse:
        return sp.csr_array((a.data * d.repeat(lengths) * d[a.indices], a.indices, a.indptr), shape=a.shape)

    return Job("i,ij,j->ij", [d, a, d], plain(by_gathers, "NumPy"))


def galerkin(a: Sparse) -> Job:
    p = graphs.prolongation(a)
    r = csr(p.T)
    rivals = plain(lambda: r @ (a @ p)) | mkl(lambda dot: dot(r, dot(a, p)))
    rivals |= graphblas({"mxm": lambda r, a, p: (r @ (a @ p).new()).new()}, r, a, p)
    return Job("ia,ij,jb->ab", [p, a, p], rivals)


def frontier(a: Sparse) -> Job:
    x = csr(uniform((8, a.shape[0]), 8 + a.shape[0] // 64))
    rivals = plain(lambda: x @ a @ a) | graphblas({"mxm": lambda x, g: ((x @ g).new() @ g).new()}, x, a)
    return Job("si,ij,jk->sk", [x, a, a], rivals)


def kronecker(a: Sparse) -> Job:
    b = csr(uniform((6, 6), 13))
    return Job("ij,kl->ikjl", [a, b], plain(lambda: sp.kron(a, b, "coo")))


def graph_layers(graph: Sparse) -> Job:
    a, x, w = (each.astype(np.float32) for each in (graph, dense(graph.shape[0], 256), dense(256, 128)))
    rivals = plain(lambda: a @ (a @ (x @ w))) | mkl(lambda dot: dot(a, dot(a, x @ w)))
    return Job("ij,jk,kf,fg->ig", [a, a, x, w], rivals)


# Counting patterns in a graph


def _from_wedges(finish: Callable[[Any], Any], a: Sparse) -> Rivals:
    """Finishes the product of `a` with itself at its own entries, which GraphBLAS can take in two ways."""
    ways = {
        "by dots": lambda g: finish((g @ g.T).new(mask=g.S)),
        "by rows": lambda g: finish((g @ g).new(mask=g.S)),
    }
    return graphblas(ways, a)


def triangles(a: Sparse) -> Job:
    return Job("ij,jk,ki->i", [a] * 3, _from_wedges(lambda w: w.reduce_rowwise().new().to_dense(0), a))


def diamonds(a: Sparse) -> Job:
    return Job("ij,ik,jk,il,jl->", [a] * 5, _from_wedges(_sum_of_squares, a))


def _sum_of_squares(matrix: Any) -> Any:
    return (matrix * matrix).reduce_scalar(allow_empty=False).value


def four_cycles(a: Sparse) -> Job:
    def from_wedges() -> Any:
        wedges = (a @ a).data
        return wedges @ wedges

    rivals = plain(from_wedges) | graphblas({"mxm": lambda g: _sum_of_squares((g @ g).new())}, a)
    return Job("ij,jk,kl,li->", [a] * 4, rivals)


def houses(a: Sparse) -> Job:
    """A house is a cycle of four with a triangle on one of its edges."""

    def from_wedges() -> Any:
        wedges = a @ a
        return (((wedges * a) @ a) * wedges).sum()

    return Job("ij,jk,kl,li,im,jm->", [a] * 6, plain(from_wedges))


def four_cliques(a: Sparse) -> Job:
    return _against(duckdb, "ij,ik,il,jk,jl,kl->", [csr(sp.tril(a, -1))] * 6)


def paths(a: Sparse) -> Job:
    ones = np.ones(a.shape[0])
    return Job("ij,jk,kl,lm,mn->", [a] * 5, plain(lambda: (a @ (a @ (a @ (a @ (a @ ones))))).sum()))


def labelled_pattern(inputs: Inputs, seed: int) -> Job:
    """The homomorphisms of a labelled pattern into the graph that it is drawn from: up to 40 operands."""
    a, names = inputs.load("labelled"), string.ascii_lowercase
    labels = (300 * np.random.default_rng(0).random(a.shape[0]) ** 2.5).astype(int)
    vertices, edges = graphs.subgraph(a, 5 if inputs.quick else 16, 24, seed)
    having = {label: sp.coo_array((labels == label) * 1.0) for label in labels[vertices]}
    subscripts = ",".join([*names[: len(vertices)], *(names[u] + names[v] for u, v in edges)]) + "->"
    return _against(duckdb, subscripts, [*(having[label] for label in labels[vertices]), *[a] * len(edges)])


def _against(rival: Callable[..., Rivals], subscripts: str, operands: list[Any]) -> Job:
    return Job(subscripts, operands, rival(subscripts, *operands))


# Chemistry, on two-electron integrals


def _matricized(v: Sparse) -> Sparse:
    return csr(v.transpose((0, 2, 1, 3)).reshape((v.shape[0] ** 2,) * 2))


def exchange(v: Sparse) -> Job:
    d, flat = dense(*v.shape[:2]), _matricized(v)
    return Job("prqs,rs->pq", [v, d], plain(lambda: flat @ d.ravel()) | mkl(lambda dot: dot(flat, d.ravel())))


def transformation(v: Sparse) -> Job:
    n = v.shape[0]
    return _against(blas, "pqrs,pi,qa,rj,sb->iajb", [v, *[dense(n, 5 * n // 13), dense(n, 8 * n // 13)] * 2])


def ladder(v: Sparse) -> Job:
    t, flat = dense(16, 16, *v.shape[:2]), _matricized(v)
    columns = np.ascontiguousarray(t.reshape(16 * 16, -1).T)
    job = _against(blas, "acbd,ijcd->abij", [v, t])
    return job._replace(rivals=job.rivals | mkl(lambda dot: dot(flat, columns)))


# Dense and nearly dense products


def product(inputs: Inputs, subscripts: str, dtype: type = float, density: float = 1, **extents: int) -> Job:
    """With a density below 1, the first operand is sparse."""
    operands: list[Any] = []
    for n, indices in enumerate(subscripts.split("->")[0].split(",")):
        shape = [min(extents[index], 24) if inputs.quick else extents[index] for index in indices]
        operands.append(dense(*shape, seed=n).astype(dtype))
        if dtype is complex:
            operands[-1].imag = dense(*shape, seed=n + 10)
    if density < 1:
        operands[0] = sp.coo_array(operands[0] * (np.random.default_rng(9).random(operands[0].shape) < density))
    return _against(blas, subscripts, operands)


def batched(inputs: Inputs) -> Job:
    q, k = dense(2, *((4, 24, 8) if inputs.quick else (48, 384, 64))).astype(np.float32)
    return Job("bid,bjd->bij", [q, k], plain(lambda: q @ k.transpose(0, 2, 1), "NumPy"))


# Many tensors


def _closed(bonds: Sequence[networks.Bond]) -> Job:
    """A dense tensor at each vertex of a graph. The result is about 1."""
    terms = networks.terms_of(bonds)
    arrays = [dense(*(bonds[index][2] for index in term), seed=n) for n, term in enumerate(terms)]
    return _against(blas, networks.spelled(terms), [x / x.size**0.5 for x in arrays])


def mps(inputs: Inputs) -> Job:
    """The overlap of two matrix product states."""
    sites, rng = 4 if inputs.quick else 40, np.random.default_rng(1)
    rungs = [((0, n), (1, n), int(rng.integers(4, 17))) for n in range(sites)]
    return _closed(rungs + [((side, n - 1), (side, n), 48) for side in (0, 1) for n in range(1, sites)])


def lattice(inputs: Inputs) -> Job:
    return _closed(networks.lattice(3 if inputs.quick else 7, 4))


def tree(inputs: Inputs) -> Job:
    rng = np.random.default_rng(1)
    children = range(1, 8 if inputs.quick else 100)
    return _closed([(n, int(rng.integers(n // 2, n)), int(rng.integers(4, 13))) for n in children])


def regular(inputs: Inputs) -> Job:
    return _closed(networks.regular(8 if inputs.quick else 60, 3, 4))


def circuit(inputs: Inputs) -> Job:
    """A state vector under layers of dense rotations and sparse controlled gates."""
    (qubits, layers), rng = (4, 1) if inputs.quick else (14, 3), np.random.default_rng(1)
    wires, fresh = list(range(qubits)), itertools.count(qubits)
    terms, operands = [wires.copy()], [dense(*[2] * qubits) + 0j]
    cnot = sp.coo_array(np.eye(4, dtype=complex)[[0, 1, 3, 2]].reshape(2, 2, 2, 2))
    for layer in range(layers):
        for on in [[q] for q in range(qubits)] + [[q, q + 1] for q in range(layer % 2, qubits - 1, 2)]:
            before = [wires[q] for q in on]
            for q in on:
                wires[q] = next(fresh)
            terms.append([wires[q] for q in on] + before)
            operands.append(cnot if len(on) == 2 else np.linalg.qr(rng.random((2, 2)) + 1j * rng.random((2, 2)))[0])
    return _against(blas, networks.spelled(terms, wires), operands)


Maker = Callable[[Inputs], Job]


def _on(family: str, data: str, *makers: Callable[[Sparse], Job]) -> dict[str, Maker]:
    """The jobs of these makers on the operand that `data` names."""
    return {f"{family}/{make.__name__}/{data}": lambda inputs, make=make: make(inputs.load(data)) for make in makers}


JOBS: dict[str, Maker] = {
    **_on("matrix", "elasticity", spmv, spmm, spgemm, cubed_times_vectors, galerkin, scaled),
    **_on("matrix", "clustered", spgemm, frontier, kronecker),
    **_on("matrix", "hubs", spmv, spmm, graph_layers),
    **_on("graph", "clustered", triangles, diamonds, four_cycles, houses, four_cliques),
    **_on("graph", "hubs", triangles, diamonds, paths),
    **{f"pattern/{seed}/labelled": partial(labelled_pattern, seed=seed) for seed in range(1, 5)},
    **_on("chemistry", "waters", exchange, transformation, ladder),
    "dense/matmul": partial(product, subscripts="ij,jk->ik", i=1500, j=1500, k=1500),
    "dense/matmul_complex": partial(product, subscripts="ij,jk->ik", dtype=complex, i=600, j=600, k=600),
    "dense/batched_f32": batched,
    "dense/ring": partial(product, subscripts="mbej,imae->ijab", m=16, i=16, j=16, a=72, b=72, e=72),
    "dense/third_full": partial(product, subscripts="ij,jk->ik", density=0.3, i=2000, j=2000, k=512),
    "dense/dmrg": partial(
        product, subscripts="wstv,awb,bsd,evd->ate", density=0.15, a=160, b=160, d=160, e=160, w=12, v=12, s=4, t=4
    ),
    **{f"many/{make.__name__}": make for make in (mps, lattice, tree, regular, circuit)},
}

"""Jobs from local correlation in quantum chemistry, whose blocks are atoms and the domains of pairs of orbitals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import scipy.sparse as sp

from benchmarks.data import molecules
from benchmarks.data.molecules import Molecule, Pairs, screened
from benchmarks.harness.cases import Array, Sparse
from benchmarks.harness.contest import Entry
from benchmarks.suites.blocks.job import Block, Job, Maker, coo, of_blocks

Blocks = dict[tuple[int, ...], Array]  # by the orbitals that each belongs to

RESIDUAL = """
G(i,j,c,d) = Fo(i,k) * T(k,j,c,d) + Fo(k,j) * T(i,k,c,d)
U(i,j,a,b) = K(i,j,a,b) + F(a,c) * T(i,j,c,d) * S(d,b) + S(a,c) * T(i,j,c,d) * F(d,b) - S(a,c) * G(i,j,c,d) * S(d,b)
R(i,j,a,b) = U(i,j,a,b) * M(i,j,a) * M(i,j,b)
"""


def _members(domains: Array) -> Blocks:
    """The projected orbitals in the domain of each pair that has one."""
    return {(i, j): np.flatnonzero(domains[i, j]) for i, j in np.argwhere(domains.any(axis=2)).tolist()}


def _of_pairs(domains: Array, blocks: Blocks) -> Sparse:
    """The tensor T(i,j,a,b) that has a square block on the domain of each pair."""
    placed = (((*pair, members, members), blocks[pair]) for pair, members in _members(domains).items())
    return of_blocks(placed, (*domains.shape, domains.shape[2]))


def transformation(molecule: Molecule) -> Job:
    """This is the paper's masked network. The rival makes two products a fitting atom, on what its maps reach."""
    c, p = screened(molecule.C, 1e-4), screened(molecule.P, 1e-4)
    fitting_domains, unions = molecule.fitting_domains, molecule.pairs.unions
    parts, slabs = [], []
    for atom in np.unique(molecule.aux_atom):
        functions = np.flatnonzero(molecule.aux_atom == atom)
        integrals = molecule.integrals(functions)
        i = np.flatnonzero(fitting_domains[functions[0]])
        a = np.flatnonzero(unions[i].any(axis=0))
        m = np.flatnonzero(c[:, i].any(axis=1))
        n = np.flatnonzero(p[:, a].any(axis=1) & integrals[:, m].any(axis=(0, 1)))
        reached = np.ascontiguousarray(integrals[:, m][:, :, n])
        parts.append(((functions, i, a), c[np.ix_(m, i)].T.copy(), reached, p[np.ix_(n, a)], unions[np.ix_(i, a)]))
        slab = coo(screened(integrals, 1e-10))
        slabs.append((slab.data, functions[slab.coords[0]], *slab.coords[1:]))

    def loop() -> list[Block]:
        blocks = []
        for index, left, middle, right, mask in parts:
            half = (left @ middle).reshape(-1, len(right))
            blocks.append((index, (half @ right).reshape(len(middle), len(left), -1) * mask))
        return blocks

    values, *coords = map(np.concatenate, zip(*slabs))
    whole = sp.coo_array((values, tuple(coords)), shape=(len(molecule.J), *molecule.S.shape))
    return Job(
        "E(K,i,a) = I(K,m,n) * C(m,i) * P(n,a) * L(K,i) * X(i,a)",
        {"I": whole, "C": coo(c), "P": coo(p), "L": coo(fitting_domains), "X": coo(unions)},
        {"loop": Entry(loop, partial(of_blocks, shape=(len(molecule.J), *unions.shape)))},
    )


def pair_integrals(molecule: Molecule) -> Job:
    """The integrals (ia|jb) are formed within the domain of each pair i <= j. The rival makes a product a pair."""
    pairs, fitting_domains = molecule.pairs, molecule.fitting_domains
    fitted = molecule.fitted() * fitting_domains[:, :, None] * pairs.unions
    domains = pairs.domains & np.tri(len(pairs.domains), dtype=bool).T[:, :, None]
    by_orbital = fitted.transpose(1, 2, 0).copy()
    first, last = zip(*(np.flatnonzero(column)[[0, -1]] for column in fitting_domains.T))
    parts = []
    for (i, j), members in _members(domains).items():
        shared = slice(max(first[i], first[j]), min(last[i], last[j]) + 1)
        parts.append((i, j, members, shared))

    def loop() -> Blocks:
        return {(i, j): by_orbital[i][a, shared] @ by_orbital[j][a, shared].T for i, j, a, shared in parts}

    return Job(
        "R(i,j,a,b) = B(K,i,a) * B(K,j,b) * M(i,j,a) * M(i,j,b)",
        {"B": coo(fitted), "M": coo(domains)},
        {"loop": Entry(loop, partial(_of_pairs, domains))},
    )


def residual(molecule: Molecule) -> Job:
    return _residual(molecule.pairs)


def _residual(pairs: Pairs) -> Job:
    """This is the residual of local MP2, as the textbook writes it. The amplitudes are random.

    The rival uses their symmetry. It sums over k with one product for each j, in the union of the domains of j.
    """
    rng, members = np.random.default_rng(0), _members(pairs.domains)

    def random_blocks() -> Blocks:
        return {pair: rng.standard_normal((len(a), len(a))) for pair, a in members.items()}

    halves, integrals = random_blocks(), random_blocks()
    amplitudes = {(i, j): halves[i, j] + halves[j, i].T for i, j in members}
    unions = [np.flatnonzero(row) for row in pairs.unions]
    partners = [[k for k in range(len(unions)) if (k, j) in members] for j in range(len(unions))]
    couplings = [pairs.occupied_fock[np.ix_(ks, ks)] for ks in partners]
    places, projections, within = {}, {}, {}
    for (i, j), a in members.items():
        in_union = np.searchsorted(unions[j], a)
        places[i, j] = (in_union[:, None] * len(unions[j]) + in_union).ravel()
        projections[i, j] = pairs.overlap[np.ix_(a, unions[j])]
        within[i, j] = pairs.overlap[np.ix_(a, a)], pairs.virtual_fock[np.ix_(a, a)]

    def loop() -> Blocks:
        coupled, result = {}, {}
        for j, ks in enumerate(partners):
            stack = np.zeros((len(ks), len(unions[j]) ** 2))
            for row, k in zip(stack, ks):
                row[places[k, j]] = amplitudes[k, j].ravel()
            for i, summed in zip(ks, couplings[j] @ stack):
                coupled[i, j] = projections[i, j] @ summed.reshape(len(unions[j]), -1) @ projections[i, j].T
        for (i, j), (s, f) in within.items():
            t = amplitudes[i, j]
            result[i, j] = integrals[i, j] + f @ t @ s + s @ t @ f - coupled[i, j] - coupled[j, i].T
        return result

    tensor = partial(_of_pairs, pairs.domains)
    operands = {
        "Fo": coo(pairs.occupied_fock),
        "T": tensor(amplitudes),
        "K": tensor(integrals),
        "F": pairs.virtual_fock,
        "S": pairs.overlap,
        "M": coo(pairs.domains),
    }
    return Job(RESIDUAL, operands, {"loop": Entry(loop, tensor)}, renewed="T")


def _pair_natural_orbitals(molecule: Molecule) -> tuple[Blocks, Blocks]:
    """Finds the natural orbitals of each pair, as columns over all projected orbitals, and its amplitudes in them."""
    domains, overlap, virtual_fock, occupied_fock = molecule.pairs
    fitted = molecule.fitted().transpose(1, 2, 0).copy()
    orbitals: Blocks = {}
    amplitudes: Blocks = {}
    for (i, j), a in _members(domains).items():
        if i > j:
            continue
        norms, vectors = np.linalg.eigh(overlap[np.ix_(a, a)])
        independent = norms > 1e-6
        orthonormal = vectors[:, independent] / np.sqrt(norms[independent])
        energies, rotation = np.linalg.eigh(orthonormal.T @ virtual_fock[np.ix_(a, a)] @ orthonormal)
        canonical = orthonormal @ rotation
        gaps = occupied_fock[i, i] + occupied_fock[j, j] - energies[:, None] - energies
        t = canonical.T @ fitted[i, a] @ fitted[j, a].T @ canonical / gaps
        density = ((2 * t - t.T) @ t.T + (2 * t.T - t) @ t) * (1 if i == j else 2)
        occupations, vectors = np.linalg.eigh(density)
        natural = vectors[:, occupations > 1e-8]
        if natural.size:
            orbitals[i, j] = orbitals[j, i] = np.eye(len(overlap))[:, a] @ canonical @ natural
            amplitudes[j, i] = natural.T @ t.T @ natural
            amplitudes[i, j] = natural.T @ t @ natural
    return orbitals, amplitudes


def natural_orbitals(molecule: Molecule) -> Job:
    """This is the coupling term of DLPNO-MP2. Each pair has a few orbitals of its own, so blocks are small and ragged.

    The rival makes a product for each coupling of two pairs, and then one for each pair that sums over k.
    """
    orbitals, amplitudes = _pair_natural_orbitals(molecule)
    fock = molecule.pairs.occupied_fock - np.diag(np.diag(molecule.pairs.occupied_fock))
    overlaps: Blocks = {}
    stacked = {}
    for (i, j), own in orbitals.items():
        if ks := [k for k in np.flatnonzero(fock[i]).tolist() if (k, j) in orbitals]:
            dual = (molecule.pairs.overlap @ own).T
            overlaps |= {(i, j, k): dual @ orbitals[k, j] for k in ks}
            stacked[i, j] = ks, np.hstack([fock[i, k] * overlaps[i, j, k] for k in ks])
    most = max(map(len, amplitudes.values()))

    def loop() -> Blocks:
        return {
            (i, j): wide @ np.concatenate([amplitudes[k, j] @ overlaps[i, j, k].T for k in ks])
            for (i, j), (ks, wide) in stacked.items()
        }

    def tensor(blocks: Mapping[tuple[int, ...], Array]) -> Sparse:
        """Each block starts at the coordinate 0 of the last two modes."""
        placed = (((*key, *map(np.arange, block.shape)), block) for key, block in blocks.items())
        leading = (len(fock),) * len(next(iter(blocks)))
        return of_blocks(placed, (*leading, most, most))

    return Job(
        "H(i,j,a,b) = Fo(i,k) * S(i,j,k,a,c) * T(k,j,c,d) * S(i,j,k,b,d)",
        {"Fo": coo(fock), "S": tensor(overlaps), "T": tensor(amplitudes)},
        {"loop": Entry(loop, tensor)},
        renewed="T",
    )


def exchange(molecule: Molecule) -> Job:
    """This is the density-fitted exchange matrix.

    The rival makes a product for each basis function, and then a symmetric one.
    """
    c, mirrored = screened(molecule.C, 1e-4), np.flatnonzero(molecule.m != molecule.n)
    m, n = np.r_[molecule.m, molecule.n[mirrored]], np.r_[molecule.n, molecule.m[mirrored]]
    rows = np.r_[np.arange(len(molecule.m)), mirrored]
    row_major = np.lexsort((n, m))
    m, n, rows = m[row_major], n[row_major], rows[row_major]
    fitted = (molecule.I @ molecule.inverse_root_of_metric())[rows]
    bounds, width = np.searchsorted(m, np.arange(len(c) + 1)), len(molecule.J)

    def loop() -> Array:
        half = np.empty((len(c), c.shape[1], width))
        for part, start, end in zip(half, bounds, bounds[1:]):
            np.matmul(c[n[start:end]].T, fitted[start:end], out=part)
        flat = half.reshape(len(c), -1)
        return flat @ flat.T

    functions = np.tile(np.arange(width, dtype=np.int32), len(m))
    coords = m.astype(np.int32).repeat(width), n.astype(np.int32).repeat(width), functions
    return Job(
        "tensor R : dense(?,?)\nR(m,l) = B(m,n,K) * C(n,i) * B(l,s,K) * C(s,i)",
        {"B": sp.coo_array((fitted.ravel(), coords), shape=(*molecule.S.shape, width)), "C": coo(c)},
        {"loop": Entry(loop)},
    )


def chain(quick: bool) -> tuple[int, str]:
    """The number of water molecules, and their basis."""
    return (4, "sto-3g") if quick else (12, "cc-pvdz")


def _on_molecule(make: Callable[[Molecule], Job], quick: bool) -> Job:
    return make(molecules.waters(*chain(quick)))


def _on_long_chain(units: int, quick: bool) -> Job:
    return _residual(molecules.long_chain(units // 4, 3) if quick else molecules.long_chain(units, 24))


ON_MOLECULE: dict[str, Maker] = {
    f"local/{make.__name__}": partial(_on_molecule, make)
    for make in (transformation, pair_integrals, residual, natural_orbitals, exchange)
}
JOBS: dict[str, Maker] = ON_MOLECULE | {f"local/residual/{n}": partial(_on_long_chain, n) for n in (12, 48)}

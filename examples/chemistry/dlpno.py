"""DLPNO-MP2 for a closed shell. PySCF gives the integrals, and the networks beside this file contract them.

Call `dlpno_mp2(scf.RHF(molecule).run())`. docs/chemistry.md has the equations, whose indices are these:

    μ, ν      atomic orbitals              r, s         projected atomic orbitals (PAOs)
    i, j, k   localized occupied orbitals  a, b, c, d   the natural orbitals of one pair (PNOs)
    K, L      fitting functions
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from pyscf import df, dft, lo
from pyscf.data.elements import chemcore
from pyscf.data.nist import BOHR

import const
from const import Tensor

REDUNDANT = 1e-6  # Combinations of a domain's PAOs with a smaller squared norm are linear dependencies.
CONVERGED = 1e-7  # The iterations stop when no element of the residual is larger.
MOST_ITERATIONS = 100


@dataclass(frozen=True)
class Thresholds:
    """What the local approximations leave out."""

    distance: float = 7.0  # pairs of orbitals whose centres are further apart, in ångström
    domain: float = 1e-2  # from an orbital's domain, atoms whose PAOs all have less differential overlap with it
    occupation: float = 1e-8  # PNOs that are less occupied
    coupling: float = 1e-5  # smaller Fock elements between occupied orbitals, in hartree
    screening: float = 1e-4  # atoms where an orbital's coefficients are smaller, and pairs of atoms that overlap less


DEFAULT = Thresholds()
EXACT = Thresholds(distance=np.inf, domain=0, occupation=0, coupling=0, screening=0)


@dataclass(frozen=True)
class Result:
    """The correlation energy in hartree, and what it was found from."""

    energy: float
    correction: float  # an estimate of what the dropped PNOs would add; it is not part of `energy`
    pnos: dict  # the number of PNOs of each pair i <= j that has any
    amplitudes: Tensor
    equations: dict  # the other operands of residual.tn


@cache
def network(name):
    return const.compile(Path(__file__).with_name(f"{name}.tn").read_text(encoding="utf-8"))


def contract(name, **operands):
    """Runs the network in the file of that name."""
    return network(name)(**operands)


def dlpno_mp2(field, thresholds=DEFAULT, contract=contract):
    """Correlates all electrons of a converged restricted Hartree-Fock calculation. `contract` runs each network."""
    molecule = field.mol
    fitting = df.make_auxmol(molecule, df.make_auxbasis(molecule, mp2fit=True))
    overlap = field.get_ovlp()
    fock = overlap @ (field.mo_coeff * field.mo_energy) @ field.mo_coeff.T @ overlap

    # The orbitals, and the Fock and overlap matrices over them.
    C = localized_orbitals(field)
    P = np.eye(molecule.nao) - C @ C.T @ overlap
    Focc, Fpao, Spao = C.T @ fock @ C, P.T @ fock @ P, P.T @ overlap @ P
    f = Tensor(Focc * (abs(Focc) >= thresholds.coupling) * ~np.eye(len(Focc), dtype=bool))

    # The domains, as Boolean matrices, whose product composes two maps. Each orbital has its own `paos` and `fit`
    # functions. X and Y unite them over all the orbitals that it is paired with.
    paired = distances(molecule, C) <= thresholds.distance
    atoms = (differential_overlaps(molecule, C, P) >= thresholds.domain) @ on_atom(molecule)
    paos, fit = atoms @ on_atom(molecule).T, atoms @ on_atom(fitting).T
    X, Y = paired @ paos, paired @ fit
    domains = {(i, j): np.flatnonzero(paos[i] | paos[j]) for i, j in np.argwhere(paired).tolist()}
    M = Tensor.from_blocks([((i, j, r), np.ones(len(r))) for (i, j), r in domains.items()], (*paired.shape, len(P)))

    # The integrals, from atomic orbitals to the PAOs of each pair.
    C, P = (screened(molecule, orbitals, thresholds.screening) for orbitals in (C, P))
    I = three_center_integrals(molecule, fitting, (C != 0) @ Y, thresholds.screening)
    E = contract("three-index", I=I, C=Tensor(C), P=Tensor(P), X=Tensor(X), Y=Tensor(Y))
    del I  # It is the largest tensor by far.
    J = fitting.intor("int2c2e")
    V = contract("pair-integrals", E=E, J=Tensor(J * (Y.T @ fit)), Jinv=local_inverses(J, fit), Y=Tensor(Y), M=M)

    # Each pair moves to its own natural orbitals. They overlap with another pair's only within some orbital's X.
    Q, Δ, pnos, correction = pair_natural_orbitals(V, domains, Focc, Fpao, Spao, thresholds.occupation)
    K = contract("pno-integrals", Q=Q, V=V, Δ=Δ)
    S = contract("pno-overlaps", Q=Q, Spao=Tensor(Spao * (X.T @ X)), f=f)

    # K, T and R all have the entries of Δ, so their values line up.
    equations = {"K": K, "Δ": Δ, "f": f, "S": S}
    T = K.with_data(-K.data / Δ.data)
    for _ in range(MOST_ITERATIONS):
        R = contract("residual", T=T, **equations)
        T = T.with_data(T.data - R.data / Δ.data)
        if abs(R.data).max() < CONVERGED:
            return Result(float(contract("energy", K=K, T=T)), correction, pnos, T, equations)
    raise RuntimeError(f"The amplitudes did not converge in {MOST_ITERATIONS} iterations.")


# Orbitals and domains


def localized_orbitals(field):
    """Boys orbitals C(μ,i). The core and the valence shell are localized apart, so the Fock matrix keeps them apart."""
    shells = np.hsplit(field.mo_coeff[:, field.mo_occ > 0], [chemcore(field.mol)])
    guesses = [lo.cholesky_mos(shell) for shell in shells if shell.size]
    return np.hstack([lo.Boys(field.mol, guess).set(init_guess=None).kernel() for guess in guesses])


def on_atom(basis):
    """A Boolean matrix that says which atom each function of the basis is on."""
    first, end = basis.aoslice_by_atom()[:, 2:].T
    return np.repeat(np.eye(basis.natm, dtype=bool), end - first, axis=0)


def distances(molecule, C):
    """The distances between the centres of the orbitals, in ångström."""
    centers = BOHR * (molecule.intor("int1e_r") @ C * C).sum(axis=1).T
    return np.linalg.norm(centers[:, None] - centers, axis=2)


def differential_overlaps(molecule, C, P):
    """The square root of ∫ i² r² for each orbital i and PAO r, on a coarse grid."""
    grid = dft.Grids(molecule).set(level=1).build()
    batches = dft.numint.NumInt().block_loop(molecule, grid)
    return np.sqrt(sum((abs(weights) * (ao @ C).T ** 2) @ (ao @ P) ** 2 for ao, _, weights, _ in batches))


def screened(molecule, orbitals, threshold):
    """Each orbital without the atoms on which all of its coefficients are below the threshold."""
    atom = on_atom(molecule)
    return orbitals * (atom @ (atom.T @ (abs(orbitals) >= threshold)))


# Integrals


def three_center_integrals(molecule, fitting, needed, threshold):
    """I(K,μ,ν) = (K|μν), with a block for each pair of overlapping atoms over the K that `needed[μ, K]` asks for."""
    atom, spans, starts = on_atom(molecule), molecule.aoslice_by_atom(), fitting.ao_loc
    overlapping = atom.T @ (abs(molecule.intor("int1e_ovlp")) >= threshold) @ atom
    blocks = []
    for A, B in np.argwhere(overlapping):
        μ, ν = slice(*spans[A, 2:]), slice(*spans[B, 2:])
        K = np.flatnonzero(needed[μ].any(axis=0))
        first, end = np.searchsorted(starts, [K[0], K[-1] + 1])  # PySCF computes a range of shells.
        block = df.incore.aux_e2(molecule, fitting, shls_slice=(*spans[A, :2], *spans[B, :2], first, end))
        blocks.append(((K, μ, ν), block.transpose(2, 0, 1)[K - K[0]]))
    return Tensor.from_blocks(blocks, (fitting.nao, molecule.nao, molecule.nao))


def local_inverses(J, fit):
    """Jinv(i,K,L), the inverse of the Coulomb metric within the fitting domain of each orbital."""
    blocks = [((i, K, K), np.linalg.inv(J[np.ix_(K, K)])) for i, K in enumerate(map(np.flatnonzero, fit))]
    return Tensor.from_blocks(blocks, (len(fit), *J.shape))


# Pair natural orbitals


def pair_natural_orbitals(V, domains, Focc, Fpao, Spao, threshold):
    """The PNOs Q(i,j,r,a), their denominators Δ(i,j,a,b), their counts, and the energy that the dropped ones held."""
    Q, Δ, counts, correction = [], [], {}, 0.0
    for (i, j), r in domains.items():
        if i > j:
            continue
        square, occupied, orders = np.ix_(r, r), Focc[i, i] + Focc[j, j], {(i, j), (j, i)}
        F, integrals = Fpao[square], V[i, j][square].to_numpy()

        virtuals, denominators = semicanonical(orthonormal(Spao[square]), F, occupied)
        t, whole = first_order(virtuals.T @ integrals @ virtuals, denominators)
        u = 2 * t - t.T  # The pair's density matrix is made of t and u.
        occupations, natural = np.linalg.eigh(len(orders) * (u @ t.T + u.T @ t))

        pnos, denominators = semicanonical(virtuals @ natural[:, abs(occupations) >= threshold], F, occupied)
        _, kept = first_order(pnos.T @ integrals @ pnos, denominators)
        correction += len(orders) * (whole - kept)
        if pnos.size:
            counts[i, j] = len(denominators)
            a = slice(0, counts[i, j])
            Q += [((*pair, r, a), pnos) for pair in orders]
            Δ += [((*pair, a, a), denominators) for pair in orders]

    most = max(counts.values())
    Q = Tensor.from_blocks(Q, (*Focc.shape, len(Spao), most))
    Δ = Tensor.from_blocks(Δ, (*Focc.shape, most, most))
    return Q, Δ, counts, correction


def orthonormal(overlap):
    """An orthonormal basis for functions that may be linearly dependent."""
    values, vectors = np.linalg.eigh(overlap)
    return vectors[:, values > REDUNDANT] / np.sqrt(values[values > REDUNDANT])


def semicanonical(orbitals, fock, occupied):
    """Orthonormal orbitals turned to make the Fock matrix diagonal, and the denominators ε(a) + ε(b) - `occupied`."""
    energies, turn = np.linalg.eigh(orbitals.T @ fock @ orbitals)
    return orbitals @ turn, energies[:, None] + energies - occupied


def first_order(integrals, denominators):
    """The amplitudes and the energy of one ordered pair, without its coupling to the others."""
    t = -integrals / denominators
    return t, np.vdot(integrals, 2 * t - t.T)

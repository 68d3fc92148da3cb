"""Chains of water molecules as local correlation methods see them: localized orbitals, each with a domain of atoms.

The indices are m and n for basis functions, K for fitting functions, i and j for localized valence orbitals, and a and
b for projected atomic orbitals. The integrals are real, computed with PySCF on first use, and cached as workloads are.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from benchmarks.data import workloads
from benchmarks.harness.cases import Array

WATER = (("O", 0, 0, 0), ("H", 0.957, 0, 0), ("H", -0.240, 0.927, 0))
ANGSTROM_PER_BOHR = 0.529177
SPACING = 2.9  # angstrom between neighbouring molecules
DOMAIN_RADIUS, FITTING_RADIUS, PAIR_RADIUS = 2.2, 6.0, 7.0  # angstrom from the center of an orbital


class Pairs(NamedTuple):
    """The pairs of orbitals that are correlated, and the matrices that couple them."""

    domains: Array  # M(i,j,a) is true if a is in the domain of the pair (i,j)
    overlap: Array  # S(a,b)
    virtual_fock: Array  # F(a,b)
    occupied_fock: Array  # F(i,j)

    @property
    def unions(self) -> Array:
        """X(i,a) is true if a is in the domain of any pair of i."""
        return self.domains.any(axis=1)


@dataclass(frozen=True)
class Molecule:
    """The result of a Hartree-Fock calculation. The fields are the arrays of its file in the cache."""

    S: Array  # the overlap matrix S(m,n)
    F: Array  # the Fock matrix F(m,n)
    C: Array  # the localized orbitals C(m,i), in their order along the chain
    P: Array  # the projected orbitals P(m,a)
    J: Array  # the Coulomb metric of the fitting functions
    I: Array  # the integrals (mn|K), with a row for each significant pair m >= n
    m: Array  # the first function of each of those pairs
    n: Array  # the second one
    ao_atom: Array  # the atom of each basis function
    aux_atom: Array  # the atom of each fitting function
    sites: Array  # the position of each atom, in angstrom
    centers: Array  # the position of each localized orbital

    @cached_property
    def pairs(self) -> Pairs:
        """Two orbitals that are near each other form a pair, whose domain is the union of their own."""
        own = self._distances(self.sites)[:, self.ao_atom] < DOMAIN_RADIUS
        near = self._distances(self.centers) < PAIR_RADIUS
        domains = near[:, :, None] & (own[:, None] | own)
        occupied_fock = screened(self.C.T @ self.F @ self.C, 1e-5)
        return Pairs(domains, self.P.T @ self.S @ self.P, self.P.T @ self.F @ self.P, occupied_fock)

    @cached_property
    def fitting_domains(self) -> Array:
        """L(K,i) is true if K is near enough to the orbital i to fit its products."""
        return (self._distances(self.sites)[:, self.aux_atom] < FITTING_RADIUS).T

    def integrals(self, functions: Array) -> Array:
        """The dense tensor I(K,m,n) for these fitting functions."""
        full = np.zeros((len(functions), *self.S.shape))
        full[:, self.m, self.n] = full[:, self.n, self.m] = self.I[:, functions].T
        return full

    def inverse_root_of_metric(self) -> Array:
        values, vectors = np.linalg.eigh(self.J)
        return (vectors / np.sqrt(values)) @ vectors.T

    def fitted(self) -> Array:
        """The dense tensor B(K,i,a), whose product with itself over K approximates the integrals (ia|jb)."""
        batches = np.array_split(np.arange(len(self.J)), 20)
        transformed = np.concatenate([self.C.T @ self.integrals(batch) @ self.P for batch in batches])
        return np.tensordot(self.inverse_root_of_metric(), transformed, 1)

    def _distances(self, points: Array) -> Array:
        """The distance from each localized orbital to each point."""
        return np.linalg.norm(self.centers[:, None] - points, axis=2)


def screened(x: Array, cutoff: float) -> Array:
    return np.where(abs(x) < cutoff, 0, x)


def waters(count: int, basis: str) -> Molecule:
    return Molecule(**workloads.cached_arrays(_name(count, basis), partial(_hartree_fock, count, basis)))


def available(count: int, basis: str) -> bool:
    """Whether `waters` can find this chain in the cache, or compute it."""
    return bool(find_spec("pyscf")) or (workloads.CACHE / f"{_name(count, basis)}.npz").exists()


def long_chain(units: int, functions: int) -> Pairs:
    """Random values on the patterns of a long molecule, whose work is linear in its length.

    Each unit has two orbitals and this many projected ones, and interacts with two units on either side.
    """
    rng = np.random.default_rng(1)
    occupied, virtual = np.arange(units).repeat(2), np.arange(units).repeat(functions)

    def near(unit: Array) -> Array:
        return abs(unit[:, None] - unit) <= 2

    def symmetric_band(unit: Array) -> Array:
        half = rng.standard_normal((len(unit), len(unit))) * near(unit)
        return half + half.T

    own = occupied[:, None] == virtual
    domains = near(occupied)[:, :, None] & (own[:, None] | own)
    return Pairs(domains, symmetric_band(virtual), symmetric_band(virtual), symmetric_band(occupied))


def _name(count: int, basis: str) -> str:
    return f"waters{count}-{basis}"


def _hartree_fock(count: int, basis: str) -> dict[str, Any]:
    """Computes the fields of a Molecule."""
    from pyscf import df, gto, lo, scf

    atoms = [(element, (x + SPACING * n, y, z)) for n in range(count) for element, x, y, z in WATER]
    mol = gto.M(atom=atoms, basis=basis, verbose=0)
    field = scf.RHF(mol).density_fit("cc-pvdz-ri").run(conv_tol=1e-8)
    overlap, occupied, aux = field.get_ovlp(), field.mo_coeff[:, field.mo_occ > 0], field.with_df.auxmol
    valence = occupied[:, count:]  # each oxygen atom has one core orbital
    localized = lo.Boys(mol, lo.cholesky_mos(valence)).set(init_guess=None, max_cycle=8).kernel()
    centers = np.einsum("xmn,mi,ni->ix", mol.intor("int1e_r"), localized, localized, optimize=True)
    along_chain = np.argsort(centers[:, 0])
    integrals = df.incore.aux_e2(mol, aux, aosym="s2ij")
    significant = abs(integrals).max(axis=1) > 1e-6
    m, n = np.tril_indices(mol.nao)
    return {
        "S": overlap,
        "F": overlap @ (field.mo_coeff * field.mo_energy) @ field.mo_coeff.T @ overlap,
        "C": localized[:, along_chain],
        "P": np.eye(mol.nao) - occupied @ occupied.T @ overlap,
        "J": aux.intor("int2c2e"),
        "I": integrals[significant],
        "m": m[significant],
        "n": n[significant],
        "ao_atom": [label[0] for label in mol.ao_labels(fmt=False)],
        "aux_atom": [label[0] for label in aux.ao_labels(fmt=False)],
        "sites": mol.atom_coords() * ANGSTROM_PER_BOHR,
        "centers": centers[along_chain] * ANGSTROM_PER_BOHR,
    }

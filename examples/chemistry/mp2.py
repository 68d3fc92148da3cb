"""The density-fitted MP2 energy of a chain of water molecules, from the paper's three DLPNO networks.

Needs PySCF: pip install pyscf
"""

import argparse
import timeit
from pathlib import Path

import numpy as np
from pyscf import df, gto, lo, scf
from pyscf.mp.dfmp2 import DFMP2

import const

FITTING_BASIS = "cc-pvdz-ri"
WATER = [("O", 0, 0, 0), ("H", 0.957, 0, 0), ("H", -0.240, 0.927, 0)]  # ångström
SPACING = 2.9


def network(name):
    return const.compile(Path(__file__).with_name(f"{name}.tn").read_text(encoding="utf-8"))


def hartree_fock(waters, basis):
    atoms = [(element, (x + n * SPACING, y, z)) for n in range(waters) for element, x, y, z in WATER]
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).density_fit(FITTING_BASIS).run(conv_tol=1e-11)


def integrals(field):
    """The dense I(K,μ,ν), C(μ,i) and P(ν,a), and the distance from each fitting function K to each orbital i."""
    molecule, fitting = field.mol, df.addons.make_auxmol(field.mol, FITTING_BASIS)
    C = lo.Boys(molecule, lo.cholesky_mos(field.mo_coeff[:, field.mo_occ > 0])).kernel()
    P = np.eye(molecule.nao) - C @ C.T @ field.get_ovlp()
    # Symmetric orthogonalization takes the fitting metric into I, and leaves each K near its atom.
    values, vectors = np.linalg.eigh(fitting.intor("int2c2e"))
    I = np.einsum("KL,mnL->Kmn", vectors / np.sqrt(values) @ vectors.T, df.incore.aux_e2(molecule, fitting))
    centers = np.einsum("xmn,mi,ni->ix", molecule.intor("int1e_r", comp=3), C, C)
    sites = fitting.atom_coords()[[atom for atom, *_ in fitting.ao_labels(fmt=False)]]
    return I, C, P, np.linalg.norm(sites[:, None] - centers, axis=2)


def energy(field, C, V):
    """The sum over canonical orbitals. P leaves virtual orbitals as they are, so their coefficients turn a and b."""
    occupied = field.mo_occ > 0
    turn, virtual = C.T @ field.get_ovlp() @ field.mo_coeff[:, occupied], field.mo_coeff[:, ~occupied]
    V = np.einsum("ijab,ik,jl,ac,bd->klcd", V.to_numpy(), turn, turn, virtual, virtual, optimize=True)
    gap = field.mo_energy[occupied, None] - field.mo_energy[~occupied]
    return np.sum(V * (2 * V - V.swapaxes(2, 3)) / (gap[:, None, :, None] + gap[None, :, None, :]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--waters", type=int, default=6, help="molecules in the chain")
    parser.add_argument("--basis", default="6-31g", help="the orbital basis")
    parser.add_argument("--cutoff", type=float, default=1e-5, help="screening drops smaller entries of I, C and P")
    parser.add_argument("--radius", type=float, default=10, help="and fitting functions beyond it, in bohr")
    options = parser.parse_args()

    field = hartree_fock(options.waters, options.basis)
    reference = DFMP2(field).kernel(with_t2=False)[0]
    I, C, P, distance = integrals(field)
    screened = [np.where(abs(x) < options.cutoff, 0, x) for x in (I, C, P)] + [distance < options.radius]
    four_index = network("four-index")

    def report(name, three_index, arrays):
        operands = [const.Tensor(x) for x in arrays]
        E = three_index(*operands)
        correlation = energy(field, C, four_index(E))
        seconds = min(timeit.repeat(lambda: four_index(three_index(*operands)), number=1, repeat=3))
        figures = f"{correlation - reference:9.1e} {operands[0].nnz:13,} {E.nnz:13,} {seconds * 1e3:8.1f}"
        print(f"{name:10} {correlation:14.10f} {figures}")
        return operands[0].nnz, E.nnz, seconds

    print(f"{'':10} {'hartree':>14} {'error':>9} {'entries of I':>13} {'entries of E':>13} {'ms':>8}")
    print(f"{'PySCF':10} {reference:14.10f}")
    before = report("unscreened", network("three-index"), (I, C, P))
    after = report("screened", network("three-index-screened"), screened)
    print("Screening saves {:.0%} of I, {:.0%} of E and {:.0%} of the time.".format(*1 - np.divide(after, before)))


if __name__ == "__main__":
    main()

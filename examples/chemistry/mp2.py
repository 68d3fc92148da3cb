"""The DLPNO-MP2 energy of chains of water molecules against PySCF's DF-MP2, and the time of each contraction.

Needs PySCF: pip install pyscf
"""

import argparse
import timeit
from pathlib import Path

import numpy as np
from by_blocks import BlockResidual
from dlpno import DEFAULT, EXACT, contract, dlpno_mp2
from pyscf import df, gto, scf
from pyscf.mp.dfmp2 import DFMP2

WATER = [("O", 0, 0, 0), ("H", 0.957, 0, 0), ("H", -0.240, 0.927, 0)]  # ångström
SPACING = 2.9
SAVED = ("mo_coeff", "mo_energy", "mo_occ")


def reference(waters, basis, cache):
    """The Hartree-Fock calculation of a chain, and its canonical DF-MP2 correlation energy."""
    atoms = [(element, (x + n * SPACING, y, z)) for n in range(waters) for element, x, y, z in WATER]
    field = scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).density_fit()
    path = cache and cache / f"{waters}-waters-{basis}.npz"
    if path and path.exists():
        with np.load(path) as saved:
            return field.set(**{name: saved[name] for name in SAVED}), float(saved["energy"])
    canonical = DFMP2(field.run())
    canonical.with_df = df.DF(field.mol, df.make_auxbasis(field.mol, mp2fit=True))
    energy = canonical.kernel(with_t2=False)[0]
    if path:
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, energy=energy, **{name: getattr(field, name) for name in SAVED})
    return field, energy


def milliseconds(function, repeat):
    """The least time of so many calls, as a cell of the table."""
    return f"{1e3 * min(timeit.repeat(function, number=1, repeat=repeat)):.1f}"


def residual_times(result):
    """One residual for new amplitudes, in CoNST and as a loop over blocks. The two must agree."""
    T, loop = result.amplitudes, BlockResidual(result.pnos, **result.equations)
    values = -result.equations["K"].data / result.equations["Δ"].data  # Converged ones would give only zeros.
    blocks = loop.blocks(T.with_data(values))

    def residual():
        return contract("residual", T=T.with_data(values), **result.equations)

    expected = loop(blocks)
    for pair, block in loop.blocks(residual()).items():
        np.testing.assert_allclose(block, expected[pair], atol=1e-10, rtol=0)
    return {
        "residual": milliseconds(lambda: residual().data, repeat=7),
        "block loop": milliseconds(lambda: loop(blocks), repeat=7),
    }


def measure(waters, options):
    """The cells of one row of the table, by their headings."""
    times = {}

    def timed(name, **operands):
        first = contract(name, **operands)  # The first call plans, compiles and packs.
        if name != "residual":
            times[name] = milliseconds(lambda: contract(name, **operands), repeat=2)
        return first

    field, canonical = reference(waters, options.basis, options.cache)
    result = dlpno_mp2(field, EXACT if options.exact else DEFAULT, timed)
    return {
        "waters": str(waters),
        "DLPNO-MP2": f"{result.energy:.8f}",
        "PySCF": f"{canonical:.8f}",
        "recovered": f"{result.energy / canonical:.3%}",
        "corrected": f"{(result.energy + result.correction) / canonical:.3%}",
        "pairs": str(len(result.pnos)),
        "mean PNOs": f"{np.mean(list(result.pnos.values())):.1f}",
        **residual_times(result),
        **times,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--waters", type=int, nargs="+", default=[4], help="the length of each chain")
    parser.add_argument("--basis", default="cc-pvdz", help="the orbital basis")
    parser.add_argument("--exact", action="store_true", help="turn every threshold off; for short chains")
    parser.add_argument("--cache", type=Path, help="a folder that keeps PySCF's results for the next run")
    options = parser.parse_args()

    print("Energies are in hartree, and times in milliseconds.\n")
    for n, waters in enumerate(options.waters):
        row = measure(waters, options)
        if n == 0:
            widths = [max(len(heading), len(cell)) for heading, cell in row.items()]
            print_row(row, widths)
            print_row(["-" * width for width in widths], widths)
        print_row(row.values(), widths)


def print_row(cells, widths):
    print("|", " | ".join(map(str.rjust, cells, widths)), "|", flush=True)


if __name__ == "__main__":
    main()

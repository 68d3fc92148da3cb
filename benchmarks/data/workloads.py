"""The reference workloads: the paper's networks, and the data on which their speed is judged.

The four tensors named after FROSTT's are synthetic: scaled down, with skewed coordinates, and with roughly the shape
and the fiber length of their namesakes. The chemistry tensors are real integrals, computed with PySCF on first use.
Both are cached under $CONST_WORKLOADS, by default ~/.cache/const-workloads.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.data import synthetic
from benchmarks.harness import report
from benchmarks.harness.cases import Array, Case, Sparse, weighted

CACHE = Path(os.environ.get("CONST_WORKLOADS") or Path.home() / ".cache/const-workloads")
CP_RANK, TUCKER_RANK = 50, 16
LARGEST_RESULT = 2 << 30  # bytes. This leaves out the two TTMc workloads that the paper omits.
MODES, RANKS = "ijklmnop", "stuvwxyz"

Workloads = dict[str, Callable[[], Case]]
Tensors = dict[str, Sparse]


class StandIn(NamedTuple):
    shape: tuple[int, ...]
    fibers: int
    entries: int
    tucker_rank: int

    def generate(self) -> Sparse:
        return synthetic.fibered(self.shape, self.fibers, self.entries)


STAND_INS = {
    "nell2": StandIn((12_092, 9_184, 28_818), 40_000, 8_000_000, 50),
    "flickr": StandIn((20_000, 1_760_000, 100_000), 1_760_000, 7_000_000, 16),
    "nell1": StandIn((145_000, 107_000, 1_275_000), 870_000, 7_000_000, 16),
    "vast": StandIn((41_000, 11_374, 2), 6_500_000, 6_500_000, 50),
}
SMALL = StandIn((1_200, 1_100, 2_900), 10_000, 100_000, 16)
CUBES = {"cube60": ((60,) * 3, 5_000), "cube300": ((300,) * 3, 100_000)}  # small enough for TensorLy to densify
HELIUM = {"he25": (5, "6-311g"), "he100": (10, "cc-pvdz")}  # the side of a square lattice of atoms, and the basis


def reference(quick: bool = False) -> Workloads:
    """The workloads by name. Those on one tensor are neighbours, and share it when they are loaded in order."""
    found: Workloads = {}
    for name, stand_in in ({"small": SMALL} if quick else STAND_INS).items():
        found |= _decompositions(name, partial(tensor, name), stand_in.shape, stand_in.tucker_rank)
    for name in ["he25"] if quick else HELIUM:
        if find_spec("pyscf") or (CACHE / f"{name}.npz").exists():
            found |= {
                f"{kind.__name__.replace('_', '-')}/{name}": partial(_on_helium, kind, name) for kind in _CHEMISTRY
            }
        else:
            report.note(f"The workloads on {name} are skipped: PySCF is not installed.")
    return found


def of_file(path: Path) -> Workloads:
    """MTTKRP and TTMc along each mode."""
    t = _read(path)
    if not 3 <= t.ndim <= len(MODES) or not t.nnz:
        raise SystemExit(f"error: {path}: expected a tensor of order 3 to {len(MODES)} with entries")
    return _decompositions(path.name.split(".")[0], lambda: t, t.shape, TUCKER_RANK)


def chosen(arguments: Sequence[str], found: Workloads) -> Workloads:
    """An argument is a tensor file, which adds workloads, or a pattern, which selects among them."""
    files = [argument for argument in arguments if os.path.isfile(argument)]
    for argument in arguments:
        if argument in files:
            found = found | of_file(Path(argument))
        elif re.search(r"\w\.[A-Za-z]\w+$", argument):  # no workload's name has an extension
            raise SystemExit(f"error: there is no file {argument}")
    return report.selected(found, [argument for argument in arguments if argument not in files])


@lru_cache(1)
def tensor(name: str) -> Sparse:
    """A stand-in, as a coo_array that must not be changed. "small" is one for quick runs."""
    if name == "small":
        return SMALL.generate()
    return _cached(name, lambda: {"T": STAND_INS[name].generate()})["T"]


def without_empty_slices(name: str) -> Sparse:
    """A stand-in or a cube, with the slices that hold entries numbered consecutively in each mode."""
    t = synthetic.power_law(*CUBES[name]) if name in CUBES else tensor(name)
    numbers = [np.cumsum(np.bincount(column) > 0) - 1 for column in t.coords]
    return sp.coo_array((t.data, tuple(number[column] for number, column in zip(numbers, t.coords))))


def repulsion(waters: int) -> Sparse:
    """The two-electron integrals (pq|rs) of a chain of water molecules in the 6-31G basis, screened at 1e-7."""

    def build() -> Tensors:
        from pyscf import gto

        water = (("O", (0, 0, 0)), ("H", (0.76, 0.59, 0)), ("H", (-0.76, 0.59, 0)))
        atoms = [(atom, (x + 3.0 * n, y, z + 0.7 * (n % 2))) for n in range(waters) for atom, (x, y, z) in water]
        v = gto.M(atom=atoms, basis="6-31g", verbose=0).intor("int2e")
        return {"V": sp.coo_array(v * (abs(v) > 1e-7))}

    return _cached(f"repulsion{waters}", build)["V"]


def mttkrp(t: Sparse, mode: int, rank: int = CP_RANK) -> Case:
    factors = _factors(t, mode, rank)

    def probe(v: Sequence[Array]) -> float:
        values, total, step = weighted(t, {mode: v[0]}), 0.0, 1 << 11
        for part in (slice(start, start + step) for start in range(0, t.nnz, step)):
            rows, *others = (factor.take(t.coords[m][part], axis=0) for m, factor in factors.items())
            for other in others:
                rows *= other
            total += values[part] @ (rows @ v[1])
        return total

    inputs = ",".join(MODES[m] + "r" for m in factors)
    return Case(f"{MODES[: t.ndim]},{inputs}->{MODES[mode]}r", [t, *factors.values()], probe)


def ttmc(t: Sparse, mode: int, rank: int = TUCKER_RANK) -> Case:
    factors = _factors(t, mode, rank)

    def probe(v: Sequence[Array]) -> float:
        return float(weighted(t, {mode: v[0]} | {m: factors[m] @ u for m, u in zip(factors, v[1:])}).sum())

    inputs, ranks = ",".join(MODES[m] + RANKS[m] for m in factors), "".join(RANKS[m] for m in factors)
    return Case(f"{MODES[: t.ndim]},{inputs}->{MODES[mode]}{ranks}", [t, *factors.values()], probe)


def dlpno3(t: Tensors) -> Case:
    i, c, p = (t[name] for name in "ICP")
    return Case("Kmn,mi,na->Kia", [i, c, p], lambda v: float(weighted(i, {0: v[0], 1: c @ v[1], 2: p @ v[2]}).sum()))


def dlpno3_masked(t: Tensors) -> Case:
    i, c, p, mask = (t[name] for name in "ICPL")

    def probe(v: Sequence[Array]) -> float:
        k_mu = (mask.toarray() * v[1]) @ c.toarray().T
        return float(weighted(i, {0: v[0], 2: p @ v[2]}) @ k_mu[i.coords[0], i.coords[1]])

    return Case("Kmn,mi,na,Ki->Kia", [i, c, p, mask], probe)


def dlpno4(t: Tensors) -> Case:
    e = t["E"]

    def probe(v: Sequence[Array]) -> float:
        left, right = (np.bincount(e.coords[0], weighted(e, {1: v[n], 2: v[n + 2]}), e.shape[0]) for n in (0, 1))
        return float(left @ right)

    return Case("Kia,Kjb->ijab", [e, e], probe)


_CHEMISTRY = (dlpno3, dlpno3_masked, dlpno4)


def _on_helium(kind: Callable[[Tensors], Case], molecule: str) -> Case:
    return kind(_helium(molecule))


def _factors(t: Sparse, mode: int, rank: int) -> dict[int, Array]:
    """A matrix for each mode but this one."""
    return {m: synthetic.dense(extent, rank, seed=m) for m, extent in enumerate(t.shape) if m != mode}


def _decompositions(name: str, load: Callable[[], Sparse], shape: tuple[int, ...], tucker_rank: int) -> Workloads:
    """MTTKRP and TTMc along each mode whose result is not too large. The tensor is loaded when a case is made."""

    def case(kind: Callable[[Sparse, int, int], Case], mode: int, rank: int) -> Case:
        return kind(load(), mode, rank)

    return {
        f"{kind.__name__}/{name}/{mode}": partial(case, kind, mode, rank)
        for kind, rank, row in ((mttkrp, CP_RANK, CP_RANK), (ttmc, tucker_rank, tucker_rank ** (len(shape) - 1)))
        for mode, extent in enumerate(shape)
        if 8 * extent * row <= LARGEST_RESULT
    }


def _read(path: Path) -> Sparse:
    """What const.read takes, or an .npz of `coords` alone, as a knowledge graph is: then every value is 1."""
    import zipfile

    import const

    if zipfile.is_zipfile(path) and (arrays := np.load(path)).files == ["coords"]:
        coords = arrays["coords"].astype(np.int32)
        return const.Tensor(sp.coo_array((np.ones(coords.shape[1]), tuple(coords)))).to_scipy()
    try:
        return const.Tensor(const.read(path)).to_scipy().astype(np.float64)
    except const.Error as error:
        raise SystemExit(str(error)) from None


def cached_arrays(name: str, build: Callable[[], dict[str, Any]]) -> dict[str, Array]:
    """The arrays from their file in the cache, which `build` fills the first time."""
    path = CACHE / f"{name}.npz"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(draft := path.with_suffix(f".{os.getpid()}.npz"), **build())
        draft.rename(path)
    with np.load(path) as z:
        return dict(z)


def _cached(name: str, build: Callable[[], Tensors]) -> Tensors:
    """As `cached_arrays`, for sparse tensors."""

    def flattened() -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for key, t in build().items():
            arrays |= {f"{key}.coords": np.array(t.coords, np.int32), f"{key}.data": t.data, f"{key}.shape": t.shape}
        return arrays

    z = cached_arrays(name, flattened)
    keys = {key.split(".")[0] for key in z}
    return {k: sp.coo_array((z[f"{k}.data"], tuple(z[f"{k}.coords"])), shape=z[f"{k}.shape"].tolist()) for k in keys}


@cache
def _helium(name: str) -> Tensors:
    side, basis = HELIUM[name]
    atoms = [("He", (2.9 * x, 2.9 * y, 0.0)) for x in range(side) for y in range(side)]
    return _cached(name, lambda: _integrals(atoms, basis))


def _integrals(atoms: Sequence[tuple[str, tuple[float, ...]]], basis: str, cutoff: float = 1e-8) -> Tensors:
    """I(K,μ,ν), localized orbitals C(μ,i), projected orbitals P(ν,a), the map L(K,i), and the masked E(K,i,a)."""
    from pyscf import df, gto, lo, scf

    mol = gto.M(atom=atoms, basis=basis, verbose=0)
    field = scf.RHF(mol).run(conv_tol=1e-9)
    c = lo.Boys(mol, lo.cholesky_mos(field.mo_coeff[:, field.mo_occ > 0])).kernel()
    c *= np.sign(c.sum(axis=0))
    p = np.eye(mol.nao) - c @ c.T @ mol.intor("int1e_ovlp")
    aux = df.addons.make_auxmol(mol, "cc-pvdz-ri")
    centers = np.einsum("xmn,mi,ni->ix", mol.intor("int1e_r"), c, c, optimize=True)
    sites = aux.atom_coords()[[label[0] for label in aux.ao_labels(fmt=False)]]
    near = np.linalg.norm(sites[:, None] - centers[None], axis=2) < 6.0  # bohr
    arrays = {"I": df.incore.aux_e2(mol, aux).transpose(2, 0, 1), "C": c, "P": p, "L": near * 1.0}
    for x in arrays.values():
        x[abs(x) < cutoff] = 0
    e = arrays["E"] = np.einsum("Kmn,mi,na->Kia", arrays["I"], c, p, optimize=True) * near[:, :, None]
    e[abs(e) < cutoff] = 0
    return {name: sp.coo_array(x) for name, x in arrays.items()}

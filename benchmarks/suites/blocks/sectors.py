"""Jobs whose blocks are symmetry sectors: an entry is zero unless its indices conserve a quantum number."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np

from benchmarks.harness.cases import Array, Sparse
from benchmarks.harness.contest import Entry
from benchmarks.rivals import libraries
from benchmarks.suites.blocks.job import Job, Maker, coo, of_blocks

Blocks = dict[tuple[int, ...], Array]  # by their charges and spins

SPINS = (1, -1)  # the charge that each state of a site adds
CHANNELS = 5  # the bond dimension of the Hamiltonian

DOUBLES = (
    "tensor R : dense(?,?,?,?)\n"
    "Wo(m,n,i,j) = oooo(m,n,i,j) + 0.5 * t(i,j,e,f) * oovv(m,n,e,f)\n"
    "Wr(m,b,e,j) = ovvo(m,b,e,j) - 0.5 * t(j,n,f,b) * oovv(m,n,e,f)\n"
    "C(i,j,a,b) = t(i,m,a,e) * Wr(m,b,e,j)\n"
    "R(i,j,a,b) = oovv(i,j,a,b) + 0.5 * t(m,n,a,b) * Wo(m,n,i,j) + 0.5 * t(i,j,e,f) * vvvv(a,b,e,f)"
    " + C(i,j,a,b) - C(j,i,a,b) - C(i,j,b,a) + C(j,i,b,a)\n"
)


def _heisenberg() -> Array:
    """Builds W(w,v,p,s), the Hamiltonian of a Heisenberg chain at one site, as a matrix product operator."""
    up, z = np.array([[0, 1.0], [0, 0]]), np.diag([0.5, -0.5])
    site = np.zeros((CHANNELS, CHANNELS, 2, 2))
    site[0, 0] = site[4, 4] = np.eye(2)
    site[1:4, 0] = up.T, up, z
    site[4, 1:4] = up / 2, up.T / 2, z
    return site


def _environments(charges: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws L(x,w,a) and R(y,u,b). Each channel shifts the charge as that of W does, and one is the identity."""
    identity = np.eye(len(charges))

    def shifting(by: int) -> Array:
        return rng.standard_normal(identity.shape) * (charges[:, None] - charges == by)

    energy, raising = shifting(0), shifting(2)
    left = np.stack([energy, raising, raising.T, shifting(0), identity], axis=1)
    raising = shifting(2)
    right = np.stack([identity, raising, raising.T, shifting(0), shifting(0)], axis=1)
    return left, right


def _by_sector(environment: Array, sectors: dict[int, Array]) -> dict[tuple[int, int], tuple[int, Array]]:
    """Maps each channel and charge to the charge that the environment takes it to, and to the block that does so."""
    found = {}
    for channel, source, target in itertools.product(range(CHANNELS), sectors, sectors):
        block = environment[:, channel][np.ix_(sectors[target], sectors[source])]
        if block.any():
            found[channel, source] = target, block
    return found


def dmrg(bond: int, quick: bool) -> Job:
    """The two-site Hamiltonian of a Heisenberg chain that conserves spin is applied to a state.

    The environments are random. The rival makes a product for each block of the left one, and then of the right one.
    """
    rng, levels = np.random.default_rng(0), np.arange(-10, 11, 2)
    weights = np.exp(-(levels**2) / 20)
    sizes = np.round((bond // 16 if quick else bond) * weights / weights.sum()).astype(int)
    charges = levels.repeat(sizes)
    sectors = {charge: np.flatnonzero(charges == charge) for charge in np.unique(charges).tolist()}
    (left, right), site = _environments(charges, rng), _heisenberg()
    state: Blocks = {}
    for start, s, t in itertools.product(sectors, (0, 1), (0, 1)):
        if (end := start + SPINS[s] + SPINS[t]) in sectors:
            state[start, s, t, end] = rng.standard_normal((len(sectors[start]), len(sectors[end])))
    left_blocks, right_blocks = _by_sector(left, sectors), _by_sector(right, sectors)
    two_sites = np.einsum("wvps,vuqt->wstupq", site, site)
    moves = {
        (w, s, t): [(u, p, q, two_sites[w, s, t, u, p, q]) for u, p, q in np.argwhere(two_sites[w, s, t]).tolist()]
        for w, s, t in np.ndindex(CHANNELS, 2, 2)
    }

    def loop() -> Blocks:
        middle: Blocks = {}
        for (start, s, t, end), block in state.items():
            for w in range(CHANNELS):
                if (w, start) in left_blocks and moves[w, s, t]:
                    target, matrix = left_blocks[w, start]
                    product = matrix @ block
                    for u, p, q, factor in moves[w, s, t]:
                        key = target, p, q, u, end
                        middle[key] = middle[key] + factor * product if key in middle else factor * product
        result = {key: np.zeros_like(block) for key, block in state.items()}
        for (start, p, q, u, end), block in middle.items():
            if (u, end) in right_blocks:
                target, matrix = right_blocks[u, end]
                result[start, p, q, target] += block @ matrix.T
        return result

    def tensor(blocks: Blocks) -> Sparse:
        placed = (((sectors[start], s, t, sectors[end]), block) for (start, s, t, end), block in blocks.items())
        return of_blocks(placed, (len(charges), 2, 2, len(charges)))

    return Job(
        "Y(x,p,q,y) = L(x,w,a) * W(w,v,p,s) * W(v,u,q,t) * R(y,u,b) * X(a,s,t,b)",
        {"L": coo(left), "W": coo(site), "R": coo(right), "X": tensor(state)},
        {"loop": Entry(loop, tensor)},
        renewed="X",
    )


def doubles(quick: bool) -> Job:
    """These are the ladders and rings of coupled cluster, with the zeros that spin and a mirror plane give.

    The values are random. The rival contracts dense copies, term by term.
    """
    rng, extents = np.random.default_rng(0), {"o": 4, "v": 8} if quick else {"o": 20, "v": 64}
    spin = {space: np.arange(n) * 2 // n for space, n in extents.items()}
    parity = {space: np.arange(n) * 4 // n % 2 for space, n in extents.items()}

    def allowed(spaces: str) -> Array:
        """Draws a tensor whose modes are occupied or virtual orbitals, as the letters say."""
        p, q, r, s = np.ix_(*(spin[space] for space in spaces))
        even = sum(np.ix_(*(parity[space] for space in spaces))) % 2 == 0
        return rng.standard_normal(even.shape) * (p + q == r + s) * even

    oooo, oovv, ovvo, vvvv, t = map(allowed, ("oooo", "oovv", "ovvo", "vvvv", "oovv"))

    def by_terms() -> Array:
        from opt_einsum import contract

        wo = oooo + 0.5 * contract("ijef,mnef->mnij", t, oovv)
        wr = ovvo - 0.5 * contract("jnfb,mnef->mbej", t, oovv)
        ring = contract("imae,mbej->ijab", t, wr)
        ladders = oovv + 0.5 * contract("mnab,mnij->ijab", t, wo) + 0.5 * contract("ijef,abef->ijab", t, vvvv)
        return ladders + ring - ring.transpose(1, 0, 2, 3) - ring.transpose(0, 1, 3, 2) + ring.transpose(1, 0, 3, 2)

    operands = {"oooo": coo(oooo), "oovv": coo(oovv), "ovvo": coo(ovvo), "vvvv": coo(vvvv), "t": coo(t)}
    rivals = {} if "opt_einsum" in libraries.absent() else {"dense BLAS": Entry(by_terms)}
    return Job(DOUBLES, operands, rivals, renewed="t")


JOBS: dict[str, Maker] = {
    **{f"sectors/dmrg/{bond}": partial(dmrg, bond) for bond in (128, 512, 1024)},
    "sectors/doubles": doubles,
}

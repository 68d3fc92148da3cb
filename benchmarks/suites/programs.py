"""The three whole programs of examples/programs, each against what its user would otherwise write, on one thread.

CCSD: one iteration for water, against the same terms in opt_einsum with their paths found beforehand.
Attention: forward and backward in single precision, against plain PyTorch and against einsums with PyTorch between.
Poisson: one update of a factor and the log-likelihood, against kernels for the sparse parts and NumPy for the rest.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import const
from benchmarks.harness import report, timing
from benchmarks.rivals import attention, by_terms
from benchmarks.suites import layers

EXAMPLES = Path(__file__).parents[2] / "examples" / "programs"
Race = tuple[Callable[[], Any], dict[str, Callable[[], Any]]]


def kernel(name: str) -> Any:
    return const.compile((EXAMPLES / f"{name}.tn").read_text(), threads=1)


def water(basis: str) -> tuple[Any, dict[str, Any]]:
    """PySCF's solver, and the operands of ccsd.tn with the amplitudes of MP2."""
    from pyscf import ao2mo, cc, gto, scf

    field = scf.RHF(gto.M(atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis=basis, verbose=0))
    field.run(conv_tol=1e-12)
    orbitals, occupied = field.mo_coeff, field.mol.nelectron // 2
    whole = ao2mo.restore(1, ao2mo.kernel(field.mol, orbitals), orbitals.shape[1])
    spaces = {"o": slice(occupied), "v": slice(occupied, None)}
    found = {f"e{letter}": field.mo_energy[space] for letter, space in spaces.items()}
    for name in ("oooo", "ovoo", "ovov", "oovv", "ovvv", "vvvv"):
        found[name] = np.ascontiguousarray(whole[tuple(spaces[letter] for letter in name)])
    gaps = found["eo"][:, None] - found["ev"]
    doubles = found["ovov"].transpose(0, 2, 1, 3) / (gaps[:, None, :, None] + gaps[None, :, None, :])
    return cc.CCSD(field), found | {"t1": np.zeros_like(gaps), "t2": np.ascontiguousarray(doubles)}


def ccsd(basis: str, quick: bool) -> Race:
    ours, operands = kernel("ccsd"), water("6-31g" if quick else basis)[1]
    operands["t1"], operands["t2"], *_ = map(np.array, ours(**operands))
    theirs = by_terms.program((EXAMPLES / "ccsd.tn").read_text(), operands)
    return partial(ours, **operands), {"opt_einsum": partial(theirs, operands)}


def graph_attention(nodes: int, heads: int, width: int, quick: bool) -> Race:
    import torch

    torch.set_num_threads(1)
    torch.manual_seed(0)
    size = layers.Size(nodes // (1 + 49 * quick), 1_000_000 // (1 + 49 * quick), 1, width)
    _, rows, columns = layers.graph(size).indices()
    graph = torch.sparse_coo_tensor(torch.stack([rows, columns]), torch.ones(len(rows)), (size.nodes,) * 2).coalesce()
    q, k, v, incoming = (torch.randn(size.nodes, heads, width) / width**0.25 for _ in range(4))
    arguments = [x.requires_grad_() for x in (q, k, v)]

    def both_passes(forward: Callable[..., Any]) -> list[Any]:
        result = forward(*arguments)
        return [result.detach(), *torch.autograd.grad(result, arguments, incoming)]

    ours = partial(kernel("attention"), const.Tensor(graph))
    return partial(both_passes, ours), {name: partial(both_passes, way) for name, way in attention.ways(graph).items()}


def poisson(shape: tuple[int, ...], rank: int, quick: bool) -> Race:
    rng, count = np.random.default_rng(0), 20_000 if quick else 2_000_000
    coords = [rng.permutation(n)[(n * rng.random(count) ** 2).astype(int)] for n in shape]
    counts = const.Tensor((rng.integers(1, 9, count).astype(float), coords), shape)
    factors = [(u := rng.random((n, rank))) / (u.sum(axis=0) if mode else 1) for mode, n in enumerate(shape)]
    ratio = "X(i,j,k) / (A(i,s) * B(j,s) * C(k,s))"
    gains = const.compile(f"tensor R : dense(?, ?)\nR(i,r) = {ratio} * B(j,r) * C(k,r)", threads=1)
    ratios = const.compile(f"tensor R : sparse(?, ?, ?) layout(0,1,2)\nR(i,j,k) = {ratio}", threads=1)
    constant = counts.data @ np.log(counts.data)

    def in_parts() -> list[Any]:
        gain, logarithms = gains(counts, *factors), np.log(ratios(counts, *factors).data)
        likelihood = constant - counts.data @ logarithms - factors[0].sum()
        return [factors[0] * (gain * np.minimum(0.3 + 0.7 * gain, 1.7)), likelihood]

    return partial(kernel("poisson"), counts, *factors), {"two kernels and NumPy": in_parts}


PROGRAMS = {  # each with the package that it needs
    "CCSD/cc-pVTZ": ("pyscf", partial(ccsd, "cc-pvtz")),
    "attention/4 heads of 16": ("torch", partial(graph_attention, 100_000, 4, 16)),
    "attention/8 heads of 8": ("torch", partial(graph_attention, 20_000, 8, 8)),
    "Poisson/rank 16": ("numpy", partial(poisson, (20_000, 3_000, 500), 16)),
    "Poisson/rank 50": ("numpy", partial(poisson, (2_000, 2_000, 2_000), 50)),
}


def rows(names: Sequence[str], quick: bool) -> Iterator[list[object]]:
    for name in names:
        needed, build = PROGRAMS[name]
        if not find_spec(needed):
            report.note(f"{name} is skipped: {needed} is not installed.")
            continue
        ours, rivals = build(quick)
        found = ours()
        for label, rival in rivals.items():
            pairs = ((np.asarray(x), np.asarray(y)) for x, y in zip(found, rival(), strict=True))
            if not all(np.linalg.norm(x - y) <= 1e-4 * np.linalg.norm(y) for x, y in pairs):
                raise SystemExit(f"error: our result for {name} is not that of {label}")
        seconds, *others = timing.fairly([ours, *rivals.values()], 1, 0.05 if quick else 1.5)
        for label, theirs in zip(rivals, others):
            yield [name, report.ms(seconds), label, report.ms(theirs), report.times(theirs / seconds)]


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_intermixed_args(argv)
    warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
    chosen = [*report.selected(PROGRAMS, options.patterns)][:: 3 if options.quick else 1]
    header = ["program", "ours, ms", "rival", "its ms", "speed-up"]
    report.table("Whole programs, on one thread", header, rows(chosen, options.quick))

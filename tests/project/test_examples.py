import os
import re
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import const
from benchmarks.suites.programs import water

EXAMPLES = Path(__file__).parents[2] / "examples"
needs_torch = pytest.mark.skipif(not find_spec("torch") and os.environ.get("CI") != "true", reason="no PyTorch")


def run(script, *arguments):
    """The words of each line of output, by the first."""
    output = subprocess.check_output([sys.executable, EXAMPLES / script, *arguments], text=True)
    return {first: rest for first, *rest in map(str.split, output.splitlines())}


def mp2(*arguments):
    """The figures for one chain, by their headings. The script fails if its two residuals disagree."""
    output = subprocess.check_output([sys.executable, EXAMPLES / "chemistry" / "mp2.py", *arguments], text=True)
    headings, _, cells = (line.strip("|").split("|") for line in output.splitlines() if line.startswith("|"))
    return {heading.strip(): float(cell.strip(" %")) for heading, cell in zip(headings, cells)}


def test_dlpno_mp2_without_thresholds_is_pyscfs_mp2():
    row = mp2("--waters=2", "--basis=6-31g", "--exact")
    assert row["PySCF"] < -0.2
    assert row["DLPNO-MP2"] == pytest.approx(row["PySCF"], abs=1e-7)


def test_dlpno_mp2_recovers_the_energy_from_fewer_pairs_and_orbitals():
    row = mp2("--waters=4")  # It has 20 occupied orbitals, and so 210 pairs, and 76 virtual ones.
    assert 0.995 < row["DLPNO-MP2"] / row["PySCF"] < 1
    assert row["recovered"] < row["corrected"] < 100
    assert row["pairs"] < 180 and row["mean PNOs"] < 20


def test_the_chemistry_page_shows_the_networks_of_the_example():
    page = (EXAMPLES.parent / "docs" / "chemistry.md").read_text(encoding="utf-8")
    files = [path.read_text(encoding="utf-8") for path in (EXAMPLES / "chemistry").glob("*.tn")]
    assert sorted(re.findall(r"^```tn\n(.*?)^```", page, re.MULTILINE | re.DOTALL)) == sorted(files)


def program(name):
    return const.compile((EXAMPLES / "programs" / f"{name}.tn").read_text(encoding="utf-8"))


def test_ccsd_converges_to_pyscfs_energy():
    (solver, operands), iteration = water("6-31g"), program("ccsd")
    for _ in range(100):
        t1, t2, energy, change = iteration(**operands)
        assert change == pytest.approx(np.hypot(*map(np.linalg.norm, (t1 - operands["t1"], t2 - operands["t2"]))))
        operands |= {"t1": t1, "t2": t2}
        if change < 1e-10:
            break
    assert energy == pytest.approx(solver.run(conv_tol=1e-12, conv_tol_normt=1e-10).e_corr, abs=1e-8)
    assert energy < -0.1


@needs_torch
@pytest.mark.parametrize(("nodes", "heads", "offset"), [(9, 2, 0), (400, 1, 1000), (400, 4, 1000), (400, 3, 0)])
def test_attention_and_its_gradients_are_pytorchs_on_dense_copies(nodes, heads, offset):
    import torch

    torch.manual_seed(0)
    edges = torch.rand(nodes, nodes) < 6 / nodes
    edges[:2], edges[:, 1:3] = False, False
    q, k, v, incoming = torch.randn(4, nodes, heads, 8)
    q[:, :, 0], k[:, :, 0] = offset * (1 - 2 * (torch.arange(nodes)[:, None] % 2)), 1  # Scores are near ±offset.

    def on_dense_copies(q, k, v):
        scores = torch.einsum("ihd,jhd->hij", q, k).masked_fill(~edges, -1e30)
        return torch.einsum("hij,jhf->ihf", scores.softmax(-1) * edges, v)

    def both_passes(forward, dtype):
        given = [x.to(dtype, copy=True).requires_grad_() for x in (q, k, v)]
        return (y := forward(*given)).detach(), *torch.autograd.grad(y, given, incoming.to(dtype))

    ours = both_passes(partial(program("attention"), edges.float().to_sparse()), torch.float32)
    for got, want in zip(ours, both_passes(on_dense_copies, torch.float64), strict=True):
        assert got.dtype == torch.float32
        np.testing.assert_allclose(got, want, atol=(1e-3 if offset else 1e-5) * want.abs().max().item())


def test_poisson_steps_make_a_sweep_of_cp_apr():
    rng = np.random.default_rng(0)
    x, step = rng.poisson(0.5, (30, 25, 20)) * 1.0, program("poisson")
    factors = [(u := rng.random((n, 3))) / u.sum(axis=0) for n in x.shape]
    theirs, weights = const.cp_apr(x, 3, 1, init=factors), np.full(3, x.sum() / 3)
    for mode in range(3):
        counts, others = const.Tensor(np.moveaxis(x, mode, 0)), factors[:mode] + factors[mode + 1 :]
        scaled = factors[mode] * weights
        for _ in range(3):
            model = np.einsum("ir,jr,kr->ijk", scaled, *others)
            scaled, likelihood = step(counts, scaled, *others)
            assert likelihood == pytest.approx((counts.to_numpy() * np.log(model) - model).sum())
        factors[mode], weights = scaled / scaled.sum(axis=0), scaled.sum(axis=0) * x.sum() / scaled.sum()
    ours = np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    np.testing.assert_allclose(ours, np.einsum("r,ir,jr,kr->ijk", theirs.weights, *theirs.factors))


def test_decompose_plots_the_fit(tmp_path):
    blocks = np.zeros((8, 8, 8))
    blocks[:4, :4, :4], blocks[4:, 4:, 4:] = 1, 2
    const.write(tmp_path / "blocks.tns", const.Tensor(blocks))
    rows = run("decompose.py", tmp_path / "blocks.tns", "--rank=2", "-o", tmp_path / "fit.png")
    assert [float(rows[name][1]) for name in ("CP:", "Tucker:")] == pytest.approx([1, 1], abs=1e-5)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_shortest_paths_are_dijkstras():
    import networkx

    found = networkx.all_pairs_dijkstra_path_length(
        networkx.les_miserables_graph(), weight=lambda *e: 1 / e[2]["weight"]
    )
    lengths, rows = [length for _, row in found for length in row.values()], run("shortest_paths.py")
    got = [float(word) for word in (rows["paths:"][0], rows["paths:"][-1], rows["longest:"][0])]
    assert got == pytest.approx([len(lengths), np.mean(lengths), max(lengths)], abs=1e-6)


@needs_torch
def test_the_relational_network_learns_from_the_graph():
    rows = run("relational_network.py")
    assert float(rows["features:"][0]) < 0.7 and float(rows["network:"][0]) > 0.9


def test_flights_finds_a_hub_and_predicts_better_than_the_mean():
    rows = run("flights.py")
    assert rows["DL:"][0] == "ATL"
    assert float(rows["model:"][0]) < float(rows["mean:"][0]) / 3

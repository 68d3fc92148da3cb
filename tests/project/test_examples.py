import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import const

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(script, *arguments):
    """The words of each line of output, by the first."""
    output = subprocess.check_output([sys.executable, EXAMPLES / script, *arguments], text=True)
    return {first: rest for first, *rest in map(str.split, output.splitlines())}


def test_mp2_energy_is_pyscfs():
    rows = run("chemistry/mp2.py", "--waters=2", "--basis=sto-3g", "--radius=5")
    reference, whole, screened = (float(rows[name][0]) for name in ("PySCF", "unscreened", "screened"))
    assert reference < -0.01
    assert whole == pytest.approx(reference, abs=1e-8)
    assert 1e-8 < abs(screened - reference) < 1e-3
    assert int(rows["screened"][3].replace(",", "")) < int(rows["unscreened"][3].replace(",", ""))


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


@pytest.mark.skipif(not find_spec("torch") and os.environ.get("CI") != "true", reason="PyTorch is not installed")
def test_the_relational_network_learns_from_the_graph():
    rows = run("relational_network.py")
    assert float(rows["features:"][0]) < 0.7 and float(rows["network:"][0]) > 0.9


def test_flights_finds_a_hub_and_predicts_better_than_the_mean():
    rows = run("flights.py")
    assert rows["DL:"][0] == "ATL"
    assert float(rows["model:"][0]) < float(rows["mean:"][0]) / 3

import os
import re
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

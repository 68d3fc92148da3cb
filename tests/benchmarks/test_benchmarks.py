"""The benchmarks' own logic: that they check results, and sum up times rightly. Nothing here asserts a speed."""

import json
import pkgutil
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import const
from benchmarks import __main__ as command
from benchmarks import suites
from benchmarks.data import graphs, synthetic, workloads
from benchmarks.harness import cases, contest, isolated, timing
from benchmarks.rivals import libraries
from benchmarks.suites import blocks, dropin, fields, plans, race, regret, steady, wild
from benchmarks.suites.dropin import programs
from benchmarks.suites.wild import jobs


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(timing, "BURST", 1e-6)


@pytest.fixture
def tiny(tmp_path):
    const.write(path := tmp_path / "tiny.tns", const.Tensor(synthetic.uniform((5, 6, 7), 60)))
    return str(path)


def test_every_suite_is_listed():
    assert sorted(command.SUITES) == sorted(module.name for module in pkgutil.iter_modules(suites.__path__))


@pytest.mark.parametrize(
    ("line", "named", "arguments"),
    [
        ("", command.SUITES, ""),
        ("--quick", command.SUITES, "--quick"),
        ("--quick race ranks", ["race", "ranks"], "--quick"),
        ("race ranks --quick", ["race", "ranks"], "--quick"),
        ("race mine.tns /mine/ --chart mine.png", ["race"], "mine.tns /mine/ --chart mine.png"),
    ],
)
def test_what_follows_the_names_of_suites_is_for_them(line, named, arguments):
    assert command.parsed(line.split()) == (list(named), arguments.split())


def test_an_unknown_suite_is_refused(capsys):
    with pytest.raises(SystemExit):
        command.main(["absent"])
    assert "there is no suite 'absent'" in capsys.readouterr().err


def test_the_race_takes_a_file_and_skips_absent_rivals(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("SPLATT_LIB", raising=False)
    race.main([tiny, "ttmc/tiny/1", "--rivals", "by-hand,scipy,splatt", "--save", str(saved := tmp_path / "t.json")])
    times = json.loads(saved.read_text())
    assert {name: list(row) for name, row in times.items()} == {"ttmc/tiny/1": ["ours", "by-hand", "scipy"]}
    assert "splatt is skipped" in capsys.readouterr().out


def test_the_race_catches_a_wrong_result(tiny, monkeypatch):
    einsum = const.einsum

    def slightly_wrong(*operands, **options):
        result = einsum(*operands, **options)
        result[2, 3, 4] *= 1.001
        return result

    monkeypatch.setattr(const, "einsum", slightly_wrong)
    with pytest.raises(SystemExit, match="ours on ttmc/tiny/1 is wrong"):
        race.main([tiny, "ttmc/tiny/1", "--rivals", "scipy"])


def test_a_pattern_that_matches_nothing_is_refused():
    with pytest.raises(SystemExit, match=r"'absent' matches none of"):
        race.main(["absent"])


def test_progress_lines_load_and_sum_up(tmp_path, capsys):
    (log := tmp_path / "log").write_text(
        "mttkrp/a/0   ours 1.0 | by-hand 0.5 | paper 8.0 | splatt 2.0\n"
        "mttkrp/a/1   ours 2.0 | by-hand 4.0 | paper 16.0 | splatt 64.0\n"
    )
    race.main(["--load", str(log)])
    out = capsys.readouterr().out
    assert "| MTTKRP | by-hand | 2 | 1.00x | 0.500x | mttkrp/a/0 |" in out
    assert "| MTTKRP | best rival | 2 | 4.00x | 2.00x | mttkrp/a/0 |" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--save", "absent/t.json"], "cannot write absent/t.json"),
        (["--chart", "absent/t.svg"], "cannot write absent/t.svg"),
        (["absent.tns"], "there is no file absent.tns"),
        (["--rivals", "splatt"], "$SPLATT_LIB names a file that does not work"),
        (["--rivals", "paper"], "$TACO_LOWER names a file that does not work"),
    ],
)
def test_a_bad_path_stops_the_race_before_it_starts(arguments, message, tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SPLATT_LIB", tiny)
    monkeypatch.setenv("TACO_LOWER", tiny)
    with pytest.raises(SystemExit) as stop:
        race.main([tiny, "ttmc/tiny/1", *arguments])
    progress = capsys.readouterr().err
    assert message in f"{stop.value} {progress}" and "ours" not in progress


def test_the_chart_shows_the_geomeans(tmp_path):
    pytest.importorskip("matplotlib")
    (saved := tmp_path / "t.json").write_text(json.dumps({"ttmc/a/0": {"ours": 2, "paper": 25}}))
    race.main(["--load", str(saved), "--chart", str(chart := tmp_path / "chart.svg")])
    assert "12.5x" in chart.read_text()


def probed_cases():
    shapes = {"I": (4, 5, 5), "C": (5, 3), "P": (5, 5), "L": (4, 3), "E": (4, 3, 5)}
    tensors = {name: synthetic.uniform(shape, 12) for name, shape in shapes.items()}
    yield from (kind(tensors) for kind in (workloads.dlpno3, workloads.dlpno3_masked, workloads.dlpno4))
    for shape in (4, 5, 6), (3, 4, 5, 6):
        yield from (kind(synthetic.uniform(shape, 40), 1, 3) for kind in (workloads.mttkrp, workloads.ttmc))


@pytest.mark.parametrize("case", list(probed_cases()), ids=lambda case: case.subscripts)
def test_a_check_accepts_numpys_result_and_no_other(case):
    exact = np.einsum(case.subscripts, *(x.toarray() if sp.issparse(x) else x for x in case.operands))
    case.check(exact, "dense")
    case.check(sp.coo_array(exact), "sparse")
    for wrong in exact[::-1], exact[1:], exact * np.nan:
        with pytest.raises(SystemExit, match="is wrong"):
            case.check(wrong, "it")


@pytest.mark.parametrize("make", fields.NETWORKS)
def test_the_formulations_of_a_network_agree(make):
    subscripts, operands, formulations = make(600)
    first, *others = formulations.values()
    for other in others:
        contest.checked("it", cases.against(first, subscripts, *operands), contest.Entry(other))
    assert others


def test_regret_reads_an_estimate_of_any_size():
    text = "tensor A : sparse(1000000, 1000000) nnz({})\nR = A(i,j) * A(i,j)"
    short, long = (regret.estimate(text.format(entries)) for entries in (10**7, 10**10))
    assert short < 1000 < 100 * short < long


def test_regret_lists_every_tree_and_loop_order():
    factors = [regret.Ref("A", "ij"), regret.Ref("B", "jk"), regret.Ref("x", "k")]
    found = set(regret.schedules(factors, regret.Ref("R", "i")))
    assert len(found) == 6 * 2 + 6 * 6 + 2 * 2  # (A B) x, (A x) B, A (B x)
    assert ("W1(j) = B(j,k) * x(k) loops(k,j)", "R(i) = W1(j) * A(i,j) loops(i,j)") in found


@pytest.mark.skipif(not isolated.MEASURES_MEMORY, reason="needs Linux")
def test_the_peak_counts_memory_that_the_call_frees_and_none_from_before():
    np.ones(100_000_000 // 8).sum()
    peak, _ = isolated.with_peak(lambda: np.ones(40_000_000 // 8).sum())
    assert 35e6 < peak < 60e6


@pytest.mark.skipif(not isolated.MEASURES_MEMORY, reason="needs Linux")
def test_a_peak_above_an_earlier_level_counts_what_was_kept_since():
    level = isolated.resident()
    kept = np.ones(40_000_000 // 8)
    np.ones(100_000_000 // 8).sum()
    peak, _ = isolated.with_peak(lambda: (2 * kept).sum(), above=level)
    assert 75e6 < peak < 100e6


@pytest.mark.parametrize("name", [name for name in jobs.JOBS if name.startswith(("matrix", "graph", "dense"))])
def test_the_rivals_of_a_job_compute_its_subscripts(name, tmp_path):
    edges = np.random.default_rng(0).integers(12, size=(50, 2))
    np.savetxt(path := tmp_path / "edges.csv", edges, "%d", ",", header="from,to", comments="")
    inputs = jobs.Inputs(True, dict.fromkeys(graphs.KINDS, str(path)))
    subscripts, operands, rivals = jobs.JOBS[name](inputs)
    if not rivals:
        pytest.skip("its rivals are not installed")
    arrays = [x.toarray() if sp.issparse(x) else x for x in operands]
    exact = np.einsum(subscripts, *arrays, optimize=("greedy", 1 << 27))
    for rival in rivals.values():
        assert contest.digest(rival.run()) == pytest.approx(contest.digest(exact), rel=1e-5)


def test_a_wild_job_is_checked_and_a_refusal_is_reported(monkeypatch):
    monkeypatch.setattr(isolated, "MEASURES_MEMORY", False)  # or it would limit this process
    measure = partial(wild.measure, "matrix/spmv/hubs", True, {}, 1)
    assert measure()["rival"] in ("SciPy", "MKL")
    monkeypatch.setattr(const, "einsum", lambda _, a, x, threads: (a.to_scipy() @ x)[::-1])
    with pytest.raises(SystemExit, match="ours on matrix/spmv/hubs is wrong"):
        measure()
    monkeypatch.setattr(const, "einsum", lambda _, a, x, threads: np.asarray(a))
    assert measure()["failure"].startswith("refused: a Tensor is not made dense")


@pytest.fixture
def in_this_process(monkeypatch, tmp_path_factory):
    """Lets `blocks.measure` run without limiting this process, and without writing to the user's cache."""
    monkeypatch.setattr(isolated, "MEASURES_MEMORY", False)
    monkeypatch.setattr(workloads, "CACHE", tmp_path_factory.getbasetemp() / "workloads")


@pytest.mark.parametrize("name", blocks.JOBS)
def test_all_sides_of_a_job_on_blocks_agree(name, in_this_process):
    if name in blocks.local.ON_MOLECULE:
        pytest.importorskip("pyscf")
    found = blocks.measure(name, True)
    assert "failure" not in found and found["operands"] > 0 and found["result"] > 0


def test_blocks_leaves_out_absent_rivals(in_this_process, monkeypatch):
    monkeypatch.setattr(libraries, "absent", lambda: ["MKL", "opt_einsum"])
    assert list(blocks.JOBS["matrix/pruned"](True).rivals) == ["dense BLAS", "loop"]
    assert blocks.measure("sectors/doubles", True) is None


def test_blocks_checks_every_side_and_reports_a_refusal(in_this_process, monkeypatch):
    a = graphs.elasticity(2)
    right, wrong = contest.Entry(lambda: a @ a), contest.Entry(lambda: a @ a.T)

    def measure(network, **rivals):
        monkeypatch.setitem(blocks.JOBS, "it", lambda quick: blocks.Job(network, {"A": a}, rivals))
        return blocks.measure("it", True)

    with pytest.raises(SystemExit, match="second on it is wrong"):
        measure("R(i,j) = A(i,k) * A(k,j)", first=right, second=wrong)
    with pytest.raises(SystemExit, match="ours on it is wrong"):
        measure("R(i,j) = A(i,k) * A(j,k)", first=right)
    assert measure("R(i,j) = A(i,k) * B(k,j)", first=right)["failure"].startswith("refused: ")


def test_each_call_on_blocks_renews_the_operand(in_this_process, monkeypatch):
    with_data, given = const.Tensor.with_data, []
    monkeypatch.setattr(const.Tensor, "with_data", lambda t, values: given.append(values) or with_data(t, values))
    job = blocks.JOBS["sectors/dmrg/128"](True)
    blocks.measure("sectors/dmrg/128", True)
    assert len(given) > 2 and all(len(values) == job.operands["X"].nnz for values in given)


def test_a_quick_run_of_blocks_fills_every_column(capsys):
    blocks.main(["--quick", "pruned"])
    (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("| matrix/pruned"))
    cells = dict(zip(blocks.HEADER, row[2:-2].split(" | "), strict=True))
    assert all(cells.values()) or not isolated.MEASURES_MEMORY


def test_blocks_sums_up_by_family_and_counts_a_failure(monkeypatch, capsys):
    found = {
        "local/residual/12": {"ours": 1, "theirs": 2, "rival": "loop"},
        "local/residual/48": {"ours": 5, "theirs": 40, "rival": "loop", "two threads": 1.25},
        "matrix/pruned": {"failure": "no answer"},
    }
    monkeypatch.setattr(blocks, "_in_a_process", lambda name, quick: found[name])
    blocks.main(list(found))
    out = capsys.readouterr().out
    assert "| local | geomean 4.00x, worst 2.00x, of 2 | geomean 1.25x, worst 1.25x, of 1 |" in out
    assert "| all | geomean 0.543x, worst 0.0100x, of 3 |" in out
    assert "local/residual/48 takes 5.00x the time of local/residual/12 for us, and 20.0x for the rival" in out


@pytest.mark.parametrize("name", plans.QUICK_JOBS)
def test_a_job_of_each_suite_is_profiled_and_tuned(name, in_this_process):
    found = plans.measure(name, True, {}, 0.01)
    assert plans.error(found.operations) < 10 and all(0 < figure < np.inf for figure in found)


def test_steady_checks_the_scores(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    assert [len(times) for times in steady.measure(2, 100).values()] == [2, 2]
    monkeypatch.setattr(const, "einsum", lambda *operands, threads: np.zeros(100))
    with pytest.raises(SystemExit, match="scores differ"):
        steady.measure(1, 100)


def test_the_synthetic_graphs_have_hubs_and_triangles():
    hubs, clustered = graphs.social("hubs", 10), graphs.social("clustered", 10)
    assert hubs.sum(axis=0).max() > 30 * hubs.sum(axis=0).mean()
    wedges = clustered @ clustered
    assert (wedges * clustered).sum() > 0.1 * wedges.sum()
    vertices, edges = graphs.subgraph(clustered, 16, 24, 1)
    assert len(set(vertices)) == 16 and all(clustered[vertices[u], vertices[v]] for u, v in edges)


def test_dropin_refuses_a_version_that_it_cannot_find(tmp_path):
    with pytest.raises(SystemExit, match="neither a checkout of CoNST nor a revision"):
        dropin.main(["--against", str(tmp_path)])


def test_dropin_runs_the_version_that_it_is_given_and_counts_its_compilations(tmp_path):
    (tmp_path / "const").mkdir()
    (tmp_path / "const" / "__init__.py").write_text(
        "import os, subprocess\n"
        "def einsum(subscripts, a, x):\n"
        "    if not os.path.exists(os.environ['CONST_CACHE_DIR']):\n"
        "        os.mkdir(os.environ['CONST_CACHE_DIR'])\n"
        "        for _ in range(5):\n"
        "            subprocess.run([os.environ['CC'], '--version'], check=True)\n"
        "    return a @ x\n"
    )
    outcomes = dropin.afresh(programs.first_call, tmp_path, "tiny SpMV", processes=2)
    assert [outcome.compilations for outcome in outcomes] == [5, 0]

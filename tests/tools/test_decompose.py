"""const-decompose."""

import csv
import io
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import sparse
import tensorly

import const
from const.decompositions import factors as dense
from const.tools import decompose, reports

WHO = ["=1+1", "@SUM(A1)", "-2+3", "'=1+1", "-5", "01234", "a;=b", 'say "hi", then', "two\nlines", "\x1b[2J", "Zoë"]
X = np.random.default_rng(0).integers(0, 6, (len(WHO), 5, 4))
TABLE = ["events.csv", "--modes", "who,what,when", "--values", "n"]
COMPLETE = [*TABLE, "--model=complete", "--rank=2", "--iterations=2"]


@pytest.fixture(autouse=True)
def events(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open("events.csv", "w", newline="", encoding="utf-8") as file:
        rows = [(WHO[i], f"w{j}", f"t{k}", n) for (i, j, k), n in np.ndenumerate(X) if (i + j + k) % 3]
        csv.writer(file).writerows([("who", "what", "when", "n"), *rows])


def run(*arguments):
    assert decompose._main(arguments) == 0


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return header, [row[0] for row in rows], np.array([row[1:] for row in rows], float)


def stored(name, folder="out"):
    with np.load(f"{folder}/model.npz") as file:
        return file[name]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize(
    ("model", "function", "options"),
    [
        ("cp", const.cp_als, {}),
        ("nonnegative", const.cp_als, {"nonnegative": True}),
        ("poisson", const.cp_apr, {}),
        ("complete", const.complete, {"regularization": 0.3}),
        ("tucker", const.tucker, {}),
    ],
)
def test_writes_what_the_function_returns_and_goes_on_from_it(model, function, options, capsys):
    tensor, labels = const.from_table("events.csv", ["who", "what", "when"], "n")
    want = function(tensor, 2, 3, 0, 0, **options)
    command = [*TABLE, "--rank=2", "--model", model, "--iterations=3", "--tol=0", "-o", "out"]
    command += ["--regularization=0.3"] * (model == "complete")
    run(*command)
    assert set(contents("out")) == {"who.csv", "what.csv", "when.csv", "model.npz", "fit.svg"}
    for mode, factor in zip(labels, want.factors):
        header, _, numbers = table(f"out/{mode}.csv")
        assert header == [mode, "component_1", "component_2"]
        np.testing.assert_allclose(numbers, factor, atol=1e-12)
    np.testing.assert_allclose(stored("core" if model == "tucker" else "weights"), want[0], atol=1e-9)
    lines = capsys.readouterr().out.splitlines()
    assert f"fit {want.fit:.6f} after iteration 3" in lines[0] and len(lines) == 9 and "\x1b" not in "".join(lines)
    assert lines[3].split()[:2] == ["what", labels["what"][abs(want.factors[1][:, 0]).argmax()]]
    run(*command, "--resume")
    assert stored("fits") == pytest.approx(want.fits + function(tensor, 2, 3, 0, init=want, **options).fits)


def test_no_label_is_a_formula():
    run(*TABLE, "--rank=2", "-o", "out")
    assert table("out/who.csv")[1] == ["'" * (WHO.index(label) < 4) + label for label in sorted(WHO)]
    assert '"a;=b"' in Path("out/who.csv").read_text(encoding="utf-8")
    assert [reports._cell(text) for text in (" =1", "\t1", "+1")] == [b'"\' =1"', b'"\'\t1"', b'"\'+1"']


def test_a_modes_name_is_no_path_and_no_formula():
    Path("odd.csv").write_text("../up,=x,=X\na,b,c\nd,e,f\n")
    run("odd.csv", "--modes", "../up,=x,=X", "--rank=1", "-o", "new/out")
    assert set(contents("new/out")) == {"_._up.csv", "=x.csv", "=X_.csv", "model.npz", "fit.svg"}
    assert table("new/out/=x.csv")[0][0] == "'=x"


@pytest.mark.parametrize(("name", "first"), [("x.tns", 1), ("x.npz", 0), ("x.npy", 0), ("zero.tns", 0)])
def test_a_tensor_files_labels_are_its_coordinates(name, first):
    const.write(name, const.Tensor(X))
    np.savetxt("zero.tns", np.column_stack([np.argwhere(X), X[X != 0]]), "%d")
    run(name, "--model=tucker", "--rank=11,5,4", "-o", "out")
    _, labels, factors = zip(*(table(f"out/mode_{n}.csv") for n in (1, 2, 3)))
    assert labels[2] == [str(first + n) for n in range(4)]
    np.testing.assert_allclose(tensorly.tucker_to_tensor((stored("core"), factors)), X, atol=1e-9)


@pytest.mark.parametrize("fits", [[1.0], [0.0, 0.0], [-3.5, 0.2, 0.21], list(np.linspace(0.5, 0.500001, 700))])
def test_the_plot_has_a_point_for_each_iteration(fits):
    line = ElementTree.fromstring(reports.plot("a < b", fits)).find("{*}polyline")
    x, y = np.array([point.split(",") for point in line.get("points").split()], float).T
    assert len(x) == len(fits) and (np.diff(x) > 0).all()
    assert (np.sign(-np.diff(y)) == np.sign(np.diff(fits))).all() and 45 <= y.min() <= y.max() <= 345


def test_shows_progress_on_a_terminal_and_writes_nothing_unasked(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: True
    run(*TABLE, "--rank=2")
    assert "0/50" in stream.getvalue() and list(contents(".")) == ["events.csv"]


@pytest.mark.parametrize("updates", [2, 8])
def test_an_interrupt_within_an_iteration_keeps_the_one_before(updates, monkeypatch):
    run(*TABLE, "--rank=2", "--iterations=2", "-o", "want")
    left, update = iter(range(updates - 1, -1, -1)), dense.update
    monkeypatch.setattr(dense, "update", lambda *given: update(*given) if next(left) else signal.raise_signal(2))
    with pytest.raises(KeyboardInterrupt):
        run(*TABLE, "--rank=2", "-o", "out")
    assert contents("out") == (contents("want") if updates > 6 else {})


def test_an_interrupt_while_writing_waits(monkeypatch):
    run(*TABLE, "--rank=2", "-o", "want")
    plot = reports.plot
    monkeypatch.setattr(reports, "plot", lambda *given: signal.raise_signal(signal.SIGINT) or plot(*given))
    with pytest.raises(KeyboardInterrupt):
        run(*TABLE, "--rank=2", "-o", "out")
    assert contents("out") == contents("want")


def test_a_failure_while_writing_replaces_nothing(monkeypatch):
    run(*TABLE, "--rank=2", "-o", "out")
    before = contents("out")
    monkeypatch.setattr(np, "savez", lambda *_, **__: Path("no/such/file").read_text())
    with pytest.raises(const.Error, match="cannot write"):
        run(*TABLE, "--rank=2", "--seed=1", "-o", "out")
    assert contents("out") == before


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, -2), (signal.SIGTERM, 143)])
def test_a_signal_ends_the_process(number, status):
    """In place of the progress bar, a file says that an iteration is finished."""
    Path("start.py").write_text(
        "import pathlib, signal, sys, tqdm, const.tools.launch\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "tqdm.tqdm.update = lambda _: pathlib.Path('running').touch()\n"
        "sys.exit(const.tools.launch.decompose())"
    )
    command = [sys.executable, "start.py", *TABLE, "--rank=2", "--iterations=1000000", "--tol=0", "-o", "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not Path("running").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(number)
        message = process.communicate()[1]
    assert message == f"const-decompose: iteration {len(stored('fits'))} is kept in out; --resume goes on\n"
    assert process.returncode == status


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*TABLE, "--model=poison"], "did you mean 'poisson'"),
        ([*TABLE, "--rank=0"], "--rank takes a positive integer"),
        ([*TABLE, "--rank=2,2,2"], "only --model tucker"),
        ([*TABLE, "--regularization=1"], "only --model complete"),
        ([*TABLE, "--top=-1"], "--top must"),
        ([*TABLE, "--tol=nan"], "--tol must"),
        ([*TABLE, "--resume"], "--resume needs -o"),
        ([*TABLE, "--resume", "-o", "none"], "there is no none/model.npz"),
        ([*TABLE, "--resume", "-o", "out", "--rank=3"], "is of --rank 2"),
        ([*TABLE, "--resume", "-o", "out", "--model=poisson"], "is of --model cp"),
        ([*TABLE, "--modes=what,who,when", "--resume", "-o", "out"], "other modes or labels"),
        ([*TABLE, "-o", "events.csv"], "is not a folder"),
        (["out/who.csv", "--modes=who,component_1", "-o", "out"], "it is the input"),
        (["events.csv"], "--modes"),
        (["events.csv", "--values=n"], "--values needs --modes"),
        (["events.csv", "--names=a,b"], "--names needs --modes"),
        (["events.csv", "--missing=error"], "--missing needs --modes"),
        (["events.csv", "--duplicates=mean"], "--duplicates needs --modes"),
        ([*TABLE, "--duplicates=max"], "invalid choice: 'max'"),
        ([*TABLE, "--holdout=0.1"], "only --model complete takes --holdout"),
        *(([*COMPLETE, f"--holdout={share}"], "above 0 and below 1") for share in (0, 1, -0.1, "nan")),
        ([*COMPLETE, "--holdout=0.001"], "comes to none: the number of known entries is 147"),
        ([*COMPLETE, "--holdout=0.999"], "leaves none to fit"),
        (["events.csv", "--modes=who,wat"], "'wat'"),
        (["none.tns"], "cannot read none.tns"),
    ],
)
def test_refusals(arguments, message):
    run(*TABLE, "--rank=2", "--iterations=1", "-o", "out")
    before = contents("out")
    with pytest.raises(const.Error, match=message):
        run("--rank=2", *arguments)
    assert contents("out") == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([a for a in COMPLETE if a not in ("--values", "n")], "with --values n, but this run has no --values"),
        ([*COMPLETE, "--duplicates=mean"], "with --duplicates sum, but this run has --duplicates mean"),
        ([*COMPLETE, "--missing=skip"], "with --missing error, but this run has --missing skip"),
        ([*COMPLETE, "--regularization=1"], "with --regularization 0.1, but"),
        ([*COMPLETE, "--holdout=0.3"], "with --holdout 0.2, but"),
        ([*COMPLETE, "--seed=1"], "with --seed 0, but this run has --seed 1"),
        (["other.csv", *COMPLETE[1:]], "is of other data"),
    ],
)
def test_resuming_refuses_another_problem(arguments, message):
    Path("other.csv").write_bytes(Path("events.csv").read_bytes().replace(b",5\r", b",4\r"))
    run(*COMPLETE, "--holdout=0.2", "-o", "out")
    with pytest.raises(const.Error, match=message):
        run("--holdout=0.2", *arguments, "--resume", "-o", "out")


def test_resuming_takes_the_same_data_from_another_file():
    np.save("x.npy", X.astype(np.float32))
    Path("y.tns").write_text("".join(f"{i} {j} {k} {X[i, j, k]}.0\n" for i, j, k in np.argwhere(X)[::-1]))
    run("x.npy", "--rank=2", "--iterations=1", "-o", "out")
    run("y.tns", "--rank=2", "--iterations=1", "--seed=3", "--resume", "-o", "out")
    assert len(stored("fits")) == 2


def test_a_folder_that_records_no_options_had_no_holdout():
    run(*COMPLETE, "-o", "out")
    with np.load("out/model.npz") as file:
        arrays = {name: file[name] for name in file if name not in ("options", "entries")}
    np.savez("out/model.npz", **arrays)
    with pytest.raises(const.Error, match=r"with no --holdout, but this run has --holdout 0.1"):
        run(*COMPLETE, "--holdout=0.1", "--resume", "-o", "out")
    run(*COMPLETE, "--resume", "-o", "out")


def test_the_holdout_is_kept_from_the_fit(capsys, monkeypatch):
    """Every row is there twice, so a split of the rows would leak."""
    rows = Path("events.csv").read_bytes()
    Path("events.csv").write_bytes(rows + rows.partition(b"\n")[2])
    tensor, _ = const.from_table("events.csv", ["who", "what", "when"], "n", duplicates="mean")
    seen, sweeps = [], decompose.MODELS["complete"]
    monkeypatch.setitem(decompose.MODELS, "complete", lambda T, *rest: seen.append(T) or sweeps(T, *rest))
    for flags in (["--seed=1"], [], ["--resume"]):
        capsys.readouterr()
        run(*COMPLETE, "--duplicates=mean", "--holdout=0.1", "-o", "out", *flags)
    other, first, again = ({*zip(*T.coords)} for T in seen)
    held = tuple(np.array([at for at in zip(*tensor.coords) if at not in first]).T)
    assert other != first == again and (len(first), len(held[0])) == (132, 15)
    model = tensorly.cp_to_tensor((stored("weights"), [stored(f"factor_{n}") for n in range(3)]))
    error = np.sqrt(np.mean((model - tensor.to_numpy())[held] ** 2))
    assert f"held-out error: RMSE {error:.6g} on 15 entries" in capsys.readouterr().out


def test_a_held_out_label_that_the_fit_lacks_is_pointed_out(capsys):
    np.save("x.npy", 3 * np.eye(4))
    run("x.npy", "--model=complete", "--rank=1", "--holdout=0.5")
    assert "RMSE 3 on 2 entries, and for a constant 0\n  with a label that no fitted" in capsys.readouterr().out


@pytest.mark.parametrize(("flags", "stars"), [([], 8), (["--duplicates=sum"], 8), (["--duplicates=mean"], 4)])
def test_a_table_with_no_header_gaps_and_repeats(flags, stars, capsys):
    Path("r.csv").write_text("ann,up,3\nann,up,5\nbob,up,\n")
    command = ["r.csv", "--names=user,film,stars", "--modes=user,film", "--values=stars", "--missing=skip"]
    run(*command, *flags, "--model=complete", "--rank=1", "--regularization=0", "-o", "out")
    assert stored("weights") == pytest.approx([stars]) and table("out/user.csv")[1] == ["ann"]
    assert ("added up (1 repeated); --duplicates mean" in capsys.readouterr().err) == (not flags)


@pytest.mark.parametrize("name", ["x.npy", "x.tns", "coo.npz", "gcxs.npz"])
def test_nan_in_a_file_marks_what_is_unknown(name):
    x = np.where(X == 5, np.nan, X)
    np.save("x.npy", x)
    np.savetxt("x.tns", np.column_stack([np.argwhere(X >= 0), x.ravel()]), "%g")
    known = sparse.COO(np.argwhere(X < 5).T, x[X < 5], X.shape, has_duplicates=False, sorted=True, fill_value=np.nan)
    sparse.save_npz("coo.npz", known)
    rows, columns = np.nonzero(X.reshape(len(X), -1) < 5)
    layout = {"indices": columns, "indptr": np.searchsorted(rows, range(len(X) + 1)), "compressed_axes": [0]}
    np.savez("gcxs.npz", data=known.data, shape=X.shape, fill_value=np.nan, **layout)
    run(name, "--model=complete", "--rank=2", "--iterations=2", "-o", "out")
    assert stored("fits") == pytest.approx(const.complete(x, 2, 2, seed=0).fits)
    with pytest.raises(const.Error, match="only the model 'complete'"):
        run(name, "--rank=2")


@pytest.mark.parametrize("length", [0, 2, 300, -30])
def test_a_damaged_result_is_refused(length):
    run(*TABLE, "--rank=2", "--iterations=1", "-o", "out")
    Path("out/model.npz").write_bytes(contents("out")["model.npz"][:length])
    with pytest.raises(const.Error, match="is damaged"):
        run(*TABLE, "--rank=2", "--resume", "-o", "out")


@pytest.mark.parametrize("offset", [6, 8, 10])  # the version, the flag for encryption, and the compression
def test_a_result_with_a_damaged_directory_is_refused(offset):
    run(*TABLE, "--rank=2", "--iterations=1", "-o", "out")
    data = bytearray(contents("out")["model.npz"])
    data[data.index(b"PK\1\2") + offset] = 129
    Path("out/model.npz").write_bytes(data)
    with pytest.raises(const.Error, match="is damaged"):
        run(*TABLE, "--rank=2", "--resume", "-o", "out")


@pytest.mark.parametrize(
    "change", [{"fits": [np.nan]}, {"fits": [[0.5]]}, {"fits": ["a"]}, {"factor_0": [1.0]}, {"options": "[1"}]
)
def test_a_result_with_other_arrays_is_refused(change):
    run(*TABLE, "--rank=2", "--iterations=1", "-o", "out")
    with np.load("out/model.npz") as file:
        arrays = dict(file) | change
    np.savez("out/model.npz", **arrays)
    with pytest.raises(const.Error, match="is damaged"):
        run(*TABLE, "--rank=2", "--resume", "-o", "out")


@pytest.mark.parametrize("model", decompose.MODELS)
def test_a_bad_entry_is_named_as_its_file_names_it(model):
    Path("a.tns").write_text("1 1 2\n4 3 inf\n")
    with pytest.raises(const.Error, match=r"inf at \(mode_1=4, mode_2=3\)"):
        run("a.tns", "--rank=1", "--model", model)


def test_a_negative_count_is_named_by_its_labels():
    Path("a.csv").write_text("shop,zip,n\neast,01234,2\nwest,99,-3\n")
    with pytest.raises(const.Error, match=r"-3 at \(shop=west, zip=99\), but counts"):
        run("a.csv", "--modes=shop,zip", "--values=n", "--rank=1", "--model=poisson")


@pytest.mark.parametrize("times", [["2024-01-01", "2024-01-02"], ["2024-01-01T00:00:00", "2024-01-01T09:30:00"]])
def test_times_are_spelt_without_idle_zeros(times, capsys):
    pd.DataFrame({"day": pd.to_datetime(times), "who": "a"}).to_parquet("a.parquet")
    run("a.parquet", "--modes=day,who", "--rank=1", "-o", "out")
    assert table("out/day.csv")[1] == times
    assert f" {times[1]} " in capsys.readouterr().out

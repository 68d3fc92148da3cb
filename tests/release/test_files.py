"""The tensor files and the folders of factors that a release wrote keep opening."""

import csv
import shutil
from importlib import import_module

import numpy as np
import pytest
from release.releases import HERE
from release.samples import of_each_release
from release.user import assert_equal, tool

import const

FILES, FOLDERS = of_each_release("FILES", "files"), of_each_release("FOLDERS", "folders")


@pytest.mark.parametrize("name", FILES)
def test_a_file_reads_exactly(name):
    values, sparse = FILES[name]
    assert_equal(const.read(HERE / name), values, const.Tensor if sparse else np.ndarray)


@pytest.mark.parametrize("name", {name.rpartition("/")[2]: None for name in FILES})
def test_such_a_file_is_still_written(name, tmp_path):
    values, sparse = next(file for path, file in FILES.items() if path.endswith(f"/{name}"))
    const.write(path=tmp_path / name, tensor=const.Tensor(values) if sparse else values)
    assert_equal(const.read(path=str(tmp_path / name)), values, const.Tensor if sparse else np.ndarray)


def arrays(folder):
    with np.load(folder / "model.npz") as stored:
        return dict(stored)


def tables(folder):
    """The rows of each mode's CSV file."""
    return {path.name: list(csv.reader(path.read_text("utf-8").splitlines())) for path in folder.glob("*.csv")}


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_is_resumed(name, tmp_path):
    """A fresh start fits worse after one iteration than these did after three."""
    pytest.importorskip("pyarrow")
    import_module(f"release.{name.partition('/')[0]}.samples").write_inputs(tmp_path)
    folder = shutil.copytree(HERE / name, tmp_path / "out")
    flags = ["-o", "out", "--resume", "--iterations", "1", "--tol=0", "--seed", "5", "--threads", "2", "--top", "1"]
    printed = tool("const-decompose", *FOLDERS[name].split(), *flags, cwd=tmp_path).stdout
    old, new = arrays(HERE / name), arrays(folder)
    assert list(new["fits"][:-1]) == list(old["fits"]) and new["fits"][-1] > old["fits"][-1]
    assert f"{new['fits'][-1]:.6f}" in printed

    # A program that reads the folder finds the same files, arrays, columns and labels.
    assert {path.name for path in (HERE / name).iterdir()} <= {path.name for path in folder.iterdir()}
    documented = [key for key in old if key in ("weights", "core") or key.startswith("factor_")]
    assert [new[key].shape for key in documented] == [old[key].shape for key in documented]
    for file, (head, *rows) in tables(HERE / name).items():
        head_now, *rows_now = tables(folder)[file]
        assert head_now == head and [row[0] for row in rows_now] == [row[0] for row in rows]
        factor = np.array([row[1:] for row in rows_now], float)
        assert any(np.array_equal(factor, new[key]) for key in documented)

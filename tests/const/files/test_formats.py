"""A format is known by its banner, `format=` or its extension, in a path or an open file."""

import gzip
import io
import os

import numpy as np
import pytest

from const import Error, Tensor, read, write
from const.files import formats

MATRIX = np.array([[1.5, 0, -2e-120, 0], [0, 1 / 3, 0, 0], [4, 0, 0, 0]])


def assert_same(found, expected=MATRIX):
    np.testing.assert_array_equal(found.to_numpy() if isinstance(found, Tensor) else found, expected, strict=True)


@pytest.mark.parametrize("format", formats.ALL)
@pytest.mark.parametrize("name", ["a", "a.bin", "a.csv", "a.mtx", "a.npy.gz"])
def test_a_banner_counts_for_more_than_a_name(tmp_path, format, name):
    if format != "npz" or not name.endswith(".gz"):
        for tensor in (MATRIX, Tensor(MATRIX)):
            write(tmp_path / name, tensor, format=format)
            assert_same(read(tmp_path / name))


def test_a_banner_in_another_encoding(tmp_path):
    (tmp_path / "a").write_text("%%MatrixMarket matrix coordinate real general\r1 1 1\r1 1 5\r", "utf-16")
    assert_same(read(tmp_path / "a"), np.array([[5.0]]))


def test_format_stands_for_the_extension(tmp_path):
    for name in ("a.data", "a.csv"):
        (tmp_path / name).write_text("1 2 3\n")
        assert_same(read(tmp_path / name, format=".TNS"), np.array([[0, 3.0]]))
    with pytest.raises(Error, match=r"no known banner.*format="):
        read(tmp_path / "a.data")
    for format, message in [("tnss", "did you mean 'tns'"), (3, "not 3"), ("parquet", "from_table"), ("mm", "%%")]:
        with pytest.raises(Error, match=message):
            read(tmp_path / "a.csv", format=format)


@pytest.mark.parametrize("format", formats.ALL)
def test_open_files(format):
    for file in [io.BytesIO(), *[io.StringIO()] * (format not in formats.NUMPY)]:
        file.write(b"skip" if isinstance(file, io.BytesIO) else "skip")
        write(file, Tensor(MATRIX), format=format)
        file.seek(4)
        assert_same(read(file))
        assert not file.closed


def test_an_open_file_lends_its_name_and_may_be_a_pipe(tmp_path):
    with gzip.open(tmp_path / "a.tns.gz", "wt") as file:
        write(file, MATRIX)
    for opened in (open, gzip.open):
        with opened(tmp_path / "a.tns.gz", "rb") as file:
            assert_same(read(file))
    out, into = os.pipe()
    with open(into, "wb", buffering=0) as file:
        write(file, MATRIX, format="npz")
    with open(out, "rb") as file:
        assert_same(read(file))


def test_faults_of_open_files(tmp_path):
    with pytest.raises(Error, match=r"<open file>:2:3: .*'x'"):
        read(io.StringIO("1 1 2.5\n1 x 3.5\n"))
    with pytest.raises(Error, match="format="):
        write(io.BytesIO(), MATRIX)
    with open(tmp_path / "a.npy", "w") as file:
        with pytest.raises(Error, match="binary mode"):
            write(file, MATRIX)
        with pytest.raises(Error, match="not open for reading"):
            read(file)
    with pytest.raises(Error, match="closed file"):
        read(file)
    write(tmp_path / "a.npy", MATRIX)
    with open(tmp_path / "a.npy", encoding="utf-8") as file:
        with pytest.raises(Error, match="binary mode"):
            read(file)
        with pytest.raises(Error, match="not open for writing"):
            write(file, MATRIX, format="csv")

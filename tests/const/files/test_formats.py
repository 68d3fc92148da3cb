"""A format is known by its banner, `format=` or its extension, in a path or an open file. Also Rutherford-Boeing."""

import gzip
import io
import os

import numpy as np
import pytest
import scipy.io
import scipy.sparse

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
    for name in ("a.edges", "a.csv"):
        (tmp_path / name).write_text("1 2 3\n")
        assert_same(read(tmp_path / name, format=".TNS"), np.array([[0, 3.0]]))
    with pytest.raises(Error, match=r"no known banner.*format="):
        read(tmp_path / "a.edges")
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


@pytest.mark.parametrize("matrix", [MATRIX, np.arange(-600, 600).reshape(30, 40)])
def test_scipy_agrees_on_rutherford_boeing(tmp_path, matrix):
    scipy.io.hb_write(tmp_path / "a.rua", scipy.sparse.csc_array(matrix))
    assert_same(read(tmp_path / "a.rua"), matrix)
    write(tmp_path / "a.rb", matrix)
    assert_same(scipy.io.hb_read(tmp_path / "a.rb", spmatrix=False).toarray(), matrix)


def boeing(kind, layout="", *values, right_hand_side=False, indices="122"):
    """The lower triangle of a 2 x 2 matrix, in fields that touch."""
    cards = [2 + len(values) + right_hand_side, 1, 1, len(values), *[1] * right_hand_side]
    lines = ["A title", "".join(f"{n:14}" for n in cards), f"{kind:14}{2:14}{2:14}{3:14}{0:14}"]
    lines += [f"{'(80I1)':16}{'(80I1)':16}{layout}", *["F             1"] * right_hand_side, "134", indices, *values]
    return "\n".join([*lines, *["9.0 9.0"] * right_hand_side, ""])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (boeing("RUA", "(2D8.1)", " 0.1D+01-0.2D+01", " 0.3D 01"), [[1.0, 0], [-2, 3]]),
        (boeing("rra", "(1P,3E9.2)", " 1.00E+00-2.00E+00 3.00-100"), [[1, 0], [-2, 3e-100]]),
        (boeing("RSA", "(1P3F5.1)", " 10.0-20.0 30.0", right_hand_side=True), [[1.0, -2], [-2, 3]]),
        (boeing("iza", "(3I2)", " 0-2 0"), [[0, 2], [-2, 0]]),
        (boeing("cha", "(4F3.0)", " 1. 0. 2.-1.", " 3. 0."), [[1, 2 + 1j], [2 - 1j, 3]]),
        (boeing("psa"), [[1.0, 1], [1, 1]]),
    ],
)
def test_the_rutherford_boeing_files_that_scipy_refuses(content, expected):
    for text in (content, content.replace("\n", "  \r\n"), "\ufeff" + content.rstrip()):
        assert_same(read(io.StringIO(text)), np.array(expected))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (boeing("rue"), ":3:1: .*finite elements"),
        (boeing("rua", "(3X)", "1 2 3"), ":4:1: .*expected a format"),
        (boeing("rua", "(3F3.0)", " 1. x. 3."), ":7:1: .*found 'x.'"),
        (boeing("rua", "(3F3.0)", " 1. 2."), ":7:1: .*promises 3 numbers.*truncated"),
        (boeing("pua", indices="123"), ":6:1: .*row 3 is outside 1 to 2"),
        (boeing("pua").replace("134", "143"), ":5:1: .*pointers must rise"),
        (boeing("psa", indices="121"), ":6:1: .*mirror image"),
        ("1 1 2.5\n", ":2:1: .*Rutherford-Boeing header"),
    ],
)
def test_a_bad_rutherford_boeing_file(content, message):
    with pytest.raises(Error, match=message):
        read(io.StringIO(content), format="rb")

"""Every spelling of a text file gives the same tensor as a clean one, or an error with its line and cause."""

import bz2
import gzip
import io
import lzma
import pickle
from itertools import pairwise

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from const import Error, read
from const.files import load, streams, text
from const.files.headers import Hints, sniff
from const.tensor import Tensor, wrapped

CLEAN = "1 1 1 1.5\n1 3 2 -2.25\n2 2 4 0.001\n"
ZERO_BASED = "0 0 0 1.5\n0 2 1 -2.25\n1 1 3 0.001\n"
CSV = CLEAN.replace(" ", ",")
TENSOR = np.zeros((2, 3, 4))
TENSOR[0, 0, 0], TENSOR[0, 2, 1], TENSOR[1, 1, 3] = 1.5, -2.25, 0.001
PADDED = np.pad(TENSOR, ((0, 1), (0, 2), (0, 0)))
MATRIX = np.array([[1.5, -2, 3], [4, 0.25, 6]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
PATTERN = BANNER.replace("real", "pattern")


@pytest.fixture
def file(tmp_path):
    def make(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return make


def assert_sparse(found, expected):
    assert isinstance(wrapped(found), Tensor)
    np.testing.assert_array_equal(found.to_numpy(), expected, strict=True)


def assert_dense(found, expected):
    assert isinstance(found, np.ndarray)
    np.testing.assert_array_equal(found, expected, strict=True)


HEADERLESS = {
    "clean.tns": CLEAN,
    "comments.tns": "# 3 3\n1 1 1 1.5 # one\n  # more\n1 3 2 -2.25\n% other\n2 2 4 0.001\n// end\n",
    "zero-based.tns": ZERO_BASED,
    "duplicates.tns": CLEAN.replace("1.5", "1") + "1 1 1 0.5\n",
    "unsorted.tns": "".join(reversed(CLEAN.splitlines(keepends=True))),
    "real-coordinates.tns": "1.0 1 1e+00 1.5\n1 3.0 2. -2.25\n0.2e1 2.000000000000000000e+00 400e-2 0.001\n",
    "fortran.tns": "  1  1  1  0.15D+01\n  1  3  2 -2.25d0\n  2  2  4  1.0D-03\n",
    "signs.tns": "+1 1 1 +1.5\n1 3 2 −2.25\n2 2 4 .001\n",
    "bom.tns": "\ufeff" + CLEAN,
    "utf-16.tns": CLEAN.encode("utf-16"),
    "utf-16-be-unmarked.tns": CLEAN.encode("utf-16-be"),
    "utf-32.tns": CLEAN.encode("utf-32"),
    "code-page.tns": ("Größe\n# é\n" + CLEAN).encode("cp1252"),
    "crlf.tns": CLEAN.replace("\n", "\r\n"),
    "cr.tns": CLEAN.replace("\n", "\r"),
    "tabs.tns": CLEAN.replace(" ", "\t"),
    "commas.tns": CSV,
    "blank-lines.tns": "\n \n" + CLEAN.replace("\n", " \n\n"),
    "title.tns": "Tensor of order 3\n\n" + CLEAN,
    "title-like-a-keyword.tns": "tensor\n" + CLEAN,
    "no-final-newline.tns": CLEAN.rstrip(),
    "UPPER.TNS": CLEAN,
    "a.tns.gz": gzip.compress(CLEAN.encode()),
    "a.tns.bz2": bz2.compress(CLEAN.encode()),
    "A.TNS.XZ": lzma.compress(CLEAN.encode("utf-16")),
    "unpacked-by-a-browser.tns.gz": CLEAN,
    "a.csv": CSV,
    "a.tsv": CLEAN.replace(" ", "\t"),
    "colons.dat": "i::j::k::x\n" + CLEAN.replace(" ", "::"),
    "spaced.csv": CLEAN.replace(" ", ", "),
    "names.csv": "Survey, 2024\ni,j,k,value\n" + CSV,
    "units.csv": "i,j,k,value\n-,-,-,kg\n" + CSV,
    "semicolons.csv": "sep=;\n" + CLEAN.replace(" ", ";").replace(".", ","),
    "semicolons-and-points.csv": CLEAN.replace(" ", ";"),
    "decimal-commas.tsv": CLEAN.replace(" ", "\t").replace(".", ","),
    "quoted.csv": "".join('"' + line.replace(" ", '","') + '"\n' for line in CLEAN.splitlines()),
    "quoted-decimal-commas.csv": '1,1,1,"1,5"\n1,3,2,"-2,25"\n2,2,4,"0,001"\n',
    "empty-cells-around.csv": ",,,,,\n" + "".join(f",{line},\n" for line in CSV.splitlines()) + ",,,,,\n",
    "pandas.csv": ",i,j,k,x\n" + "".join(f"{n},{line}\n" for n, line in enumerate(CSV.splitlines())),
    "quoted-labels.csv": ",i,j,k,x\n" + "".join(f'"a, ""b"", c",{line}\n' for line in CSV.splitlines()),
    "r.txt": '"i" "j" "k" "x"\n' + "".join(f'"{n}" {line}\n' for n, line in enumerate(CLEAN.splitlines(), 1)),
}
WITH_HEADER = {
    "mlir.tns": "# extended FROSTT\n3 3\n3 5 4\n" + CLEAN,
    "parti.tns": "3\n3 5 4\n" + CLEAN,
    "parti-with-commas.csv": "3\n3,5,4\n" + CSV,
    "toolbox.tns": "sptensor\n3\n3 5 4\n3\n" + CLEAN,
    "genten.txt": "sptensor\n3\n3 5 4\n3\n" + ZERO_BASED,
    "genten-from-one.txt": "sptensor indices-start-at-one\n3\n3 5 4\n3\n" + CLEAN,
    "taco.ttx": "%%MatrixMarket tensor coordinate real general\n%\n3 5 4 3\n" + CLEAN,
}


@pytest.mark.parametrize("name", HEADERLESS)
def test_headerless_spellings(file, name):
    loaded = load(file(name, HEADERLESS[name]))
    assert_sparse(loaded.tensor, TENSOR)
    assert not loaded.exact_shape


@pytest.mark.parametrize("name", WITH_HEADER)
def test_a_header_keeps_trailing_empty_slices(file, name):
    loaded = load(file(name, WITH_HEADER[name]))
    assert_sparse(loaded.tensor, PADDED)
    assert loaded.exact_shape


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1 1\n3\n2 7\n", {}, [0.0, 7, 0]),
        ("1\n3\n2 7\n", {}, [0.0, 7, 0]),
        ("2 3\n4 5\n", {}, [0.0, 3, 0, 5]),
        ("2 1\n1 2\n1 2 7\n", {}, [[0.0, 7]]),
        ("2 0\n1 2\n", {"order": 2}, [[0.0, 0]]),
        ("2 0\n1 2\n", {"order": 1}, [2.0, 0]),
        ("2 1\n1 2\n1 2 7 -1\n", {}, [[0, 7 - 1j]]),
        ("1e+03 2\n", {}, [0.0] * 999 + [2]),
        ("1 0.5-100\n2 -Infinity\n3 NaN\n", {}, [0.5e-100, -np.inf, np.nan]),
        ("2.5\n", {}, 2.5),
        ("# nothing\n", {"shape": (1, 2)}, [[0.0, 0]]),
    ],
)
def test_short_files(file, content, options, expected):
    assert_sparse(load(file("a.tns", content), **options).tensor, np.array(expected))


def test_base_and_shape_override(file):
    assert_sparse(read(file("a.tns", CLEAN), base=0), np.pad(TENSOR, (1, 0)))
    assert_sparse(read(file("a.tns", CLEAN), shape=(3, 5, 4)), PADDED)
    assert_sparse(read(file("a.tns", WITH_HEADER["mlir.tns"]), shape=(2, 3, 4)), TENSOR)
    assert_sparse(read(file("a.mtx", BANNER + "1 2 1\n0 1 5\n"), base=0), np.array([[0, 5.0]]))
    assert load(file("a.tns", CLEAN), shape=(3, 5, 4)).exact_shape


def test_an_sptensor_that_proves_no_base_is_read_as_the_toolbox_writes_it_with_a_warning(file):
    path = file("a.tns", "sptensor\n1\n3\n1\n2 7\n")
    with pytest.warns(UserWarning, match="a.tns:1:1: .* read as 1-based"):
        assert_sparse(read(path), np.array([0, 7.0, 0]))
    assert_sparse(read(path, base=0), np.array([0, 0, 7.0]))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "1.5 -2 3\n4 0.25 6\n"),
        ("a.csv", "x,y,z\n1.5,-2,3\n4,0.25,6"),
        ("a.csv", "1,5;-2;3\r\n4;0,25;6\r\n"),
        ("a.csv", ",0,1,2\n0,1.5,-2.0,3.0\n1,4.0,0.25,6.0\n"),
        ("a.csv", "0,1,2\n1.5,-2.0,3.0\n4.0,0.25,6.0\n"),
        ("a.tsv", "\t0\t1\t2\n0\t1.5\t-2.0\t3.0\n1\t4.0\t0.25\t6.0\n"),
        ("a.ttx", "%%MatrixMarket tensor array real general\n2 3\n1.5\n4\n-2\n0.25\n3\n6\n"),
    ],
)
def test_dense_matrices(file, name, content):
    assert_dense(read(file(name, content)), MATRIX)


def test_what_is_declared_settles_an_ambiguous_table(file):
    path, table = file("a.csv", "1,2,3\n2,1,4\n"), np.array([[1.0, 2, 3], [2, 1, 4]])
    with pytest.raises(Error, match=r"a.csv:1:1: .* dense matrix or a coordinate list"):
        read(path)
    for options in ({"dense": True}, {"shape": (2, 3)}):
        assert_dense(load(path, **options).tensor, table)
    for options in ({"dense": False}, {"shape": (2, 2)}, {"base": 1}):
        assert_sparse(load(path, **options).tensor, np.array([[0, 3.0], [4, 0]]))
    assert_dense(load(file("a.csv", "1,2\n3,4\n"), order=2).tensor, np.array([[1.0, 2], [3, 4]]))
    assert_sparse(load(file("a.csv", "1,1,1,4\n"), order=3, dense=True).tensor, np.array([[[4.0]]]))


@pytest.mark.parametrize(
    ("content", "dense"),
    [
        ("rating,item,user\n3.5,2,1\n4,1,2\n", True),
        ("a;x;b\n2;3,5;1\n1;4;2\n", True),
        ("userId,movieId,stars,time\n1,31,2.5,1260759144\n1,1029,3.0,1260759179\n", True),
        ("3.5,2,1\n4,1,2\n1,1,1\n2,2,2\n5,3,1\n", True),
        ("1,1,0.5\n1,2,0.5\n2,-1,0.5\n2,2,0.5\n3,1,0.5\n", True),
        ("age,height,weight\n30,170,61.5\n41,182,80\n", False),
        ("2020,2021,2022\n1.5,2.0,3.5\n4.5,5.5,6.5\n", True),
    ],
)
def test_a_table_with_two_likely_readings_warns_until_one_is_chosen(file, recwarn, content, dense):
    path = file("a.csv", content)
    with pytest.warns(UserWarning, match="(?s)a.csv:[12]:1: .* may be .*shape=") as caught:
        assert isinstance(read(path), np.ndarray) == dense
    assert caught[0].filename == __file__
    matrix = read(path, format="dense")
    assert matrix.shape[0] == content.count("\n") - content[0].isalpha()
    assert_dense(read(path, shape=matrix.shape), matrix)
    assert not recwarn


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("content", ["user,item,rating\n1,2,3.5\n", "x,y,z\n1.5,2.5,3\n", "1.5,2,3\n4,5,6\n", CSV])
def test_a_table_with_one_likely_reading_is_silent(file, content):
    assert read(file("a.csv", content)).shape


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("separator", ",; \t|")
@pytest.mark.parametrize("width", [1, 3, 4])
def test_the_numbers_that_pandas_puts_above_columns_are_skipped_where_that_is_certain(file, separator, width):
    pandas = pytest.importorskip("pandas")
    for table in (np.arange(5, 5 + 2 * width).reshape(2, width), np.arange(2 * width).reshape(2, width) / 2):
        frame, expected = pandas.DataFrame(table), table.astype(float)
        for options in ({}, {"index_label": "id"}, {"index_label": False}, {"quoting": 2}):
            assert_dense(read(file("a.csv", frame.to_csv(sep=separator, **options)), format="dense"), expected)
        path = file("a.csv", frame.to_csv(sep=separator, index=False))
        assert_dense(read(path, shape=table.shape), expected)
        assert_dense(read(path, format="dense", shape=(3, width)), np.vstack([np.arange(width), expected]))


@pytest.mark.parametrize(
    ("content", "options", "doubt", "expected"),
    [
        ("0,1,2,3\n4,5,6,7\n", {"format": "dense"}, "read as data", [[0, 1, 2, 3], [4, 5, 6, 7]]),
        ("0,1,2\n-4,-5,-6\n", {}, "read as data", [[0, 1, 2], [-4, -5, -6]]),
        ("0 1 2\n0.5 3 4\n", {}, "read as data", [[0, 1, 2], [0.5, 3, 4]]),
        ("0\n1.5\n", {}, "read as data", [[0], [1.5]]),
        ("0,1,2\n1,0,3.5\n", {}, "read as data", [[0, 2], [3.5, 0]]),
        ("0 1 2\n1 0 3\n", {"format": "tns"}, "read as data", [[0, 2], [3, 0]]),
        ("0,1\n1,0\n", {"format": "edges"}, "read as data", [[0, 1], [1, 0]]),
        ("0;1;2\n0,5;1,5;2,5\n", {}, "skipped", [[0.5, 1.5, 2.5]]),
    ],
)
def test_a_first_row_that_may_be_pandas_names_warns_until_the_advice_is_taken(
    file, recwarn, content, options, doubt, expected
):
    def rows(text):
        found = read(file("a.csv", text), **options)
        return (found.to_numpy() if isinstance(found, Tensor) else found).tolist()

    with pytest.warns(UserWarning, match=f"a.csv:1:1: .*{doubt}.*header=False"):
        assert rows(content) == expected
    zero = "0,0" if ";" in content else "0.0"
    assert rows("#" + content if doubt == "skipped" else zero + content[1:]) == expected
    assert not recwarn


@pytest.mark.filterwarnings("error")
def test_a_row_that_counts_up_is_data_under_names_or_a_header(file):
    assert_dense(read(file("a.csv", "x,y,z\n0,1,2\n1.5,2.0,3.5\n")), np.array([[0, 1, 2], [1.5, 2, 3.5]]))
    assert_sparse(read(file("a.tns", "2\n2 2\n0 1 2\n1.0 0.0 3.0\n")), np.array([[0, 2], [3.0, 0]]))


def test_one_column_or_row_is_a_vector_when_declared(file):
    column = file("a.txt", "1\n2\n3\n")
    assert_dense(read(column), np.array([[1.0], [2], [3]]))
    assert_dense(read(column, shape=(3,)), np.array([1.0, 2, 3]))
    assert_dense(load(column, order=1).tensor, np.array([1.0, 2, 3]))
    assert_dense(load(file("b.csv", "1,2,3\n"), order=1).tensor, np.array([1.0, 2, 3]))
    assert_dense(load(file("c.csv", "7\n"), order=0).tensor, np.array(7.0))


def test_what_pyttb_exports(tmp_path):
    pyttb = pytest.importorskip("pyttb")
    path = str(tmp_path / "a.tns")
    pyttb.export_data(pyttb.tensor(PADDED).to_sptensor(), path)
    assert_sparse(read(path), PADDED)
    pyttb.export_data(pyttb.tensor(PADDED), path)
    assert_dense(read(path), PADDED)
    pyttb.export_data(MATRIX, path)
    assert_dense(read(path), MATRIX)


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("unit", [1, 0.25, 0.5 + 2j])
def test_matrix_market_as_scipy_writes_it(tmp_path, sparse, symmetry, unit):
    a = np.random.default_rng(0).integers(-2, 3, (4, 4)) * unit
    a = {"general": a[:3], "symmetric": a + a.T, "skew-symmetric": a - a.T, "hermitian": a + a.T.conj()}[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.coo_array(a) if sparse else a, symmetry=symmetry)
    (assert_sparse if sparse else assert_dense)(read(tmp_path / "a.mtx"), a)


def test_matrix_market_pattern(file):
    path = file("a.mtx", "%%MatrixMarket MATRIX Coordinate Pattern Symmetric\n\n3 3 3\n2 1\n2 2\n1 3\n")
    assert_sparse(read(path), np.array([[0, 1.0, 1], [1, 1, 0], [1, 0, 0]]))


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.tns", CLEAN + "1 2\n", {}, r":4:4: .*expected 4 numbers.*truncated"),
        ("a.tns", CLEAN + "\n1 2 3 4 5\n", {}, r":5:9: .*ragged"),
        ("a.tns", CLEAN + "1 2 3 1e", {}, r":4:7: .*expected a number, found '1e'"),
        ("a.tns", CLEAN + "Total 3\n", {}, r":4:1: .*found 'Total'"),
        ("a.tns", "1 1 1 x\n" + CLEAN, {}, r":1:7: .*found 'x'"),
        ("a.tns", "l 1 1 2\n" + CLEAN, {}, r":1:1: .*found 'l'"),
        ("a.tns", CLEAN + "1 2.5 1 1\n", {}, r":4:3: .*whole number.*'2.5'"),
        ("a.tns", CLEAN + "1 -1 1 1\n", {}, r":4:3: .*whole number.*'-1'"),
        ("a.tns", CLEAN + "1 9223372036854775808 1 1\n", {}, r":4:3: .*whole number"),
        ("a.tns", "1 9223372036854775807 1\n0 0 1\n", {}, r"below 2\^63"),
        ("a.tns", CLEAN, {"shape": (2, 2, 4)}, r":2:1: .*coordinate 3 of mode 1 is outside 1 to 2"),
        ("a.tns", CLEAN, {"shape": (2, 2)}, r":1:1: .*3 coordinates"),
        ("a.tns", ZERO_BASED, {"base": 1}, r":1:1: .*coordinate 0 of mode 0"),
        ("a.tns", CLEAN, {"base": 2}, "base must be 0 or 1"),
        ("a.tns", CLEAN, {"shape": 3}, "sequence of integers"),
        ("a.tns", "3 4\n2 3 4\n" + CLEAN, {}, r":5:1: .*promises 4 entries, but the file has 3; it is truncated"),
        ("a.tns", "3 2\n2 3 4\n" + CLEAN, {}, r":5:1: .*promises 2 entries"),
        ("a.tns", "3\n2 3 4\n" + CLEAN + "0 1 1 1\n", {}, r":5:1: .*outside 0 to 1 .*makes it 0-based"),
        ("a.tns", "sptensor\n3\n2 3\n", {}, r":3:1: .*expected 3 extents"),
        ("a.tns", "ktensor\n1\n2\n1\n", {}, r":1:1: .*factor matrices"),
        ("a.tns", "2 0\n4 5\n", {}, r":1:1: .*vector, or the header"),
        ("a.tns", "1.5\n2.5\n", {}, r":1:1: .*expected coordinates"),
        ("a.tns", "", {}, r":1:1: .*no entries"),
        ("a.tns", "<html>\n<p>Not found</p>\n", {}, r":2:1: .*expected rows of numbers"),
        ("a.tns", b"\x89HDF\x01\x00v\x00", {}, r":1:1: .*binary file"),
        ("a.tns.gz", gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "truncated"),
        ("a.tns.bz2", bz2.compress(CLEAN.encode())[:-9], {}, "truncated"),
        ("a.tns.xz", lzma.compress(CLEAN.encode())[:-9], {}, "truncated"),
        ("a.tns", CLEAN.encode("utf-16")[:-1], {}, "truncated"),
        ("a.tsn", CLEAN, {}, "did you mean"),
        ("a.dat", "1::2::2.5\n3::x::4\n", {}, r":2:4: .*found 'x'"),
        ("a.dat", "1::2::2.5\n3::::4\n", {}, r":2:4: .*an empty field"),
        ("a.csv", "1.5,2,3\n4,,6\n", {}, r":2:3: .*an empty field"),
        ("a.csv", ",2.5,3\n4,5,6\n", {}, r":1:1: .*an empty field"),
        ("a.csv", "1.5,2\n#N/A,3\n", {}, r":2:1: .*'#N/A'"),
        ("a.csv", "NA,2\n1.5,3\n", {}, r":1:1: .*'NA'"),
        ("a.csv", "1;1;1.234\n2;1;17\n", {}, r":1:1: .*'1.234' is ambiguous"),
        ("a.csv", '1,1,"1,234"\n2,1,17\n', {}, r":1:1: .*'1,234' is ambiguous"),
        ("a.csv", "1;1;0,5\n2;1;2,5\n2;2;1.234\n", {}, r":3:5: .*'1.234'"),
        ("a.csv", "value,i,j\n3,1,1\n", {}, r":1:1: .*last column"),
        ("a.csv", "value,i,j\nkg,-,-\n3,1,1\n", {}, r":1:1: .*last column"),
        ("a.csv", "i,j,k\n3,1,1\n", {}, r":1:1: .*all coordinates"),
        ("a.csv", "a,b,c\n3.5,1,\n", {}, r":2:1: .*column 'c' is empty"),
        ("a.csv", "a,b,c\n1,1,\n2,2,3.5\n", {}, r":2:5: .*found an empty field"),
        ("a.csv", "1,1,\n2,2,3.5\n", {}, r":1:5: .*found an empty field"),
        ("a.csv", "a;b;c\n1;;2,5\n2;2;3,5\n", {}, r":2:3: .*found an empty field"),
        ("a.tns", "1 1 1\n" + CLEAN, {}, r":1:6: .*expected 4 numbers.*ends early"),
        ("a.tns", "1 1 1 1 1\n" + CLEAN, {}, r":1:9: .*expected 4 numbers.*has more"),
        ("a.csv", '1,1,2.5\n3,3,"1,250.5"\n', {}, r":2:5: .*found '1,250.5'; remove the thousands"),
        ("a.csv", '3,3,"1,250.5"\n', {}, r":1:5: .*found '1,250.5'; remove the thousands"),
        ("a.csv", "1;1;2,5\n3;3;1.250,5\n", {}, r":2:5: .*found '1.250,5'; remove the thousands"),
        ("a.tns", '1 1 2.5\n3 3 "1 250.5"\n', {}, r":2:5: .*found '1 250.5'; remove the thousands"),
        ("a.mtx", PATTERN + "2 2 2\n1 1 5\n2 2 6\n", {}, r":3:1: .*as a pattern has none.*say 'real'"),
        ("a.mtx", PATTERN + "2 2 2\n1 1\n2 2 6\n", {}, r":4:5: .*'pattern', which has no values"),
        ("a.mtx", BANNER + "2 2 2\n1 1\n2 2\n", {}, r":3:1: .*have 2 numbers.*say 'pattern'"),
        ("a.mtx", BANNER + "2 2 1\n1 1 5 6\n", {}, r":3:1: .*have 4 numbers.*say 'complex'"),
        ("a.tns", "2\n3 5\n" + CLEAN, {}, r":3:1: .*2 coordinates and a value, but they have 4"),
        ("a.csv", "user,item,rating\nann,tea,1.5\nbob,tea,2\n", {}, r":2:1: .*found 'ann'.*from_table"),
        ("a.csv", "user,item,rating\nann,tea,1.5\n7,8,2.5\n", {}, r":2:1: .*found 'ann'.*from_table"),
        ("a.csv", "user,item,rating\n7,tea,1.5\n", {}, r":2:3: .*found 'tea'.*from_table"),
        ("a.csv", "day,item,n\n2024-01-31,7,1.5\n", {}, r":2:1: .*found '2024-01-31'.*from_table"),
        ("a.csv", "user,item\nann,tea\n", {}, r"from_table"),
        ("a.parquet", "", {}, r"from_table"),
        ("a.dat", b"PAR1\x15\x00", {}, r"from_table"),
        ("a.csv", "1.5,2\n", {"shape": (2, 2)}, r"has shape \(1, 2\)"),
        ("a.mtx", "2 2 1\n1 1 1\n", {}, r":1:1: .*%%MatrixMarket"),
        ("a.mtx", BANNER.replace("general", "symetric"), {}, r":1:1: .*did you mean 'symmetric'"),
        ("a.mtx", BANNER + "2 2\n", {}, r":2:1: .*2 extents and the number of entries"),
        ("a.mtx", BANNER + "2 2 1\n0 1 1\n", {}, r":3:1: .*give the base 0"),
        ("a.mtx", BANNER.replace("real", "integer") + "2 2 1\n1 1 1.5\n", {}, r":3:5: .*no 64-bit integer"),
        ("a.mtx", BANNER.replace("general", "symmetric") + "2 3 0\n", {}, r":2:1: .*square"),
        ("a.mtx", BANNER.replace("general", "symmetric") + "2 2 2\n2 1 5\n1 2 5\n", {}, r":4:1: .*mirror image"),
        ("a.mtx", BANNER.replace("general", "skew-symmetric") + "2 2 1\n1 1 5\n", {}, r":3:1: .*zero diagonal"),
        ("a.mtx", BANNER.replace("coordinate", "array") + "2 2\n1\n2\n3\n", {}, r":5:1: .*truncated"),
    ],
)
def test_refusals_name_line_and_cause(file, name, content, options, message):
    with pytest.raises(Error, match=message):
        read(file(name, content), **options)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(Error, match="No such file"):
        read(tmp_path / "a.tns")
    (tmp_path / "a.tns").mkdir()
    with pytest.raises(Error, match="not a regular file"):
        read(tmp_path / "a.tns")


def test_numbers_are_rounded_as_python_rounds_them(file):
    rng = np.random.default_rng(0)
    doubles = rng.integers(0, 0x7FF << 52, 4000).view(np.float64).tolist() + rng.normal(size=4000).tolist()
    literals = [format(x, spec) for x in doubles for spec in ("", ".6e", ".15g", ".18e", ".30e")]
    literals += [str(2**53 + 1), f"{2**53 + 1}.{'0' * 40}1", f"0.{'0' * 400}7e400", "2.4703282292062328e-324", "1e-999"]
    literals += [str((2 * n + 1) << shift) for n in rng.integers(2**52, 2**53, 500).tolist() for shift in (0, 7, 60)]
    assert_dense(read(file("a.txt", "\n".join(literals)))[:, 0], np.array([float(x) for x in literals]))


@pytest.mark.parametrize("separator", [" ", "\t", ",", ", ", " \xa0"])
def test_coordinates_of_every_length(file, separator):
    coords = [int("9182736450123456789"[:length]) for length in range(1, 20)]
    found = read(file("a.tns", "".join(f"{n}{separator}0{n}{separator}2.5\n" for n in coords))).to_scipy()
    assert np.array(found.coords).tolist() == [[n - 1 for n in coords]] * 2


@pytest.mark.parametrize("threads", ["1", "3"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_many_blocks(file, monkeypatch, threads, encoding):
    monkeypatch.setattr(streams, "BLOCK", 64)
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    content = "# a long comment\n" * 20 + "".join(f"{n} {n / 4}\n" for n in range(1, 1001))
    assert_sparse(read(file("a.tns", content.encode(encoding))), np.arange(1, 1001) / 4)
    wide = read(file("a.tns", f"{content}{2**40} 1\n".encode(encoding))).to_scipy()
    assert wide.coords[0].tolist() == [*range(1000), 2**40 - 1]
    with pytest.raises(Error, match=r":720:5: .*'x'"):
        read(file("a.tns", content.replace("700 175.0", "700 x").encode(encoding)))
    with pytest.raises(Error, match=r":921:1: .*coordinate 901"):
        read(file("a.tns", content.encode(encoding)), shape=(900,))


def test_damage_gives_a_tensor_or_an_error(file):
    rng, outcomes = np.random.default_rng(0), set()
    samples = [
        (name, c) for name, c in (HEADERLESS | WITH_HEADER).items() if isinstance(c, str) and "sptensor" not in c
    ]
    for name, content in samples * 25:
        data = bytearray(content.encode())
        for place in rng.integers(len(data), size=2):
            data[place : place + rng.integers(3)] = bytes([rng.choice(list(b'0129 \t\n\r,;."#%-ex\xc2\xe2\0'))])
        try:
            read(file(name, bytes(data)))
            outcomes.add("read")
        except Error:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("step", [1, 7, 1000])
def test_byte_ranges_hold_each_entry_once(file, step):
    path = file("a.tns", "\ufeff3 3\r\n3 5 4\r\n" + CLEAN.replace("\n", "\r\n\n").rstrip())
    header = pickle.loads(pickle.dumps(sniff(path, Hints())))
    parts = [text.read_range(header, *span) for span in pairwise(range(0, path.stat().st_size + step, step))]
    assert np.hstack([coords for coords, _ in parts]).T.tolist() == [[1, 1, 1], [1, 3, 2], [2, 2, 4]]
    assert np.hstack([values for _, values in parts]).tolist() == [1.5, -2.25, 0.001]


def test_byte_ranges_refuse(file):
    with pytest.raises(Error, match=":4:3: "):
        text.read_range(sniff(file("a.tns", CLEAN + "1 x 1 1\n"), Hints()), len(CLEAN), 1000)
    for name in ("a.tns.gz", "utf-16.tns", "cr.tns"):
        with pytest.raises(Error, match="cannot be read in parts"):
            text.read_range(sniff(file(name, HEADERLESS[name]), Hints()), 0, 10)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(file, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(streams, "BLOCK", 16)
    monkeypatch.setattr(streams, "PATIENCE", 0)
    read(file("a.tns", CLEAN))
    assert ("a.tns:" in screen.getvalue()) == terminal

"""Writing is exact and atomic, and other libraries agree with us about binary files."""

import os
import pickle
import subprocess

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from const import Error, read, write
from const.files import check_writable, formats, rows
from const.storage.formats import Coo
from const.tensor import Tensor, from_coo

TYPES = ["float32", "float64", "complex64", "complex128", "int32", "int64"]


def example(shape, dtype="float64"):
    """Values that need every digit, and an empty last slice."""
    rng, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "i":
        values = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape)
    else:
        values = rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype.kind == "c" else 0)
    array = np.array(values, dtype)
    if shape:
        array[-1:] = 0
    return array


def assert_same(found, expected):
    np.testing.assert_array_equal(found.to_numpy() if isinstance(found, Tensor) else found, expected, strict=True)


@pytest.mark.parametrize("extension", [f".{format}" for format in formats.ALL])
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("sparse", [True, False])
def test_shape_type_and_values_come_back(tmp_path, extension, dtype, sparse):
    path = tmp_path / f"a{extension}"
    arrays = [example(shape, dtype) for shape in [(), (1,), (4,), (3, 2), (1, 3), (0, 2), (2, 0), (3, 2, 4)]]
    for array in [*arrays, np.zeros((), dtype)]:
        tensor = Tensor(array) if sparse else array
        matrix_only, no_scalar = extension in (".mtx", ".mm", ".rb", ".hb"), extension in (".ttx", ".sptensor")
        if (matrix_only and array.ndim != 2) or (no_scalar and array.ndim == 0):
            with pytest.raises(Error, match=r"use \.tns"):
                write(path, tensor)
            continue
        write(path, tensor)
        back = read(path)
        assert_same(back, array)
        sparse_only = extension in (".tns", ".coo", ".rb", ".hb")
        assert isinstance(back, Tensor) == (sparse_only or (sparse and extension != ".npy"))


@pytest.mark.parametrize(("name", "separator"), [("a.csv", ","), ("a.tsv", "\t"), ("a.txt", " "), ("a.dat", " ")])
def test_plain_text_that_would_look_like_something_else_comes_back_and_numpy_reads_it(tmp_path, name, separator):
    path = tmp_path / name
    tables = [[[1, 1, 2.5], [2, 1, 3.5]], [[0, 1, 2], [-1, -2, -3]], [[1, 234], [5, 678]], [[np.nan, np.inf]]]
    for table in [*map(np.array, tables), np.arange(40_000).reshape(1, -1), example((300, 200)).T]:
        write(path, table)
        back = read(path)
        assert isinstance(back, np.ndarray)
        assert_same(back, table)
        assert_same(np.loadtxt(path, table.dtype, delimiter=separator, ndmin=2), table)
    write(path, Tensor([[0, 2.5, 0], [0, 0, 0]]))
    assert path.read_text() == "# const: type=float64 shape=[2 3] entries=1\n" + separator.join(["1", "2", "2.5\n"])


@pytest.mark.parametrize("dtype", ["float64", "int32"])
def test_pyttb_reads_what_we_write(tmp_path, dtype):
    pyttb, path, array = pytest.importorskip("pyttb"), str(tmp_path / "a.sptensor"), example((3, 2, 4), dtype)
    for tensor in (array, Tensor(array)):
        write(path, tensor)
        np.testing.assert_array_equal(pyttb.import_data(path).full().data, array)


@pytest.mark.parametrize(("dtype", "bits"), [("float32", "uint32"), ("float64", "uint64")])
def test_any_real_value_is_printed_exactly(tmp_path, dtype, bits):
    limits = np.finfo(dtype)
    values = np.random.default_rng(0).integers(np.iinfo(bits).max, size=70_000, dtype=bits).view(dtype)
    tens = np.array([float(f"1e{n}") for n in range(-37, 38)], dtype)
    special = np.array([limits.max, limits.tiny, limits.smallest_subnormal, np.inf, -np.inf, np.nan, -0.0], dtype)
    values = np.concatenate([values[~np.isnan(values)], tens, np.nextafter(tens, 0), special])
    write(tmp_path / "a.ttx", values)
    assert read(tmp_path / "a.ttx").tobytes() == values.tobytes()
    assert np.loadtxt(tmp_path / "a.ttx", dtype, skiprows=3).tobytes() == values.tobytes()


def test_extreme_integers_and_extents(tmp_path):
    coo = Coo((2**63 - 1, 2), (np.array([0, 2**63 - 2]), np.array([1, 0])), np.array([-(2**63), 2**63 - 1]))
    write(tmp_path / "a.tns", from_coo(coo))
    back = read(tmp_path / "a.tns")._data.entries()
    assert back.shape == coo.shape
    assert np.array([*back.coords, back.values]).tolist() == np.array([*coo.coords, coo.values]).tolist()


@pytest.mark.parametrize("name", ["a.tns", "a.ttx"])
def test_other_value_types_are_widened_but_never_rounded(tmp_path, name):
    write(tmp_path / name, np.array([True, False]))
    assert_same(read(tmp_path / name), np.array([1, 0], np.int32))
    with pytest.raises(Error, match="would be rounded"):
        write(tmp_path / name, np.array([2**53 + 1], np.uint64))


def test_a_tns_is_sorted_lines_under_one_comment(tmp_path):
    coords = [1, 0, 0, 0, 0, 1], [0, 2, 2, 1, 0, 1]
    write(tmp_path / "a.tns", scipy.sparse.coo_array(([1e-7, 100, 200, 0, 0.1, -0.025], coords), shape=(3, 4)))
    header = "# const: type=float64 shape=[3 4] entries=4\n"
    assert (tmp_path / "a.tns").read_text() == header + "1 1 0.1\n1 3 300.0\n2 1 1e-7\n2 2 -0.025\n"


@pytest.mark.skipif("SPLATT_BIN" not in os.environ, reason="SPLATT_BIN does not name the splatt program")
def test_splatt_opens_a_tns(tmp_path):
    write(tmp_path / "a.tns", np.arange(24).reshape(2, 3, 4) / 7)
    stats = subprocess.check_output([os.environ["SPLATT_BIN"], "stats", tmp_path / "a.tns"], text=True)
    assert "DIMS=2x3x4 NNZ=23" in stats


@pytest.mark.parametrize(("suffix", "magic"), [(".gz", b"\x1f\x8b"), (".bz2", b"BZh"), (".XZ", b"\xfd7zXZ")])
@pytest.mark.parametrize("extension", [".tns", ".MTX", ".npy"])
def test_compression(tmp_path, extension, suffix, magic):
    path, array = tmp_path / f"a{extension}{suffix}", example((3, 2))
    write(path, array)
    assert path.read_bytes().startswith(magic)
    assert_same(read(path), array)


@pytest.mark.parametrize("dtype", ["float64", "complex128", "int64"])
def test_scipy_reads_what_we_write(tmp_path, dtype):
    array = example((3, 4), dtype)
    write(tmp_path / "dense.mtx", array)
    write(tmp_path / "a.mtx", Tensor(array))
    write(tmp_path / "a.npz", Tensor(array))
    assert_same(scipy.io.mmread(tmp_path / "dense.mtx"), array)
    assert_same(scipy.io.mmread(tmp_path / "a.mtx").toarray(), array)
    assert_same(scipy.sparse.load_npz(tmp_path / "a.npz").toarray(), array)


@pytest.mark.parametrize("shape", [(4,), (3, 2, 4)])
def test_scipy_loads_other_orders_from_1_17_on(tmp_path, shape):
    pytest.importorskip("scipy", "1.17")
    write(tmp_path / "a.npz", Tensor(example(shape)))
    assert_same(scipy.sparse.load_npz(tmp_path / "a.npz").toarray(), example(shape))


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_npz(tmp_path, kind):
    array = example((4, 6))
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_matrix(array).asformat(kind))
    assert_same(read(tmp_path / "a.npz"), array)
    assert_same(read(tmp_path / "a.npz", shape=(5, 6)), np.pad(array, ((0, 1), (0, 0))))
    with pytest.raises(Error, match="outside its extent 2"):
        read(tmp_path / "a.npz", shape=(2, 6))


def test_pydata_npz(tmp_path):
    sparse = pytest.importorskip("sparse")
    path, array = tmp_path / "a.npz", example((3, 2, 4))
    write(path, sparse.COO(array))
    assert_same(sparse.load_npz(path).todense(), array)
    sparse.save_npz(path, sparse.COO(array))
    assert_same(read(path), array)
    csr = scipy.sparse.csr_array(array.transpose(0, 2, 1).reshape(12, 2))
    gcxs = sparse.GCXS((csr.data, csr.indices, csr.indptr), shape=array.shape, compressed_axes=(0, 2))
    sparse.save_npz(path, gcxs)
    assert_same(read(path), array)
    sparse.save_npz(path, sparse.COO.from_numpy(array, fill_value=1))
    with pytest.raises(Error, match="fill_value"):
        read(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", np.array([trap]))
    np.savez(tmp_path / "a.npz", shape=[1], data=np.array([trap]), coords=[[0]])
    (tmp_path / "b.npy").write_bytes(pickle.dumps(trap))
    for name, message in [("a.npy", "never unpickled"), ("a.npz", "never unpickled"), ("b.npy", "neither")]:
        with pytest.raises(Error, match=message):
            read(tmp_path / name)
    assert not trap.path.exists()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.npy.gz", "a.tns", "a.mtx", "a.csv", "a.rb", "a.sptensor"])
def test_a_truncated_file_is_refused(tmp_path, name):
    write(tmp_path / name, Tensor(example((5, 4))))
    whole = (tmp_path / name).read_bytes()
    for size in range(0, len(whole) - 30, 7):
        (tmp_path / name).write_bytes(whole[:size])
        with pytest.raises(Error, match=name):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": [1], "b": [2]}, "its arrays: a, b"),
        ({"a": ["text"]}, "not supported"),
        ({"shape": [2], "data": [1.0], "coords": [[2]]}, "outside its extent"),
        ({"shape": [2, 2], "data": [1.0], "format": "csr", "indices": [5], "indptr": [0, 1, 1]}, "outside its extent"),
        ({"shape": [2, 2], "data": [1.0], "format": "csr", "indices": [0], "indptr": [0, 9, 1]}, "indptr"),
        ({"shape": [2, 2], "data": [1.0], "format": "csr"}, "damaged.*indices"),
    ],
)
def test_a_bad_archive_is_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(Error, match=message):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("failure", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "Full"), Error)]
)
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, failure, raised):
    def fail(*_):
        raise failure

    (tmp_path / "a.tns").write_text("old")
    monkeypatch.setattr(rows, "render", fail)
    with pytest.raises(raised):
        write(tmp_path / "a.tns", example((3, 2)))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.tns", "old")]


def test_a_tensor_too_large_to_densify(tmp_path):
    with pytest.raises(Error, match="as a dense array"):
        write(tmp_path / "a.npy", scipy.sparse.coo_array((10**9, 10**9)))
    assert not list(tmp_path.iterdir())


def test_replacing_keeps_links_and_permissions(tmp_path):
    (tmp_path / "a.npy").touch(0o600)
    (tmp_path / "link.npy").symlink_to("a.npy")
    write(tmp_path / "link.npy", [1.0, 2.0])
    assert_same(read(tmp_path / "a.npy"), np.array([1.0, 2.0]))
    assert (tmp_path / "a.npy").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.tnss", "did you mean '.tns'"), ("a", "extension"), ("no/a.tns", "no folder"), ("a.npz.gz", "archive already")],
)
def test_check_writable(tmp_path, name, message):
    with pytest.raises(Error, match=message):
        check_writable(tmp_path / name)

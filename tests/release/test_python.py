"""Each public name and argument of the first release, used as a program written for it would."""

import numpy as np
import pytest
import scipy.sparse

import const
from release.first.samples import FILES
from release.samples import MTTKRP, TYPES, B, C, T, array
from release.user import assert_equal

WANT = np.einsum(MTTKRP, T, B, C)
M, N = array("ik"), array("kj", 1)


def test_the_names():
    assert {"Error", "Tensor", "compile", "cp_als", "einsum", "read", "tucker", "write"} <= set(const.__all__)
    assert issubclass(const.Error, ValueError)
    with pytest.raises(const.Error):
        const.einsum("ij,ij", M, N)


@pytest.mark.parametrize("dtype", TYPES.values())
def test_tensor(dtype):
    values = array("ijk", 0, dtype)
    tensor = const.Tensor(x=values)
    assert (tensor.shape, tensor.ndim, tensor.dtype, tensor.nnz) == (T.shape, 3, dtype, np.count_nonzero(values))
    assert_equal(tensor.to_numpy(), values, np.ndarray)
    assert_equal(tensor.to_scipy(), values, scipy.sparse.coo_array)
    assert_equal(const.Tensor(tensor.to_scipy()), values)
    assert_equal(const.Tensor(tensor), values)


@pytest.mark.parametrize("name", FILES)
def test_write(name, tmp_path):
    values, sparse = FILES[name]
    const.write(path=tmp_path / name, tensor=const.Tensor(values) if sparse else values)
    assert_equal(const.read(path=str(tmp_path / name)), values, const.Tensor if sparse else np.ndarray)


@pytest.mark.parametrize("extension", ["tns", "coo", "csv", "tsv", "txt", "dat", "sptensor"])
def test_read(extension, tmp_path):
    path = tmp_path / f"a.{extension}"
    path.write_text("1 2 0.5\n2 1 1.5\n".replace(" ", {"csv": ",", "tsv": "\t"}.get(extension, " ")))
    want = np.array([[0, 0.5], [1.5, 0]])
    assert_equal(const.read(path, base=None, shape=None), want, const.Tensor)
    assert_equal(const.read(path, base=0, shape=(4, 4)), np.pad(want, 1), const.Tensor)


# einsum and compile


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, np.ndarray),
        ({"format": "auto", "threads": None, "schedule": "auto", "out": None, "optimize": None}, np.ndarray),
        ({"format": "dense", "schedule": "paper", "threads": 1, "optimize": True}, np.ndarray),
        ({"format": "sparse", "schedule": "unfused", "threads": 2, "optimize": "greedy"}, const.Tensor),
        ({"schedule": "nary", "optimize": False}, np.ndarray),
        ({"optimize": ["einsum_path", (0, 2), (0, 1)]}, np.ndarray),
    ],
)
def test_the_options_of_einsum(options, kind):
    assert_equal(const.einsum(MTTKRP, const.Tensor(T), B, C, **options), WANT, kind)


def test_out():
    out = np.ones_like(WANT)
    assert const.einsum(MTTKRP, const.Tensor(T), B, C, out=out) is out
    assert_equal(out, WANT)


def test_the_spellings_of_subscripts():
    assert_equal(const.einsum(const.Tensor(T), [0, 1, 2], B, [1, 3], C, [2, 3], [0, 3]), WANT)
    assert_equal(const.einsum("...jk, jr, kr -> ...r", const.Tensor(T), B, C), WANT)
    assert_equal(const.einsum("ii", const.Tensor(array("zz"))), np.trace(array("zz")), np.float64)


@pytest.mark.parametrize(
    "kind", [const.Tensor, scipy.sparse.csr_array, scipy.sparse.csr_matrix, scipy.sparse.coo_array]
)
def test_a_sparse_result_is_of_the_first_operand_s_kind(kind):
    assert_equal(const.einsum("ik,kj", kind(M), const.Tensor(N)), M @ N, kind)


def test_pydata_sparse():
    sparse = pytest.importorskip("sparse")
    result = const.einsum("ik,kj", sparse.COO(np.argwhere(M).T, M[M != 0], M.shape, sorted=True), const.Tensor(N))
    assert isinstance(result, sparse.COO)
    assert_equal(result.todense(), M @ N)


def test_pyttb():
    pyttb = pytest.importorskip("pyttb")
    result = const.einsum("ik,kj", pyttb.sptensor(np.argwhere(M), M[M != 0][:, None], M.shape), const.Tensor(N))
    assert isinstance(result, pyttb.sptensor)
    assert_equal(result.double(), M @ N)


def test_compile():
    tensor = const.Tensor(T)
    kernel = const.compile(MTTKRP, tensor, B, C, format="sparse", threads=2, schedule="unfused")
    assert "int kernel_compute(" in kernel.c_source
    assert "A(" in kernel.explain()
    assert_equal(kernel(tensor, B, C), WANT, const.Tensor)
    assert_equal(kernel(tensor, C=C, B=2 * B), 2 * WANT, const.Tensor)


# Decompositions

FACTORS = [np.linalg.qr(1 + array(f"{index}r", 3)[:, :2])[0] for index in "ijk"]
LOW_RANK = np.einsum("r,ir,jr,kr->ijk", [5.0, 2.0], *FACTORS)


@pytest.mark.parametrize(
    ("decompose", "rank", "model"),
    [
        (const.cp_als, {"rank": 2}, "r,ir,jr,kr->ijk"),
        (const.tucker, {"ranks": 2}, "abc,ia,jb,kc->ijk"),
        (const.tucker, {"ranks": (2, 3, 2)}, "abc,ia,jb,kc->ijk"),
    ],
    ids=["cp", "tucker of one rank", "tucker"],
)
def test_a_decomposition(decompose, rank, model):
    tensor = const.Tensor(LOW_RANK)
    first, factors = result = decompose(T=tensor, **rank, iterations=200, tol=1e-12, seed=0, threads=1, init=None)
    np.testing.assert_allclose(np.einsum(model, first, *factors), LOW_RANK, atol=1e-4)
    assert result.fit == result.fits[-1] == pytest.approx(1, abs=1e-4)
    assert first is (result.weights if decompose is const.cp_als else result.core) and factors is result.factors
    for init in (result, factors):
        assert decompose(tensor, *rank.values(), 1, 0, None, 2, init=init).fits == [pytest.approx(1, abs=1e-4)]


# Clusters


@pytest.fixture(scope="module")
def client():
    dask = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}}
    with dask.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, dask.Client(cluster) as client:
        yield client


def test_scatter(client):
    spread = const.distributed.scatter(T=const.Tensor(T), client=client, partitions=2, mode=1)
    assert (spread.shape, spread.ndim, spread.dtype, spread.mode) == (T.shape, 3, T.dtype, 1)
    assert spread.nnz == np.count_nonzero(T)
    assert_equal(const.einsum(MTTKRP, spread, B, C), WANT, np.ndarray)
    assert_equal(const.compile(MTTKRP)(spread, B, C), WANT, np.ndarray)
    spread = const.distributed.scatter(LOW_RANK, client)
    for decompose in (const.cp_als, const.tucker):
        assert decompose(spread, 2, iterations=1, init=FACTORS).fit == pytest.approx(1, abs=1e-6)


def test_distributed_read(client, tmp_path):
    from const.distributed import read

    rows, paths = np.column_stack([np.argwhere(T), T[T != 0]]), [tmp_path / "a.tns", tmp_path / "b.tns"]
    for n, path in enumerate(paths):
        np.savetxt(path, rows[n::2], "%d")
    spread = read(paths=paths, client=client, base=0, shape=(7, 7, 5), partitions=2, mode=1)
    assert spread.mode == 1
    assert_equal(const.einsum(MTTKRP, spread, B, C), np.pad(WANT, [(0, 1), (0, 0)]))
    assert read(str(paths[0]), client).nnz == len(rows[::2])

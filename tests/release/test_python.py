"""Each public name and argument of each release, used as a program written for it would."""

import io

import numpy as np
import pytest
import scipy.sparse
from release.samples import MTTKRP, SEMIRINGS, TYPES, B, C, T, array, contracted
from release.user import assert_equal

import const

WANT = np.einsum(MTTKRP, T, B, C)
M, N = array("ik"), array("kj", 1)


def test_a_refusal():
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


def test_a_tensor_of_entries():
    tensor = const.Tensor(([1.0, 0.0, 2.0, 4.0], ([2, 0, 0, 2], [1, 1, 0, 1])), shape=(4, 2))
    assert (tensor.shape, tensor.nnz) == ((4, 2), 2)
    assert [list(each) for each in (*tensor.coords, tensor.data)] == [[0, 0, 2], [0, 1, 1], [2, 0, 5]]
    assert const.Tensor(([1.0], ([2], [1]))).shape == (3, 2)


OTHER, DIVISOR = array("ik", 1), 2.0 ** array("k", 2)
# Each takes two tensors or two arrays, and has the kind of its result.
EXPRESSIONS = {
    "sums": (lambda t, u: sum([t, u]) - u + -t + +u, const.Tensor),
    "products": (lambda t, u: 2 * t * u * DIVISOR * 3, const.Tensor),
    "an array on the left": (lambda t, u: DIVISOR * t, const.Tensor),
    "sums with arrays": (lambda t, u: (t + OTHER) + (OTHER - u) + (OTHER + t) + (u - OTHER), np.ndarray),
    "quotients": (lambda t, u: t / 2 / DIVISOR, const.Tensor),
    "a sparse matrix product": (lambda t, u: t @ u.T, const.Tensor),
    "dense matrix products": (lambda t, u: OTHER.T @ t @ N, np.ndarray),
    "values": (lambda t, u: abs(t).astype("complex64") + (1j * u).conj(), const.Tensor),
    "a sum over a mode": (lambda t, u: t.sum(axis=0, dtype="float32", out=None, keepdims=True), const.Tensor),
    "a total": (lambda t, u: t.sum() + np.sum(u), np.float64),
    "shapes": (
        lambda t, u: t.reshape(2, -1, 5).transpose(2, 0, 1).reshape((10, 3), order="F").transpose(),
        const.Tensor,
    ),
    "slices": (lambda t, u: t[1:, ::-2, None][..., 0][2], const.Tensor),
    "a cell": (lambda t, u: t[-1, 2], np.float64),
    "NumPy's functions": (lambda t, u: np.transpose(np.tensordot(t, np.einsum("ik->ki", u), 1)), const.Tensor),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression(name):
    expression, kind = EXPRESSIONS[name]
    assert_equal(expression(const.Tensor(M), const.Tensor(OTHER)), expression(M, OTHER), kind)


def test_a_quotient_of_tensors():
    assert_equal(const.Tensor(M) / const.Tensor(2 * M), (M != 0) / 2, const.Tensor)


def test_tensordot_and_transpose():
    assert_equal(const.tensordot(a=const.Tensor(T), b=B, axes=([1], [0])), np.tensordot(T, B, ([1], [0])))
    assert_equal(const.tensordot(const.Tensor(M), M), np.sum(M * M))
    assert_equal(const.transpose(a=const.Tensor(T), axes=(1, 2, 0)), T.transpose(1, 2, 0), const.Tensor)


def test_opt_einsum():
    opt_einsum = pytest.importorskip("opt_einsum")
    assert_equal(opt_einsum.contract("ik,kj", const.Tensor(M), const.Tensor(N), backend="const"), M @ N, const.Tensor)


# Files and tables


@pytest.mark.parametrize(("kind", "format"), [(io.StringIO, "tns"), (io.BytesIO, "npz")])
def test_an_open_file_and_its_format(kind, format):
    const.write(file := kind(), const.Tensor(T), format=format)
    assert_equal(const.read(kind(file.getvalue()), format=format), T, const.Tensor)


def test_rows_are_dense_on_request():
    assert_equal(const.read(io.StringIO("1 2\n3 4\n"), format="dense"), np.array([[1.0, 2], [3, 4]]), np.ndarray)


@pytest.mark.parametrize("kind", ["dict", "pandas", "polars", "arrow", "csv", "parquet"])
def test_from_table(kind, tmp_path):
    arrow, columns = pytest.importorskip("pyarrow"), {"shop": [*"baab"], "year": [10, 9, 10, 10], "sold": [1, 2, 3, 4]}
    if kind in ("csv", "parquet"):
        writer = getattr(pytest.importorskip(f"pyarrow.{kind}"), "write_csv" if kind == "csv" else "write_table")
        writer(arrow.table(columns), table := tmp_path / f"sales.{kind}")
    elif kind in ("pandas", "polars"):
        table = pytest.importorskip(kind).DataFrame(columns)
    else:
        table = arrow.table(columns) if kind == "arrow" else columns
    tensor, labels = const.from_table(table=table, modes=["shop", "year"], values="sold")
    assert {name: list(keys) for name, keys in labels.items()} == {"shop": ["a", "b"], "year": [9, 10]}
    assert tensor.to_numpy().tolist() == [[2, 3], [0, 5]]
    assert_equal(const.from_table(table, ["year"])[0], np.array([1, 3]), const.Tensor)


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


def test_types_and_orders():
    narrow = const.einsum(MTTKRP, const.Tensor(T), B, C, dtype="float32", casting="same_kind", order="F")
    assert_equal(narrow, WANT.astype("float32"), np.ndarray)
    assert narrow.flags.f_contiguous and const.einsum(MTTKRP, const.Tensor(T), B, C, order="C").flags.c_contiguous
    with pytest.raises(const.Error):
        const.einsum(MTTKRP, const.Tensor(T), B, C, dtype="float32", casting="safe")


@pytest.mark.parametrize("semiring", SEMIRINGS)
def test_a_semiring(semiring):
    m, n = abs(M), abs(N)
    want = contracted("ik,kj->ij", np.where(m, m, SEMIRINGS[semiring][2]), n, semiring=semiring)
    got = const.einsum("ik,kj->ij", const.Tensor(m), n, semiring=semiring)
    assert_equal(got, want.astype(bool) if semiring == "or_and" else want)


def test_a_threshold():
    got = const.einsum("ik,kj", const.Tensor(M), const.Tensor(N), threshold=4)
    assert_equal(got, M @ N * (abs(M @ N) >= 4), const.Tensor)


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


def test_torch():
    torch = pytest.importorskip("torch")
    dense = torch.tensor(N, requires_grad=True)
    result = const.einsum("ik,kj", torch.tensor(M).to_sparse(), dense)
    result.sum().backward()
    assert_equal(result.detach().numpy(), M @ N)
    assert_equal(dense.grad.numpy(), M.T @ np.ones_like(M @ N))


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
    np.testing.assert_allclose(result.predict(coordinates=np.indices(T.shape)), LOW_RANK, atol=1e-4)
    for init in (result, factors):
        assert decompose(tensor, *rank.values(), 1, 0, None, 2, init=init).fits == [pytest.approx(1, abs=1e-4)]


@pytest.mark.parametrize(
    ("name", "options"), [("cp_als", {"nonnegative": True}), ("cp_apr", {}), ("complete", {"regularization": 0.01})]
)
def test_another_kind_of_cp(name, options):
    tensor, decompose = const.Tensor(abs(T)), getattr(const, name)
    result = decompose(T=tensor, rank=2, iterations=4, tol=0, seed=0, threads=1, init=None, **options)
    assert len(result.fits) == 4 and 0 < result.fits[0] < result.fit
    assert name == "complete" or all((factor >= 0).all() for factor in result.factors)
    assert decompose(tensor, 2, 1, 0, None, 2, init=result, **options).fit > result.fit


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


def test_results_that_stay_on_the_workers(client):
    spread = const.distributed.scatter(const.Tensor(T), client, partitions=2, mode=1)
    assert spread.grid == (1, 2, 1)
    partial = const.einsum("ijk,kr->ijr", spread, C, gather=False)
    assert type(partial) is type(spread)
    assert_equal(const.compile("ijr,jr->ir", format="dense", gather=False)(partial, B).compute(), WANT)


def test_distributed_read(client, tmp_path):
    from const.distributed import read

    rows, paths = np.column_stack([np.argwhere(T), T[T != 0]]), [tmp_path / "a.tns", tmp_path / "b.tns"]
    for n, path in enumerate(paths):
        np.savetxt(path, rows[n::2], "%d")
    spread = read(paths=paths, client=client, base=0, shape=(7, 7, 5), partitions=2, mode=1)
    assert spread.mode == 1
    assert_equal(const.einsum(MTTKRP, spread, B, C), np.pad(WANT, [(0, 1), (0, 0)]))
    assert read(str(paths[0]), client).nnz == len(rows[::2])

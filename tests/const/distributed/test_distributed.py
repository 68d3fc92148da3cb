import gzip
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from clusters import B, C, X, cluster, gathered, lines, random, spy
from distributed import Client, futures_of

import const
from const.distributed import products, tasks, tiles
from const.distributed.partitioned import Partitioned


@pytest.fixture(scope="module")
def client():
    with cluster(4) as workers, Client(workers) as c:
        yield c


@pytest.fixture(scope="module")
def T(client):
    tensor = const.distributed.scatter(X, client)
    assert sorted(tensor.grid) == [1, 2, 2]
    return tensor


@pytest.mark.parametrize(
    ("subscripts", "operands"),
    [
        ("ijk,jr,kr->ir", [X, B, C]),
        ("ijk,ir,kr->jr", [X, random((12, 3), 1), C]),
        ("ijk,kr->ijr", [X, C]),
        ("kr,ijk->ijr", [scipy.sparse.csr_array(random((9, 3))), X]),
        ("ijk,ijk", [X, X]),
        ("ijk,ljk->il", [X, X]),
        ("ijk,ikj->i", [X, X]),
        ("ijj->i", [X]),
        ("...k,...k->...", [X, random((12, 1, 9), 1)]),
    ],
)
def test_einsum_equals_the_local_one(T, subscripts, operands):
    wanted = np.einsum(subscripts, *map(gathered, operands))
    local = const.einsum(subscripts, *(const.Tensor(X) if x is X else x for x in operands))
    result = const.einsum(subscripts, *(T if x is X else x for x in operands))
    assert type(result) is type(local)
    np.testing.assert_allclose(gathered(result), wanted, atol=1e-12)

    chunked = (T if x is X else da.from_array(x, 4) if isinstance(x, np.ndarray) else x for x in operands)
    left = const.einsum(subscripts, *chunked, gather=False)
    assert type(left) is (da.Array if isinstance(local, np.ndarray | np.generic) else Partitioned)
    assert (left.shape, left.dtype) == (wanted.shape, wanted.dtype)
    assert isinstance(left, da.Array) or left.nnz == np.count_nonzero(wanted)
    np.testing.assert_allclose(gathered(left), wanted, atol=1e-12)


def test_results_that_stay_are_operands_of_the_next_call(client, T, monkeypatch):
    there = client.persist([da.from_array(B, (5, 3)), da.from_array(C, (2, 2))])
    sent, fetched = spy(monkeypatch, client, "scatter"), spy(monkeypatch, client, "gather")
    W = const.einsum("ijk,kr->ijr", T, there[1], gather=False)
    M = const.compile("ijr,jr->ir", gather=False, format="dense")(W, there[0])
    G = const.einsum("ir,is->rs", M, M, gather=False)
    assert not sent and "array" not in repr([result for _, result in fetched])
    assert len({home for (home,) in map(tuple, client.who_has(futures_of(G)).values())}) > 1
    wanted = np.einsum("ijk,jr,kr->ir", X, B, C)
    np.testing.assert_allclose(G.compute(), wanted.T @ wanted)


def test_without_a_cluster_operand_gather_changes_nothing():
    for operand in (B, const.Tensor(B)):
        np.testing.assert_allclose(const.einsum("jr,jr->r", operand, C, gather=False), (B * C).sum(0))
    assert type(const.einsum("jr,jr->r", da.from_array(B), C)) is np.ndarray


def test_partial_results_that_cancel_leave_no_entry(client):
    tensor = const.distributed.scatter(np.array([[1.0, 2], [-1, 3]]), client, partitions=2, mode=0)
    assert const.einsum("ij->j", tensor, gather=False).nnz == const.einsum("ij->j", tensor).nnz == 1


@pytest.mark.parametrize("gather", [True, False])
def test_a_threshold_applies_to_the_sum(client, gather):
    tensor = const.distributed.scatter(np.array([[0.6, 5, 0.2], [0.6, -4.5, 0.2]]), client, partitions=2, mode=0)
    assert list(gathered(const.einsum("ij->j", tensor, threshold=1, gather=gather))) == [1.2, 0, 0]
    assert const.einsum("ij->ij", tensor, threshold=1, gather=gather).nnz == 2
    assert const.compile("tensor R : sparse(?) threshold(1)\nR(j) = T(i,j)", gather=gather)(tensor).nnz == 1


def test_numpys_options(T):
    options = {"dtype": np.float32, "casting": "same_kind", "order": "F", "optimize": [(1, 2), (0, 1)]}
    result = const.einsum("ijk,jr,kr->ir", T, B, C, **options)
    assert result.dtype == np.float32 and result.flags.f_contiguous
    np.testing.assert_allclose(result, np.einsum("ijk,jr,kr->ir", X, B, C), atol=1e-4)
    with pytest.raises(const.Error, match="casting='safe' does not convert"):
        const.einsum("ijk->i", T, dtype=np.float32)


def test_other_semirings_are_refused(T):
    with pytest.raises(const.Error, match="no semiring but plus_times"):
        const.einsum("ijk->i", T, semiring="min_plus")
    with pytest.raises(const.Error, match="no semiring but plus_times"):
        const.compile("semiring min_plus\nR(i) = T(i,j,k)")(T)


def test_huge_extents_cost_nothing(client):
    n = 1 << 50
    x = const.Tensor(scipy.sparse.coo_array(([1.0, 2, 3], ([0, 7, n - 1], [n - 1, 5, n - 1])), shape=(n, n)))
    sums = const.einsum("ij->j", const.distributed.scatter(x, client, mode=0), gather=False)
    found = const.einsum("j->j", sums).to_scipy()
    assert (list(found.coords[0]), list(found.data)) == ([5, n - 1], [2, 4])


V, P = random((12,), 1, 3), random((9, 9), 0.5, 4)
Z = X + 1j * random(X.shape, seed=5)


@pytest.mark.parametrize(
    ("text", "operands", "wanted", "phases"),
    [
        (
            "Y(K,i,n) = I(K,m,n) * C(m,i)\nW(K,i,a) = Y(K,i,n) * P(n,a)\nE(K,i,a) = W(K,i,a) * L(K,i)",
            [X, B, scipy.sparse.csr_array(P), const.Tensor(X[:, 0, :3])],
            np.einsum("Kmn,mi,na,Ki->Kia", X, B, P, X[:, 0, :3]),
            1,
        ),
        ("V(i,j,a,b) = E(K,i,a) * E(K,j,b)", [X], np.einsum("Kia,Kjb->ijab", X, X), 1),
        (
            "tensor R : dense(12, ?)\nR(i,j) = 2 * T(i,j,k) - T(i,k,j) * T(i,j,k) + v(i)",
            [X, V],
            2 * X.sum(2) - np.einsum("ikj,ijk->ij", X, X) + V[:, None],
            1,
        ),
        ("W(i) = T(i,j,k)\nR(i,l) = W(i) * W(l)", [X], np.outer(X.sum((1, 2)), X.sum((1, 2))), 2),
        ("W(i) = T(i,j,k) + v(i)\nR = W(i) * v(i)", [X, V], (X.sum((1, 2)) + V) @ V, 2),
        ("R(i,j) = T(i,j,k) * (P(j,k) + P(k,j))", [X, P], (X * (P + P.T)).sum(2), 1),
        ("M(j,k) = B(j,r) * C(k,r)\nR(i,j,k) = T(i,j,k) / M(j,k)", [B, C, X], X / (B @ C.T), 1),
        ("S(j) = T(i,j,k)\nR(i,j,k) = T(i,j,k) / S(j)", [X], X / np.where(X.any((0, 2)), X.sum((0, 2)), 1)[:, None], 2),
        ("R(i,j,k) = T(i,j,k) / T(i,j,k)", [X], X != 0, 1),
        ("R(i) = conj(T(i,j,k)) * Z(i,j,k) * conj(Z(i,j,k))", [X, Z], (X * abs(Z) ** 2).sum((1, 2)), 1),
    ],
)
def test_networks(T, monkeypatch, text, operands, wanted, phases):
    graphs = spy(monkeypatch, products, "partials")
    result = const.compile(text)(*(T if x is X else x for x in operands))
    np.testing.assert_allclose(gathered(result), wanted, atol=1e-12)
    assert len(graphs) == phases


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("R(i) = tanh(T(i,j,k))", [np.tanh(X.sum((1, 2)))]),
        ("R(i) = T(i,j,k) * exp(T(i,j,k))", [(X * np.exp(X)).sum((1, 2))]),
        ("R(j,k) = exp(T(i,j,k)) + 1", [np.exp(X.sum(0)) + 1]),
        ("R(i) = T(i,j,k) reduce(max)", [X.max((1, 2))]),
        ("R(k) = pattern(T(i,j,k)) * abs(T(i,j,k)) reduce(min)", [np.where(X, abs(X), np.inf).min((0, 1))]),
        ("R(j,j) = diagonal(T(i,j,k))", [np.diag(X.sum((0, 2)))]),
        (
            "results P, norm\nnorm = sqrt(T(i,j,k) * T(i,j,k))\nP(i,j) = T(i,j,k) / norm",
            [X.sum(2) / np.linalg.norm(X), np.linalg.norm(X)],
        ),
    ],
)
@pytest.mark.parametrize("gather", [True, False])
def test_whole_programs(T, text, wanted, gather):
    found = const.compile(text, gather=gather)(T)
    for result, want in zip(found if wanted[1:] else [found], wanted, strict=True):
        np.testing.assert_allclose(gathered(result), want, atol=1e-12)


def test_a_network_keeps_its_declarations(T):
    text = "tensor T : sparse(12, 9, 9) layout(2,0,1)\ntensor R : dense(?) type(f32)\nR(i) = T(i,j,k) loops(k,i,j)"
    result = const.compile(text, T, gather=False)(T=T)
    assert isinstance(result, da.Array) and result.compute().dtype == np.float32
    np.testing.assert_allclose(result, X.sum((1, 2)), atol=1e-5)
    with pytest.raises(const.Error, match="but 13 in the declarations"):
        const.compile(text.replace("12", "13"))(T)


def test_two_tensors_on_different_grids(client, T):
    other = const.distributed.scatter(X + 1, client, partitions=3, mode=2)
    assert (other.grid, other.mode, other.nnz) == ((1, 1, 3), 2, X.size)
    assert const.einsum("ijk,ijk", T, other) == pytest.approx(np.vdot(X, X + 1))


def test_kernels_and_out(T):
    wanted, out = np.einsum("ijk,jr,kr->ir", X, B, C), np.ones((12, 3))
    np.testing.assert_allclose(const.compile("ijk,jr,kr->ir", T, B, C)(T, B, C), wanted)
    assert const.einsum("ijk,jr,kr->ir", T, B, C, out=out) is out
    np.testing.assert_allclose(out, wanted)


def test_a_tensor_without_entries(client):
    empty = const.distributed.scatter(X * 0, client)
    assert np.array_equal(const.einsum("ijk,jr,kr->ir", empty, B, C), np.zeros((12, 3)))
    assert const.einsum("ijk->ki", empty).nnz == 0
    assert const.einsum("ijk->ki", empty, gather=False).nnz == 0
    assert not const.einsum("ijk,jr,kr->ir", empty, B, C, gather=False).compute().any()
    assert const.cp_als(empty, 2).fit == 1


def test_a_shared_mode_needs_one_task_a_partition(client, monkeypatch):
    tensor = const.distributed.scatter(np.ones((8, 2, 2)), client, mode=0)
    added = spy(monkeypatch, tasks.Graph, "add")
    assert const.einsum("ijk,ijk", tensor, tensor) == 32
    assert len(added) == 4


@pytest.mark.parametrize("where", ["client", "workers"])
def test_only_the_needed_rows_travel_and_partitions_stay_packed(client, monkeypatch, where):
    x, rows = np.zeros((4, 20)), np.arange(20.0)[:, None] * np.ones(5000)
    x[[0, 1, 2, 3], [5, 7, 5, 19]] = 1
    tensor = const.distributed.scatter(x, client, partitions=2, mode=0)
    workers = client.cluster.workers.values()
    if where == "workers":
        held = client.scatter(rows, workers=tasks.workers(client)[-1:], hash=False)
        rows = da.from_delayed(held, rows.shape, float)

    def packs():
        kept = (w.data[part.tile.key] for part in tensor._parts for w in workers if part.tile.key in w.data)
        return [list(map(id, tile.data._packs.values())) for tile in kept]

    def arrived():
        return sum(entry["total"] for w in workers for entry in w.transfer_incoming_log)

    kernel = const.compile("ij,jr->ir")  # einsum would give so few entries to NumPy, and pack nothing
    sent, before = spy(monkeypatch, tasks, "send"), arrived()
    assert list(kernel(tensor, rows)[:, 0]) == [5, 7, 5, 19]
    moved = sum(tiles.weight(tile) for (_, tile, _), _ in sent) + arrived() - before
    assert moved == pytest.approx(4 * 8 * 5000, rel=0.05)
    before = packs()
    assert list(map(len, before)) == [1, 1]
    assert list(kernel(tensor, -rows)[:, 0]) == [-5, -7, -5, -19]
    assert packs() == before


@pytest.mark.parametrize("name", ["x.tns", "x.tns.gz", "x.ttx", "x.npz"])
def test_read_what_write_wrote(client, tmp_path, name):
    x = np.pad(X, (0, 1))
    const.write(tmp_path / name, const.Tensor(x))
    tensor = const.distributed.read(tmp_path / name, client, partitions=3)
    assert (tensor.shape, tensor.nnz) == (x.shape, np.count_nonzero(x))
    assert np.array_equal(gathered(tensor), x)


@pytest.mark.parametrize("base", [0, 1])
def test_shards_share_a_base_and_their_duplicates_add_up(client, tmp_path, base):
    inner = X.copy()
    inner[0] = inner[:, 0] = inner[:, :, 0] = 0  # alone, it would pass for 1-based
    (tmp_path / "a.tns").write_text("".join(lines(X, base)))
    (tmp_path / "b.tns.gz").write_bytes(gzip.compress("".join(lines(inner, base)).encode()))
    tensor = const.distributed.read(tmp_path.iterdir(), client)
    assert tensor.nnz == np.count_nonzero(X)
    assert np.array_equal(gathered(tensor), X + inner)
    assert const.einsum("ijk,ijk", tensor, tensor) == pytest.approx(np.sum((X + inner) ** 2))


def test_read_edges_as_a_square_matrix(client, tmp_path):
    (tmp_path / "a.edges").write_text("0 1\n0 2\n1 0\n")
    assert gathered(const.distributed.read(tmp_path / "a.edges", client)).tolist() == [[0, 1, 1], [1, 0, 0], [0, 0, 0]]


def test_read_a_symmetric_matrix(client, tmp_path):
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate integer symmetric\n3 3 2\n1 1 4\n3 1 5\n")
    assert gathered(const.distributed.read(tmp_path / "a.mtx", client)).tolist() == [[4, 0, 5], [0, 0, 0], [5, 0, 0]]


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ({"a.mtx": MARKET + "2 2 3\n1 1 1\n2 2 1\n"}, {}, "promises 3 entries, but the file has 2"),
        ({"a.mtx": MARKET + "2 2 2\n1 1 1\n2 3 1\n"}, {}, "coordinate 3 of mode 1 is outside 1 to 2"),
        ({"a.mtx": MARKET + "2 2 40\n" + "1 1 1\n" * 39 + "2 x 1\n"}, {}, "a.mtx:42:3"),
        ({"a.tns": "0 1 1.5\n"}, {"base": 1}, "coordinate 0 of mode 0"),
        ({"a.tns": "1 5 1.5\n"}, {"shape": (4, 4)}, "coordinate 5 of mode 1"),
        ({"a.tns": "1 1 1.5\n", "b.tns": "1 1 1 1.5\n"}, {}, "b.tns has 3 modes"),
        ({"a.mtx": "%%MatrixMarket matrix array real general\n1 1\n1\n"}, {}, "dense array"),
        ({"a.csv": "shop,zip,day,n\nwest,01234,2024-01-02,1.5\n"}, {}, "from_table"),
        ({"a.tns": None}, {}, "cannot read"),
        ({}, {}, "no paths"),
        ({"a.tns": "1 1 1.5\n"}, {"mode": 2}, "mode must"),
        ({"a.tns": "1 1 1.5\n"}, {"partitions": 0}, "partitions must"),
    ],
)
def test_read_refuses(client, tmp_path, contents, options, message):
    for name, text in contents.items():
        if text:
            (tmp_path / name).write_text(text)
    with pytest.raises(const.Error, match=message):
        const.distributed.read([tmp_path / name for name in contents], client, **options)


def test_read_does_not_take_the_lines_of_an_open_file_for_paths(client, tmp_path):
    (tmp_path / "a.tns").write_text("1 1 1.5\n")
    with open(tmp_path / "a.tns") as file, pytest.raises(const.Error, match="expected the path of a file"):
        const.distributed.read(file, client)


def test_refusals(T):
    with pytest.raises(const.Error, match="index 'j' has extent 8 in mode 0 of operand 1, but 9"):
        const.einsum("ijk,jr->ir", T, B[:8])
    with pytest.raises(const.Error, match="cannot go with gather=False"):
        const.einsum("ijk->i", T, out=np.empty(12), gather=False)
    with pytest.raises(const.Error, match="operand 1 is a Dask array with chunks of unknown sizes"):
        const.einsum("ijk,i", T, (v := da.from_array(V))[v > 0])
    with pytest.raises(const.Error, match="operand 1: values of type <U"):
        const.einsum("ijk,i", T, da.from_array(V.astype(str)))
    with pytest.raises(const.Error, match="client must"):
        const.distributed.scatter(X, None)


def test_the_error_without_dask_names_the_extra():
    code = "import sys; sys.modules['distributed'] = None; import const; const.distributed"
    stderr = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert stderr.endswith("const.Error: const.distributed needs Dask: pip install 'dask[distributed]'\n")

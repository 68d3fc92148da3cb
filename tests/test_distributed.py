import gzip
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from distributed import Client, LocalCluster

import const


def random(shape, density=0.3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) * (rng.random(shape) < density)


X = random((12, 9, 9))
X[3] = X[:, 4] = 0
B, C = random((9, 3), 1, 1), random((9, 3), 1, 2)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster, Client(cluster) as c:
        yield c


@pytest.fixture(scope="module")
def T(client):
    return const.distributed.scatter(X, client)


def lines(x, base=1):
    """In no order, so that every range of bytes holds entries of every partition."""
    coords = np.random.default_rng(0).permutation(np.argwhere(x))
    return [f"{' '.join(map(str, at + base))} {x[tuple(at)]}\n" for at in coords]


def gathered(tensor):
    return const.einsum("...->...", tensor, format="dense")


def spy(monkeypatch, client, method):
    calls, real = [], getattr(client, method)
    monkeypatch.setattr(client, method, lambda *args, **options: calls.append(args) or real(*args, **options))
    return calls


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
    result = const.einsum(subscripts, *(T if x is X else x for x in operands))
    local = const.Tensor(X)
    assert type(result) is type(const.einsum(subscripts, *(local if x is X else x for x in operands)))
    wanted = np.einsum(subscripts, *(x.toarray() if scipy.sparse.issparse(x) else x for x in operands))
    np.testing.assert_allclose(const.Tensor(result).to_numpy(), wanted, atol=1e-12)


def test_two_tensors_cut_along_different_modes(client, T):
    other = const.distributed.scatter(X + 1, client, partitions=3, mode=2)
    assert (T.mode, other.mode, other.nnz) == (0, 2, X.size)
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
    assert const.cp_als(empty, 2).fit == 1


def test_partitions_balance_entries_not_slices(client):
    skewed = random((40, 30, 20), 0.01)
    skewed[0] = 1  # most of the entries, so the longest mode cannot be cut evenly
    tensor = const.distributed.scatter(skewed, client)
    assert tensor.mode == 1
    assert [part.nnz for part in tensor._parts] == pytest.approx([tensor.nnz / 2] * 2, rel=0.1)


def test_a_shared_mode_needs_one_task_a_partition(client, T, monkeypatch):
    tasks = spy(monkeypatch, client, "submit")
    const.einsum("ijk,ijk", T, T)
    assert len(tasks) == 2


def test_only_the_needed_rows_travel_and_partitions_stay_packed(client, monkeypatch):
    x, vector = np.zeros((4, 1000)), np.arange(1000.0)
    x[[0, 1, 2, 3], [5, 700, 5, 999]] = 1
    tensor = const.distributed.scatter(x, client, mode=0)
    keys = [part.future.key for part in tensor._parts]

    def packs(dask_worker):
        return {key: list(map(id, dask_worker.data[key]._packs.values())) for key in keys if key in dask_worker.data}

    sent = spy(monkeypatch, client, "scatter")
    assert list(const.einsum("ij,j->i", tensor, vector)) == [5, 700, 5, 999]
    assert [list(data.operands[1]) for (data,) in sent] == [[5, 700], [5, 999]]
    before = client.run(packs)
    assert [[len(ids) for ids in held.values()] for held in before.values()] == [[1], [1]]
    assert list(const.einsum("ij,j->i", tensor, -vector)) == [-5, -700, -5, -999]
    assert client.run(packs) == before


@pytest.mark.parametrize("decompose", [const.cp_als, const.tucker])
def test_decompositions_equal_the_local_ones(T, decompose):
    result, local = decompose(T, 3, 3, seed=0), decompose(X, 3, 3, seed=0)
    assert result.fits == pytest.approx(local.fits, abs=1e-12)
    np.testing.assert_allclose(abs(np.vstack(result.factors)), abs(np.vstack(local.factors)), atol=1e-9)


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


def test_refusals(T):
    with pytest.raises(const.Error, match="index 'j' has extent 8 in mode 0 of operand 1, but 9"):
        const.einsum("ijk,jr->ir", T, B[:8])
    with pytest.raises(const.Error, match="needs subscripts"):
        const.compile("R(i) = T(i,j,k) + v(i)")(T, np.ones(12))
    with pytest.raises(const.Error, match="client must"):
        const.distributed.scatter(X, None)


def test_the_error_without_dask_names_the_extra():
    code = "import sys; sys.modules['distributed'] = None; import const; const.distributed"
    stderr = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert stderr.endswith("const.Error: const.distributed needs Dask: pip install 'dask[distributed]'\n")


def test_a_worker_killed_in_mid_run(client, tmp_path, monkeypatch):
    """Last, since it costs the tensors of the other tests their partitions."""
    (tmp_path / "x.tns").write_text("".join(lines(X)))
    tensor, scattered = const.distributed.read(tmp_path / "x.tns", client), const.distributed.scatter(X, client)
    pids, submit, tasks, killed = client.run(os.getpid), client.submit, [], []

    def submit_and_kill(*args, **options):
        tasks.append(None)
        if len(tasks) != 10:
            return submit(*args, **options)
        killed.append(pid := pids[options["workers"][0]])
        os.kill(pid, signal.SIGSTOP)  # so that it dies with the task unfinished
        future = submit(*args, **options)
        os.kill(pid, signal.SIGKILL)
        return future

    monkeypatch.setattr(client, "submit", submit_and_kill)
    assert const.cp_als(tensor, 3, 4, 0, seed=0).fits == pytest.approx(const.cp_als(X, 3, 4, 0, seed=0).fits, abs=1e-12)
    assert killed
    with pytest.raises(const.Error, match="lost with its worker"):
        gathered(scattered)

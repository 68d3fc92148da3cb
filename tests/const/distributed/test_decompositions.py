import functools
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from clusters import B, C, X, cluster, gathered, lines, spy
from distributed import Client

import const
from const.decompositions import cp, factors, fitting, tucker
from const.distributed import messages, tasks

MODELS = {"cp": const.cp_als, "nonnegative": functools.partial(const.cp_als, nonnegative=True), "tucker": const.tucker}


@pytest.fixture(scope="module")
def client():
    with cluster(4) as workers, Client(workers) as c:
        yield c


def wait_until_idle(client):
    workers, deadline = client.cluster.workers.values(), time.monotonic() + 60
    while (
        any(future.status == "pending" for future in list(client.futures.values()))  # It may be on its way still.
        or any(client.processing().values())
        or any(worker.state.long_running for worker in workers)
    ):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_same(result, local):
    assert result.fits == pytest.approx(local.fits, abs=1e-11)
    for found, wanted in zip(result.factors, local.factors, strict=True):
        np.testing.assert_allclose(abs(found), abs(wanted), atol=1e-8)


@pytest.mark.parametrize(("model", "partitions"), [("cp", 1), ("cp", 6), ("nonnegative", 4), ("tucker", 4)])
def test_decompositions_equal_the_local_ones(client, model, partitions):
    T = const.distributed.scatter(abs(X), client, partitions=partitions)
    assert_same(*(MODELS[model](x, 3, 3, seed=0) for x in (T, abs(X))))


def test_tucker_by_krylov_spaces(client, monkeypatch):
    monkeypatch.setattr(factors, "_WORTH_ITERATING", 0)
    T = const.distributed.scatter(X, client)
    assert_same(*(const.tucker(x, (1, 3, 3), 2, seed=0) for x in (T, X)))


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_tucker_on_a_long_mode(client, monkeypatch, mode):
    """Cut along a short mode, the partitions share the rows of the long one."""
    monkeypatch.setattr(factors, "_WORTH_ITERATING", 0)
    calls, unformed = [], tucker._unformed
    monkeypatch.setattr(tucker, "_unformed", lambda team, *rest: calls.append(team.size) or unformed(team, *rest))
    rng = np.random.default_rng(0)
    x = rng.standard_normal((8, 9, 900)) * (rng.random((8, 9, 900)) < 0.015)
    T = const.distributed.scatter(x, client, partitions=2, mode=mode)
    result, local = (const.tucker(each, (6, 6, 4), 2, seed=0) for each in (T, x))
    assert set(calls) == {1, 2}
    assert_same(result, local)
    np.testing.assert_allclose(result.core, np.einsum("ijk,ia,jb,kc->abc", x, *result.factors), atol=1e-10)


def test_tucker_with_more_ranks_than_occupied_slices(client):
    result = const.tucker(const.distributed.scatter(X, client), (12, 9, 9), 1, seed=0)
    np.testing.assert_allclose(np.einsum("abc,ia,jb,kc->ijk", result.core, *result.factors), X, atol=1e-10)
    np.testing.assert_allclose(result.factors[0].T @ result.factors[0], np.eye(12), atol=1e-10)


def test_a_stored_zero_changes_nothing(client):
    coords = np.vstack([np.argwhere(X), [3, 4, 0]]).T
    T = const.distributed.scatter(scipy.sparse.coo_array((X[tuple(coords)], tuple(coords))), client)
    assert T.nnz == np.count_nonzero(X)
    assert_same(*(const.cp_als(x, 3, 2, seed=0) for x in (T, X)))


def test_an_iteration_is_one_graph_and_moves_each_shared_row_twice(client, monkeypatch):
    T = const.distributed.scatter(X, client)
    exchanges = spy(monkeypatch, messages.Channel, "exchange")
    next(sweeps := cp.sweeps(T, 3, 0, None, None))
    wait_until_idle(client)  # the workers run one iteration ahead
    exchanges.clear()
    graphs, sent = spy(monkeypatch, tasks.Graph, "submit"), spy(monkeypatch, client, "scatter")
    next(sweeps)
    wait_until_idle(client)
    assert (len(graphs), len(sent)) == (1, 0)
    touched = sum(len(rows) for part in T._parts for rows in part.rows.result())
    received = [message for _, incoming in exchanges for message in incoming.values()]
    assert sum(len(message) for message in received if message.ndim == 2) == 2 * (touched - (11 + 8 + 9))
    assert sum(message.size for message in received if message.ndim == 1) == 3 * 2 * (4 - 1) * (3 * 3 + 1)


@pytest.mark.parametrize("name", ["cp_apr", "complete"])
def test_other_models_refuse(client, name):
    with pytest.raises(const.Error, match=f"{name} takes no partitioned tensor"):
        getattr(const, name)(const.distributed.scatter(abs(X), client), 2)


def test_a_start_that_misses_every_entry(client):
    init = [np.ones((12, 1)), np.eye(9)[:, :1], np.eye(9)[:, :1]]
    x = X * (np.arange(9)[:, None] + np.arange(9) > 0)
    result, local = (const.cp_als(each, 1, 2, seed=0, init=init) for each in (const.distributed.scatter(x, client), x))
    assert_same(result, local)
    assert result.weights[0] > 0


def test_a_nan_is_refused_with_advice(client):
    with pytest.raises(const.Error, match=r"has a NaN.*only the model 'complete'"):
        const.cp_als(const.distributed.scatter(np.where(X > 2, np.nan, X), client), 2)


def test_two_at_once_do_not_wait_for_each_other(client):
    T = const.distributed.scatter(X, client)
    with ThreadPoolExecutor() as pool:
        for seed, result in enumerate(pool.map(lambda seed: const.cp_als(T, 3, 3, seed=seed), range(2))):
            assert_same(result, const.cp_als(X, 3, 3, seed=seed))


def test_an_error_on_one_worker_stops_them_all(client, monkeypatch):
    def fail_on_one(self, outgoing, senders, exchange=messages.Channel.exchange):
        if self.place == 2:
            raise const.Error("no room on this worker")
        return exchange(self, outgoing, senders)

    monkeypatch.setattr(messages.Channel, "exchange", fail_on_one)
    with pytest.raises(const.Error, match="no room on this worker"):
        const.cp_als(const.distributed.scatter(X, client), 3)
    wait_until_idle(client)
    workers = client.cluster.workers.values()
    assert not any(worker.handlers["const_message"].__self__.messages for worker in workers)


def test_a_worker_killed_in_the_middle_of_an_iteration(tmp_path, monkeypatch):
    (tmp_path / "x.tns").write_text("".join(lines(X)))
    with cluster(2, processes=True) as workers, Client(workers) as client:
        tensor, scattered = const.distributed.read(tmp_path / "x.tns", client), const.distributed.scatter(X, client)
        kept = const.einsum("ijk,jr,kr->ir", tensor, B, C, gather=False)
        derived = const.einsum("ijk->ijk", scattered, gather=False)
        victim, submit, sweeps = max(client.run(os.getpid).values()), tasks.Graph.submit, []

        def submit_and_kill(*args, **options):
            monkeypatch.undo()
            os.kill(victim, signal.SIGSTOP)  # so that it dies while the other waits for its rows
            futures = submit(*args, **options)
            time.sleep(0.2)
            os.kill(victim, signal.SIGKILL)
            return futures

        def watch(sweep):
            sweeps.append(sweep)
            if len(sweeps) == 2:
                monkeypatch.setattr(tasks.Graph, "submit", submit_and_kill)

        assert_same(fitting.run(cp.sweeps(tensor, 3, 0, None, None), 4, 0, "", watch), const.cp_als(X, 3, 4, 0, 0))
        assert victim not in client.run(os.getpid).values()
        assert_same(sweeps[0].result([sweeps[0].fit]), const.cp_als(X, 3, 1, seed=0))
        np.testing.assert_allclose(kept.compute(), np.einsum("ijk,jr,kr->ir", X, B, C))
        for use in (gathered, functools.partial(const.cp_als, rank=3)):
            for lost in (scattered, derived):
                with pytest.raises(const.Error, match="lost with its worker"):
                    use(lost)

"""Clusters that have no workers when a call begins."""

import dask.array as da
import numpy as np
import pytest
from clusters import B, C, X, cluster, gathered, lines
from distributed import Client

import const
from const.distributed import tasks


@pytest.fixture
def client():
    with cluster(0) as workers, Client(workers) as c:
        yield c


def adapt(client, maximum=1):
    client.cluster.adapt(minimum=0, maximum=maximum, interval="20ms", wait_count=50)


def test_scatter_and_a_decomposition(client):
    adapt(client)
    T = const.distributed.scatter(X, client, partitions=2)
    assert const.cp_als(T, 3, 2, seed=0).fits == pytest.approx(const.cp_als(X, 3, 2, seed=0).fits)


def test_read(client, tmp_path):
    adapt(client)
    (tmp_path / "x.tns").write_text("".join(lines(X)))
    assert np.array_equal(gathered(const.distributed.read(tmp_path / "x.tns", client)), X)


def test_einsum_of_dask_arrays(client):
    adapt(client)
    np.testing.assert_allclose(const.einsum("jr,jr->r", da.from_array(B, 5), C, gather=False), (B * C).sum(0))


def test_a_task_for_a_worker_that_has_retired(client, monkeypatch):
    monkeypatch.setattr(tasks, "_POLL", 0.05)
    adapt(client)
    graph = tasks.Graph(client)
    assert tasks.fetched(client, graph.submit([graph.add("sum", "retired", (sum, [1, 2]))])) == [3]


@pytest.mark.parametrize("kind", ["fixed", "adaptive", "known by its address"])
def test_a_cluster_that_will_have_no_workers(client, kind, monkeypatch):
    monkeypatch.setattr(tasks, "_PATIENCE" if kind == "known by its address" else "_REACTION", 0)
    if kind == "adaptive":
        adapt(client, maximum=0)
    with Client(client.scheduler.address if kind == "known by its address" else client.cluster) as other:
        for make, source in ((const.distributed.scatter, X), (const.distributed.read, "x.tns")):
            with pytest.raises(const.Error, match="the cluster has no workers"):
                make(source, other)

"""A profile's true counts, the estimates beside them, and plans that outlast a stream of batches."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import const
from const import calls
from const.calls import profiling
from const.native import machine

rng = np.random.default_rng(0)


def profiled(text, *operands):
    request = const.compile(text)._request
    calls.finish(call := calls.prepare(request, [const.Tensor(x) if sp.issparse(x) else x for x in operands]), 1)
    return {line.statement.partition("(")[0]: line for line in profiling.measured(request, call)}


def error(line, what):
    ratio = getattr(line.estimated, what) / getattr(line.true, what)
    return max(ratio, 1 / ratio)


@pytest.mark.parametrize("fuses", [0, 1])
def test_the_counts_are_exact_however_far_a_statement_is_fused(fuses):
    a, b = (sp.random_array((300, 300), density=0.02, rng=rng, format="csr") for _ in range(2))
    text = f"W(i,k) = A(i,j) * B(j,k) loops(i,j,k) fuses({fuses})\nR(i) = W(i,k) * x(k) loops(i,k)"
    lines, product = profiled(text, a, b, np.ones(300)), a.sign() @ b.sign()
    assert lines["W"].true[:2] == (product.nnz, 2 * product.sum())
    assert lines["R"].true.entries == np.count_nonzero(product.sum(axis=1))
    assert 2 * product.nnz <= lines["R"].true.operations <= 2 * 300 * 300


def test_a_step_of_blas_is_counted_too():
    (line,) = profiled("R(i,k) = A(i,j) * B(j,k) by(blas)", rng.random((30, 20)), rng.random((20, 10))).values()
    assert (line.by, *line.true[:2]) == ("blas", 300, 2 * 30 * 20 * 10)


def test_a_profile_leaves_the_kernel_as_it_was():
    operands = const.Tensor(sp.eye_array(50)), np.ones((50, 4)), np.ones((4, 3))
    kernel = const.compile("ij,jr,rs->is", *operands)
    before = kernel.c_source
    assert re.search(r"entries +operations +time\n.*estimated +true", kernel.profile(*operands))
    assert kernel.c_source == before and "profile" not in before


def test_the_work_on_domains_is_estimated_within_a_few_times():
    """Each pair (i,j) of a short list has a domain of its own, and two tensors lie over that list."""
    n, width = 60, 12
    pairs = np.argwhere(abs(np.subtract.outer(np.arange(n), np.arange(n))) <= 1)
    domains = [rng.choice(400, width, replace=False) for _ in pairs]
    coords = np.array([(*pair, a, b) for pair, domain in zip(pairs, domains) for a in domain for b in domain]).T
    t = sp.coo_array((rng.random(coords.shape[1]) + 1, tuple(coords)), shape=(n, n, 400, 400))
    (line,) = profiled("passes -split-blocks\nR(i,j,a,c) = S(i,j,a,b) * T(i,j,b,c)", t, 2 * t).values()
    assert line.true.operations == 2 * len(pairs) * width**3
    assert error(line, "operations") < 4


def test_the_triangles_of_a_clustered_graph_are_estimated_within_a_few_times():
    a = sp.kron(sp.eye_array(400), np.ones((12, 12)) - np.eye(12), "csr")[order := rng.permutation(4800)][:, order]
    a = const.Tensor(a)
    lines = profiled("ij,jk,ik->", a, a, a).values()
    estimated, true = (sum(getattr(line, side).operations for line in lines) for side in ("estimated", "true"))
    assert 1 / 3 < estimated / true < 3


def test_the_estimates_count_the_pieces_that_tiling_cuts_fibers_into(monkeypatch):
    small = machine.describe()._replace(cache=8192, near=1)
    monkeypatch.setattr(machine, "describe", lambda: small)
    coords = np.indices((20, 20)).reshape(2, -1).repeat(100, axis=1)
    t = sp.coo_array((np.ones(40_000), (*coords, rng.integers(2048, size=40_000))), shape=(20, 20, 2048))
    text = """passes +tile
    tensor R : dense(?, ?)
    W(i,j,r) = T(i,j,k) * C(k,r) loops(i,j,k,r) fuses(2)
    R(i,r) = W(i,j,r) * B(j,r) loops(i,j,r)"""
    lines = profiled(text, t, np.ones((2048, 16)), np.ones((20, 16)))
    assert lines["W"].true.entries > 20 * 400 * 16
    assert max(error(line, what) for line in lines.values() for what in ("entries", "operations")) < 2


@pytest.mark.parametrize("sign", "*+")
def test_an_elementwise_intermediate_of_dense_operands_is_dense(sign):
    a, x = const.Tensor(sp.random_array((2000, 2000), density=0.005, rng=rng)), rng.random((2000, 32))
    kernel = const.compile(f"H(i,f) = X(i,f) {sign} Y(i,f)\nR(i,j) = A(i,j) * H(i,f) * H(j,f)", x, 2 * x, a)
    (levels,) = re.findall(r"(?m)^  H  (.*)", kernel.explain())
    assert "compressed" not in levels


def batch(size, skew=1.2):
    coords = np.arange(size), rng.integers(2000, size=size), rng.zipf(1.5, size) % 51, rng.zipf(skew, size) % 2000
    return const.Tensor((np.ones(size), coords), shape=(size, 2000, 51, 2000))


def test_a_plan_is_kept_while_batches_are_alike_and_no_longer():
    kernel, e, r = const.compile("bhrt,hd,rd,td->b"), rng.random((2000, 8)), rng.random((51, 8))

    def plan(t):
        _, heads, relations, tails = t.to_scipy().coords
        want = np.bincount(_, (e[heads] * r[relations] * e[tails]).sum(axis=1), t.shape[0])
        np.testing.assert_allclose(kernel(t, e, r, e), want)
        return kernel.tn_source

    plans = {plan(batch(20_000)) for _ in range(30)}
    assert len(plans) <= 2
    few = batch(20_000).to_scipy()
    few = const.Tensor((few.data[:2000], tuple(each[:2000] for each in few.coords)), shape=few.shape)
    assert plan(few) not in plans

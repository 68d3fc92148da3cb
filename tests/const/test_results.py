"""Networks with several results."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from oracle import dense

import const

rng = np.random.default_rng(0)
A = scipy.sparse.random_array((3000, 2000), density=0.01, rng=rng).tocsr()
X, Y = rng.random((2000, 8)), rng.random((3000, 8))
BOTH_WAYS = """results P, Q
tensor P : dense(?, ?)
tensor Q : dense(?, ?)
Q(j,r) = A(i,j) * Y(i,r)
P(i,r) = A(i,j) * X(j,r)"""


def loops(kernel):
    return kernel.explain().split("Loops")[1].split("Tensors")[0]


def test_results_come_in_their_order_and_share_a_walk():
    kernel = const.compile(BOTH_WAYS, threads=1)
    p, q = kernel(A=A, X=X, Y=Y)
    np.testing.assert_allclose(p, A @ X)
    np.testing.assert_allclose(q, A.T @ Y)
    assert loops(kernel).count("for i") == 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(kernel))(A=A, X=X, Y=Y)[0], p)


def test_a_common_step_is_computed_once():
    t = const.Tensor((rng.random(50_000), rng.integers(0, [[40], [50], [900]], (3, 50_000))), (40, 50, 900))
    a, b, c = (rng.random((n, 16)) for n in t.shape)
    text = "results U, V\nU(i,r) = T(i,j,k) * B(j,r) * C(k,r)\nV(j,r) = T(i,j,k) * A(i,r) * C(k,r)"
    kernel = const.compile(text)
    u, v = map(dense, kernel(T=t, A=a, B=b, C=c))
    np.testing.assert_allclose(u, np.einsum("ijk,jr,kr->ir", t.to_numpy(), b, c, optimize=True))
    np.testing.assert_allclose(v, np.einsum("ijk,ir,kr->jr", t.to_numpy(), a, c, optimize=True))
    assert loops(kernel).count(" T(") == 1


def test_each_result_has_its_own_kind_and_type():
    text = """results S, norm, rows
    tensor rows : dense(?) type(c64)
    S(i,j) = 1j * A(i,j)
    norm = sqrt(abs(S(i,j) * conj(S(i,j))))
    rows(i) = S(i,j)"""
    s, norm, rows = const.compile(text)(A)
    assert (type(s), s.dtype, type(norm), rows.dtype) == (type(A), np.complex128, np.float64, np.complex64)
    assert norm == pytest.approx(np.linalg.norm(A.data))
    np.testing.assert_allclose(rows, 1j * A.sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("nodes", [12, 900])
def test_a_result_with_a_pattern_is_read_by_another(nodes):
    text = """results Y, P
    tensor Y : dense(?,?)
    tensor P : sparse(?,?) pattern(A)
    S(i,j) = pattern(A(i,j)) * Q(i,d) * K(j,d)
    m(i)   = pattern(A(i,j)) * S(i,j) reduce(max)
    E(i,j) = pattern(A(i,j)) * exp(S(i,j) - m(i))
    z(i)   = E(i,j)
    P(i,j) = E(i,j) / z(i)
    Y(i,f) = P(i,j) * V(j,f)"""
    edges = rng.random((nodes, nodes)) < 4 / nodes
    q, k, v = rng.normal(0, 20, (3, nodes, 5))
    y, p = const.compile(text)(graph := const.Tensor(edges * 1.0), q, k, v)
    scores = np.where(edges, q @ k.T, -1e30)
    shares = np.exp(scores - scores.max(axis=1, keepdims=True)) * edges
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    assert len(p.data) == graph.nnz and (shares[edges] == 0).any()
    np.testing.assert_allclose(p.data, shares[edges], atol=1e-9)
    np.testing.assert_allclose(y, shares @ v, atol=1e-9)


def test_one_backward_network_gives_every_gradient(monkeypatch):
    torch = pytest.importorskip("torch")
    from const.passes import differentiate

    asked, backward = [], differentiate.backward
    monkeypatch.setattr(differentiate, "backward", lambda *given: asked.append(given[1]) or backward(*given))
    x, y = (torch.tensor(each, requires_grad=True) for each in (X, Y))
    p, q = const.compile(BOTH_WAYS.replace("Y(i,r)", "Y(i,r) * X(j,r)"))(A=A, X=x, Y=y)
    (p.sum() + 2 * q.sum()).backward()
    np.testing.assert_allclose(x.grad, A.sum(axis=0)[:, None] + 2 * A.T @ Y)
    np.testing.assert_allclose(y.grad, 2 * A @ X)
    assert [*map(len, asked)] == [2]

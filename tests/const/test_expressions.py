"""Parentheses, conjugates and quotients in .tn text, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
from oracle import dense, whole_numbers

import const

rng = np.random.default_rng(0)
A, B = whole_numbers(rng, (6, 6), 0.5), whole_numbers(rng, (6, 6), 0.5)
M, V = rng.uniform(1, 2, (6, 6)), rng.uniform(1, 2, 6)
Z = whole_numbers(rng, (6, 6), 0.5, np.complex128)


def over(x, m):
    with np.errstate(all="ignore"):
        return np.where(x != 0, x / m, 0)


CASES = [
    ("R(i) = v(j) * (A(i,j) - 2 * B(j,i))", (V, A, B), (A - 2 * B.T) @ V),
    ("R(i) = (A(i,k) + v(i)) * (B(i,l))", (A, V, B), (A.sum(1) + V) * B.sum(1)),
    ("R(i,j) = -(A(i,j) - (B(i,j) + M(i,j)) * A(i,j)) / 4", (A, B, M), -(A - (B + M) * A) / 4),
    ("R(i,j) = conj(Z(k,i)) * Z(k,j)", (Z,), Z.conj().T @ Z),
    ("R(i,j) = conj(conj(Z(i,j)) + Z(j,i) * A(i,j))", (Z, A), Z + Z.T.conj() * A),
    ("W(i,j) = Z(i,k) * Z(k,j)\nR(i) = W(i,j) * conj(W(i,j))", (Z,), (Z @ Z * (Z @ Z).conj()).sum(1)),
    ("R(i,j) = conj(A(i,j)) * conj(i,j)", (A, B), A * B),
    ("R(i,j) = A(i,j) / M(j,i)", (A, M), A / M.T),
    ("R(i,j) = 3 * A(i,j) / B(i,j)", (A, B), 3 * over(A, B)),
    ("R(i) = v(i) / M(i,j) + A(i,j) / v(j) / v(i)", (V, M, A), (V[:, None] / M).sum(1) + (A / V).sum(1) / V),
    ("R(i,j) = A(i,k) * B(k,j) / M(i,j)", (A, B, M), A @ B / M),
    ("R(i,j) = Z(i,j) / conj(M(i,j) + Z(j,i))", (Z, M), Z / (M + Z.T).conj()),
    ("R(i,r) = A(i,j) / (M(i,s) * M(j,s)) * M(j,r)", (A, M), A / (M @ M.T) @ M),
]


@pytest.mark.parametrize("schedule", ["auto", "nary"])
@pytest.mark.parametrize(("text", "operands", "want"), CASES, ids=[case[0] for case in CASES])
def test_expressions(text, operands, want, schedule):
    given = [x if x is M or x is V else const.Tensor(x) for x in operands]
    np.testing.assert_allclose(dense(const.compile(text, schedule=schedule)(*given)), want, atol=1e-13)


def test_a_model_is_formed_only_at_the_numerator_s_entries():
    n, rng = 100_000, np.random.default_rng(1)
    coords = tuple(rng.integers(0, n, (3, 5000)))
    x = scipy.sparse.coo_array((np.ones(5000), coords), shape=(n,) * 3)
    a, b, c = rng.uniform(1, 2, (3, n, 4))
    text = "tensor R : dense(?, ?)\nR(i,r) = X(i,j,k) / (A(i,s) * B(j,s) * C(k,s)) * B(j,r) * C(k,r)"
    rows, want = b[coords[1]] * c[coords[2]], np.zeros((n, 4))
    np.add.at(want, coords[0], rows / (a[coords[0]] * rows).sum(1, keepdims=True))
    np.testing.assert_allclose(const.compile(text)(x, a, b, c), want)

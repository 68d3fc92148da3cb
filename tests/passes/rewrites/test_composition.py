"""Any directives on a plain matrix product, in any semiring and at any size, give NumPy's result."""

import itertools
import warnings

import numpy as np
import oracle
import pytest

from const.dialects.parser import parse
from const.jit import sources
from const.jit.hints import DTYPES

PRODUCT = """dialect imp
semiring {semiring}
tensor A : dense(?, ?) type({kind})
tensor B : dense(?, {columns}) type({kind})
tensor R : dense(?, {columns}) type({kind})
kernel (A[i_size, k_size], B[k_size, j_size]) -> R[i_size, j_size] {{
  {binder} i_size: i64 = {rows}
  let k_size: i64 = A.shape[1]
  const j_size: i64 = {columns}
  let a: *const value = A.vals
  let b: *const [j_size]value = B.vals as *const [j_size]value
  let r: *[j_size]value = R.vals as *[j_size]value
  for j in 0 to j_size {j} {{
    for i in 0 to i_size {i} {{
      {keep} {{
        r[i][j] = {zero}
        for k in 0 to k_size {k} {{
          r[i][j] = {update}
        }}
      }}
    }}
  }}
  return 0
}}
"""
UPDATES = {
    "plus_times": "r[i][j] + a[i * k_size + k] * b[k][j]",
    "min_plus": "min_of(r[i][j], length_of(a[i * k_size + k], b[k][j]))",
}
# The directives of the loops over j, i and k, and whether the sum is kept in a variable.
DIRECTIVES = [
    ("@jam @vectorize", "@jam", "", True),
    ("@jam(1) @vectorize", "@jam(3)", "@unroll(2)", True),
    ("@jam(3) @vectorize", "", "", False),
    ("@jam(2)", "@jam(2)", "", True),
    ("", "@jam", "", False),
    ("@unroll(2)", "", "@unroll(3)", True),
]
SIZES = [(1, 1), (5, 3), (8, 16), (13, 37), (7, 70)]
CASES = list(zip(itertools.product(DIRECTIVES, SIZES), itertools.cycle(["f64", "f32", "i32", "f64"])))


@pytest.mark.parametrize("number", range(len(CASES)))
def test_a_product(number):
    ((j, i, k, keeps), (rows, columns)), kind = CASES[number]
    semiring, is_fixed = "min_plus" if number % 3 == 2 else "plus_times", number % 2
    text = PRODUCT.format(
        semiring=semiring, kind=kind, columns=columns, j=j, i=i, k=k, keep="@keep" * keeps, update=UPDATES[semiring],
        binder="const" if is_fixed else "let", rows=rows if is_fixed else "A.shape[0]",
        zero="ABSENT" if semiring == "min_plus" else 0,
    )  # fmt: skip
    rng = np.random.default_rng(number)
    for terms in (1, 4, 29):
        a, b = (oracle.whole_numbers(rng, shape, 1, DTYPES[kind]) for shape in ((rows, terms), (terms, columns)))
        want = a @ b if semiring == "plus_times" else (a[:, :, None] + b).min(1)
        with warnings.catch_warnings(action="error"):  # as a rewrite does that declines
            oracle.assert_matches(oracle.run(parse(text), {"A": a, "B": b}, want.shape), want)


DOT = """dialect loop
tensor a : dense(?)
tensor b : dense(?)
tensor R : dense()
clear R[]
for i vector unroll {
  R[] += a[i] * b[i]
}
"""


def test_a_loop_is_both_vectorized_and_unrolled():
    assert "i_vec sum_parts[4];" in sources.emitted(parse(DOT)).code
    rng = np.random.default_rng(0)
    for size in (0, 1, 7, 8, 63, 200, 1001):
        a, b = oracle.whole_numbers(rng, (2, size), 1)
        oracle.assert_matches(oracle.run(parse(DOT), {"a": a, "b": b}, ()), np.asarray(a @ b))


def test_an_infinity_counts_once_where_vectors_overlap():
    for place in range(13):
        a = np.ones(13)
        a[place] = np.inf
        assert oracle.run(parse(DOT), {"a": a, "b": np.ones(13)}, ()) == np.inf


ROW = """dialect imp
tensor a : dense(?)
tensor R : dense(?)
kernel (a[n_size]) -> R[n_size] {{
  clear_cells(R.vals, a.shape[0])
  for i in {start} to {stop} @vectorize {{
    R.vals[i + 2] += a.vals[i]
  }}
  return 0
}}
"""


BOUNDS = [(0, 0, 0), (0, 19, 19), (3, 40, 40), (9, 4, 4), (0, "LANES - LANES", 0), (1, "a.shape[0] - 2", 48)]


@pytest.mark.parametrize(("start", "stop", "end"), BOUNDS)
def test_a_vector_loop_may_have_any_bounds(start, stop, end):
    a, want = np.arange(1.0, 51), np.zeros(50)
    want[start + 2 : end + 2] = a[start:end]
    with warnings.catch_warnings(action="error"):
        oracle.assert_matches(oracle.run(parse(ROW.format(start=start, stop=stop)), {"a": a}, (50,)), want)

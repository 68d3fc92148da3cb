"""Results that have the pattern of an input, and masks that are pushed back."""

import numpy as np
import oracle
import pytest
import scipy.sparse
import strategies
from hypothesis import given, seed, settings
from oracle import assert_matches, dense, whole_numbers

import const
from const.dialects.parser import parse
from const.passes import manager

RNG = np.random.default_rng(0)
Q, K = whole_numbers(RNG, (30, 4), 0.5), whole_numbers(RNG, (20, 4), 0.5)
MASK = scipy.sparse.random_array((30, 20), density=0.3, rng=RNG, format="csr")
WANT = (Q @ K.T)[MASK.nonzero()]


@pytest.mark.parametrize("schedule", ["auto", "paper", "unfused", "nary"])
def test_the_result_has_exactly_the_entries_of_the_pattern(schedule):
    pattern = const.Tensor(MASK)
    for _ in range(2):
        result = const.einsum("id,jd->ij", const.Tensor(Q), K, pattern=pattern, schedule=schedule)
        np.testing.assert_array_equal(result.coords, pattern.coords)
        np.testing.assert_array_equal(result.data, WANT)
        assert result.nnz == result.to_scipy().nnz == np.count_nonzero(WANT) < len(WANT)


def test_the_result_is_of_the_patterns_library_and_keeps_its_zeros():
    result = const.einsum("id,jd->ij", Q, K, pattern=MASK)
    assert isinstance(result, scipy.sparse.csr_array) and not np.shares_memory(result.indices, MASK.indices)
    np.testing.assert_array_equal(result.indices, MASK.indices)
    np.testing.assert_array_equal(result.data, WANT)


def test_the_values_of_the_pattern_do_not_matter():
    pattern = const.Tensor(MASK).with_data(np.resize([0, np.nan, 1j], MASK.nnz))
    result = const.einsum("id,jd->ij", Q.astype("i4"), K.astype("i4"), pattern=pattern)
    assert_matches(result.data, WANT.astype("i4"))


def test_the_pattern_may_be_an_operand_too_and_the_result_dense():
    got = const.einsum("ij,id,jd->ij", MASK, Q, K, pattern=MASK, format="dense")
    assert_matches(got, MASK.toarray() * (Q @ K.T))


def test_no_other_entry_is_computed():
    column = const.Tensor(([1.0] * 3, ([0, 5, 1 << 39],)), shape=(1 << 40,))
    pattern = const.Tensor(([1.0] * 2, ([5, 7], [1 << 39, 7])), shape=(1 << 40,) * 2)
    assert const.einsum("i,j->ij", column, column, pattern=pattern).data.tolist() == [1, 0]


@pytest.mark.parametrize("right", ["Q(i,d) * K(j,d)", "Q(i,d) * K(j,d) + Q(i,d) - Q(i,d)", "Q(i,d) * K(j,d) * one(d)"])
def test_a_declared_pattern_need_be_in_no_statement(right):
    kernel = const.compile(f"tensor R : sparse(?,?) pattern(A)\nR(i,j) = {right}")
    result = kernel(Q, K, *[np.ones(4)] * ("one" in right), const.Tensor(MASK))
    np.testing.assert_array_equal(result.data, WANT)


def test_a_pattern_on_tiles():
    blocks = [strategies.cuts(RNG, 300, [7, 12, 20])] * 2
    a, mask = (strategies.in_blocks(RNG, blocks, 0.2, float, solid) for solid in (1, 0.8))
    kernel = const.compile("tensor R : sparse(?,?) pattern(T)\nR(i,j) = A(i,k) * A(k,j)")
    result = kernel(const.Tensor(a), const.Tensor(mask))
    assert "products of tiles" in kernel.explain()
    np.testing.assert_array_equal(result.data, (a @ a)[mask != 0])


def test_a_pattern_has_gradients():
    torch = pytest.importorskip("torch")
    q = torch.tensor(Q, requires_grad=True)
    result = const.einsum("id,jd->ij", q, K, pattern=torch.tensor(MASK.toarray()).to_sparse())
    np.testing.assert_array_equal(result.values().detach(), WANT)
    result.values().sum().backward()
    np.testing.assert_array_equal(q.grad, (MASK.toarray() != 0) @ K)


@pytest.mark.parametrize(
    ("subscripts", "options", "message"),
    [
        ("id,jd->ji", {}, "has extent 30 in mode 0 of the pattern, but 20"),
        ("id,jd->i", {}, "the pattern has 2 modes, but the result has 1"),
        ("id,jd->ij", {"pattern": MASK.toarray()}, "must be a sparse tensor"),
        ("id,jd->ij", {"threshold": 0.1}, "takes no threshold"),
        ("id,jd->ij", {"semiring": "min_plus"}, "min_plus has no pattern"),
        ("id,jd,d->ij", {}, "are for 3 operands, but 2 were given"),
    ],
)
def test_a_pattern_that_does_not_suit_is_refused(subscripts, options, message):
    with pytest.raises(const.Error, match=message):
        const.einsum(subscripts, Q, K, **{"pattern": MASK} | options)


@settings(max_examples=300, deadline=None, database=None)
@seed(0)
@given(strategies.generators)
def test_pushing_masks_changes_no_result(rng):
    text, arrays = strategies.blocked_network(rng)
    network = parse(text)
    pushed = parse(str(manager.run([manager.create("push-masks")], network, print)))
    assert pushed.inputs == network.inputs
    assert_matches(oracle.evaluate(pushed, arrays), oracle.evaluate(network, arrays))


def test_a_mask_reaches_back_through_a_sum_of_entries():
    """Without it, the outer product would have 10^10 entries."""
    count = 100_000
    mask, x = const.Tensor(scipy.sparse.eye_array(count)), np.arange(count) % 7 * 1.0
    text = "X(i,j) = x(i) * x(j)\nU(i,j) = X(i,j) + X(i,j) * x(i)\nR(i) = U(i,j) * M(i,j)"
    assert_matches(dense(const.compile(text)(x, mask)), x * x + x**3)

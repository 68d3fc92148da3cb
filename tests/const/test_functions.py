"""Functions, numbers and reductions, where a random program is unlikely to look: zeros, infinities, ties and errors."""

import numpy as np
import pytest
import scipy.sparse
from oracle import dense
from strategies import cuts, in_blocks

import const
from const import calls, requests
from const.passes import split_blocks
from const.tensor import wrapped

rng = np.random.default_rng(0)
SPECIAL = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e-310, 1e-40, 1000.0, -1000.0]


@pytest.fixture(params=["in NumPy", "auto", "paper", "unfused", "nary"])
def run(request):
    """Runs a network on one of the routes, and gives a dense copy of its result."""

    def call(text, *operands):
        is_compiled = request.param != "in NumPy"
        asked = requests.checked(text, "<test>", "auto", request.param if is_compiled else "auto")
        return dense(wrapped(calls.evaluate(asked._replace(always_compile=is_compiled), operands, 2)))

    return call


def scattered(shape, density=0.3, low=0.5, high=2.0):
    return rng.uniform(low, high, shape) * (rng.random(shape) < density)


# Values


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("exp(x(i))", np.exp),
        ("log(x(i))", np.log),
        ("sqrt(x(i))", np.sqrt),
        ("tanh(x(i))", np.tanh),
        ("abs(x(i))", np.abs),
        ("x(i) ** 1.5", lambda x: x**1.5),
        ("x(i) ** -2", lambda x: x**-2),
        ("x(i) ** 2.7", lambda x: x ** np.longdouble(x.dtype.type(2.7))),
        ("1 / x(i)", lambda x: 1 / x),
        ("max(x(i), 0.5)", lambda x: np.maximum(x, 0.5)),
        ("min(x(i), -x(i))", lambda x: np.minimum(x, -x)),
    ],
)
def test_a_function_in_vectors_is_within_4_ulp_with_numpys_infinities(text, function, dtype):
    x = np.concatenate([SPECIAL, rng.uniform(-80, 80, 9001), rng.normal(0, 1, 9000), SPECIAL]).astype(dtype)
    kernel = const.compile(f"tensor R : dense(?) type(f{8 * x.itemsize})\nR(i) = {text}", schedule="paper")
    with np.errstate(all="ignore"):
        exact = x.astype(np.longdouble) if "2.7" not in text else x
        got, want = kernel(x), function(exact).astype(dtype)
    assert got.dtype == dtype and "i_vec" in kernel.c_source
    finite = np.isfinite(want)
    np.testing.assert_array_equal(got[~finite], want[~finite])
    assert (np.abs(got[finite] - want[finite]) <= 4 * np.spacing(np.abs(want[finite]))).all()


@pytest.mark.parametrize("model", [const.Tensor, np.asarray])
def test_a_function_is_not_evaluated_where_a_sparse_factor_is_absent(run, model):
    t = scattered((40, 30), 0.7)  # so full that a plan would like to pad it
    m = np.where(t != 0, rng.uniform(1, 2, t.shape), 0)
    with np.errstate(all="ignore"):
        want = np.where(t != 0, t * np.log(m), 0)
    np.testing.assert_allclose(run("R(i,j) = T(i,j) * log(M(i,j))", const.Tensor(t), model(m)), want)
    assert run("R = T(i,j) * log(M(i,j))", const.Tensor(t), model(m)) == pytest.approx(want.sum())


@pytest.mark.parametrize("text", ["T(i,j) * log(A(i,k) * B(k,j))", "T(i,j) * exp(-1 / (A(i,k) * B(k,j)))"])
def test_the_padding_of_tiles_meets_no_infinity(text, monkeypatch):
    monkeypatch.setattr(split_blocks, "GAIN", 0)
    a = np.abs(in_blocks(rng, [cuts(rng, 300, [5, 14, 19])] * 2, 0.25, float))
    square = a @ a
    t = square * (square > 0) * 2
    kernel = const.compile(f"R(i,j) = {text}")
    got = kernel(*map(const.Tensor, (t, a, a)))
    assert "products of tiles" in kernel.explain()
    with np.errstate(all="ignore"):
        want = np.where(t != 0, t * (np.log(square) if "log" in text else np.exp(-1 / square)), 0)
    np.testing.assert_allclose(dense(got), want)


def test_a_function_that_keeps_zero_keeps_sparsity():
    far = const.Tensor(([-4.0, 9.0], ([5, 2**39], [2**39, 7])), (2**40, 2**40))
    got = const.compile("R(i,j) = tanh(sqrt(abs(A(i,j)))) + max(A(i,j), 0) ** 2", schedule="paper")(far)
    np.testing.assert_allclose(got.data, [np.tanh(2), np.tanh(3) + 81])


def test_repeated_coordinates_add_up_before_a_function_sees_them(run):
    twice = scipy.sparse.coo_array(([1.0, 2.0, -5.0, 1.0], ([0, 0, 1, 1], [1, 1, 0, 0])), shape=(2, 2))
    np.testing.assert_array_equal(run("R(i,j) = A(i,j) ** 2", twice), [[0, 9], [16, 0]])
    np.testing.assert_array_equal(run("R(i) = pattern(A(i,j)) * A(i,j) reduce(max)", twice), [3, -4])


def test_an_argument_sums_the_indices_that_are_its_own(run):
    x = np.array([1.0, 2.0, 3.0])
    assert run("s = x(i) ** 2", x) == 36
    assert run("s = sqrt(x(i) * x(i))", x) == pytest.approx(14**0.5)


def test_an_index_that_two_arguments_share_belongs_to_their_term(run):
    x, y = np.array([1.0, -2.0, 3.0]), np.array([0.5, 4.0, -1.0])
    assert run("s = max(x(k), y(k)) * c() reduce(min)", x, y, np.array(2.0)) == 2.0
    assert run("s = c() / max(x(k), y(k))", np.array(12.0), x, y) == pytest.approx(12 + 3 + 4)


def test_numbers_are_terms_and_numerators(run):
    e, a = np.array([1.0, 2.0, 4.0]), scattered((3, 3), 0.7)
    want = a / (e[:, None] - e + 0.1)
    np.testing.assert_allclose(run("R(i,a) = A(i,a) / (e(i) - e(a) + 0.1)", const.Tensor(a), e), want)
    np.testing.assert_allclose(run("R(i) = 1 / e(i) + 2", e), 1 / e + 2)
    np.testing.assert_array_equal(run("R(i,j) = 2j * A(i,j)", const.Tensor(a)), 2j * a)


def test_a_real_function_of_complex_values_is_real(run):
    z = scattered((5, 6)) * (3 + 4j)
    got = run("R(i) = abs(Z(i,j)) * pattern(Z(i,j))", const.Tensor(z))
    assert got.dtype == np.float64
    np.testing.assert_allclose(got, np.abs(z).sum(axis=1))


def test_tensors_may_have_the_names_of_functions_and_keywords(run):
    a, x = scattered((4, 5)), rng.random(5)
    np.testing.assert_allclose(run("results(i) = exp(i,j) * max(j)", const.Tensor(a), x), a @ x)


# Reductions


@pytest.mark.parametrize(("name", "sign"), [("max", 1), ("min", -1)])
def test_reductions_of_negative_values_and_empty_rows(run, name, sign):
    a = const.Tensor(sign * np.array([[-3.0, 0, -2], [0, 0, 0], [-1, -5, -4], [0, 7, 0]]))
    over_entries, over_cells = (f"m(i) = {mask}A(i,j) reduce({name})" for mask in ("pattern(A(i,j)) * ", ""))
    np.testing.assert_array_equal(sign * run(over_entries, a), [-2, 0, -1, 7])
    np.testing.assert_array_equal(sign * run(over_cells, a), [0, 0, -1, 7])
    np.testing.assert_array_equal(sign * run(over_entries.replace("m(i)", "m(j)"), a), [-1, 7, -2])


@pytest.mark.parametrize("order", ["i,j", "j,i"])
def test_reductions_on_tiles_pass_over_the_padding(order, monkeypatch):
    monkeypatch.setattr(split_blocks, "GAIN", 0)
    a = -np.abs(in_blocks(rng, [cuts(rng, 300, [5, 14, 19])] * 2, 0.25, float))
    a[7] = a[:, 7] = 0
    text = f"""results best, worst, largest
    best(i) = pattern(A({order})) * A({order}) reduce(max)
    worst(i) = pattern(A({order})) * (-A({order})) reduce(min)
    D(i,j) = abs(A(i,k) * A(k,j) - A(i,j))
    largest = D(i,j) reduce(max)"""
    best, worst, largest = map(dense, (kernel := const.compile(text))(const.Tensor(a)))
    assert "products of tiles" in kernel.explain()
    want = np.where(a != 0, a, -np.inf).max(axis=order.index("j") // 2)
    np.testing.assert_array_equal(best, np.where(np.isinf(want), 0, want))
    np.testing.assert_array_equal(worst, -best)
    assert largest == np.abs(a @ a - a).max()


def test_a_maximum_spreads_nan_and_keeps_infinities(run):
    a = np.full((3, 37), -np.inf)
    a[1, 35], a[2, 3], a[2, 20] = np.inf, np.nan, 1
    np.testing.assert_array_equal(run("m(i) = A(i,j) reduce(max)", a), [-np.inf, np.inf, np.nan])


def test_a_maximum_over_huge_extents_visits_only_the_entries(run):
    far = const.Tensor(([-4.0, 9.0], ([5, 2**39], [2**39, 7])), (2**40, 2**40))
    assert run("m = A(i,j) reduce(min)", far) == -4
    assert run("m = abs(A(i,j)) * pattern(A(i,j)) reduce(min)", far) == 4


def test_the_gradient_of_a_maximum_is_shared_by_ties_and_finite_in_empty_rows():
    torch = pytest.importorskip("torch")
    graph = const.Tensor(np.array([[1.0, 1, 1], [0, 0, 0], [1, 0, 1]]))
    scores = torch.tensor([[-2.0, -2, -3], [1, 2, 3], [-1, 9, -4]], requires_grad=True)
    const.compile("tensor m : dense(?)\nm(i) = pattern(A(i,j)) * S(i,j) reduce(max)")(graph, scores).sum().backward()
    np.testing.assert_array_equal(scores.grad, [[0.5, 0.5, 0], [0, 0, 0], [1, 0, 0]])


# Statements


def test_repeated_sums_and_statements_of_several_lines(run):
    a, x = scattered((6, 6)), rng.random(6)
    text = "R(i) += A(i,j) *\n  x(j)\nR(i) += (x(i)\n  * x(i))\n  - 2 * A(j,i)"
    np.testing.assert_allclose(run(text, const.Tensor(a), x), a @ x + x * x - 2 * a.sum(axis=0))


def test_a_threshold_drops_entries_of_an_intermediate_whatever_the_plan(run):
    a = scattered((30, 30), 0.2, -1, 1)
    text = "tensor W : sparse(?, ?) threshold(0.3)\nW(i,j) = A(i,k) * A(k,j)\nR(i,j) = W(i,k) * A(k,j)"
    want = np.where(np.abs(a @ a) < 0.3, 0, a @ a) @ a
    assert not np.allclose(want, a @ a @ a)
    np.testing.assert_allclose(run(text, const.Tensor(a)), want, atol=1e-12)


# Errors


@pytest.mark.parametrize(
    ("text", "dtype", "message"),
    [
        ("R(i,j) = A(i,j) * exq(A(i,j))", float, r"1:19: .*'exq'.*'exp'"),
        ("R(i,j) = A(i,j) * max(A(i,j))", float, r"1:19: .*reduce\(max\)"),
        ("R(i,j) = relu(A(i,j))", float, r"1:10: .*write max\(x, 0\)"),
        ("R(i) = abs(A(i,j)) reduce(max)", float, r"1:8: .*no index left, since j is summed"),
        ("R(i,j) = A(i,j) * max(A(i,j), 1)", complex, r"1:19: .*max.*c128"),
        ("R(i) = A(i,j) reduce(min)", complex, r"1:\d+: .*min.*c128"),
        ("semiring min_plus\nR(i,j) = A(i,j) * exp(A(i,j))", float, r"2:19: .*exp.*min_plus"),
        ("R(i) = A(i,j) reduce(mean)", float, r"1:\d+: .*mean"),
        ("R(i,j) = 2 * exp(A(i,j))", float, r"1:14: .*exp.*memory"),
        ("R(i,j) = A(i,j) + 1", float, r"1:\d+: .*memory"),
    ],
)
def test_an_error_names_its_cause_and_its_place(text, dtype, message):
    far = const.Tensor((np.ones(2, dtype), ([5, 2**24], [2**24, 7])), (2**25, 2**25))
    with pytest.raises(const.Error, match=message):
        const.compile(text)(far)


def test_the_function_of_a_scalar_operand_that_reads_as_a_tensor_gets_a_hint():
    with pytest.raises(const.Error, match=r"no input 'd'.*write sqrt\(s\(\)\)"):
        const.compile("R(i) = x(i) / sqrt(d)")(x=np.ones(2), d=4.0)
    assert dense(const.compile("R(i) = x(i) / sqrt(d())")(x=np.ones(2), d=4.0)).tolist() == [0.5, 0.5]

"""A Tensor's ufuncs, extremes, norms and inner products, against NumPy on dense copies."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse

import const
from const import Error, Tensor
from const.storage.arrays import value_type
from const.storage.tiled import Tiled

HUGE = 2**40
UFUNCS = sorted({f for f in vars(np).values() if isinstance(f, np.ufunc) and not f.signature}, key=str)
OPERATORS = (np.add, np.subtract, np.multiply, np.divide)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def sample(shape, dtype="f8", seed=0, density=0.6):
    rng = np.random.default_rng(seed)
    values = rng.integers(-4, 5, shape) + (1j * rng.integers(-4, 5, shape) if np.dtype(dtype).kind == "c" else 0)
    return np.asarray(values * (rng.random(shape) < density)).astype(dtype)


def states(a):
    """Tensors that all equal an array, and hold it in different ways."""
    yield Tensor(a)
    if a.ndim:
        yield Tensor(a.T).T
        every = np.indices(a.shape).reshape(a.ndim, -1)
        halves = Tensor((np.append(a - 1, np.ones_like(a)), np.tile(every, 2)), shape=a.shape)
        yield halves
        yield halves.with_data(a.ravel())
        yield Tensor(a + 1) - Tensor(np.ones_like(a))
    if a.ndim == 2:
        yield Tensor(scipy.sparse.csr_array(a))
        yield Tensor(scipy.sparse.csc_array(a))


def assert_close(found, want):
    """A result with modes is a Tensor, in the type that holds NumPy's."""
    if isinstance(want, tuple):
        assert len(found) == len(want)
        for pair in zip(found, want):
            assert_close(*pair)
        return
    assert isinstance(found, Tensor if want.ndim else np.generic)
    assert (found.shape, found.dtype) == (want.shape, value_type(want.dtype) if want.ndim else want.dtype)
    tolerance = 10 * np.finfo(want.dtype).eps if want.dtype.kind in "fc" else 0
    np.testing.assert_allclose(found.to_numpy() if want.ndim else found, want, rtol=tolerance)


def entries(tensor):
    return dict(zip(zip(*(column.tolist() for column in tensor.coords)), tensor.data.tolist()))


def assert_as_numpy_or_refused(ufunc, *inputs):
    """Each array stands for a Tensor, and is zero in its first cell."""
    given = [Tensor(x) if isinstance(x, np.ndarray) else x for x in inputs]
    with np.errstate(all="ignore"):
        try:
            want = ufunc(*inputs)
        except (TypeError, ValueError):
            with pytest.raises(Error, match=r"cannot take these operands|dense"):
                ufunc(*given)
            return
        if any(result.flat[0] != 0 for result in (want if ufunc.nout > 1 else [want])):
            with pytest.raises(Error, match="would be dense"):
                ufunc(*given)
        else:
            assert_close(ufunc(*given), want)


@pytest.mark.parametrize("dtype", ["i4", "i8", "f4", "f8", "c8", "c16"])
def test_every_ufunc_is_numpys_unless_its_result_is_dense(dtype):
    a, b = sample((3, 4), dtype, 1), sample((4,), dtype, 2)
    a[0, 0] = b[0] = 0
    for ufunc in UFUNCS:
        if ufunc.nin == 1:
            assert_as_numpy_or_refused(ufunc, a)
        elif ufunc not in OPERATORS:
            assert_as_numpy_or_refused(ufunc, a, b)
            for scalar in 0, 2, -1, 0.5, np.float64(3):
                assert_as_numpy_or_refused(ufunc, a, scalar)
                assert_as_numpy_or_refused(ufunc, scalar, a)


@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 2), (5,), (0, 3), ()])
def test_functions_of_a_tensor_in_any_state(shape):
    a, b = sample(shape, seed=1), sample(shape, seed=2)
    for x, y in itertools.product(states(a), states(b)):
        assert_close(x**2, a**2)
        assert_close(np.minimum(x, y), np.minimum(a, b))
        assert_close(np.vdot(x, y), np.vdot(a, b))


def test_an_array_may_be_the_other_operand_or_take_the_result():
    a, powers = sample((3, 4)), np.array([1, 2, 3, 2])
    assert_close(Tensor(a) ** powers, a**powers)
    assert_close(np.minimum(powers, Tensor(a[:, :1])), np.minimum(powers, a[:, :1]))
    assert_close(Tensor(a) ** Tensor(2), a**2)
    np.testing.assert_array_equal(np.tanh(Tensor(a), out=np.ones((3, 4))), np.tanh(a))
    np.testing.assert_array_equal(np.greater(Tensor(a), 0, out=np.ones((3, 4), bool)), a > 0)


@pytest.mark.parametrize("dtype", ["i4", "f8", "c8"])
def test_real_and_imaginary_parts(dtype):
    a = sample((3, 4), dtype)
    assert_close(np.real(Tensor(a)), a.real)
    assert_close(np.imag(Tensor(a)), a.imag)
    assert (Tensor(2 + 3j).real.to_numpy(), Tensor(2 + 3j).imag.to_numpy()) == (2, 3)


def test_a_function_of_one_tensor_keeps_its_entries_and_shares_its_pattern():
    tensor = Tensor(([4.0, 0, -1], ([0, 1, 2],)), shape=(4,))
    assert np.maximum(tensor, 0).data.tolist() == [4, 0, 0]
    assert entries(np.maximum(tensor, 2 * tensor)) == {(0,): 8, (2,): -1}
    for result in tensor**2, np.isnan(tensor), -2 * np.sin(tensor), abs(tensor.with_data([1, 2, 3])):
        assert result._data.serial == tensor._data.serial
        assert entries(pickle.loads(pickle.dumps(result))) == entries(result)


@pytest.mark.parametrize("shape", [(), (4,), (3, 4), (2, 3, 2)])
@pytest.mark.parametrize("dtype, density", [("i4", 0.8), ("f4", 1), ("f8", 0.3), ("i8", 0)])
def test_extremes(shape, dtype, density):
    a = sample(shape, dtype, density=density)
    axes = [None, *range(-a.ndim, a.ndim), (), *itertools.permutations(range(a.ndim), 2)]
    for array in a, -abs(a):
        for tensor, axis, keepdims in itertools.product(states(array), axes, [False, True]):
            assert_close(tensor.max(axis, keepdims=keepdims), array.max(axis, keepdims=keepdims))
            assert_close(np.amin(tensor, axis, keepdims=keepdims), array.min(axis, keepdims=keepdims))


def test_extremes_of_gaps_nans_truth_values_and_no_rows():
    a = np.array([[-1, -2, -3], [-1, 0, -3], [np.nan, 0, 5], [np.inf, 1, np.nan]])
    for function, axis in itertools.product([np.max, np.min], [None, 0, 1]):
        assert_close(function(Tensor(a), axis), function(a, axis))
    assert entries(Tensor(a[:2]).max(1)) == {(0,): -1}
    truths = Tensor(scipy.sparse.coo_array((np.ones(4, bool), ([0, 0, 0, 1], [0, 0, 1, 1]))))
    assert (entries(truths.max(1)), entries(truths.min(1))) == ({(0,): 1, (1,): 1}, {(0,): 1})
    assert_close(Tensor(np.zeros((0, 3))).max(1), np.zeros(0))


@pytest.mark.parametrize("semiring, dtype", [("min_plus", "f8"), ("max_plus", "f4"), ("min_plus", "i8")])
def test_an_absent_infinity_counts_as_one(semiring, dtype):
    graph = Tensor((np.array([0, 2, 5, 0, 1], dtype), ([0, 1, 0, 1, 1], [1, 2, 2, 0, 1])), shape=(3, 3))
    paths = const.einsum("ij,jk->ik", graph, graph, semiring=semiring)
    dense = paths.to_numpy()
    for function, axis in itertools.product([np.max, np.min], [None, 0, 1]):
        assert_close(function(paths, axis), function(dense, axis))
    for function in np.minimum, np.maximum:
        assert_close(function(paths, paths.T), function(dense, dense.T))
        assert_close(function(paths[0], graph), function(dense[0], graph.to_numpy()))
    with pytest.raises(Error, match="would be dense"):
        np.sign(paths)
    for refused in np.linalg.norm, lambda x: np.vdot(dense, x):
        with pytest.raises(Error, match="needs absent entries to be zeros"):
            refused(paths)
    assert_close(np.linalg.norm(const.Tensor((paths.data, paths.coords), paths.shape)), np.linalg.norm(paths.data))


@pytest.mark.parametrize("dtype", ["i4", "f4", "f8", "c8"])
@pytest.mark.parametrize("shape", [(), (5,), (3, 4), (2, 3, 2)])
def test_norms(shape, dtype):
    a = sample(shape, dtype, density=0.85)
    vectors, matrices = [None, 0, 1, 2, 3, 0.5, -1, -2, np.inf, -np.inf], [None, "fro", 1, -1, np.inf, -np.inf]
    forms = [
        *itertools.product({1: vectors, 2: matrices}.get(a.ndim, [None]), [None]),
        *itertools.product(vectors, range(-1, a.ndim) if a.ndim else []),
        *itertools.product(matrices, itertools.permutations(range(a.ndim), 2)),
    ]
    for tensor, form, keepdims in itertools.product(states(a), forms, [False, True]):
        with np.errstate(all="ignore"):
            want = np.linalg.norm(a, *form, keepdims=keepdims)
        assert_close(np.linalg.norm(tensor, *form, keepdims=keepdims), want)


@pytest.mark.parametrize("scale", [1e300, 1e-300, 5e-324, np.float32(1e30), np.float32(1e-30), np.int32(2**27)])
def test_a_norm_neither_overflows_nor_underflows(scale):
    a = np.array([[5, 0, -12], [0, 0, 0], [0, 1, 0]], np.asarray(scale).dtype) * scale
    found = [np.linalg.norm(Tensor(a[0])), *np.linalg.norm(Tensor(a), axis=1).data, np.linalg.norm(Tensor(a[0]), 5000)]
    np.testing.assert_allclose(found, np.array([13, 13, 1, 12]) * float(scale), rtol=1e-6)


def test_norms_of_what_is_not_finite_or_not_there():
    a = np.array([[np.inf, 1], [np.nan, np.inf], [np.nan, 0], [0, 0], [np.inf, np.inf]])
    for ord in 0, 1, 2, 3, -1, np.inf, -np.inf:
        with np.errstate(all="ignore"):
            want = np.linalg.norm(a, ord, 1)
        assert_close(np.linalg.norm(Tensor(a), ord, 1), want)
    assert [np.linalg.norm(Tensor(np.zeros((0, 2))), ord) for ord in (None, 1, np.inf)] == [0, 0, 0]


def test_long_sums_are_accurate_in_single_precision():
    a = np.full((2, 500_000), 0.1, "f4")
    tensor, squares = Tensor(a), a.size * float(a[0, 0]) ** 2
    found = np.vdot(tensor, tensor), np.vdot(a, tensor), np.linalg.norm(tensor), np.linalg.norm(tensor, axis=1)[0]
    np.testing.assert_allclose(found, [squares, squares, squares**0.5, (squares / 2) ** 0.5], rtol=1e-7)


@pytest.mark.parametrize("types", [("c8", "c8"), ("c16", "f4"), ("i4", "i4"), ("f4", "c8"), ("i8", "f4")])
@pytest.mark.parametrize("shapes", [((3, 4), (3, 4)), ((3, 4), (2, 2, 3)), ((1, 1), ()), ((0, 2), (3, 0))])
def test_inner_products(shapes, types):
    a, b = (sample(*form, seed) for seed, form in enumerate(zip(shapes, types)))
    for x, y in (Tensor(a), Tensor(b)), (Tensor(a), b), (a, Tensor(b)):
        assert_close(np.vdot(x, y), np.vdot(a, b))


def test_a_tensor_that_lies_in_tiles():
    rng = np.random.default_rng(0)
    a = np.kron(np.eye(12), np.ones((32, 32))) * rng.integers(-4, 5, (384, 384))
    blocks = Tensor(scipy.sparse.bsr_array(a, blocksize=(32, 32)))
    product, want = blocks @ blocks, a @ a
    assert isinstance(product._data, Tiled)
    assert_close(np.linalg.norm(product), np.linalg.norm(want))
    assert_close(np.vdot(product, blocks), np.vdot(want, a))
    assert_close(product.min(0), want.min(0))
    assert_close(np.maximum(product, blocks), np.maximum(want, a))
    assert_close(np.sign(-product) @ blocks, np.sign(-want) @ a)


def test_huge_extents_cost_nothing():
    last = HUGE - 1
    t = Tensor(([-3.0, 4, 2], ([5, 5, last], [last, 7, 5])), shape=(HUGE, HUGE))
    assert (t.max(), t.min(), (-abs(t)).max(), np.linalg.norm(t, np.inf), np.linalg.norm(t, -1)) == (4, -3, 0, 7, 0)
    assert entries(t.max(1)) == {(5,): 4, (last,): 2} and entries(t.min(0, keepdims=True)) == {(0, last): -3}
    assert entries(np.linalg.norm(t, axis=1)) == {(5,): 5, (last,): 2}
    assert entries(t**2) == {(5, 7): 16, (5, last): 9, (last, 5): 4}
    assert entries(np.minimum(t, t.T)) == {(5, last): -3, (last, 5): -3}
    assert (np.vdot(t, t.T), np.vdot(t, t.reshape(2**20, -1))) == (-12, 29)


@pytest.mark.parametrize(
    "code, message",
    [
        ("np.exp(t)", "numpy.exp gives 1.0 at an absent entry, so the result would be dense"),
        ("np.log(t)", "gives -inf"),
        ("t ** 0", "would be dense"),
        ("t ** -1", "would be dense"),
        ("2 ** t", "would be dense"),
        ("t ** t", "would be dense"),
        ("np.maximum(t, 1)", "would be dense"),
        ("np.maximum(t, [0, 0, 2])", "gives 2.0"),
        ("np.maximum(t, t.T)", "do not broadcast"),
        ("t.astype(int) ** -1", "negative integer powers"),
        ("np.floor(1j * t)", "cannot take these operands"),
        ("np.sqrt(t, dtype='f4')", "takes no dtype"),
        ("np.sqrt(t, out=t)", "needs a dense array"),
        ("np.maximum.reduce(t)", "needs a dense array"),
        ("(1j * t).max()", "complex values have no order"),
        ("t[:0].max()", "axis 0 .* is empty"),
        ("t[:0, :0].min(1)", "axis 1 .* is empty"),
        ("t.max(2)", "axis 2 is out of range"),
        ("t.min((0, 0))", "twice"),
        ("np.max(t, out=np.zeros(()))", "takes no out"),
        ("np.min(t, initial=0)", "takes no initial"),
        ("np.linalg.norm(t, 2)", "singular values"),
        ("np.linalg.norm(t, 'nuc')", "singular values"),
        ("np.linalg.norm(t, 'fro', 0)", "must be a real number"),
        ("np.linalg.norm(t[None], 1)", "one axis or two"),
        ("np.linalg.norm(t[:0], -np.inf)", "is empty"),
        ("np.vdot(t, t[0])", "equally many cells"),
    ],
)
def test_refusals(code, message):
    with pytest.raises(Error, match=message):
        eval(code, globals(), {"t": Tensor(sample((2, 3)))})

"""What a program does with a Tensor, against NumPy on dense copies."""

import operator
import pickle

import numpy as np
import opt_einsum
import pytest
import scipy.sparse

import const
from const import Error, Tensor

HUGE = 2**40


def sample(shape, dtype="f8", seed=0, density=0.5):
    rng = np.random.default_rng(seed)
    values = rng.integers(-4, 5, shape) + (1j * rng.integers(-4, 5, shape) if np.dtype(dtype).kind == "c" else 0)
    return np.asarray(values * (rng.random(shape) < density)).astype(dtype)


def assert_same(found, want, kind=Tensor):
    assert isinstance(found, kind)
    np.testing.assert_array_equal(found.to_numpy() if kind is Tensor else found, want, strict=True)


def entries(tensor):
    return dict(zip(zip(*(column.tolist() for column in tensor.coords)), tensor.data.tolist()))


def test_entries_come_in_and_out_as_in_scipy():
    values, coords = np.array([1.0, 0, 2, 5]), np.array([[2, 0, 2, 0], [1, 3, 1, 0]])
    tensor = Tensor((values, coords), shape=(3, 5))
    values[:], coords[:] = 7, 0
    assert (tensor.shape, tensor.nnz) == ((3, 5), 2)
    assert list(entries(tensor).items()) == [((0, 0), 5), ((0, 3), 0), ((2, 1), 3)]
    for array in (tensor.data, *tensor.coords):
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True
    assert entries(Tensor((tensor.data, tensor.coords), tensor.shape)) == entries(tensor)
    assert_same(Tensor(([1.5], ([1], [2]))), np.array([[0, 0, 0], [0, 0, 1.5]]))
    assert_same(Tensor(([], ([], [])), shape=(2, 1)), np.zeros((2, 1)))
    assert Tensor(([], ([],)), shape=3).data.shape == (0,)
    assert_same(Tensor(([1.0, 2], ()), shape=()), np.array(3.0))


@pytest.mark.parametrize("rows", [((1, 2), (3, 4)), (([1], [2]), ([3], [4])), ((), ()), (1, 2), (np.eye(2), np.eye(2))])
def test_a_tuple_of_rows_is_still_dense(rows):
    assert_same(Tensor(rows), np.array(rows))


def test_a_pickle_tells_stored_zeros_from_leftovers():
    tensor = Tensor(([1.0, 0.0], ([0, 1],)))
    for original, data in ((tensor, [1, 0]), (tensor - tensor, []), ((tensor - tensor).T, []), (2 * tensor, [2, 0])):
        assert pickle.loads(pickle.dumps(original)).data.tolist() == Tensor(original).data.tolist() == data


@pytest.mark.parametrize("function", [operator.add, operator.sub, operator.mul])
@pytest.mark.parametrize(
    "left, right, types",
    [
        ((3, 4), (3, 4), ("f8", "f8")),
        ((3, 1), (2, 1, 4), ("f4", "c8")),
        ((4,), (3, 4), ("i4", "f4")),
        ((), (3, 4), ("i4", "i8")),
        ((0, 4), (1, 4), ("f8", "f8")),
    ],
)
def test_operators_broadcast_and_promote(function, left, right, types):
    a, b = sample(left, types[0], 1), sample(right, types[1], 2)
    assert_same(function(Tensor(a), Tensor(b)), function(a, b))
    kind = Tensor if function is operator.mul else np.ndarray
    assert_same(function(Tensor(a), b), function(a, b), kind)
    assert_same(function(b, Tensor(a)), function(b, a), kind)


def test_a_tensor_with_itself_and_of_order_0():
    a = sample((3, 4))
    tensor = Tensor(a)
    assert_same(tensor + tensor, a + a)
    assert_same(tensor * tensor, a * a)
    assert_same(sum([tensor, tensor]) - 0, 2 * a)
    assert_same(0 - tensor, -a)
    assert Tensor(2.0) - Tensor(3) == 1 - Tensor(2.0) == -1
    assert_same(Tensor(2.0) * Tensor(3.0) / Tensor(4.0), np.array(1.5))


@pytest.mark.parametrize("dtype", ["i4", "i8", "f4", "c8"])
@pytest.mark.parametrize("scalar", [2, 0.5, 2j, True, np.float64(2), np.int8(2), np.array(4, "f4")], ids=repr)
def test_scalars_promote_as_in_numpy(dtype, scalar):
    a = sample((3, 4), dtype)
    assert_same(Tensor(a) * scalar, a * scalar)
    assert_same(scalar * Tensor(a), scalar * a)
    assert_same(Tensor(a) / scalar, a / scalar)


@pytest.mark.parametrize("left, right", [((3, 4), (3, 4)), ((3, 1), (2, 1, 4)), ((2, 3, 4), (3, 1)), ((3,), (1,))])
@pytest.mark.parametrize("kind", [Tensor, np.asarray])
def test_a_quotient_is_taken_at_the_entries_of_the_numerator(left, right, kind):
    a, b = sample(left, "i4", 1), sample(right, "f4", 2)
    with np.errstate(all="ignore"):
        assert_same(Tensor(a) / kind(b), np.where(a != 0, a / b, 0))


def test_leftover_zeros_meet_no_infinity():
    tensor = Tensor([1.0, 2, 0]) - Tensor([1.0, 0, 0])
    assert_same(tensor * np.inf, np.array([0, np.inf, 0]))
    assert_same(tensor / Tensor([0, 4.0, 0]), np.array([0, 0.5, 0]))


@pytest.mark.parametrize("dtype", ["i4", "f4", "c16"])
def test_functions_of_the_values_see_duplicates_added_up(dtype):
    a, b = sample((3, 4), dtype, 1, 1), sample((3, 4), dtype, 2, 1)
    coords = np.tile(np.indices(a.shape).reshape(2, -1), 2)
    for function in (operator.neg, operator.pos, abs, np.abs, np.conj, lambda x: x.conj(), lambda x: x.astype("c8")):
        assert_same(function(Tensor((np.append(a, b), coords))), function(a + b))
    assert_same(Tensor([0.5, -2.5, 0]).astype(int), np.array([0, -2, 0]))
    assert_same(Tensor([0.5, -2.5, 0]).astype(bool), np.array([1, 1, 0], "i4"))


@pytest.mark.parametrize(
    "left, right, with_array",
    [
        ((3, 4), (4, 2), np.ndarray),
        ((3, 4), (4,), np.ndarray),
        ((4,), (2, 4, 3), np.ndarray),
        ((2, 1, 3, 4), (3, 4, 2), Tensor),
    ],
)
def test_matrix_products(left, right, with_array):
    a, b = sample(left, seed=1), sample(right, seed=2)
    assert_same(Tensor(a) @ Tensor(b), a @ b)
    assert_same(Tensor(a) @ b, a @ b, with_array)


def test_arrays_on_the_left_and_in_place():
    a, b = sample((4, 4), seed=1), sample((4, 4), seed=2)
    assert_same(a @ Tensor(b), a @ b, np.ndarray)
    assert_same(a.tolist() @ Tensor(b), a @ b, np.ndarray)
    assert_same(a[0] @ Tensor(b[0]), a[0] @ b[0], np.float64)
    target = alias = a.copy()
    target += Tensor(b)
    target *= Tensor(b)
    assert_same(alias, (a + b) * b, np.ndarray)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.coo_array, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("function", [operator.add, operator.sub, operator.mul, operator.truediv, operator.matmul])
def test_scipy_operands_on_either_side(kind, function):
    a, b = abs(sample((4, 4), "f4", 1)) + 1, abs(sample((4, 4), "i1", 2)) + 1
    other = kind(b)
    results = [(function(Tensor(a), other), function(a, b))]
    if kind is scipy.sparse.csc_matrix and function is operator.mul:
        with pytest.raises(Error, match="ambiguous"):
            other * Tensor(a)
    else:
        results.append((function(other, Tensor(a)), function(b, a)))
    other.data[:] = 0
    for found, want in results:
        assert_same(found, want)


@pytest.mark.parametrize("axis", [None, 1, (-1, 0), ()])
def test_sums(axis):
    a = sample((2, 3, 4), "i4") * 2**28
    assert_same(Tensor(a).sum(axis), a.sum(axis), np.int64 if axis is None else Tensor)
    assert_same(np.sum(Tensor(a), axis, "f8", keepdims=True), a.sum(axis, "f8", keepdims=True))


def in_some_state(array, rng):
    """A list of coordinates, a tree in any layout, or a matrix with a dense level."""
    if array.ndim == 2 and rng.random() < 0.5:
        return Tensor(scipy.sparse.csc_array(array))
    order = rng.permutation(array.ndim)
    tensor = Tensor(array.transpose(order))
    assert rng.random() < 0.5 or tensor.nnz == np.count_nonzero(array)
    return tensor.transpose(np.argsort(order))


def random_key(shape, rng):
    def item(extent):
        if extent and rng.random() < 0.4:
            return rng.integers(-extent, extent)
        start, stop = (None if rng.random() < 0.5 else int(rng.integers(-7, 8)) for _ in range(2))
        return slice(start, stop, [None, 1, 2, 3, -1, -2, 10**30][rng.integers(7)])

    key = [item(extent) for extent in shape]
    start, stop = sorted(rng.integers(0, len(key) + 1, 2))
    if rng.random() < 0.5:
        key[start:stop] = [...] if stop < len(key) or rng.random() < 0.5 else []
    for _ in range(rng.integers(3)):
        key.insert(rng.integers(len(key) + 1), None)
    return tuple(key)


def random_shape(size, rng):
    shape = []
    for _ in range(rng.integers(4)):
        shape.append(int(rng.choice([n for n in range(1, max(size, 3) + 1) if size % n == 0])))
        size //= shape[-1]
    shape.insert(rng.integers(len(shape) + 1), -1 if rng.random() < 0.5 else size)
    return shape


def test_random_indexing_reshaping_and_transposing():
    for seed in range(600):
        rng = np.random.default_rng(seed)
        a = sample(tuple(rng.choice([0, 1, 2, 3, 4, 4, 6, 6], rng.integers(5))), "i4", seed)
        key, shape, axes = random_key(a.shape, rng), random_shape(a.size, rng), rng.permutation(a.ndim) - a.ndim
        order = "CF"[seed % 2]
        assert_same(in_some_state(a, rng)[key], a[key], Tensor if a[key].ndim else np.int32)
        assert_same(in_some_state(a, rng).reshape(shape, order=order), a.reshape(shape, order=order))
        assert_same(in_some_state(a, rng).transpose(*axes), a.transpose(*axes))
        assert_same(in_some_state(a, rng).T, a.T)


def test_everything_works_at_huge_extents():
    last = HUGE - 1
    t = Tensor(([2.0, 3, 0], ([5, last, 7], [last, 5, 7])), shape=(HUGE, HUGE))
    assert entries(t + 2 * t.T) == {(5, last): 8, (last, 5): 7}
    assert entries(t * t.T) == {(5, last): 6, (last, 5): 6}
    assert entries(t @ t) == entries(const.tensordot(t, t, 1)) == {(5, 5): 6, (last, last): 6}
    assert entries((t * t) / (t + t)) == {(5, last): 1, (last, 5): 1.5}
    assert entries(t.sum(0)) == {(5,): 3, (last,): 2} and t.sum() == 5
    assert entries(t * t.sum(0)) == {(5, last): 4, (last, 5): 9}
    assert entries(t[:, 5, None] * t[5]) == {(last, last): 6}
    assert entries(t[:, :, None] * np.array([1.0, 2])) == {
        (*at, k): v * (k + 1) for at, v in entries(t).items() if v for k in (0, 1)
    }
    assert entries(t - t[0]) == {(5, last): 2, (last, 5): 3}
    assert entries(t[::-1, 5::2]) == {(0, 0): 3, (last - 7, 1): 0, (last - 5, (last - 5) // 2): 2}
    assert (t[-1, 5], t[6, 6]) == (3, 0)
    for width in (2**20, 2**60):
        want = {divmod(i * HUGE + j, width): value for (i, j), value in entries(t).items()}
        assert entries(t.reshape(-1, width)) == want
    with pytest.raises(Error, match="broadcast to shape"):
        t + t[5]


@pytest.mark.parametrize("axes", [0, 1, ([0, -1], [1, 0]), (0, 1)])
def test_tensordot(axes):
    a, b = sample((3, 2, 4), seed=1), sample((4, 3), seed=2)
    assert_same(const.tensordot(Tensor(a), Tensor(b), axes), np.tensordot(a, b, axes))
    assert_same(np.tensordot(Tensor(a), Tensor(b), axes=axes), np.tensordot(a, b, axes))


def test_transpose_keeps_the_library():
    a = sample((3, 4))
    assert_same(const.transpose(a), a.T, np.ndarray)
    assert_same(np.transpose(Tensor(a), (1, 0)), a.T)
    matrix = scipy.sparse.csc_array(a)
    result = const.transpose(matrix)
    matrix.data[:] = 0
    assert isinstance(result, scipy.sparse.sparray)
    assert_same(result.toarray(), a.T, np.ndarray)


@pytest.mark.parametrize("backend", ["const", "auto"])
@pytest.mark.parametrize("sparse", [(0, 1, 2), (0,), (1,)])
def test_numpy_and_opt_einsum_dispatch(backend, sparse):
    arrays = [sample(shape, seed=n) for n, shape in enumerate([(3, 4), (4, 2), (2, 3)])]
    operands = [Tensor(x) if n in sparse else x for n, x in enumerate(arrays)]
    for subscripts in ("ij,jk,kl->li", "ij,jk,ki->i"):
        for found in opt_einsum.contract(subscripts, *operands, backend=backend), np.einsum(subscripts, *operands):
            assert_same(found, np.einsum(subscripts, *arrays), Tensor if len(sparse) == 3 else np.ndarray)


def test_it_is_no_sequence_and_keeps_its_identity():
    tensor, twin = Tensor(np.zeros((2, 2))), Tensor(np.zeros((2, 2)))
    assert tensor and tensor == tensor != twin and len({tensor, twin, tensor}) == 2
    assert (np.shape(tensor), np.ndim(tensor), np.size(tensor, 0), np.result_type(tensor)) == ((2, 2), 2, 2, "f8")
    assert not np.iterable(tensor) and not np.iscomplexobj(tensor)
    with pytest.raises(TypeError):
        list(tensor)
    with pytest.raises(IndexError):
        tensor[2]


@pytest.mark.parametrize(
    "code, message",
    [
        ("t + 1", "dense"),
        ("np.float64(1) - t", "dense"),
        ("2 / t", "sparse numerator"),
        ("t + t.T", r"\(2, 3\) and \(3, 2\) do not broadcast"),
        ("t * np.ones(2)", "do not broadcast"),
        ("t * 'a'", "not supported"),
        ("t * None", "NoneType"),
        ("t * 10**400", "too large"),
        ("t @ t", "3 is not 2"),
        ("t @ np.ones((1, 2))", "3 is not 1"),
        ("t @ 2", "no scalar"),
        ("t.sum(2)", "axis 2 is out of range"),
        ("t.sum((0, -2))", "twice"),
        ("t.transpose(0)", "each of the 2 modes"),
        ("t.reshape(4, -1)", "cannot be reshaped"),
        ("t.reshape(-2, -3)", "cannot be reshaped"),
        ("t.reshape(1.5)", "integer"),
        ("t.astype(str)", "not supported"),
        ("t.astype('real')", "not a NumPy type"),
        ("t[0, -4]", "index -4 is out of range for mode 1"),
        ("t[0, 0, 0]", "too many"),
        ("t[..., ...]", "one ellipsis"),
        ("t[0.5]", "not by float"),
        ("t[True]", "not by bool"),
        ("t[::0]", "cannot be zero"),
        ("np.exp(t)", "to_numpy"),
        ("np.add.reduce(t)", "to_numpy"),
        ("np.array([t, t])", "to_numpy"),
        ("np.concatenate([t, t])", "to_numpy"),
        ("scipy.sparse.csr_array(np.ones((2, 3))).multiply(t)", "to_numpy"),
        ("const.tensordot(t, t, 3)", "cannot contract 3 modes"),
        ("const.tensordot(t, t[:1], (0, 0))", "extent 2, but mode 0 of operand 1 has 1"),
        ("const.tensordot(t, t, ([0], [0, 1]))", "equally long"),
        ("Tensor(([1.0], ([2], [0])), shape=(2, 2))", "outside its extent"),
        ("Tensor(([1.0], ([0], [0, 1])), shape=(2, 2))", "for each value"),
        ("Tensor(([], ([], [])))", "without a shape"),
        ("Tensor(((1, 2), (3, 4)), shape=(5,))", "has shape"),
    ],
)
def test_refusals(code, message):
    with pytest.raises(Error, match=message):
        eval(code, globals(), {"t": Tensor(sample((2, 3)))})

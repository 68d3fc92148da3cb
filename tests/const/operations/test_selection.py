"""Indexing by arrays and masks, against NumPy on dense copies."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import const
from const import Tensor
from const.operations import fibers, selection
from const.operations.indexing import BadIndex
from const.storage import packing

HUGE = 2**40


def entries(tensor):
    return dict(zip(zip(*(column.tolist() for column in tensor.coords)), tensor.data.tolist()))


def assert_selects(tensor, array, stored, key):
    """`stored` marks the cells of `array` that are entries."""
    found, want = tensor[key], array[key]
    if not want.ndim:
        assert found == want and type(found) is array.dtype.type
        return
    np.testing.assert_array_equal(found.to_numpy(), want, strict=True)
    np.testing.assert_array_equal(found.coords, stored[key].nonzero())


def sample(shape, rng, density):
    """A tensor with stored zeros in any layout, its dense copy, and where its entries are."""
    stored = rng.random(shape) < density
    array, order = rng.integers(0, 4, shape) * stored, rng.permutation(len(shape))
    coords = stored.nonzero()
    tensor = Tensor((array[stored], [coords[mode] for mode in order]), [shape[mode] for mode in order])
    assert rng.random() < 0.5 or tensor.nnz == np.count_nonzero(array)
    return tensor.transpose(np.argsort(order)), array, stored


@st.composite
def cases(draw):
    """A shape, and an index into it whose arrays broadcast together."""
    shape = draw(
        st.lists(st.sampled_from([1, 2, 3, 4, 5, 5, 40]), min_size=1, max_size=4).filter(lambda s: sum(s) < 90)
    )
    joint = draw(st.lists(st.sampled_from([0, 1, 2, 2, 3, 3, 3, 4, 4, 7]), min_size=1, max_size=3))
    rng, key = np.random.default_rng(draw(st.integers(0, 2**32))), []
    for extent in shape:
        kind = draw(st.sampled_from(["array", "array", "list", "mask", "integer", "slice", "all"]))
        if kind == "mask" and joint[-1] <= extent:
            key.append(rng.permutation(extent) < joint[-1])
        elif kind == "integer":
            key.append(int(rng.integers(-extent, extent)))
        elif kind in ("slice", "all"):
            key.append(draw(st.slices(extent)) if kind == "slice" else slice(None))
        else:
            own = [n if rng.random() < 0.6 else 1 for n in joint[rng.integers(len(joint)) :]]
            array = rng.integers(-extent, extent, own, rng.choice(["i1", "i4", "i8"]))
            key.append(array.tolist() if kind == "list" and array.size else array)
    start, stop = sorted(rng.integers(0, len(key) + 1, 2))
    if draw(st.booleans()):
        key[start:stop] = [...] if stop < len(key) or draw(st.booleans()) else []
    for _ in range(draw(st.integers(0, 2))):
        key.insert(rng.integers(len(key) + 1), None)
    return tuple(shape), tuple(key), rng


@settings(max_examples=600, derandomize=True, deadline=None)
@given(cases(), st.sampled_from([0, 0.1, 0.5, 0.9, 1]), st.sampled_from([-(10**9), 0, 256]))
def test_any_index_gives_what_numpy_does(case, density, few):
    shape, key, rng = case
    layout = tuple(rng.permutation(len(shape)).tolist())
    with pytest.MonkeyPatch.context() as patch:  # Small tensors would otherwise never take another layout.
        patch.setattr(selection, *(("_layout", lambda *_: layout) if few < 0 else ("_FEW_FIBERS", few)))
        assert_selects(*sample(shape, rng, density), key)


@pytest.mark.parametrize(
    "key",
    [
        *(
            "[]",
            "[], []",
            "[], [99]",
            "[[]]",
            "[2], :0",
            "range(3)",
            "(0, 1),",
            "np.array([], bool)",
            "np.array(1), [1]",
        ),
        *("np.array([2, 0], 'u8')", "np.array([2, 0], '>i2')", "[True, False, True]", "np.int8(1), np.array(2), -1"),
        *(":, [0, 1], ..., [1, 0]", ":, [0, 1], None, [1, 0]", "0, :, [1, 0]", ":, 0, [1, 0]", "..., ::17"),
        *(
            "np.ix_([2, 2, 0], [True] * 4, [39, 0, 39])",
            "[[0], [1]], [[0, 1, 2]], [[1, 2, 3], [4, 5, 6]]",
            "..., ::-19",
        ),
    ],
)
def test_corners(key):
    assert_selects(*sample((3, 4, 40), np.random.default_rng(0), 0.9), eval(f"np.s_[{key}]"))


def test_every_kind_of_tensor():
    array = np.random.default_rng(0).integers(0, 3, (150, 140)).astype(float)
    tensor, other = Tensor(array), Tensor(np.triu(array))
    kinds = [
        (Tensor(scipy.sparse.csc_array(array)), array),
        (tensor - other, np.tril(array, -1)),  # Its zeros are leftovers, and no entries.
        (const.einsum("ij,ij->ij", array, array, format="sparse"), array * array),
        (tensor.with_data(-tensor.data), -array),
        (Tensor(array > 0), (array > 0).astype("i4")),
    ]
    for found, want in kinds:
        for key in [5, 3, 5], np.s_[:, [7, -1]], np.ix_([9, 1], range(50)), ([1, 100, 7], [100, 1, 7]):
            assert_selects(found, want, want != 0, key)


def test_what_is_absent_stays_so():
    edges = Tensor(([0.0, 0, 2], ([0, 1, 1], [1, 2, 0])), shape=(3, 3))
    paths = const.einsum("ij,jk->ik", edges, edges, semiring="min_plus")
    assert paths[[0, 0, 0], [2, 1, 0]].to_numpy().tolist() == [0, np.inf, 2]
    assert paths[[0]][0, 1] == paths[[2]][0, 0] == np.inf


def test_the_index_is_neither_changed_nor_kept():
    rows = np.array([-1, 0])
    found = Tensor(np.eye(3))[rows]
    assert rows.tolist() == [-1, 0]
    rows[:] = 1
    assert entries(found) == {(0, 2): 1, (1, 0): 1}


def test_huge_extents():
    last = HUGE - 1
    t = Tensor(([2.0, 3, 0], ([5, last, 7], [last, 5, 7])), shape=(HUGE, HUGE))
    assert t[[7, -1, 6]].shape == (3, HUGE) and entries(t[[7, -1, 6]]) == {(0, 7): 0, (1, 5): 3}
    assert entries(t[::-1, [5, 5]]) == {(0, 0): 3, (0, 1): 3}
    assert entries(t[np.ix_([-1, 5], [5, last])]) == {(0, 0): 3, (1, 1): 2}
    assert entries(t[np.array([5, 5], "i1"), np.array([5, -1], "i1")]) == {(1,): 2}
    many = Tensor(([1.0], [[3]] * 30), shape=(HUGE,) * 30)
    assert entries(many[np.ix_(*[range(8)] * 30)]) == {(3,) * 30: 1}


@pytest.fixture(scope="module")
def large():
    """Row 0 and column 0 are full."""
    rng, n = np.random.default_rng(0), 50_000
    rows = np.concatenate([rng.integers(0, n, 4 * n), np.zeros(n, int), np.arange(n)])
    columns = np.concatenate([rng.integers(0, n, 4 * n), np.arange(n), np.zeros(n, int)])
    matrix = scipy.sparse.csr_array((rng.random(len(rows)) + 1, (rows, columns)))
    return Tensor(matrix), matrix


@pytest.mark.parametrize(
    "key",
    [
        *(np.s_[[9, 4, 9], :], np.s_[:, [9, 4, 9]], np.ix_(range(20), range(20)), (np.arange(100), np.arange(100) % 2)),
        *(np.s_[[0, 1], 5:9], np.s_[5:9, [0, 1]], np.s_[[0], ::5000], np.s_[:, 7:8], np.s_[:40_000, [3]]),
    ],
)
def test_the_work_follows_what_is_selected(large, key, monkeypatch):
    tensor, matrix = large
    rows, columns = (np.arange(50_000)[item] for item in key)
    cells = np.ix_(rows, columns) if slice in map(type, key) else (rows, columns)
    want = scipy.sparse.csr_array(matrix[cells]).toarray()
    np.testing.assert_array_equal(tensor[key].to_numpy().ravel(), want.ravel())
    monkeypatch.setattr(packing, "pack", None)
    tracemalloc.start()
    try:
        tensor[key]
        assert tracemalloc.get_traced_memory()[1] < 40_000  # which is less than a byte for each row
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("repeated", [False, True])
def test_an_outer_product_makes_no_grid(large, repeated, monkeypatch):
    tensor, matrix = large
    rows, columns = np.random.default_rng(1).integers(1, 50_000, (2, 10_000))
    rows = rows[:10].repeat(1000) if repeated else rows
    visited, positions = [], fibers.positions
    monkeypatch.setattr(fibers, "positions", lambda *runs: visited.append(positions(*runs)) or visited[-1])
    assert (tensor[np.ix_(rows, columns)].to_scipy() != matrix[rows][:, columns]).nnz == 0
    assert 0 < sum(len(found) for _, found in visited) < 100_000


def test_a_result_that_cannot_fit_is_refused():
    with pytest.raises(const.Error, match="cannot allocate the selected entries"):
        Tensor(np.ones((1, 1)))[np.ix_(*np.zeros((2, 10**6), int))]


@pytest.mark.parametrize(
    "key, message",
    [
        ("[0, 2]", "index 2 is out of range for mode 0, of extent 2"),
        (":, [[0], [-4]]", "index -4 is out of range for mode 1"),
        ("np.array([2**64 - 1], 'u8')", f"index {2**64 - 1} is out of range"),
        ("2**70", f"index {2**70} is out of range"),
        ("[2**70]", "64-bit integers"),
        ("[], 3", "index 3 is out of range"),
        ("[0.0]", "holds float64"),
        ("np.array([])", "holds float64"),
        ("np.array(1.0)", "not by float64"),
        ("np.array(None)", "not by object"),
        ("np.True_", "not by bool"),
        ("'a'", "not by str"),
        ("{0}", "not by set"),
        ("[slice(None)]", "holds object"),
        ("[[0], [0, 1]]", "must be an integer or an array of them"),
        ("Tensor([1])", "the Tensor in the index"),
        ("[True]", "a mask of length 1 does not fit mode 0, of extent 2"),
        ("np.ones((2, 3), bool)", "one axis"),
        ("[0, 1], [0, 1, 2]", r"shapes \(2,\) and \(3,\) do not broadcast"),
        ("[0], [0], [0]", "too many"),
    ],
)
def test_bad_indices(key, message):
    with pytest.raises(BadIndex, match=message):
        Tensor(np.ones((2, 3)))[eval(f"np.s_[{key}]")]

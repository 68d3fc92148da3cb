import itertools
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from const import Error, einsum
from const.dialects.levels import COMPRESSED, DENSE
from const.storage import packing
from const.storage.arrays import INT32, INT64
from const.storage.formats import Coo, Format, Packed
from const.tensor import Tensor, from_coo, from_packed

F64 = np.dtype("f8")


def sample(shape, dtype="f8"):
    rng = np.random.default_rng(0)
    return np.asarray(rng.integers(1, 9, shape) * (rng.random(shape) < 0.4)).astype(dtype)


def csf(layout, dtype=F64, index=INT32, root=COMPRESSED):
    return Format(layout, (root,) + (COMPRESSED,) * (len(layout) - 1), dtype, index)


def assert_holds(tensor, array):
    assert (tensor.shape, tensor.ndim, tensor.nnz) == (array.shape, array.ndim, np.count_nonzero(array))
    np.testing.assert_array_equal(tensor.to_numpy(), array)
    coo = tensor._data.entries()
    np.testing.assert_array_equal(coo.values, array[array != 0])
    if array.ndim:
        np.testing.assert_array_equal(coo.coords, array.nonzero())
        np.testing.assert_array_equal(tensor.to_scipy().toarray(), array)


@pytest.mark.parametrize("shape", [(), (7,), (4, 5), (3, 4, 5), (2,) * 8, (0,), (3, 0, 2)])
@pytest.mark.parametrize("dtype", ["f4", ">f8", "c16", "i8", "u1", "?"])
def test_round_trip(shape, dtype):
    array = sample(shape, dtype)
    tensor = Tensor(array)
    for copy in (pickle.loads(pickle.dumps(tensor)), tensor, Tensor(tensor), pickle.loads(pickle.dumps(tensor))):
        assert_holds(copy, array)


def test_scalars_and_lists():
    assert_holds(Tensor(2.5), np.array(2.5))
    assert_holds(Tensor(0), np.array(0))
    assert repr(Tensor([[0, 1.5], [2, 0]])) == "Tensor(shape=(2, 2), nnz=2, dtype=float64)"
    with pytest.raises(Error, match="order 0"):
        Tensor(1).to_scipy()


def test_the_public_surface_is_small_and_read_only():
    tensor = Tensor([1.0])
    public = {name for name in dir(tensor) if not name.startswith("_")}
    operations = {"T", "transpose", "reshape", "conj", "astype", "sum", "with_data", "from_blocks"}
    operations |= {"max", "min", "real", "imag"}
    assert public == {"shape", "ndim", "nnz", "dtype", "coords", "data", "to_scipy", "to_numpy"} | operations
    for name in ("shape", "nnz", "coords", "data", "other"):
        with pytest.raises(AttributeError):
            setattr(tensor, name, 1)


def test_nothing_outside_aliases_a_tensor():
    array = sample((4, 5))
    tensor = Tensor(array)
    handed_out = tensor.to_scipy()
    for target in (array, tensor.to_numpy(), handed_out.data, *handed_out.coords):
        target[...] = 0
    assert_holds(tensor, sample((4, 5)))


def test_duplicates_add_up_and_zeros_vanish():
    coords = (np.array([2, 0, 2, 1, 1, 0, 0]), np.array([1, 0, 1, 1, 1, 1, 0]))
    tensor = from_coo(Coo((3, 2), coords, np.array([1, np.inf, 2, 5, -5, 0, -np.inf])))
    assert_holds(tensor, np.array([[np.nan, 0], [0, 0], [0, 3]]))


@pytest.mark.parametrize(
    "shape, coords, values, message",
    [
        ((3, 4), ([0], [4]), [1.0], "coordinate 4 in mode 1, outside its extent 4"),
        ((3, 4), ([-1], [0]), [1.0], "coordinate -1 in mode 0"),
        ((3,), (np.array([2**63], "u8"),), [1.0], f"coordinate {2**63} in mode 0"),
        ((3, 4), ([0],), [1.0], "needs 2 coordinates for each value"),
        ((3,), ([0, 1],), [1.0], "needs 1 coordinates for each value"),
        ((3,), ([0.5],), [1.0], "must be integers"),
        ((-3,), ([],), [], "an extent must be"),
        ((2**63,), ([],), [], "an extent must be"),
        ((3,), ([0],), ["a"], "not supported"),
    ],
)
def test_bad_entries_are_refused(shape, coords, values, message):
    with pytest.raises(Error, match=message):
        from_coo(Coo(shape, coords, values))


def test_memory_follows_the_entries():
    coords = tuple(np.random.default_rng(0).integers(0, 2**40, (3, 1000)))
    tensor = from_coo(Coo((2**40,) * 3, coords, np.ones(1000)))
    assert tensor._data.statistics.wide and tensor.nnz == tensor.to_scipy().nnz == 1000
    with pytest.raises(Error, match="cannot allocate the tensor as a dense array"):
        tensor.to_numpy()


def test_each_layout_is_sorted_once(monkeypatch):
    layouts, pack = [], packing.pack
    monkeypatch.setattr(packing, "pack", lambda coo, format, n: layouts.append(format.layout) or pack(coo, format, n))
    array = sample((3, 4, 5))
    tensor = Tensor(array)
    choices = [(2, 0, 1), (1, 0, 2)], [np.dtype("c16"), F64], [INT32, INT64], [DENSE, COMPRESSED]
    for format in itertools.starmap(csf, itertools.product(*choices)):
        result = tensor._data.packed(format, 1)
        assert result is tensor._data.packed(format, 2) and result.format == format
        assert result.values.dtype == format.dtype and result.pos[2].dtype == result.crd[2].dtype == format.index
        np.testing.assert_array_equal(from_packed(result).to_numpy(), array)
    assert layouts == choices[0]


def test_packing_frees_the_coordinate_list_and_loses_nothing():
    rows = np.array([1, 0, 1])
    alive = weakref.ref(rows)
    tensor = from_coo(Coo((2, 2), (rows, np.array([0, 1, 0])), np.array([0.1, 0.2, 1e-12])))
    del rows
    tensor._data.packed(csf((1, 0), np.dtype("f4")), 1)
    assert alive() is None
    assert_holds(tensor, np.array([[0, 0.2], [0.1 + 1e-12, 0]]))


def test_a_kernel_result_with_zeros_empty_fibers_and_wide_pos():
    format = Format((2, 0, 1), (COMPRESSED, COMPRESSED, DENSE), F64, INT32)
    pos = (np.array([0, 3]), np.array([0, 2, 2, 3]), None)
    crd = (np.array([0, 1, 3], INT32), np.array([0, 2, 1], INT32), None)
    result = Packed((3, 2, 4), format, pos, crd, np.array([1.0, 0, 0, 0, 2, 3]))
    array = np.zeros((3, 2, 4))
    array[0, 0, 0], array[1, 0, 3], array[1, 1, 3] = 1, 2, 3
    assert_holds(from_packed(result), array)
    assert from_packed(result)._data.packed(format, 1).pos[1].dtype == INT32
    assert from_packed(result)._data.statistics.stored == (2, 0, 1)
    for layout in itertools.permutations(range(3)):
        operand = from_packed(result)._data.packed(csf(layout), 1)
        assert len(operand.values) == 3
        assert_holds(from_packed(operand), array)


def test_threads_share_one_tensor():
    array = sample((40, 50, 60))
    tensor, formats = Tensor(array), [csf(layout) for layout in itertools.permutations(range(3))] * 4
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda format: tensor._data.packed(format, 2), formats))
    for format, result in zip(formats, results):
        assert result is tensor._data.packed(format, 1)
        np.testing.assert_array_equal(from_packed(result).to_numpy(), array)


@pytest.mark.parametrize(
    "shape, n", [((9, 9, 90), 1200), ((2, 300, 2**40), 9000), ((30,) * 5, 50_000), ((4,) * 9, 20_000)]
)
@pytest.mark.parametrize("stride", [1, 4096])
def test_statistics_are_close_and_ignore_the_order_of_entries(shape, n, stride):
    rng = np.random.default_rng(4)
    coords = np.array([rng.integers(0, extent, n) * stride for extent in shape])
    shape = tuple(extent * stride for extent in shape)
    found = from_coo(Coo(shape, tuple(coords), np.ones(n)))._data.statistics
    assert found.nnz == n and found.wide == (max(shape) >= 2**31)
    assert len(shape) > 5 or len(found.fibers) == 2 ** len(shape) - 2
    assert {(mode,) for mode in range(len(shape))} <= dict(found.fibers).keys()
    for modes, count in found.fibers:
        exact = len(set(zip(*coords[list(modes)].tolist())))
        assert count <= n and abs(count - exact) <= 0.06 * exact
    again = from_coo(Coo(shape, tuple(coords[:, np.lexsort(coords[::-1])]), np.ones(n)))._data.statistics
    assert {again} == {found._replace(stored=tuple(range(len(shape))))}
    assert found.stored is None


def test_numpy_does_not_take_it_for_an_object():
    with pytest.raises(Error, match="to_numpy"):
        np.asarray(Tensor(np.eye(2)))


def test_with_data_takes_values_in_the_order_of_data():
    tensor = Tensor(([1.0, 2, 3, 0], ([2, 0, 2, 1], [1, 2, 1, 0])), shape=(3, 3))  # with a duplicate and a stored zero
    other = tensor.with_data([5.0, 6, 0])
    assert_holds(other, np.array([[0, 0, 5.0], [6, 0, 0], [0, 0, 0]]))
    assert other.data.tolist() == [5, 6, 0] and tensor.data.tolist() == [2, 0, 4]
    np.testing.assert_array_equal(other.coords, tensor.coords)
    assert_holds(other.with_data([0.0, 1, 2]), np.array([[0, 0, 0], [1.0, 0, 0], [0, 2, 0]]))


@pytest.mark.parametrize("axes", [*itertools.permutations(range(3))])
def test_with_data_of_a_transposed_tensor(axes):
    array, tensor = sample((3, 4, 5)).transpose(axes), Tensor(sample((3, 4, 5)))
    assert tensor.nnz  # which packs it, so that the transposed tensor has another layout
    other = tensor.transpose(axes).with_data(array[array != 0] ** 2)
    assert_holds(other, array**2)
    assert_holds(other.T, array.T**2)
    np.testing.assert_array_equal(einsum("ijk,i->k", other, np.ones(len(array))), (array**2).sum((0, 1)))


@pytest.mark.parametrize("given, held", [("f4", "f4"), ("c16", "c16"), (">i8", "i8"), ("u1", "i4"), ("?", "i4")])
def test_with_data_has_the_type_of_the_values(given, held):
    other = Tensor(np.eye(2)).with_data(np.array([1, 0], given))
    np.testing.assert_array_equal(other.to_numpy(), np.array([[1, 0], [0, 0]], held), strict=True)
    assert other.dtype == other.data.dtype == held


@pytest.mark.parametrize(
    "values, message",
    [
        ([1.0], r"shape \(1,\), but the tensor's data has shape \(2,\)"),
        (1.0, r"shape \(\)"),
        (np.eye(2), r"shape \(2, 2\)"),
        (["a", "b"], "not supported"),
        (Tensor([1.0, 2]), "must be an array"),
    ],
)
def test_with_data_refuses_other_than_a_value_for_each_entry(values, message):
    with pytest.raises(Error, match=message):
        Tensor(np.eye(2)).with_data(values)


def test_with_data_is_immutable_and_can_be_pickled():
    values = np.array([3.0, 0])
    other = Tensor(np.eye(2)).with_data(values)
    values[:] = 7
    for copy in (other, pickle.loads(pickle.dumps(other)), Tensor(other)):
        assert_holds(copy, np.diag([3.0, 0]))
        assert copy.data.tolist() == [3, 0] and not copy.data.flags.writeable


def test_with_data_of_order_0_and_of_no_entries():
    assert_holds(Tensor(2.0).with_data([5]), np.array(5))
    assert_holds(Tensor(0.0).with_data([]), np.array(0.0))
    assert_holds(Tensor(np.zeros((2, 3))).with_data([]), np.zeros((2, 3)))
    with pytest.raises(Error, match="shape"):
        Tensor(2.0).with_data([1.0, 2])


def test_with_data_of_results():
    assert_holds((Tensor([1.0, 2]) - Tensor([1.0, 0])).with_data([7.0]), np.array([0, 7.0]))
    edges = Tensor(([0.0, 0, 2], ([0, 1, 1], [1, 2, 0])), shape=(3, 3))
    paths = einsum("ij,jk->ik", edges, edges, semiring="min_plus")
    other = paths.with_data(2 * paths.data)
    for copy in (other, pickle.loads(pickle.dumps(other))):
        np.testing.assert_array_equal(copy.to_numpy(), 2 * paths.to_numpy())
        assert copy.nnz == 3 and copy[2, 2] == np.inf


def test_with_data_shares_statistics_and_packings(monkeypatch):
    array, format = sample((3, 4, 5)), csf((2, 0, 1))
    tensor = Tensor(array)
    statistics, first = tensor._data.statistics, tensor.with_data(tensor.data)._data.packed(format, 1)
    with monkeypatch.context() as patch:
        patch.setattr(packing, "pack", None)
        other = tensor.with_data(-tensor.data)._data
        second = other.packed(format, 1)
    assert other.statistics is statistics and second.crd[2] is first.crd[2]
    assert_holds(from_packed(second), -array)

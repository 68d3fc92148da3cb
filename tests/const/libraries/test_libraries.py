import subprocess
import sys

import numpy as np
import pytest
import pyttb
import scipy.sparse as sp
import sparse

from const import Error
from const.dialects.levels import COMPRESSED, DENSE
from const.libraries import adopt, hand_back
from const.storage.arrays import INT32, INT64
from const.storage.formats import Coo, Format, Packed
from const.tensor import Tensor, from_coo, from_packed, wrapped

FORMATS = ("coo", "csr", "csc", "bsr", "dia", "dok", "lil")
SCIPY = [getattr(sp, f"{name}_{kind}") for name in FORMATS for kind in ("array", "matrix")]
F64 = np.dtype("f8")


def sample(shape, dtype="f8"):
    rng = np.random.default_rng(0)
    return (rng.integers(1, 9, shape) * (rng.random(shape) < 0.4)).astype(dtype)


def sptensor(array):
    return pyttb.sptensor(np.argwhere(array), array[array != 0][:, None], array.shape)


def like(tensor, example):
    return wrapped(hand_back(tensor._data, example))


def messy():
    """A result that is stored by columns, with a zero and a duplicate."""
    coords = (np.array([2, 0, 1, 0, 2]), np.array([0, 1, 1, 3, 0]))
    tensor = from_coo(Coo((3, 4), coords, np.array([1.0, 2, 0, 4, 5])))
    tensor._data.packed(Format((1, 0), (COMPRESSED, COMPRESSED), F64, INT32), 1)
    return tensor


@pytest.mark.parametrize("kind", SCIPY)
@pytest.mark.parametrize("dtype", ["f8", "c8", "i1", "?"])
def test_every_scipy_format_goes_in(kind, dtype):
    for array in (sample((6, 4), dtype), np.zeros((3, 2), dtype), np.zeros((0, 2), dtype)):
        np.testing.assert_array_equal(adopt(kind(array), "A").to_numpy(), array)


@pytest.mark.parametrize(
    "make, shape",
    [
        (sp.coo_array, (9,)),
        (sp.csr_array, (9,)),
        (sp.dok_array, (9,)),
        (sp.coo_array, (3, 4, 5)),
        (lambda array: sp.bsr_array(array, blocksize=(2, 3)), (6, 9)),
        (sparse.COO.from_numpy, (3, 4, 5)),
        (sparse.GCXS.from_numpy, (3, 4, 5)),
        (sparse.DOK.from_numpy, (3, 4)),
        (sptensor, (9,)),
        (sptensor, (3, 4, 5)),
        (pyttb.tensor, (3, 4, 5)),
    ],
)
def test_other_operands_go_in(make, shape):
    for array in (sample(shape), np.zeros(shape)):
        np.testing.assert_array_equal(Tensor(make(array)).to_numpy(), array)


@pytest.mark.parametrize("make", [sp.csr_array, sp.csc_matrix, sp.coo_array, sparse.COO.from_numpy])
def test_a_tensor_is_a_copy(make):
    x = make(sample((5, 6)))
    tensor = Tensor(x)
    for array in (x.data, *(x.coords if hasattr(x, "coords") else (x.indices, x.indptr))):
        array[:] = 0
    np.testing.assert_array_equal(tensor.to_numpy(), sample((5, 6)))


def test_a_pydata_scalar_keeps_its_value():
    assert Tensor(sparse.COO.from_numpy(np.ones(3)).sum()).to_numpy() == 3


def test_dense_operands_and_tensors_are_not_copied():
    array, tensor = np.asfortranarray(sample((4, 6), ">f4"))[::2], Tensor([1])
    assert adopt(array, "A") is array and adopt(tensor, "A") is tensor._data
    for x, memory in [(array.view(np.matrix), array), (t := pyttb.tensor(sample((2, 3))), t.data)]:
        assert type(adopt(x, "A")) is np.ndarray and np.shares_memory(adopt(x, "A"), memory)
    assert adopt([[1, 2]], "A").shape == (1, 2) and adopt(2.0, "A").shape == ()


@pytest.mark.parametrize("kind, layout", [(sp.csr_array, (0, 1)), (sp.csc_matrix, (1, 0))])
@pytest.mark.parametrize("index", [INT32, INT64])
def test_canonical_csr_and_csc_are_not_copied(kind, layout, index):
    x = kind(sample((5, 7)))
    x.indptr, x.indices = x.indptr.astype(index), x.indices.astype(index)
    x.indices.flags.writeable = False
    tensor = adopt(x, "A")
    found = tensor.statistics
    assert (found.nnz, found.stored, found.wide) == (x.nnz, layout, index == INT64)
    operand = tensor.packed(Format(layout, (DENSE, COMPRESSED), F64, index), 1)
    assert operand.pos[1] is x.indptr and operand.crd[1] is x.indices and operand.values is x.data


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("indices", [[2, 0, 1], [1, 1, 1]])
def test_a_stale_canonical_flag_is_not_trusted_and_the_input_stays(kind, indices):
    x = kind(([1.0, 2, 3], [0, 1, 2], [0, 2, 2, 3]), shape=(3, 3))
    assert x.has_canonical_format
    x.indices[:] = indices
    np.testing.assert_array_equal(adopt(x, "A").to_numpy(), x.toarray())
    assert (x.indices.tolist(), x.data.tolist()) == (indices, [1, 2, 3])


def test_csr_with_spare_room_strided_arrays_or_mixed_index_types():
    array = sample((5, 7))
    spare, strided, mixed = (sp.csr_array(array) for _ in range(3))
    spare.indices, spare.data = np.append(spare.indices, np.int32(99)), np.append(spare.data, 1)
    strided.indices, strided.data = strided.indices.repeat(2)[::2], strided.data.repeat(2)[::2]
    mixed.indptr = mixed.indptr.astype(INT64)
    for x in (spare, strided, mixed):
        np.testing.assert_array_equal(adopt(x, "A").to_numpy(), array)


@pytest.mark.parametrize(
    "make, coordinates",
    [
        (sp.csr_array, lambda x: x.indices),
        (sp.coo_array, lambda x: x.coords[1]),
        (lambda array: sp.bsr_array(array, blocksize=(1, 1)), lambda x: x.indices),
        (sparse.COO.from_numpy, lambda x: x.coords[1]),
        (sptensor, lambda x: x.subs[:, 1]),
    ],
)
@pytest.mark.parametrize("coordinate", [7, -1])
def test_a_coordinate_outside_the_shape_is_named(make, coordinates, coordinate):
    x = make(sample((5, 7)))
    coordinates(x)[-1] = coordinate
    with pytest.raises(Error, match=rf"B has coordinate {coordinate} in mode 1 \(index k\), outside its extent 7"):
        adopt(x, "B", "jk")


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array, sp.bsr_array])
@pytest.mark.parametrize("place, value", [(0, 1), (2, -1), (2, 10**6), (-1, 10**6)])
def test_a_broken_indptr_is_refused(kind, place, value):
    x = kind(sample((5, 7)))
    x.indptr[place] = value
    with pytest.raises(Error, match="A has a broken indptr"):
        adopt(x, "A")


@pytest.mark.parametrize(
    "x, message",
    [
        (np.ma.masked_equal([1, 2], 1), "A is a masked array"),
        ([[[1, 2], np.ma.masked_equal([1, 2], 1)]], "A is a masked array"),
        ([[1], [2, 3]], "A is not an array"),
        (None, "A is of type NoneType"),
        ("text", "A is 'text', but text is not supported"),
        (np.array([1, None]), "A: values of type object"),
        (sparse.COO.from_numpy(np.ones(2), fill_value=1), "A has fill_value 1"),
        (sparse.COO.from_numpy(np.ones(2), fill_value=np.nan), "A has fill_value nan"),
    ],
)
def test_refusals(x, message):
    with pytest.raises(Error, match=message):
        adopt(x, "A")


@pytest.mark.parametrize("kind", SCIPY)
def test_scipy_results(kind):
    example = kind(np.eye(2))
    result = like(messy(), example)
    assert result.format == ("coo" if example.format == "coo" else "csr")
    assert isinstance(result, sp.spmatrix) == isinstance(example, sp.spmatrix)
    coo = result.tocoo()
    assert (coo.shape, coo.row.tolist(), coo.col.tolist(), coo.data.tolist()) == (
        (3, 4),
        [0, 0, 2],
        [1, 3, 0],
        [2, 4, 6],
    )
    for array in (sample((5,)), sample((2, 3, 4))):
        result = like(Tensor(array), example)
        assert type(result) is sp.coo_array
        np.testing.assert_array_equal(result.toarray(), array)


def test_results_for_the_other_families():
    coords, values, tensor = [[0, 0, 2], [1, 3, 0]], [2, 4, 6], messy()
    assert like(tensor, Tensor([1]))._data is tensor._data
    result = like(messy(), sparse.GCXS.from_numpy(np.eye(2)))
    assert type(result) is sparse.COO and (result.coords.tolist(), result.data.tolist()) == (coords, values)
    result = like(messy(), sptensor(np.eye(2)))
    assert type(result) is pyttb.sptensor and (result.subs.T.tolist(), result.vals[:, 0].tolist()) == (coords, values)


@pytest.mark.parametrize("make", [sp.csr_array, sp.coo_matrix, sparse.COO.from_numpy, sptensor])
@pytest.mark.parametrize("array", [np.zeros((2, 3)), np.zeros((2, 0)), np.array(0.0), np.array(2.0), np.ones(1)])
def test_degenerate_results_go_out_and_in_again(make, array):
    np.testing.assert_array_equal(Tensor(like(Tensor(array), make(np.eye(2)))).to_numpy(), array, strict=True)


@pytest.mark.parametrize("make", [sp.csr_array, sparse.COO.from_numpy, sptensor])
@pytest.mark.parametrize("order", [2, 3])
def test_huge_results_take_memory_by_their_entries(make, order):
    tensor = from_coo(Coo((2**40,) * order, (np.array([2**39, 5]),) * order, np.array([1.0, 2.0])))
    result = Tensor(like(tensor, make(np.eye(2)))).to_scipy()
    assert (result.shape, result.coords[-1].tolist(), result.data.tolist()) == (tensor.shape, [5, 2**39], [2, 1])


@pytest.mark.parametrize("last", [3.0, 0.0])
def test_a_row_major_result_is_copied_only_to_drop_zeros(last):
    format = Format((0, 1), (COMPRESSED, COMPRESSED), F64, INT32)
    pos, crd = (np.array([0, 3]), np.array([0, 2, 2, 3])), (np.array([1, 2, 3], INT32), np.array([0, 1, 1], INT32))
    values = np.array([1, 2, last])
    result = like(from_packed(Packed((5, 2), format, pos, crd, values)), sp.csr_array((1, 1)))
    assert result.toarray().tolist() == [[0, 0], [1, 2], [0, 0], [0, last], [0, 0]] and result.data.all()
    assert np.shares_memory(result.data, values) == np.shares_memory(result.indices, crd[1]) == bool(last)


def test_no_library_is_imported_unasked():
    program = (
        "import sys; from const.libraries import kept, hand_back; hand_back(kept([[1.0]]), None).to_numpy();"
        "assert not {'scipy', 'sparse', 'pyttb'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)

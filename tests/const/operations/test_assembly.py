"""Tensor.from_blocks, against NumPy's `add.at` on a dense array."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from const import Error, Tensor


def assert_same(found, want):
    np.testing.assert_array_equal(found.to_numpy(), want, strict=True)


def items(extent):
    numbers, bounds = st.integers(-extent, extent - 1), st.none() | st.integers(-extent, extent - 1)
    lists, masks = st.lists(numbers, max_size=4), st.lists(st.booleans(), min_size=extent, max_size=extent)
    slices = st.builds(slice, bounds, bounds, st.sampled_from([None, 1, 2, -1, -3, 10**30]))
    return numbers | numbers.map(np.int16) | lists | lists.map(lambda x: np.array(x, "i1")) | masks | slices


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.data())
def test_blocks_add_up_as_in_numpy(shape, data):
    rng, blocks = np.random.default_rng(0), []
    want, stored = np.zeros(shape), np.zeros(shape, bool)
    for index in data.draw(st.lists(st.tuples(*map(items, shape)), max_size=5)) * 2:
        sides = [np.arange(extent)[item] for item, extent in zip(index, shape)]
        cells = np.ix_(*map(np.atleast_1d, sides))
        block = rng.integers(0, 3, [side.size for side in sides]).astype(float, order=rng.choice(["C", "F"]))
        np.add.at(want, cells, block)
        stored[cells] = True
        blocks.append((index, block if rng.random() < 0.5 else block.reshape([len(x) for x in sides if x.ndim])))
    found = Tensor.from_blocks(blocks, shape)
    assert_same(found, want)
    np.testing.assert_array_equal(found.coords, stored.nonzero())


def test_the_forms_that_blocks_come_in():
    blocks = {(0, (2, 0)): [1, 2], (1, range(2)): (3, 4), (-1, -1): 5}
    for form in (blocks, blocks.items(), iter(blocks.items()), [list(pair) for pair in blocks.items()]):
        assert_same(Tensor.from_blocks(form, shape=(2, 3)), np.array([[2, 0, 1], [3, 4, 5]]))
    assert_same(Tensor.from_blocks([(1, 2.0), ([0, 0], [1, 2]), (slice(3), [0, 0, 4])], 3), np.array([3.0, 2, 4]))
    assert_same(Tensor.from_blocks([(slice(2, -4, -1), [1, 2, 3])], 3), np.array([3, 2, 1]))
    assert_same(Tensor.from_blocks([((), 2.0), ((), 3.0)], ()), np.array(5.0))
    assert_same(Tensor.from_blocks([], (2, 0)), np.zeros((2, 0)))


@pytest.mark.parametrize(
    "blocks, want",
    [
        ([np.ones(2, "f4"), np.ones(2, "i2")], np.full(2, 2, "f4")),
        ([np.ones(2, ">f4"), np.ones(2, "i8")], np.full(2, 2.0)),
        ([np.ones(2, "u8"), [1j, 0]], np.array([1 + 1j, 1])),
        ([np.full(2, 200, "u1")] * 2, np.full(2, 400, "i4")),
        ([[True, False], [True, False]], np.array([1, 0], "i4")),
        ([[True, False], [2, 3]], np.array([3, 3])),
        ([np.ones(2, "f4"), []], np.ones(2, "f4")),
        ([[True, True], [True, True], []], np.ones(2, "i4")),
        ([[]], np.zeros(2)),
    ],
)
def test_types_promote(blocks, want):
    assert_same(Tensor.from_blocks([(range(len(block)), block) for block in blocks], 2), want)


def test_arrays_are_copied_as_they_come():
    rows, block = np.zeros(1, int), np.zeros((1, 2))

    def refilled():
        for n in range(3):
            rows[:], block[:] = n, n + 1
            yield (rows, slice(None)), block

    tensor = Tensor.from_blocks(refilled(), (3, 2))
    rows[:] = block[:] = 0
    assert_same(tensor, np.array([[1.0, 1], [2, 2], [3, 3]]))


def test_coordinates_are_as_narrow_as_their_extents_allow():
    huge = Tensor.from_blocks([((np.array([-1], "i1"), slice(-2, None)), [[0.0, 2]])], (2**40, 2**62))
    assert [column.tolist() for column in huge.coords] == [[2**40 - 1] * 2, [2**62 - 2, 2**62 - 1]]
    assert (huge.data.tolist(), huge.nnz) == ([0, 2], 1)
    assert [column.dtype for column in Tensor.from_blocks([((1, [2]), [1])], (9, 2**31 - 1)).coords] == ["i4"] * 2


@pytest.mark.parametrize(
    "pair, message",
    [
        (((0, [1, 2]), np.ones(3)), r", at \(0, \[1, 2\]\): the block has shape \(3,\), but .* shape \(2,\)"),
        (((slice(2), [1, 2, 3]), np.ones((3, 2))), r"shape \(3, 2\), but its index picks the shape \(2, 3\)"),
        (((0, [1, 2]), 1.0), r"the block has shape \(\)"),
        (((3, 0), 1.0), r"at \(3, 0\): index 3 is out of range for mode 0, of extent 3"),
        (((0, np.array([1, -5])), [1, 2]), r"at \(0, \[1, -5\]\): index -5 is out of range for mode 1"),
        (((0, np.arange(999)), np.ones(999)), r"at \(0, \[0, 1, 2, 3, 4, 5, ...\]\): index 998"),
        (((0, np.array([2**64 - 1], "u8")), [1]), f"index {2**64 - 1} is out of range"),
        ((([], [4]), np.ones((0, 1))), "index 4 is out of range"),
        (((0, slice(2, 5)), [1, 2]), r"slice\(2, 5, None\) runs outside mode 1, of extent 4"),
        (((0, slice(-5, 1)), [1]), "runs outside"),
        (((0, slice(4, 2, -1)), [1]), "runs outside"),
        (((0, slice(0, 2, 0)), [1]), "cannot be zero"),
        (((0, slice(0.5)), [1]), "must be integers"),
        (((0,), np.ones(4)), "an item for each of the 2 modes"),
        (((0, ...), np.ones(4)), "not by ellipsis"),
        (((0, True), 1), "not by bool"),
        (((0, [True]), [1]), "a mask of length 1"),
        (((0, [0.5]), [1]), "holds float64"),
        (((0, [[0], [1]]), [1, 1]), "must have one axis"),
        (((0, 0), "a"), "not supported"),
        (((0, 0), None), "NoneType"),
        (((0, [0]), Tensor([1])), "must be an array"),
        (((0, 0), 1, 2), "must be a pair"),
        (np.ones(2), "must be a pair"),
    ],
)
def test_a_bad_block_is_named(pair, message):
    with pytest.raises(Error, match=f"^block 1.*{message}"):
        Tensor.from_blocks([((0, [0, 1]), [1, 2]), pair, ((1, [0, 1]), [1, 2])], (3, 4))


@pytest.mark.parametrize(
    "blocks, shape, message",
    [(None, 2, "iterable of pairs"), ([], (-1,), "an extent must be"), ([], 2**63, "below 2"), ([], None, "integer")],
)
def test_bad_arguments(blocks, shape, message):
    with pytest.raises(Error, match=message):
        Tensor.from_blocks(blocks, shape)


def test_the_index_that_takes_a_block_out_puts_it_in():
    index, block = (1, *np.ix_([2, 0], [3, 1, 0])), np.arange(1.0, 7).reshape(2, 3)
    np.testing.assert_array_equal(Tensor.from_blocks([(index, block)], (2, 3, 4))[index].to_numpy(), block)

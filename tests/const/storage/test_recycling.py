"""A large result may take the memory of an earlier one, but only once nothing refers to that."""

import numpy as np
import pytest
import scipy.sparse
from oracle import assert_matches

import const
from const.storage import recycling


@pytest.mark.parametrize("subscripts", ["ij,jr->ir", "ij,jr->ri"])
def test_a_result_is_recycled_once_its_last_view_is_gone(subscripts, monkeypatch):
    monkeypatch.setattr(recycling, "LEAST", 1)
    monkeypatch.setattr(recycling, "_spare", {})
    a = const.Tensor(scipy.sparse.eye_array(9000).tocsr() * np.arange(9000))
    kernel, x = const.compile(subscripts, format="dense"), np.ones((9000, 8))
    want = kernel(a, x)
    second = kernel(a, 2 * x)
    view, start = second[1:].T, second.ctypes.data
    del second
    third = kernel(a, 3 * x)
    assert third.ctypes.data != start
    assert_matches(view, 2 * want[1:].T)
    del view
    fourth = kernel(a, 4 * x)
    assert fourth.ctypes.data == start and fourth.flags.writeable and fourth.strides == want.strides
    assert_matches(third, 3 * want)
    assert_matches(fourth, 4 * want)


def test_nothing_is_kept_for_a_size_that_is_asked_for_once():
    dtype = np.dtype(float)
    assert [recycling.recycled([n << 20], dtype) is None for n in (1, 2, 2, 1)] == [True, True, False, True]
    assert not any(recycling._spare.values())

"""The operands decide which way a call takes."""

import numpy as np
import pytest

import const
from const import dispatch
from const.remote import Remote


def test_arrays_and_tensors_stay_here():
    operands = [const.Tensor(np.eye(2)), np.ones(2), [1, 2]]
    assert dispatch.choose(operands) == dispatch.choose(operands, gather=False) == "local"


def test_a_cluster_comes_before_pytorch_and_out_rules_pytorch_out():
    x = pytest.importorskip("torch").ones(2)
    assert dispatch.choose([np.ones(2), x]) == "pytorch"
    assert dispatch.choose([x, Remote()]) == "cluster"
    assert dispatch.choose([x], out=np.empty(2)) == "local"


def test_a_dask_array_is_computed_here_unless_the_result_is_to_stay_on_a_cluster():
    pytest.importorskip("distributed")
    x = pytest.importorskip("dask.array").ones(3)
    assert dispatch.choose([x]) == "local"
    assert dispatch.choose([x], gather=False) == "cluster"


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_a_kernel_shows_the_plan_of_its_latest_call(library):
    operands = const.Tensor(np.eye(3)), pytest.importorskip(library).ones(3)
    kernel = const.compile("ij,j->i")
    declared = kernel.explain()
    kernel(*operands)
    assert kernel.explain() == const.compile("ij,j->i", *operands).explain() != declared

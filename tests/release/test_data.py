"""What the first release stored keeps opening: tensor files and pickles."""

import pickle

import numpy as np
import pytest

import const
from release import HERE
from release.first.samples import FILES
from release.samples import MTTKRP, PROTOCOLS, B, C, T, array
from release.user import assert_equal

# Files


@pytest.mark.parametrize("name", FILES)
def test_a_file_reads_exactly(name):
    values, sparse = FILES[name]
    assert_equal(const.read(HERE / "first" / "files" / name), values, const.Tensor if sparse else np.ndarray)


# Pickles


@pytest.fixture(params=PROTOCOLS)
def load(request):
    def loaded(name):
        data = (HERE / "first" / "pickles" / f"{name}.{request.param}.pickle").read_bytes()
        if b"numpy._core" in data and np.__version__.startswith("1."):
            pytest.skip("NumPy 1 cannot load the arrays that NumPy 2 has pickled")
        return pickle.loads(data)

    return loaded


TENSORS = {
    "tensor": T,
    "tensor-after-use": T,
    "tensor-of-duplicates": np.array([[2, 0, 0, 0], [0, 0, 5, 0]], "int64"),
    "tensor-of-csr": array("ij", 0, "complex64"),
    "tensor-of-csc": array("ij", 0, "float32"),
    "tensor-result": np.einsum("ijk,kr->jir", T, C),
}


@pytest.mark.parametrize("name", TENSORS)
def test_a_pickled_tensor(name, load):
    tensor, want = load(name), TENSORS[name]
    assert (tensor.shape, tensor.dtype, tensor.nnz) == (want.shape, want.dtype, np.count_nonzero(want))
    assert_equal(tensor, want, const.Tensor)
    assert_equal(tensor.to_scipy(), want)
    assert_equal(pickle.loads(pickle.dumps(tensor)), want, const.Tensor)


@pytest.mark.parametrize("name", ["tensor", "tensor-result"])
def test_a_pickled_tensor_is_an_operand(name, load):
    b, c = (np.arange(8.0 * extent).reshape(extent, 8) for extent in TENSORS[name].shape[1:])
    assert_equal(const.einsum(MTTKRP, load(name), b, c), np.einsum(MTTKRP, TENSORS[name], b, c))


@pytest.mark.parametrize(
    ("name", "inputs", "kind"),
    [
        ("kernel", "ABC", np.ndarray),
        ("kernel-with-options", "ABC", const.Tensor),
        ("kernel-of-text", "TBC", np.ndarray),
    ],
)
def test_a_pickled_kernel(name, inputs, kind, load):
    kernel, operands, want = load(name), (const.Tensor(T), B, C), np.einsum(MTTKRP, T, B, C)
    assert type(kernel) is type(const.compile(MTTKRP))
    assert_equal(kernel(*operands), want, kind)
    assert_equal(pickle.loads(pickle.dumps(kernel))(**dict(zip(inputs, operands))), want, kind)
    assert "kernel_compute" in kernel.c_source


@pytest.mark.parametrize(
    ("name", "field", "model", "decompose", "rank"),
    [
        ("cp", "weights", "r,ir,jr,kr->ijk", const.cp_als, 2),
        ("tucker", "core", "abc,ia,jb,kc->ijk", const.tucker, (2, 3, 2)),
    ],
    ids=["cp", "tucker"],
)
def test_a_pickled_decomposition(name, field, model, decompose, rank, load):
    first, factors = stored = load(name)
    assert getattr(stored, field) is first and stored.factors is factors
    assert len(stored.fits) == 3 and stored.fits[-1] == stored.fit
    assert stored.fit == pytest.approx(1 - np.linalg.norm(T - np.einsum(model, first, *factors)) / np.linalg.norm(T))
    resumed = decompose(const.Tensor(T), rank, iterations=1, init=stored)
    assert type(resumed) is type(stored) and resumed.fit >= stored.fit
    assert pickle.loads(pickle.dumps(stored)).fits == stored.fits


def test_pickled_errors(load):
    plain, placed = load("error"), load("error-with-place")
    assert type(plain) is type(placed) is const.Error
    assert str(plain) == "output index 'k' is in no operand"
    assert str(placed).startswith("<network>:1:17: error: expected a name or a number")

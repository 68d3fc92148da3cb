"""What a release pickled keeps loading, and what is pickled today names nothing that may move."""

import copy
import io
import pickle

import numpy as np
import pytest
from release.releases import COMMITS, HERE, since
from release.samples import MTTKRP, PROTOCOLS, B, C, T, array, contracted
from release.second.samples import COUNTS, EDGES, FAR
from release.user import assert_equal

import const

since_the_second = pytest.mark.parametrize("release", since("second"))


@pytest.fixture(params=COMMITS)
def release(request):
    return request.param


@pytest.fixture(params=PROTOCOLS)
def load(request, release):
    def loaded(name):
        data = (HERE / release / "pickles" / f"{name}.{request.param}.pickle").read_bytes()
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
    assert str(placed).startswith("<network>:1:17: error: expected ")
    assert "a name or a number" in str(placed)


@since_the_second
def test_a_pickled_error_about_an_entry(load):
    error = load("error-of-an-entry")
    assert isinstance(error, const.Error) and "-1 at (0, 1)" in str(error)


@since_the_second
def test_pickled_tensors_keep_their_entries(load):
    for name, (values, coords), shape in [("with-a-zero", EDGES, (3, 3)), ("of-long-modes", FAR, (2**40, 2**40))]:
        tensor = load(f"tensor-{name}")
        assert tensor.shape == shape
        assert sorted(zip(*tensor.coords, tensor.data)) == sorted(zip(*coords, values))
    assert_equal(load("tensor-transposed"), array("ijk", 0, "int32").transpose(2, 0, 1), const.Tensor)
    assert_equal(load("tensor-scalar"), np.array(3.0), const.Tensor)


@since_the_second
def test_the_zeros_that_pad_a_pickled_result_are_no_entries(load):
    tensor, want = load("tensor-of-a-kernel"), np.einsum("ijk,kr->ijr", T, C)
    assert_equal(tensor, want, const.Tensor)
    assert_equal(tensor.data, want[want != 0])


@since_the_second
def test_pickled_booleans_stay_truth_values(load):
    tensor = load("tensor-of-booleans")
    assert_equal(tensor, np.array([[0, 1], [1, 0]], "int32"), const.Tensor)
    assert_equal(const.einsum("ij->i", tensor, dtype=bool, format="dense"), np.array([True, True]))


@since_the_second
def test_a_pickled_semiring(load):
    graph = np.full((3, 3), np.inf)
    graph[EDGES[1]] = EDGES[0]
    want, edges = contracted("ij,jk->ik", graph, graph, semiring="min_plus"), const.Tensor(EDGES, shape=(3, 3))
    assert_equal(load("tensor-of-a-semiring"), want, const.Tensor)
    assert_equal(load("kernel-of-a-semiring")(edges, edges), want, const.Tensor)


@since_the_second
def test_a_pickled_threshold(load):
    want = np.einsum(MTTKRP, T, B, C)
    assert_equal(load("kernel-with-a-threshold")(const.Tensor(T), B, C), want * (abs(want) >= 20), const.Tensor)


@since_the_second
@pytest.mark.parametrize(
    ("name", "decompose", "options"),
    [("nonnegative", "cp_als", {"nonnegative": True}), ("poisson", "cp_apr", {}), ("complete", "complete", {})],
)
def test_a_pickled_model_of_another_kind(name, decompose, options, load):
    weights, factors = stored = load(name)
    model = np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    np.testing.assert_allclose(stored.predict(np.indices(COUNTS.shape)), model, atol=1e-12)
    resumed = getattr(const, decompose)(const.Tensor(COUNTS), 2, iterations=1, init=stored, **options)
    assert type(resumed) is type(stored) and len(stored.fits) == 3 and resumed.fit > stored.fit == stored.fits[-1]


# Today's pickles name nothing of ours but `const._unpickle`, so modules may move without breaking them.

X = np.arange(24.0).reshape(2, 3, 4) % 5


class Strict(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] != "const" or (module, name) == ("const", "_unpickle")
        return super().find_class(module, name)


def packed():
    tensor = const.Tensor(X)
    assert tensor.nnz
    return tensor


CASES = {
    "coordinates": (lambda: const.Tensor(X), lambda tensor: tensor.to_numpy()),
    "levels": (packed, lambda tensor: tensor.to_numpy()),
    "kernel": (lambda: const.compile("ijk->ji", format="dense"), lambda kernel: kernel(const.Tensor(X))),
    "cp": (lambda: const.cp_als(X, 2, 2, seed=0), lambda cp: [*cp.weights, *cp.factors[1].flat, *cp.fits]),
    "tucker": (lambda: const.tucker(X, 2, 2, seed=0), lambda t: [*t.core.flat, *t.factors[1].flat, *t.fits]),
}


@pytest.mark.parametrize("name", CASES)
def test_a_pickle_names_no_private_module(name):
    make, contents = CASES[name]
    original = make()
    data = [pickle.dumps(original, protocol) for protocol in (0, 2, 5)]
    for again in [*(Strict(io.BytesIO(each)).load() for each in data), copy.deepcopy(original)]:
        assert type(again) is type(original)
        np.testing.assert_array_equal(contents(again), contents(original))

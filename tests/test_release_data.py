"""What the first release stored keeps opening: tensor files, dumps of each dialect, and pickles."""

import pickle
import re

import numpy as np
import pytest
from release.samples import DIALECTS, FILES, MTTKRP, NETWORKS, PROTOCOLS, B, C, T, array
from release.user import HERE, assert_equal, computed_in_c, opt_each

import const

# Files


@pytest.mark.parametrize("name", FILES)
def test_a_file_reads_exactly(name):
    values, sparse = FILES[name]
    assert_equal(const.read(HERE / "files" / name), values, const.Tensor if sparse else np.ndarray)


# Dumps

DUMPS = {
    f"{name}.{dialect}": (HERE / "dumps" / f"{name}.{dialect}").read_text("utf-8")
    for name, network in NETWORKS.items()
    for dialect in network.dialects
}
SCHEDULED = [name for name in DUMPS if not name.endswith(".tn")]


def printed(names, *flags):
    return dict(zip(names, opt_each([DUMPS[name] for name in names], *flags)))


def test_the_dumps_hold_every_word_of_the_dialects():
    words = """for in if find insert append mirror clear drain compress prefetch ahead of batch push parallel extent
    split by vector unroll gallop probe disjoint sum concatenate limit forall where loops sparse dense compressed fused
    marked hashed register type index layout levels nnz fibers heaviest stored workspace copy f32 f64 c64 c128 i32 i64
    """
    assert {*words.split(), *DIALECTS[1:]} <= set(re.findall(r"\w+", "".join(DUMPS.values())))


def test_dumps_print_back():
    def lines(text):
        return [line for line in text.splitlines() if line and not line.startswith("//")]

    for name, text in printed(DUMPS).items():
        assert lines(text) == lines(DUMPS[name]), name


def test_dumps_compute(tmp_path):
    """One test, so that no other worker runs const-opt on them again."""
    sources, headers = printed(SCHEDULED, "--emit-c"), printed(SCHEDULED, "--emit-c=header")
    for name in {source: name for name, source in sources.items()}.values():  # two stages may give the same C
        network = NETWORKS[name.partition(".")[0]]
        got = computed_in_c(tmp_path, DUMPS[name], sources[name], headers[name], network)
        np.testing.assert_array_equal(got, network.result(), name)


@pytest.mark.parametrize("name", [name for name, network in NETWORKS.items() if "tn" in network.dialects])
def test_a_network_computes_as_it_was_written_and_as_it_was_dumped(name):
    network = NETWORKS[name]
    operands = {
        key: x if f"{key} : dense" in network.text else const.Tensor(x) for key, x in network.operands().items()
    }
    for text in (network.text, DUMPS[f"{name}.tn"]):
        assert_equal(const.compile(text)(**operands), network.result())


# Pickles


@pytest.fixture(params=PROTOCOLS)
def load(request):
    def loaded(name):
        data = (HERE / "pickles" / f"{name}.{request.param}.pickle").read_bytes()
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

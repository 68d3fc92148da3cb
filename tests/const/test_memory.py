"""`memory=`: a network is sliced to fit, gives the same result, and is refused if it cannot fit."""

import pickle
import re
import tracemalloc
from unittest import mock

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from processes import script

import const
from const.jit import sliced, windows
from const.passes.planning import sparsity

TETRAHEDRON = "abc,ade,bdf,cef->"


def cubes(side, density=1.0, dtype="f8"):
    rng = np.random.default_rng(0)
    return [oracle.whole_numbers(rng, [side] * 3, density, np.dtype(dtype)) for _ in range(4)]


def lattice(side, bond):
    """Interleaved operands and labels."""
    rng, arguments = np.random.default_rng(0), []
    for x, y in np.ndindex(side, side):
        across = [("-", each, y) for each in (x, x + 1) if 0 < each < side]
        down = [("|", x, each) for each in (y, y + 1) if 0 < each < side]
        arguments += [rng.uniform(0.5, 1.5, [bond] * len(across + down)) / bond**2, across + down]
    return [*arguments, []]


def traced_peak(run):
    tracemalloc.start()
    try:
        return run(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_dense_network_keeps_within_the_bound():
    operands = cubes(50)
    kernel = const.compile(TETRAHEDRON, *operands, memory=4 << 20)
    kernel(*operands)
    got, peak = traced_peak(lambda: kernel(*operands))
    want, unsliced = traced_peak(lambda: const.einsum(TETRAHEDRON, *operands))
    assert got == want == np.einsum(TETRAHEDRON, *operands, optimize=("greedy", 1 << 30))
    assert peak < 12 << 20 < 50**4 * 8 < unsliced


def test_explain_tells_the_memory_saved_and_the_work_added():
    text = const.compile(TETRAHEDRON, *cubes(50), memory=4 << 20).explain()
    assert " slices(" in text
    assert re.search(r"Slicing saves [\d.]+ MiB of memory, to fit in 4.0 MiB, and adds \d+% to the work", text)
    assert "slices" not in const.compile(TETRAHEDRON, *cubes(50), memory=1 << 30).explain()


def test_a_lattice_gets_a_tree_that_slices_well():
    arguments = lattice(6, 4)
    assert const.einsum(*arguments, memory=20_000) == pytest.approx(const.einsum(*arguments), rel=1e-12)


@pytest.mark.parametrize("output", ["", "b", "fa", "ce"])
@pytest.mark.parametrize("format", ["dense", "sparse"])
def test_sparse_operands_and_results(output, format):
    arrays, subscripts = cubes(23, 0.05), TETRAHEDRON + output
    kernel = const.compile(subscripts, format=format, schedule="unfused", memory=20_000)
    got = kernel(*map(sp.coo_array, arrays))
    assert " slices(" in kernel.explain()
    oracle.assert_matches(oracle.dense(got), np.einsum(subscripts, *arrays, optimize=("greedy", 1 << 30)))


def test_a_threshold_is_for_the_whole_sum():
    a = const.Tensor(np.full((30, 30), 0.25))
    kernel = const.compile("ij,jk,kl->il", schedule="unfused", threshold=10, memory=300)
    assert np.array_equal(kernel(a, a, a).to_numpy(), np.full((30, 30), 900 / 64))
    assert " slices(" in kernel.explain()


def test_a_semiring_adds_its_own_way():
    weights = np.random.default_rng(0).integers(0, 9, (3, 40, 40)) * 1.0
    kernel = const.compile("ij,jk,ki->", semiring="min_plus", schedule="unfused", memory=2000)
    assert kernel(*weights) == (weights[0][:, :, None] + weights[1] + weights[2].T[:, None]).min()
    assert " slices(" in kernel.explain()


def test_gradients_are_sliced_too():
    torch = pytest.importorskip("torch")
    operands = [torch.tensor(x, requires_grad=True) for x in cubes(16)]
    want = torch.autograd.grad(torch.einsum(TETRAHEDRON, *operands), operands)
    with mock.patch.object(sliced, "window_of", side_effect=windows.window_of) as taken:
        result = const.einsum(TETRAHEDRON, *operands, memory=100_000)
        forward = taken.call_count
        got = torch.autograd.grad(result, operands)
    assert 0 < forward < taken.call_count and all(map(torch.equal, got, want))


def test_an_intermediate_that_outgrows_its_estimate_is_sliced_on_a_second_run():
    """One full column and one full row make a dense product, which the sizes alone do not tell."""
    n = 3500
    ring = sp.eye_array(n, k=1, format="lil")
    ring[:, 0] = 1
    left, right = sp.csr_array(ring), sp.csr_array(ring.T)
    kernel = const.compile("W(i,k) = A(i,j) * B(j,k)\nR() = W(i,k) * W(i,k)", schedule="unfused", memory=20 << 20)
    assert kernel(left, right) == np.square((left @ right).data).sum()
    assert " slices(" in kernel.explain() and "outgrew these estimates" in kernel.explain()


def test_the_default_is_what_the_process_may_use():
    program = f"""
        import resource, numpy as np, const
        operands = [np.ones((100, 100, 100)) for _ in range(4)]
        const.einsum("ij,jk->ik", np.ones((500, 500)), np.ones((500, 500)))  # BLAS takes its buffers
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (500 << 20),) * 2)
        kernel = const.compile("{TETRAHEDRON}", threads=1)
        print(kernel(*operands) == 1e12, " slices(" in kernel.explain())
    """
    assert script(program, OMP_NUM_THREADS="1") == "True True\n"


def test_a_network_that_cannot_fit_is_refused_before_it_starts():
    with pytest.raises(const.Error, match=r"needs [\d.]+ MiB of memory, or about .* in slices; 4 B is allowed"):
        const.compile(TETRAHEDRON, *cubes(50), memory=4)
    with pytest.raises(const.Error, match=r"needs at least 2\^\d+ bytes of memory"):
        const.einsum(*lattice(24, 8))


def test_a_network_without_intermediates_needs_no_memory():
    a = np.ones((300, 300))
    assert np.array_equal(const.einsum("ij,jk->ik", a, a, memory=1), a @ a)


@pytest.mark.parametrize("memory", [0, -1, 0.5, float("nan"), "4G", True, 1j])
def test_a_bad_bound(memory):
    with pytest.raises(const.Error, match="memory must be a number of bytes from 1 up"):
        const.einsum("i->", np.ones(2), memory=memory)


def test_a_pickled_kernel_keeps_its_bound():
    kernel = pickle.loads(pickle.dumps(const.compile(TETRAHEDRON, memory=1e6)))
    kernel(*cubes(30))
    assert " slices(" in kernel.explain()


def test_a_long_run_shows_progress_on_a_terminal(capsys):
    with mock.patch.object(sliced, "PATIENCE", 0):
        const.einsum(TETRAHEDRON, *cubes(30), memory=1e6)
        assert not capsys.readouterr().err
        with mock.patch("sys.stderr.isatty", return_value=True):
            const.einsum(TETRAHEDRON, *cubes(30), memory=1e6)
    assert "slices: " in capsys.readouterr().err


def test_the_estimates_of_a_tangled_product_take_bounded_work():
    rng, made = np.random.default_rng(0), []
    a = const.Tensor(sp.random_array((1000, 1000), density=0.005, rng=rng))
    arguments = [x for _ in range(60) for x in (a.with_data(a.data), rng.choice(24, 2, replace=False).tolist())]

    def recorded(self, network, start=sparsity.Sparsity.__init__):
        made.append(self)
        start(self, network)

    with mock.patch.object(sparsity.Sparsity, "__init__", recorded):
        assert const.einsum(*arguments, []) >= 0
    assert sparsity.MOST_EFFORT < max(each.effort for each in made) < 5 * sparsity.MOST_EFFORT

"""Which calls are compiled, how many kernels they take, and networks of any size."""

import pickle

import numpy as np
import opt_einsum
import opt_einsum.testing
import pytest
import scipy.sparse
import threadpoolctl
from oracle import assert_matches, dense, whole_numbers

import const
from const import calls, requests
from const.calls import plans
from const.native import toolchain


@pytest.fixture
def kernels(monkeypatch):
    """The distinct kernels that are loaded."""
    sources, load = set(), toolchain.library
    monkeypatch.setattr(toolchain, "library", lambda c: (sources.add(c) if "kernel_compute" in c else 0, load(c))[1])
    plans.planned.cache_clear()
    return sources


def planned(subscripts, *operands, **options):
    request = requests.checked(subscripts, None, "auto", "auto")._replace(**options)
    return calls.prepare(request, operands).executable.planned.program.cut


def sparse(shape, density, seed=0):
    rng = np.random.default_rng(seed)
    return scipy.sparse.random_array(
        shape, density=density, rng=rng, data_sampler=lambda size: rng.integers(1, 4, size) * 1.0
    ).tocsr()


def test_small_problems_need_no_compiler(monkeypatch):
    monkeypatch.setenv("CC", "false")
    a, t = sparse((60, 60), 0.1), whole_numbers(np.random.default_rng(0), (9, 8, 60))
    assert_matches(dense(const.einsum("ij,jk->ik", a, a)), (a @ a).toarray())
    assert_matches(dense(const.einsum("ijk,kl->lj", const.Tensor(t), a)), np.einsum("ijk,kl->lj", t, a.toarray()))
    far = scipy.sparse.coo_array(([2.0, 3.0], ([5, 2**39], [2**39, 7])), shape=(2**40, 2**40))
    assert const.einsum("ij,jk->ik", far, far).data.tolist() == [6]
    for compiled in (lambda: const.compile("ij,jk->ik", a, a), lambda: const.einsum("ij->i", a, schedule="paper")):
        with pytest.raises(const.Error, match="C compiler"):
            compiled()


def test_batches_of_changing_size_share_a_kernel(kernels):
    weights = whole_numbers(np.random.default_rng(0), (2000, 32), 1)
    for rows in range(700, 900, 23):
        batch = sparse((rows, 2000), 0.008 + rows % 5 / 1000, rows)
        assert_matches(const.einsum("ij,jr->ir", batch, weights), batch @ weights)
    assert len(kernels) == 1
    assert "r_size = 32" in kernels.pop()


def test_shapes_that_round_alike_are_still_checked():
    const.einsum("ij,j", np.ones((3, 1000)), np.ones(1000))
    with pytest.raises(const.Error, match="extent 1001 in mode 0 of operand 1, but 1000 in mode 1"):
        const.einsum("ij,j", np.ones((3, 1000)), np.ones(1001))


def test_a_long_sparse_chain_takes_few_kernels(kernels):
    matrices = [sparse((3000, 3000), 0.001, seed) / 6 for seed in range(5)] * 40
    want = x = np.ones(3000)
    for matrix in reversed(matrices):
        want = matrix @ want
    arguments = [y for n, matrix in enumerate(matrices) for y in (matrix, [n, n + 1])]
    np.testing.assert_allclose(const.einsum(*arguments, x, [200], [0]), want)
    assert 1 <= len(kernels) <= 3


def test_ten_thousand_operands():
    rng, n = np.random.default_rng(0), 10_000
    turns = rng.random(n)
    rotations = [np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]]) for t in turns]
    subscripts = ",".join(opt_einsum.get_symbol(k) + opt_einsum.get_symbol((k + 1) % n) for k in range(n))
    assert const.einsum(subscripts, *rotations) == pytest.approx(2 * np.cos(turns.sum()))


def test_an_index_that_thousands_of_operands_share():
    halves = np.full((2, 3), 0.5)
    arguments = [x for n in range(2000) for x in (halves, [("leaf", n), "hub"])]
    assert const.einsum(*arguments, ["hub"]).tolist() == [1, 1, 1]


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_of_many_tensors(seed):
    subscripts, shapes = opt_einsum.testing.rand_equation(40, 3, n_out=2, d_max=3, seed=seed, global_dim=seed % 2)
    operands = [np.random.default_rng(seed).standard_normal(shape) for shape in shapes]
    np.testing.assert_allclose(const.einsum(subscripts, *operands), opt_einsum.contract(subscripts, *operands))


def test_any_symbol_and_any_label():
    a, b = np.arange(6.0).reshape(2, 3), np.arange(12.0).reshape(3, 4)
    for got in (const.einsum("×\u3000,\u3000÷", a, b), const.einsum(a, [-1, 99], b, [99, 1000])):
        assert_matches(got, a @ b)
    assert_matches(const.einsum(a, ["a b", (1,)], b, [(1,), "a,b"], ["a,b", "a b"]), (a @ b).T)
    with pytest.raises(const.Error, match="index 'bond' has extent 2"):
        const.einsum(a, ["x", "bond"], a, ["bond", "y"])
    with pytest.raises(const.Error, match="at character 3002") as caught:
        const.einsum("ab," * 1000 + "a!", *[a] * 1001)
    assert len(str(caught.value)) < 200


def test_a_path_is_followed():
    a, x = np.arange(9.0).reshape(3, 3), np.ones(3)
    first = planned("ij,jk,k->i", a, a.T, x, path=((0, 1), (0, 1))).statements[0]
    assert [ref.tensor for ref in first.operands] == ["A", "B"]
    for path in ([(0, 1), (0, 1)], ["einsum_path", (2, 0, 1)], [(0,), (0, 1), (0, 1)]):
        assert_matches(const.einsum("ij,jk,k->i", const.Tensor(a), a.T, x, optimize=path), a @ a.T @ x)
    for path, message in (([(0, 3)], "step 0 of the path"), ([(0, 1)], "leaves 2 tensors"), ([1, 2], "lists a tuple")):
        with pytest.raises(const.Error, match=message):
            const.einsum("ij,jk,k->i", a, a, x, optimize=path)


def test_a_tree_that_cannot_fit_is_refused_with_its_size():
    arguments = [x for i in range(12) for j in range(i) for x in (np.ones((30, 30)), [i, j])]
    with pytest.raises(const.Error, match=r"the best contraction tree that was found needs .* of memory"):
        const.einsum(*arguments, [])


def test_blas_takes_the_threads_that_it_is_given(monkeypatch):
    seen, matmul, a = [], np.matmul, np.ones((301, 301))

    def counts():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if "numpy" in each["filepath"]}

    monkeypatch.setattr(np, "matmul", lambda x, y: seen.append(counts()) or matmul(x, y))
    with threadpoolctl.threadpool_limits(3, "blas"):
        assert const.einsum("ij,jk", a, a, threads=1)[0, 0] == 301
        assert (seen, counts()) == ([{1}], {3})


@pytest.mark.parametrize("symmetric", [True, False])
def test_repeats_on_a_graph(symmetric):
    half = sparse((2500, 2500), 0.002)
    a = (half + half.T).tolil()
    a[3, 5] += 0 if symmetric else 1
    a = a.tocsr()
    graph = const.Tensor(a)
    assert (planned("ij,jk,kl,li->", *[graph] * 4).tensors["A"].symmetric is not None) == symmetric
    assert const.einsum("ij,jk,kl,li->", *[graph] * 4) == (a @ a).multiply((a @ a).T).sum()
    assert const.einsum("ij,ik,jk,il,jl->", *[graph] * 5) == (a @ a.T).power(2).multiply(a).sum()


def test_counts_are_wide_enough():
    for make in (scipy.sparse.csr_array, const.Tensor):
        full = make(np.ones((256, 256), bool))
        assert dense(const.einsum("ij,jk,kl,lm,mn->in", *[full] * 5))[3, 4] == 2**32
    twice = scipy.sparse.coo_array(([True, True], ([0, 0], [1, 1])))
    assert const.einsum("ij->", twice) == const.Tensor(twice).to_numpy().sum() == 1


@pytest.mark.parametrize(("given", "dtype"), [("f8", "f4"), ("f8", "i2"), ("i8", "u1"), ("u8", "u8"), ("i4", "c16")])
def test_dtype_is_numpy_s(given, dtype):
    a = (np.arange(12).reshape(3, 4) * 1.75).astype(given) + (np.uint64(2**53) if given == "u8" else 0)
    want = np.einsum("ij,kj->ik", a, a, dtype=dtype, casting="unsafe")
    for x in (a, scipy.sparse.csr_array(a)):
        got = const.einsum("ij,kj->ik", x, x, dtype=dtype, casting="unsafe")
        np.testing.assert_array_equal(dense(got), want, strict=True)


def test_casting_order_and_unsigned_out():
    a, u = np.arange(6.0).reshape(2, 3), np.array([3, 2**53 + 1], np.uint64)
    with pytest.raises(const.Error, match="operand 0 is float64, which casting='safe' does not convert to float32"):
        const.einsum("ij", a, dtype="f4")
    assert const.einsum("ij,kj", a, a, order="F").flags.f_contiguous
    assert const.einsum("ij,kj->ki", a, a, order="C").flags.c_contiguous
    assert_matches(const.einsum("i...->i", a), a.sum(1))
    np.testing.assert_array_equal(const.einsum("i,i->i", u, u, out=np.empty_like(u)), u * u)
    with pytest.warns(UserWarning, match="above 2"):
        const.einsum("i->", u)


@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "ij,jk->ijk", "ij,ij->ij", "ji,jk->ik", "ij,jk->i"])
@pytest.mark.parametrize("second", [const.Tensor, np.asarray])
def test_a_threshold_drops_small_entries(subscripts, second):
    rng = np.random.default_rng(0)
    a, b = (whole_numbers(rng, (20, 20), 0.2) for _ in range(2))
    want = np.einsum(subscripts, a, b)
    want[abs(want) < 3] = 0
    options = {"format": "sparse", "threshold": 3}
    for got in (
        const.einsum(subscripts, const.Tensor(a), second(b), **options),
        const.compile(subscripts, **options)(const.Tensor(a), second(b)),
    ):
        assert_matches(dense(got), want)
        assert got._data.stored_entries == np.count_nonzero(want) > 0


def test_out_is_written_in_place_unless_it_is_an_operand(monkeypatch):
    a, b = sparse((900, 900), 0.01), whole_numbers(np.random.default_rng(0), (900, 64), 1)
    want = a @ b
    for out in (np.empty((64, 900)).T, same := b.copy()):
        assert const.einsum("ij,jr->ir", a, same, out=out) is out
        assert_matches(out, want)
    monkeypatch.setattr("const.jit.kernels.allocate", None)
    assert_matches(const.einsum("ij,jr->ir", a, b, out=np.full_like(b, np.nan)), want)


@pytest.mark.parametrize(
    "subscripts", ["sik,sjk->ij", "ski,sjk->ji", "stik,stkj->ij", "bsik,bsjk->bij", "sik,sjkl->lij"]
)
def test_two_stacks_of_matrices_are_summed_over_where_they_lie(subscripts):
    extent, rng = dict(zip("bstijkl", [2, 3, 2, 40, 7, 33, 4])), np.random.default_rng(0)
    a, b = (whole_numbers(rng, [extent[index] for index in term], 1) for term in subscripts.split("->")[0].split(","))
    assert_matches(const.einsum(subscripts, a, b), np.einsum(subscripts, a, b))


def test_a_long_sum_in_single_precision_does_not_stall():
    row = scipy.sparse.csr_array(np.r_[2.0**24, np.ones(100_000)].astype("f4")[None])
    assert const.compile("ij,j->i")(row, np.ones(100_001, "f4")).tolist() == [2**24 + 100_000]


@pytest.mark.parametrize("kind", [const.Tensor, scipy.sparse.coo_array])
@pytest.mark.parametrize("subscripts", ["kia,kjb->ijab", "kia,kjb->bjia", "kia,kja->ji"])
def test_a_full_sparse_result_of_blas_is_a_tensor_like_any_other(subscripts, kind, monkeypatch):
    monkeypatch.setattr(requests, "multiplies", lambda _: False)  # which keeps it from tiles
    shape = (70, 150, 2) if subscripts.endswith("ji") else (70, 12, 14)
    e = np.random.default_rng(0).integers(-1, 3, shape) * 1.0
    e[:, 3] = 0
    want, got = np.einsum(subscripts, e, e), const.einsum(subscripts, *[kind(e)] * 2)
    assert "by(blas)" in const.compile(subscripts, *[kind(e)] * 2).explain()
    assert got.nnz == len(got.data) == np.count_nonzero(want)
    tensor = pickle.loads(pickle.dumps(const.Tensor(got)))
    np.testing.assert_array_equal(tensor[1:].T.to_numpy(), want[1:].T)
    np.testing.assert_array_equal(const.compile("...,...->...")(got, want).sum(), (want * want).sum())

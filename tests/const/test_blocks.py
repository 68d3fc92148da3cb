"""Operands that are made of blocks: what is found, what padding must not show, and what a solver's loop keeps."""

import ctypes
import mmap
import multiprocessing
import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from oracle import assert_matches, dense
from strategies import cuts, in_blocks

import const
from const.calls import searches
from const.jit import tiled
from const.jit.tiled import inspection
from const.native import cache, machine
from const.passes import split_blocks
from const.passes.planning.blocks.sizes import Estimates
from const.storage import blocks, moves, packing, survey
from const.storage.tiles import Nonzeros

SQUARE = "R(i,j) = A(i,k) * B(k,j)"


def ragged(seed=0, extent=300, density=0.25, dtype=float):
    rng = np.random.default_rng(seed)
    return in_blocks(rng, [cuts(np.random.default_rng(9), extent, [5, 14, 19])] * 2, density, dtype)


def on_tiles(text, *operands, **options):
    kernel = const.compile(text, **options)
    result = kernel(*operands)
    assert "products of tiles" in kernel.explain()
    return result


@pytest.fixture(autouse=True)
def no_history():
    """Or an operand might wait for its search, because of what another test has taught."""
    searches.history.cache_clear()


@pytest.fixture(autouse=True)
def tiles_always_pay(monkeypatch):
    """These operands are small, and which route is faster for them depends on the machine."""
    monkeypatch.setattr(split_blocks, "GAIN", 0)


def fill(tensor):
    return {size: shares for shares, size in tensor._data.blocks.fill.fill}


@pytest.mark.parametrize("size", [3, 5, 14, 37])
@pytest.mark.parametrize("shuffled", [False, True])
def test_blocks_of_one_size_are_found_in_any_order(size, shuffled):
    rng = np.random.default_rng(size)
    coo = scipy.sparse.kron(
        scipy.sparse.random_array((3000 // size,) * 2, density=0.03, rng=rng), np.ones((size, size)), "coo"
    )
    order = rng.permutation(coo.nnz) if shuffled else slice(None)
    tensor = const.Tensor((coo.data[order], [column[order] for column in coo.coords]), shape=coo.shape)
    assert tensor._data.seems_blocked
    assert fill(tensor)[size] == (100, 100)


def test_a_ragged_block_starts_a_tile():
    lengths = [13, 16, 2, 29, 16, 7] * 8
    tensor = const.Tensor(scipy.sparse.block_diag([np.ones((n, n)) for n in lengths]))
    cut = blocks.best_cut(sum(lengths), 16, tensor._data.blocks.lines)
    assert {*np.cumsum([0, *lengths[:-1]]).tolist()} <= {*cut.tolist()} and np.diff(cut).max() == 16


def test_an_operand_with_no_blocks_is_not_searched():
    x = scipy.sparse.random_array((3000, 3000), density=0.01, rng=np.random.default_rng(0))
    with mock.patch.object(blocks, "_lines", side_effect=AssertionError):
        tensor = const.Tensor(x)
        np.testing.assert_allclose(const.einsum("ij,jk", tensor, tensor).to_numpy(), (x @ x).toarray())


def test_later_operands_earn_a_search_that_takes_many_calls_to_repay():
    a = scipy.sparse.kron(
        scipy.sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(3000, 3000)), np.ones((8, 8))
    )
    kernel, x = const.compile("ij,j->i"), np.ones(24_000)
    first, later = const.Tensor(a), const.Tensor(a)

    def is_on_tiles(tensor):
        assert_matches(kernel(tensor, x), a @ x)
        return isinstance(kernel._executable, tiled.TiledExecutable)

    assert is_on_tiles(first)
    wait = kernel._executable.plan.schedule.results[0].calls
    assert wait > searches.FEW_CALLS
    assert [is_on_tiles(later) for _ in range(wait + 1)] == [False] * (wait - 1) + [True] * 2
    assert is_on_tiles(first)


def test_a_mode_of_huge_extent_stays_whole():
    a, rows = ragged(), np.arange(3) << 38
    tensor = const.Tensor.from_blocks([((int(p), slice(None), slice(None)), a) for p in rows], (1 << 40, 300, 300))
    result = const.einsum("pik,kj->pij", const.Tensor(tensor.to_scipy()), const.Tensor(a))
    np.testing.assert_array_equal(result[int(rows[2])].to_numpy(), a @ a)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_padding_never_shows(dtype, tmp_path):
    a, b = ragged(0, dtype=dtype), ragged(1, dtype=dtype)
    result, want = on_tiles("ik,kj->ij", const.Tensor(a), const.Tensor(b)), a @ b
    assert result.nnz == np.count_nonzero(want) and result.dtype == want.dtype
    np.testing.assert_array_equal(result.data, want[want != 0])
    np.testing.assert_array_equal(result.coords, want.nonzero())
    assert const.compile("n() = pattern(R(i,j))")(result) == result.nnz
    assert_matches((result / result).to_numpy(), (want != 0).astype(dtype))
    assert_matches(pickle.loads(pickle.dumps(result)).to_numpy(), want)
    const.write(tmp_path / "r.mtx", result)
    assert len(const.read(tmp_path / "r.mtx").data) == result.nnz


def test_the_pattern_of_an_input_has_its_stored_zeros_and_no_padding():
    a = const.Tensor(ragged())
    zeros = a.with_data(np.zeros(a.nnz))
    result = on_tiles("R(i,j) = pattern(A(i,k)) * B(k,j)", zeros, a)
    assert_matches(dense(result), (ragged() != 0) @ ragged())


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("format", ["sparse", "dense"])
def test_padding_spreads_no_infinity(value, format):
    a, b = (scipy.sparse.csr_array(np.abs(ragged(seed, 2200, 0.02))) for seed in (0, 1))
    a.data[a.nnz // 2] = value
    kernel = const.compile(SQUARE, format=format)
    np.testing.assert_array_equal(dense(kernel(const.Tensor(a), const.Tensor(b))), (a @ b).toarray())
    assert "Its result on tiles was not all finite" in kernel.explain()


def test_a_quotient_is_zero_on_padding_and_infinite_where_its_divisor_is_absent():
    a, divisor = ragged(), np.full((300, 300), 4.0)
    text = "R(i,j) = A(i,k) * A(k,j) / D(i,j)"
    assert_matches(dense(on_tiles(text, const.Tensor(a), const.Tensor(divisor))), a @ a / 4)
    divisor[:150] = 0
    with np.errstate(all="ignore"):
        want = np.where(a @ a != 0, a @ a / divisor, 0)
    np.testing.assert_array_equal(dense(const.compile(text)(const.Tensor(a), const.Tensor(divisor))), want)


@pytest.mark.parametrize(
    "text",
    [
        "tensor R : sparse(?,?) pattern(D)\nR(i,j) = A(i,k) * A(k,j) / D(i,j)",
        "R(i,j) = A(i,k) * A(k,j) / D(i,j) * pattern(D(i,j))",
        "Q(j,i) = A(i,k) * A(k,j) / (3 * D(i,j) - 2 * D(i,j))\nR(i,j) = (Q(j,i) + 0 * A(i,j)) * pattern(D(i,j))",
    ],
)
def test_a_masked_quotient_stays_on_tiles_where_its_divisor_is_absent(text):
    a = ragged()
    divisor = 4.0 * (a != 0) * (np.random.default_rng(0).random(a.shape) < 0.9)
    assert_matches(dense(on_tiles(text, const.Tensor(a), const.Tensor(divisor))), (a @ a) * (divisor != 0) / 4)


def test_duplicates_add_up_in_tiles():
    coo = scipy.sparse.coo_array(ragged())
    twice = const.Tensor((np.tile(coo.data, 2), [np.tile(column, 2) for column in coo.coords]), shape=coo.shape)
    assert_matches(dense(on_tiles(SQUARE, twice, const.Tensor(coo))), 2 * ragged() @ ragged())


def test_a_threshold_screens_tiles():
    want = ragged() @ ragged()
    result = on_tiles(SQUARE, *[const.Tensor(ragged())] * 2, threshold=10)
    assert_matches(dense(result), np.where(abs(want) >= 10, want, 0))


def test_a_long_sum_in_single_precision_does_not_stall():
    x = const.Tensor(np.kron(np.eye(4), np.full((16, 150_000), 0.1)).astype("f4"))
    result = on_tiles("ik,jk->ij", x, const.Tensor(x), format="dense")
    np.testing.assert_allclose(result.diagonal(), 1500, rtol=2e-4)


def test_patterns_with_too_many_products_take_the_route_for_entries(monkeypatch):
    monkeypatch.setattr(inspection, "MOST_PRODUCTS", 10)
    kernel, a = const.compile(SQUARE), ragged(17)
    assert_matches(dense(kernel(const.Tensor(a), const.Tensor(a))), a @ a)
    assert "Its patterns did not suit tiles" in kernel.explain()


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_dense_operand_is_read_anew_and_a_dense_result_is_the_callers(order):
    a, x = ragged(), np.array(ragged(1, density=1)[:, :130], order=order)
    tensor, want = const.Tensor(a), a @ x
    first = on_tiles("ik,kj->ij", tensor, x)
    x *= 2
    assert_matches(const.einsum("ik,kj->ij", tensor, x, out=np.empty_like(want)), 2 * want)
    assert_matches(on_tiles("ik,kj->ij", tensor, x[:, ::-1]), 2 * want[:, ::-1])
    assert_matches(first, want)


@pytest.mark.parametrize("size", [1, 40])
def test_the_zeros_of_a_bsr_block_are_padding(size):
    a = scipy.sparse.kron(scipy.sparse.eye_array(size * size), np.kron([[0, 5.0], [7, 0]], np.ones((2, 2))), "csr")
    a.eliminate_zeros()
    blocked = a.tobsr((4, 4))
    assert len(const.Tensor(blocked).data) == a.nnz
    got, want = (const.einsum("ik,kj->ij", x, x, semiring="min_plus") for x in (blocked, a))
    assert (got != want).nnz == 0 and (got.diagonal() == 12).all()


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_a_bsr_operand_may_change_between_calls(dtype):
    a = scipy.sparse.bsr_array(np.kron(ragged(extent=40), np.ones((8, 8))).astype(dtype), blocksize=(8, 8))
    for change in (lambda: None, lambda: a.data[5].fill(0), lambda: a.data.fill(2), lambda: a.indices[:1].fill(39)):
        change()
        result = on_tiles("ik,kj->ij", a, a)
        assert_matches(result.toarray(), a.toarray() @ a.toarray())
        assert result.data.all()
        result.indices.fill(0)  # It shares nothing with the next.
    a.indices[0] = 40
    with pytest.raises(const.Error, match="outside its extent"):
        const.einsum("ik,kj->ij", a, a)


def test_a_bsr_operand_may_end_where_memory_does():
    """A row of three is read as a vector of four, and the page after these blocks may not be read."""
    a = scipy.sparse.bsr_array(np.kron(ragged(extent=100) + np.eye(100) / 2, np.ones((3, 3))), blocksize=(3, 3))
    end = a.data.nbytes + -a.data.nbytes % mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, end + mmap.PAGESIZE), np.uint8)
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + end), ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    last = memory[end - a.data.nbytes : end].view(a.dtype).reshape(a.data.shape)
    last[...], a.data = a.data, last

    def compute():
        """The first term reads the blocks as they lie, and a row at a time."""
        v, full = np.arange(300.0), a.toarray()
        with mock.patch.object(Estimates, "best_sizes", lambda x: x.uniform(3)), mock.patch.object(cache, "put"):
            result = on_tiles("R(i,j) = A(i,j) * v(j) + A(i,k) * A(k,j)", a, v)
        assert_matches(result.toarray(), full * v + full @ full)

    child = multiprocessing.get_context("fork").Process(target=compute)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def never(*_, **__):
    raise AssertionError("work on patterns is done again")


@pytest.mark.parametrize("semiring", [None, "max_times"], ids=["on tiles", "on entries"])
def test_a_solvers_loop_sorts_measures_and_plans_nothing(semiring, monkeypatch):
    a, t = np.abs(ragged(0)), const.Tensor(np.abs(ragged(1)))
    kernel, operand = const.compile(SQUARE, semiring=semiring), const.Tensor(a)
    first = kernel(operand, t.with_data(t.data)).data
    for module, name in [(packing, "_sort"), (survey, "distinct"), (blocks, "_lines"), (tiled, "occupied")]:
        monkeypatch.setattr(module, name, never)
    monkeypatch.setattr(Nonzeros, "__init__", never)
    monkeypatch.setattr(Nonzeros, "pattern", property(never))
    monkeypatch.setattr("const.calls.plans.executable", never)
    values = np.array(t.data)
    steps = []
    for _ in range(3):
        values *= 2
        steps.append(t.with_data(values))
    for n, (step, result) in enumerate([(step, kernel(operand, step)) for step in steps], 1):
        np.testing.assert_array_equal(result.data, 2**n * first)
        np.testing.assert_array_equal(step.data, 2**n * t.data)


def test_a_result_whose_zeros_move_has_its_own_entries():
    a, t = ragged(0), const.Tensor(ragged(1))
    kernel, operand = const.compile(SQUARE), const.Tensor(a)
    for seed in range(3):
        step = t.with_data(np.random.default_rng(seed).integers(-1, 2, t.nnz) * 1.0)
        result, want = kernel(operand, step), a @ step.to_numpy()
        np.testing.assert_array_equal(result.data, want[want != 0])
        assert_matches(dense(result), want)


def test_a_result_is_fed_back_in():
    a = ragged(density=0.1)
    operand, result, want = const.Tensor(a), const.Tensor(a), a
    for _ in range(3):
        result, want = const.einsum("ik,kj->ij", operand, result), a @ want
    assert_matches(dense(result), want)
    assert_matches(dense(result.with_data(2 * result.data)), 2 * want)


def test_inspections_are_kept_within_their_bound(monkeypatch):
    monkeypatch.setattr(inspection, "_kept", {})
    monkeypatch.setattr(inspection, "capacity", lambda: 1 << 22)
    for seed in range(12):
        searches.history.cache_clear()
        on_tiles(SQUARE, *[const.Tensor(ragged(seed))] * 2)
    *earlier, _ = inspection._kept.values()
    assert 0 < len(earlier) < 11 and sum(each.nbytes for each in earlier) <= 1 << 22


def test_the_bound_follows_the_machine(monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 1 << 30)
    assert inspection.capacity() == 1 << 26


def test_the_bits_do_not_depend_on_the_threads():
    rng = np.random.default_rng(0)
    a = const.Tensor(ragged(extent=700) * rng.random((700, 700)))
    one, three = (on_tiles("ik,kl,lj->ij", a, a, a, threads=n).data for n in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_new_values_move_on_the_threads_of_the_latest_call(monkeypatch):
    a, asked, parts = const.Tensor(ragged(extent=700)), [], moves._parts
    monkeypatch.setattr(moves, "_parts", lambda count, threads: asked.append(threads) or parts(count, threads))
    for threads in (2, 1, 3):
        step = a.with_data(a.data)
        on_tiles(SQUARE, step, step, threads=threads)
        a.with_data(a.data)
        assert asked[-1] == threads


def test_a_forked_child_reads_a_result_of_several_threads():
    a = const.Tensor(ragged(extent=700))
    result = on_tiles(SQUARE, a, a, threads=2)
    child = multiprocessing.get_context("fork").Process(target=lambda: result.data)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_the_products_of_a_masked_sum_are_linear_in_the_length():
    """The mask is in the last line, and the dense S would make every pair's block as long as the chain."""
    text = """
    G(i,j,c,d) = F(i,k) * T(k,j,c,d)
    U(i,j,a,b) = T(i,j,a,b) - S(a,c) * G(i,j,c,d) * S(d,b)
    R(i,j,a,b) = U(i,j,a,b) * M(i,j,a) * M(i,j,b)"""

    def multiplications(count):
        site, atom = np.arange(count), np.arange(8 * count) // 8
        near = abs(site[:, None] - site) <= 1
        mask = near[:, :, None] & ((site[:, None] == atom)[:, None] | (site[:, None] == atom))
        t, s = mask[..., None] * mask[:, :, None] * 1.0, np.ones((8 * count,) * 2)
        kernel = const.compile(text)
        result = kernel(F=const.Tensor(near), T=const.Tensor(t), S=s, M=const.Tensor(mask))
        assert_matches(dense(result), t * (1 - np.einsum("ik,kj->ij", near, t.sum((2, 3)))[..., None, None]))
        return kernel._executable.figures[1]

    assert multiplications(24) < 2.3 * multiplications(12)

"""The kinds of fault that sparse compilers are known for: wrong numbers, runaway memory, and races."""

import itertools
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from oracle import assert_matches, dense, whole_numbers
from processes import script

import const

SCHEDULES = ["auto", "paper", "unfused", "nary"]


def arrays(*shapes, density=0.5):
    rng = np.random.default_rng(0)
    return [whole_numbers(rng, shape, density) for shape in shapes]


def check(subscripts, *operands, **options):
    want = np.asarray(np.einsum(subscripts, *map(dense, operands), optimize=len(operands) > 2))
    assert_matches(dense(const.einsum(subscripts, *operands, **options)), want)
    return want


# Shapes of networks


@pytest.mark.parametrize(("a", "b", "result"), list(itertools.product(["ik", "ki"], ["kj", "jk"], ["ij", "ji"])))
def test_every_mode_order_of_a_matrix_product(a, b, result):
    extent = {"i": 5, "j": 6, "k": 7}
    x, y = arrays([extent[i] for i in a], [extent[i] for i in b])
    check(f"{a},{b}->{result}", scipy.sparse.csr_array(x), scipy.sparse.csr_array(y))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_every_mode_order_of_a_tensor_and_its_result(order):
    t, u = arrays((4, 5, 6), (5, 3))
    modes, result = ("".join(letters[n] for n in order) for letters in ("ijk", "lki"))
    check(f"{modes},jl->{result}", const.Tensor(t.transpose(order)), const.Tensor(u))


@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "ki,kj->ij", "ij,ji->ij", "ij,jk,ki->"])
def test_the_same_tensor_twice(subscripts):
    assert check(subscripts, *[const.Tensor(*arrays((6, 6)))] * (subscripts.count(",") + 1)).any()


def test_a_matrix_and_its_transposed_view():
    a = scipy.sparse.csr_array(*arrays((5, 7)))
    check("ik,kj->ij", a, a.T)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_several_indices_summed_in_one_step(schedule):
    operands = arrays((2, 3, 2, 3, 2, 3), (3, 2, 3, 2, 3, 2), (3, 2, 3), (2, 3, 2))
    assert check("abcnpq,npqlrs,bpr,cqs->anl", *map(const.Tensor, operands), schedule=schedule).any()


@pytest.mark.parametrize(("order", "schedule"), [(6, "paper"), (8, "auto")])
def test_long_ttm_chains(order, schedule):
    modes, ranks = "abcdefgh"[:order], "BCDEFGH"[: order - 1]
    subscripts = ",".join([modes, *(rank.lower() + rank for rank in ranks)]) + f"->a{ranks}"
    (t,), factors = arrays((3,) * order, density=0.1), arrays(*[(3, 2)] * len(ranks), density=1)
    assert check(subscripts, const.Tensor(t), *factors, schedule=schedule).any()


# Untidy operands


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_unsorted_and_duplicate_indices_and_explicit_zeros(kind):
    parts = [1.0, 2, 3, 0, 4, -4, 5], [3, 0, 3, 1, 2, 2, 0], [0, 3, 3, 7, 7]
    a = kind(parts, shape=(4, 4))
    check("ij,ij->ij", a, a)  # duplicates add up before they are multiplied
    check("ik,kj->ij", a, a)
    assert (a.data.tolist(), a.indices.tolist(), a.indptr.tolist()) == parts


@pytest.mark.parametrize("format", ["dense", "sparse"])
@pytest.mark.parametrize(("i", "k", "j"), [(0, 3, 4), (2, 0, 4), (2, 3, 0), (0, 0, 0), (2, 3, 4)])
def test_empty_tensors_and_axes_of_length_zero(i, k, j, format):
    for a, b in itertools.product((np.zeros((i, k)), np.ones((i, k))), (np.zeros((k, j)), np.ones((k, j)))):
        check("ik,kj->ij", const.Tensor(a), const.Tensor(b), format=format)
        check("ik,kj->ij", scipy.sparse.csr_array(a), b, format=format)


def read_only(array):
    return np.frombuffer(array.tobytes()).reshape(array.shape)


def unaligned(array):
    return np.frombuffer(b"." + array.tobytes(), offset=1).reshape(array.shape)


@pytest.mark.parametrize("rows", [6, 1 << 18], ids=["small", "large"])
def test_dense_operands_however_they_lie(rows):
    a, b = arrays((2, rows), (rows, 5))
    views = [b[::-1], np.repeat(b, 2, 1)[:, ::2], np.broadcast_to(b[0], b.shape), np.asfortranarray(b)]
    for view in [*views, read_only(b), unaligned(b), b.astype(">f8"), b.astype(">i2")]:
        check("ik,kj->ij", scipy.sparse.csr_array(a), view)


@pytest.mark.parametrize("size", [7, 400])
@pytest.mark.parametrize("subscripts", ["ik,kj->ij", "ki,kj->ij", "ik,ik->ik"])
def test_no_garbage_in_empty_slices_and_nothing_stale(subscripts, size):
    a, b = arrays((size, size), (size, size), density=0.2)
    a[[0, 1, size // 2, -1]] = a[:, [0, 3, -1]] = 0
    matrix, kernel = scipy.sparse.csr_array(a), const.compile(subscripts, format="dense", threads=2)
    for _ in range(4):
        got = kernel(matrix, b)
        assert_matches(got, np.einsum(subscripts, matrix.toarray(), b, optimize=True))
        got.fill(np.nan)  # the allocator hands this block out again
        del got
        matrix.data += 1
        matrix.indices[:] = size - 1 - matrix.indices
        b += 1


def test_a_later_call_leaves_an_earlier_result_alone():
    a, b = arrays((6, 6), (6, 6))
    results = [const.einsum("ik,kj->ij", const.Tensor(x), const.Tensor(x)) for x in (a, b, a)]
    for got, x in zip(results, (a, b, a)):
        assert_matches(dense(got), x @ x)


@pytest.mark.parametrize("coordinate", [4, -1])
def test_a_coordinate_outside_the_shape_is_named(coordinate):
    b = scipy.sparse.csr_array(np.ones((3, 4)))
    b.indices[-1] = coordinate
    with pytest.raises(const.Error, match=rf"operand 1 has coordinate {coordinate} in mode 1 \(index k\), .* extent 4"):
        const.einsum("ij,jk->ik", np.ones((2, 3)), b)


def test_extents_that_disagree_are_named():
    a = const.Tensor(np.ones((3, 4)))
    for b in (np.ones((3, 4)), a):
        with pytest.raises(const.Error, match="'j' has extent 3 in mode 0 of operand 1, but 4 in mode 1 of operand 0"):
            const.einsum("ij,jk->ik", a, b)


# NaN and infinity


@pytest.mark.parametrize(
    ("subscripts", "shapes", "sparse", "options"),
    [
        ("ik,kj->ij", [(6, 7), (7, 5)], 2, {}),
        ("ik,kj->ij", [(90, 70), (70, 80)], 2, {}),
        ("ik,kj->ij", [(90, 70), (70, 80)], 1, {"format": "sparse"}),
        ("ij,ik,kj->ij", [(90, 70), (90, 8), (8, 70)], 1, {}),
        *(("ijk,jr,kr->ir", [(6, 7, 5), (7, 4), (5, 4)], 1, {"schedule": name}) for name in SCHEDULES),
    ],
)
@pytest.mark.parametrize("special", [np.nan, np.inf])
def test_nan_and_infinity_reach_their_terms_and_no_further(subscripts, shapes, sparse, options, special):
    for poisoned in range(len(shapes)):
        values = arrays(*shapes)
        values[poisoned].flat[[1, -2]] = special
        stored = [x != 0 if n < sparse else np.ones(x.shape, bool) for n, x in enumerate(values)]
        terms = np.einsum(subscripts, *(mask * 1 for mask in stored))
        finite_terms = np.einsum(subscripts, *(mask * np.isfinite(x) * 1 for mask, x in zip(stored, values)))
        want = np.einsum(subscripts, *values)
        got = dense(const.einsum(subscripts, *map(const.Tensor, values[:sparse]), *values[sparse:], **options))
        reached = got[terms > finite_terms]
        assert reached.size
        assert not np.isfinite(reached).any()
        np.testing.assert_array_equal(got[np.isfinite(want)], want[np.isfinite(want)])


def test_nan_is_no_term_of_an_empty_sum():
    check("i,j->i", const.Tensor(np.array([np.nan, 1.0])), np.ones(0))


# Memory follows the entries


def spread(array, extent):
    """The same entries, scattered up to the last of `extent` coordinates in each mode."""
    coo = scipy.sparse.coo_array(array)
    coords = tuple(extent - 1 - column.astype(np.int64) * (extent // 32) for column in coo.coords)
    return scipy.sparse.coo_array((coo.data, coords), shape=(extent,) * array.ndim)


def entries(coo):
    return sorted(zip(*(column.tolist() for column in coo.coords), coo.data.tolist()))


@pytest.mark.parametrize("extent", [2**22, 2**31 + 1, 2**62])
@pytest.mark.parametrize("subscripts", ["ijk,jl->ilk", "jik,jl->kli"])
def test_huge_extents(subscripts, extent):
    t, u = arrays((20, 20, 20), (20, 20), density=0.15)
    got = const.einsum(subscripts, spread(t, extent), spread(u, extent))
    assert got.shape == (extent,) * 3
    assert entries(got) == entries(spread(np.einsum(subscripts, t, u), extent))


def test_sums_and_shared_intermediates_with_huge_extents():
    (a,) = arrays((20, 20), density=0.15)
    got = const.compile("W(i,k) = A(i,j) * A(j,k)\nR(i,j) = W(i,j) - 2 * W(j,i)")(spread(a, 2**40))
    assert entries(got) == entries(spread(a @ a - 2 * (a @ a).T, 2**40))


def test_a_dense_result_that_cannot_fit_is_refused():
    tall = scipy.sparse.coo_array(([2.0], ([2**50 - 1], [1])), shape=(2**50, 2))
    with pytest.raises(const.Error, match='format="sparse"'):
        const.einsum("ij,j->i", tall, np.ones(2))
    assert entries(const.einsum("ij,j->i", tall, np.ones(2), format="sparse")) == [(2**50 - 1, 2.0)]


LIMITED = """
        import resource, numpy as np, scipy.sparse, const

        def limited(megabytes, call):
            used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            before = resource.getrlimit(resource.RLIMIT_AS)
            resource.setrlimit(resource.RLIMIT_AS, (used + (megabytes << 20), before[1]))
            try:
                print(call())
            except const.Error as error:
                print(error)
            resource.setrlimit(resource.RLIMIT_AS, before)
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and RLIMIT_AS")


@on_linux
def test_extents_of_2_to_the_40_need_a_few_megabytes():
    output = script(f"""{LIMITED}
        far = np.random.default_rng(0).choice(2**40, (4, 1000))
        t = scipy.sparse.coo_array((np.ones(1000), tuple(far[:3])), shape=(2**40,) * 3)
        u = scipy.sparse.coo_array((np.ones(1000), (far[1], far[3])), shape=(2**40,) * 2)
        for schedule in {SCHEDULES}:
            kernel = const.compile("ijk,jl->ilk", t, u, schedule=schedule, threads=1)
            limited(8, lambda: kernel(t, u).nnz)
    """)
    assert output.split() == ["1000"] * len(SCHEDULES)


@on_linux
def test_a_failed_allocation_is_an_error_and_gives_its_memory_back():
    output = script(f"""{LIMITED}
        long, short = const.Tensor(np.ones(20_000)), const.Tensor(np.ones(1500))
        for threads in (1, 2):
            outer = const.compile("i,j->ij", long, long, threads=threads)
            outer(short, short)
            limited(150, lambda: (outer(long, long), outer(short, short)))
            limited(150, lambda: outer(short, short).shape)
        narrow = np.zeros(1 << 25, np.int8)
        scaled = const.compile("i,->", narrow, 1.0, threads=1)
        limited(100, lambda: scaled(narrow, 1.0))
    """).splitlines()
    assert all(line.startswith("out of memory: the result of shape (20000, 20000)") for line in output[0:4:2])
    assert output[1:4:2] == ["(1500, 1500)"] * 2
    assert output[4].startswith("cannot allocate a contiguous copy of a dense operand")


# Threads and processes


def threaded(name):
    """Subscripts and operands with enough work for threads. The values are such that the order of a sum shows."""
    rng = np.random.default_rng(0)
    t = const.Tensor(rng.standard_normal((60, 70, 80)) * (rng.random((60, 70, 80)) < 0.2))
    m = const.Tensor(rng.standard_normal((900, 900)) * (rng.random((900, 900)) < 0.04))
    b, c = rng.standard_normal((70, 32)), rng.standard_normal((80, 32))
    return {
        "dense": ("ijk,jr,kr->ir", t, b, c),
        "reduced": ("ijk,jr,ks->rs", t, b, c),
        "scalar": ("ijk,jr,kr->", t, b, c),
        "sparse": ("ki,kj->ij", m, m),
    }[name]


@pytest.mark.parametrize("name", ["dense", "reduced", "scalar", "sparse"])
def test_concurrent_calls_of_a_threaded_kernel_give_the_same_bits(name):
    subscripts, *operands = threaded(name)
    kernel = const.compile(subscripts, threads=3)
    with ThreadPoolExecutor(4) as pool:  # the first calls race to plan, build and pack
        first, *others = pool.map(lambda _: dense(kernel(*operands)), range(12))
    assert "OMP(parallel" in kernel.c_source
    np.testing.assert_allclose(first, np.einsum(subscripts, *map(dense, operands), optimize=True), atol=1e-8)
    assert all(other.tobytes() == first.tobytes() for other in others)


def test_a_kernel_lets_other_threads_run():
    """With switching all but off, the bystander can only run while the caller has let go of the interpreter."""
    subscripts, *operands = threaded("dense")
    kernel, ticks, stop = const.compile(subscripts, threads=1), [], threading.Event()
    kernel(*operands)

    def tick():
        while not stop.is_set():
            ticks.append(None)
            time.sleep(1e-4)

    interval, bystander = sys.getswitchinterval(), threading.Thread(target=tick)
    sys.setswitchinterval(1000)
    try:
        bystander.start()
        before = len(ticks)
        assert any(kernel(*operands) is not None and len(ticks) > before for _ in range(2000))
    finally:
        sys.setswitchinterval(interval)
        stop.set()
        bystander.join()


def test_a_child_forked_after_a_threaded_call_answers():
    output = script("""
        import multiprocessing, warnings, numpy as np, const
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking with threads, which is the point
        a = np.random.default_rng(0).random((600, 600)).round()
        t, kernel = const.Tensor(a), const.compile("ik,kj->ij", threads=2)

        def right(_):
            return np.array_equal(kernel(t, a[:, :16]), np.einsum("ik,kj->ij", a, a[:, :16]))

        print(right(0), "OMP(parallel" in kernel.c_source)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(*pool.map_async(right, range(2)).get(60), right(0))
    """)
    assert output.split() == ["True"] * 5

import itertools
import math

import numpy as np
import pytest
import scipy.sparse
from clusters import cluster
from distributed import Client

import const
from const.decompositions import cp, fibers, fitting, sharing
from const.dialects.settings import Machine

APART = [(0,), (1,), (2,)]
RUNS = [
    [(0, 1), (2,)],
    [(0,), (1, 2)],
    [(2, 0), (1,)],
    [(0, 1), (2, 0), (1, 2)],
    [(0, 1), (2, 3)],
    [(3, 0, 1), (2,)],
    [(0, 1), (2, 3, 4)],
    [(3, 4, 0, 1), (2,)],
]


def random(shape, density=0.3):
    rng = np.random.default_rng(0)
    return rng.random(shape) * (rng.random(shape) < density)


def fitted(T, runs, nonnegative=False, threads=1):
    return fitting.run(cp.sweeps(T, 3, 0, threads, None, nonnegative, runs=runs), 4, 0, "")


def assert_same(found, wanted):
    assert found.fits == pytest.approx(wanted.fits, abs=1e-11)
    for each, other in zip([found.weights, *found.factors], [wanted.weights, *wanted.factors], strict=True):
        np.testing.assert_allclose(each, other, atol=1e-9)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("runs", RUNS, ids=str)
def test_shared_sweeps_equal_unshared_ones(runs, nonnegative):
    x = random((6, 8, 5, 7, 4)[: max(map(max, runs)) + 1])
    x[1] = 0
    assert_same(fitted(x, runs, nonnegative), fitted(x, [(n,) for n in range(x.ndim)], nonnegative))


@pytest.mark.parametrize("runs", [RUNS[3], RUNS[4]], ids=str)
def test_they_do_in_threaded_kernels_too(runs):
    x = random((40, 50, 30, 20) if (2, 3) in runs else (90, 120, 110), 0.1)
    T = const.Tensor(scipy.sparse.coo_array(x))
    assert_same(fitted(T, runs, threads=2), fitted(T, [(n,) for n in range(x.ndim)]))


@pytest.mark.parametrize("dtype", [bool, np.int32, np.float32])
def test_the_product_is_in_double_precision_for_any_values(dtype):
    x = (9 * random((6, 8, 5))).astype(dtype)
    assert_same(fitted(x, RUNS[3]), fitted(x.astype(float), APART))


def test_a_tensor_without_entries_has_no_fibers():
    assert fitted(np.zeros((3, 4, 5)), RUNS[3]).fit == 1


def test_two_decompositions_of_one_tensor_keep_their_own_products():
    T = const.Tensor(random((6, 8, 5)))
    both = zip(*(cp.sweeps(T, 3, seed, 1, None, runs=RUNS[2]) for seed in (0, 1)))
    assert [first.fit for first, _ in itertools.islice(both, 4)] == pytest.approx(fitted(T, APART).fits)


def test_the_parts_multiply_to_the_tensor_and_are_kept():
    tensor = fitting.operand(x := random((6, 8, 5, 7)))
    places, entries = parts = fibers.split(tensor, (3, 0), (2, 1), 1)
    np.testing.assert_array_equal(np.einsum("lif,fkj->ijkl", places.to_numpy(), entries.to_numpy()), x)
    assert fibers.split(tensor, (3, 0), (2, 1), 1) is parts


def best(lengths, entries=10**8, extent=30_000, sweeps=25, threads=1, room=1 << 34, lasting=True, blocked=False):
    """For a tensor whose fibers along each mode have these mean lengths."""
    modes = range(len(lengths))
    counts = tuple((tuple(m for m in modes if m != n), math.ceil(entries / lengths[n])) for n in modes)
    figures = sharing.Figures((extent,) * len(lengths), entries, counts, 50, Machine(), blocked)
    return sharing.best_runs(figures, sweeps, threads, room, lasting)


def test_long_fibers_are_shared_along_whichever_mode_they_lie():
    assert best((1, 1, 200)) == [(0, 1), (2,)]
    assert best((200, 1, 1)) == [(0,), (1, 2)]
    assert best((1, 200, 1)) == [(2, 0), (1,)]
    assert best((1, 1, 1, 200)) == [(0, 1, 2), (3,)]
    assert sorted(best((200, 200, 200), entries=10**9, extent=3000)) == [(0, 1), (1, 2), (2, 0)]


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 12])
def test_fibers_of_one_entry_are_not(order):
    assert best((1,) * order, extent=10**6, sweeps=10**6) == [(n,) for n in range(order)]


def test_sharing_must_repay_its_compilation():
    assert best((1, 1, 200), entries=10**5) == APART
    assert best((1, 1, 200), entries=10**7) != APART
    assert best((1, 1, 200), entries=10**7, sweeps=1) == APART
    assert best((1, 1, 200), entries=10**7, threads=64) == APART


def test_blocks_need_longer_fibers():
    assert best((1, 1, 12), sweeps=1000) != APART
    assert best((1, 1, 12), sweeps=1000, blocked=True) == APART
    assert best((1, 1, 200), blocked=True) != APART


def test_the_product_must_fit():
    assert best((1, 1, 200), room=10**8) == APART


def test_a_worker_shares_only_within_a_sweep():
    assert best((1, 1, 200), lasting=False) == [(0, 1), (2,)]
    assert best((1, 200, 1), lasting=False) == APART


def test_cp_als_counts_on_no_more_sweeps_than_it_may_take(monkeypatch):
    asked = []
    monkeypatch.setattr(sharing, "chosen", lambda tensor, rank, sweeps, threads: asked.append(sweeps) or APART)
    for iterations, tol in (2, 1e-5), (30, 1), (30, 0):
        const.cp_als(random((4, 5, 6)), 2, iterations, tol)
    assert asked == [2, cp.LIKELY_SWEEPS, 30]


@pytest.mark.parametrize("nonnegative", [False, True])
def test_workers_that_share_agree_with_one_process_that_does_not(monkeypatch, nonnegative):
    x = random((12, 9, 10))
    wanted, asked = fitted(x, APART, nonnegative), []
    turns = itertools.cycle([RUNS[0], RUNS[1], APART, RUNS[2]])  # Partitions need not choose alike.
    monkeypatch.setattr(sharing, "chosen", lambda *_, lasting: asked.append(lasting) or next(turns))
    with cluster(2) as workers, Client(workers) as client:
        T = const.distributed.scatter(x, client, partitions=3)
        assert_same(fitted(T, (), nonnegative), wanted)
    assert asked and not any(asked)

"""The limit on BLAS's threads, which is the process's, under calls that overlap."""

import itertools
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  # so that its BLAS is limited too
from threadpoolctl import ThreadpoolController

import const
from const.decompositions import factors
from const.native import blas


@pytest.fixture
def counts():
    """Those of NumPy's and SciPy's libraries. Other tests may have loaded one that has no threads."""
    with ThreadpoolController().limit(limits=3, user_api="blas"):
        libraries = [each for each in blas._libraries(True) if each.get_num_threads() == 3]
        yield lambda: {each.get_num_threads() for each in libraries}


@pytest.mark.parametrize("failing", [False, True])
def test_two_decompositions_of_which_the_first_ends_first(counts, failing, monkeypatch):
    inside, may_go, update = threading.Semaphore(0), {2: threading.Event(), 3: threading.Event()}, factors.update

    def paused(product, *rest):
        inside.release()
        may_go[product.shape[1]].wait()
        if failing:
            raise const.Error("no room")
        return update(product, *rest)

    monkeypatch.setattr(factors, "update", paused)
    calls, seen = {}, []
    with ThreadPoolExecutor(2) as pool:
        for rank in may_go:
            calls[rank] = pool.submit(const.cp_als, np.eye(4), rank, 1)
            inside.acquire(timeout=60)
        for rank, call in calls.items():
            may_go[rank].set()
            seen.append((call.exception() is not None, counts()))
    assert seen == [(failing, {1}), (failing, {3})]


@pytest.mark.parametrize("starts", [*itertools.permutations(range(3))])
def test_any_order_of_starts_and_ends(counts, starts):
    for ending in itertools.permutations(range(3)):
        limits = [factors.serial_blas(), blas.limited(2, with_scipy=True), blas.limited(4)]
        for n in starts:
            limits[n].__enter__()
        for done, n in enumerate(ending, 1):
            limits[n].__exit__(None, None, None)
            assert counts() == {min(((1, 2, 4)[m] for m in ending[done:]), default=3)}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_does_not_wait_for_another_threads_call(counts):
    limit = factors.serial_blas()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limit.__enter__).result()
        if not (child := os.fork()):
            os._exit(max(counts()))
        limit.__exit__(None, None, None)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3


def test_a_library_with_a_setting_for_each_thread(monkeypatch):
    class Library(threading.local):
        filepath, count = "libmkl_rt.so", 3

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library, ours, theirs = Library(), blas.limited(2), blas.limited(1)
    monkeypatch.setattr(blas, "_libraries", lambda _: [library])
    with ThreadPoolExecutor(1) as pool:
        with ours:
            pool.submit(theirs.__enter__).result()
            assert library.count == 2
        assert (library.count, pool.submit(library.get_num_threads).result()) == (3, 1)
        pool.submit(theirs.__exit__, None, None, None).result()
        assert pool.submit(library.get_num_threads).result() == 3

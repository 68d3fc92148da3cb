"""How many threads a kernel and BLAS take, also where a cluster binds them to cores."""

import os
import sys

import numpy as np
import pytest
from processes import script

from const import Error
from const.native import blas, threads


def test_thread_counts(monkeypatch):
    assert [threads.count(n) for n in (1, 3, np.int64(2), 10**30)] == [1, 3, 2, threads.MOST]
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(7), raising=False)
    for setting, expected in {"5": 5, " 3,2": 3, "": 7, "0": 7, "-1": 7, "many": 7, "99999": threads.MOST}.items():
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert threads.count(None) == expected


@pytest.mark.parametrize("value", [0, -1, 1.5, 2.0, "2", True, [2]])
def test_bad_thread_counts(value):
    with pytest.raises(Error, match="threads must be a positive integer"):
        threads.count(value)


@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores to bind to")
@pytest.mark.parametrize("settings", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}])
@pytest.mark.parametrize("loader", ["load()", "ThreadPoolExecutor().submit(load).result()"])
def test_binding_leaves_every_core_in_use(settings, loader):
    text = f"""
        import os
        from concurrent.futures import ThreadPoolExecutor
        from const.native import threads, toolchain
        def load():
            return toolchain.load('int team(void) {{ int n = 0; _Pragma("omp parallel") n = 1; return n; }}')
        {loader}.team()
        mask = ThreadPoolExecutor(initializer=threads.unbind).submit(os.sched_getaffinity, 0).result()
        print(threads.count(None), len(mask))
    """
    assert script(text, **settings).split() == [str(len(os.sched_getaffinity(0)))] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux binds threads")
def test_the_cores_of_a_bound_thread_are_those_of_all_places():
    text = """
        import os
        from const.native import threads, toolchain
        toolchain.load('int team(void) { int n = 0; _Pragma("omp parallel") n = 1; return n; }').team()
        places = threads._places
        threads._places = lambda openmp: [*places(openmp), frozenset({10_000})]
        print(threads.count(None))
    """
    assert int(script(text, OMP_PLACES="threads")) == len(os.sched_getaffinity(0)) + 1


def test_the_blas_of_numpy_can_be_limited():
    if "openblas" not in np.show_config("dicts")["Build Dependencies"]["blas"]["name"]:
        pytest.skip("this NumPy is no wheel with OpenBLAS")
    with blas.limited(1):
        assert {library.get_num_threads() for library in blas._libraries()} == {1}

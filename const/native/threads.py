"""How many threads a call may use."""

import ctypes
import functools
import operator
import os
from contextlib import suppress

from const.dialects.diagnostics import Error

# OpenMP ends the process when it cannot start a thread.
MOST = max(64, 2 * (os.cpu_count() or 1))

_BINDINGS = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")
_RUNTIMES = ("libgomp.so.1", "libomp.so.5", "libomp.so", "libiomp5.so")

_pool_may_exist = False
_pool_is_lost = False  # a forked child inherits libgomp's pool but not its threads, and would wait for them for ever


def count(threads: int | None) -> int:
    """`threads`, checked and capped. None means OMP_NUM_THREADS, else the cores that the process may use."""
    global _pool_may_exist
    wanted = _default() if threads is None else _positive(threads)
    if wanted == 1 or _pool_is_lost:
        return 1
    _pool_may_exist = True
    return wanted if wanted < MOST else MOST


def _positive(threads: int) -> int:
    try:
        number = operator.index(threads)
    except TypeError:
        number = 0
    if number < 1 or threads is True:
        raise Error(f"threads must be a positive integer or None, not {threads!r}")
    return number


def _default() -> int:
    if setting := os.environ.get("OMP_NUM_THREADS"):
        outermost = setting.partition(",")[0].strip()
        if outermost.isdecimal() and int(outermost) > 0:  # like OpenMP, pass over a setting that makes no sense
            return int(outermost)
    return len(_cores(frozenset(os.sched_getaffinity(0)))) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def unbind() -> None:
    """Lets a new Python thread use every core. It inherits the one place that OpenMP may have bound its parent to."""
    with suppress(AttributeError, OSError):
        os.sched_setaffinity(0, _cores(frozenset(os.sched_getaffinity(0))))


@functools.lru_cache(64)
def _cores(mask: frozenset[int]) -> frozenset[int]:
    """Those of the process, given those of this thread. Once OpenMP has bound the thread, only it knows the others."""
    if any(map(os.environ.get, _BINDINGS)):
        for name in _RUNTIMES:
            with suppress(AttributeError, OSError):
                if mask in (places := _places(ctypes.CDLL(name, os.RTLD_NOLOAD))):
                    return mask.union(*places)
    return mask


def _places(openmp: ctypes.CDLL) -> list[frozenset[int]]:
    places = []
    for place in range(openmp.omp_get_num_places()):
        cores = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
        openmp.omp_get_place_proc_ids(place, cores)
        places.append(frozenset(cores))
    return places


def _before_fork() -> None:
    """Another library may have started the pool, since a process has one libgomp."""
    global _pool_may_exist
    with suppress(OSError):
        ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        _pool_may_exist = True


def _in_child() -> None:
    global _pool_is_lost
    _pool_is_lost = _pool_may_exist


os.register_at_fork(before=_before_fork, after_in_child=_in_child)

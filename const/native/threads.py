"""How many threads a call may use."""

import ctypes
import functools
import operator
import os
import resource
import threading
from contextlib import suppress

from const.dialects.diagnostics import Error
from const.native import machine

MOST = max(64, 2 * (os.cpu_count() or 1))
HEAP = 64 << 20  # bytes of address space, which the C library sets aside for a thread that allocates

_BINDINGS = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")
RUNTIMES = ("libgomp.so.1", "libomp.so.5", "libomp.so", "libiomp5.so")

_proven = 1  # the most threads that the system has let run at once
_pool_may_exist = False
_pool_is_lost = False  # a forked child inherits libgomp's pool but not its threads, and would wait for them for ever


def count(threads: int | None) -> int:
    """`threads`, checked and capped. None means OMP_NUM_THREADS, else the cores that the process may use."""
    global _pool_may_exist
    wanted = _default() if threads is None else _positive(threads)
    if wanted == 1 or _pool_is_lost:
        return 1
    _pool_may_exist = True
    return startable(wanted if wanted < MOST else MOST)


def startable(wanted: int) -> int:
    """As many of them as the process's limits leave room for. OpenMP ends a process that cannot start a thread."""
    global _proven
    if wanted > 1 and (free := machine.free_addresses()) < machine.UNLIMITED:
        # Threads get a quarter of the room, counting what they have taken. OpenMP may have to start them all anew.
        each = (stack := _stack()) + HEAP
        wanted = min(wanted, 1 + max(min((free // each + _proven - 1) // 4, free // stack // 2), 0))
    if wanted > _proven:
        if (started := _started(wanted - 1)) < wanted - 1:  # Other processes and libraries share that limit.
            return 1 + started // 2
        _proven = wanted
    return wanted


def _stack() -> int:
    """The bytes of a new thread's, by OpenMP's settings or by the C library's default."""
    limit = resource.getrlimit(resource.RLIMIT_STACK)[0]
    sizes = [8 << 20, 0 if limit == resource.RLIM_INFINITY else limit]
    for setting in (os.environ.get(f"{prefix}_STACKSIZE", "").strip().upper() for prefix in ("OMP", "GOMP", "KMP")):
        if (digits := setting.rstrip("BKMG ")).isdecimal():
            sizes.append(int(digits) << 10 * "BKMG".index((setting[len(digits) :].strip() or "K")[0]))
    return max(sizes)


def _started(wanted: int) -> int:
    """Tries how many more threads can run at once. A limit on processes counts those of others, and so cannot tell."""
    done, started = threading.Event(), list[threading.Thread]()
    try:
        with suppress(RuntimeError):
            while len(started) < wanted:
                (thread := threading.Thread(target=done.wait)).start()
                started.append(thread)
    finally:
        done.set()
    for thread in started:
        thread.join()
    return len(started)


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
    cores = len(_cores(frozenset(os.sched_getaffinity(0)))) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, machine.quota() or cores)


def unbind() -> None:
    """Lets a new Python thread use every core. It inherits the one place that OpenMP may have bound its parent to."""
    with suppress(AttributeError, OSError):
        os.sched_setaffinity(0, _cores(frozenset(os.sched_getaffinity(0))))


@functools.lru_cache(64)
def _cores(mask: frozenset[int]) -> frozenset[int]:
    """Those of the process, given those of this thread. Once OpenMP has bound the thread, only it knows the others."""
    if any(map(os.environ.get, _BINDINGS)):
        for name in RUNTIMES:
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

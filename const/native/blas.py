"""Holds BLAS to the number of threads that a call was given.

Most libraries have one setting for the process, and some one for each thread. While calls that share a setting overlap,
it is the least that any of them asks for, and after the last one it is what it was before the first.
"""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from const.dialects.diagnostics import Error, in_bytes
from const.native import machine

_BUFFER = 40 << 20  # bytes that OpenBLAS maps for each thread, with its stack
_SCIPY = 96 << 20  # bytes that scipy.linalg maps besides those, with a buffer for NumPy's calls

_lock = threading.Lock()
_limits: dict[object, tuple[int, int]] = {}  # for each call under way, its limit and the thread that it runs in
# For each setting that is held, its library and the count that it had. The key has a thread if it is that one's own.
_saved: dict[tuple[str, int | None], tuple[Any, int]] = {}


@contextmanager
def limited(threads: int, with_scipy: bool = False) -> Iterator[None]:
    """SciPy brings a BLAS of its own, which is sure to be held only `with_scipy`."""
    call, me, libraries = object(), threading.get_ident(), _libraries(with_scipy)
    try:
        with _lock:
            for library in libraries:
                setting = library.filepath, None if _is_shared(library) else me
                _saved.setdefault(setting, (library, library.get_num_threads()))
            _limits[call] = threads, me
            _apply()
        yield
    finally:
        with _lock:
            _limits.pop(call, None)
            _apply()


def _apply() -> None:
    """Brings the settings that this thread can reach into line with the calls under way."""
    for (path, owner), (library, before) in list(_saved.items()):
        if owner in (None, threading.get_ident()):
            limits = [threads for threads, thread in _limits.values() if owner in (None, thread)]
            _set(library, min(limits, default=before))
            if not limits:
                del _saved[path, owner]


def _set(library: Any, count: int) -> None:
    """Newer releases of threadpoolctl silently ignore all but one thread, until they are told that it is done."""
    if library.get_num_threads() != count:
        hand_over = getattr(library, "clear_controlling_thread", lambda force: None)
        hand_over(force=True)
        library.set_num_threads(count)
        hand_over(force=True)


@functools.cache
def _is_shared(library: Any) -> bool:
    """Whether a change in another thread shows in this one. That depends on its build and on threadpoolctl."""
    if getattr(library, "threading_layer", None) in ("pthreads", "disabled"):  # A trial could make it start threads.
        return True
    before = library.get_num_threads()
    other = threading.Thread(target=_set, args=(library, 2 if before == 1 else 1))
    try:
        other.start()
        other.join()
        return bool(library.get_num_threads() != before)
    finally:
        _set(library, before)


def _after_fork() -> None:
    """A child has only the thread that forked, so the calls of the others would never end there."""
    _lock.release()
    for call, (_, thread) in list(_limits.items()):
        if thread != threading.get_ident():
            del _limits[call]
    _apply()


os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_after_fork)


@functools.cache
def _libraries(with_scipy: bool = False) -> list[Any]:
    """Looking takes milliseconds, and finds only those that are loaded, as NumPy's is by now."""
    from threadpoolctl import ThreadpoolController

    if with_scipy and "scipy.linalg" not in sys.modules:
        _check_room(max((each.get_num_threads() for each in _libraries()), default=1))
        import scipy.linalg  # noqa: F401
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _check_room(threads: int) -> None:
    """Under a limit on addresses, SciPy's OpenBLAS would try for ever to map its buffers."""
    if (needed := _SCIPY + threads * _BUFFER) > (left := machine.free_addresses()):
        cause = f"SciPy's BLAS needs {in_bytes(needed)}, and the process's limit leaves {in_bytes(max(left, 0))}"
        raise Error(f"out of memory: {cause}; raise that limit, or lower OPENBLAS_NUM_THREADS")

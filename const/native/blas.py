"""Holds BLAS to the number of threads that a call was given."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The setting is the process's, so of the calls that overlap, the first saves it and the last puts it back.
_lock = threading.Lock()
_saved: list[int] = []
_calls = 0
os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def limited(threads: int) -> Iterator[None]:
    global _calls
    libraries = _libraries()
    with _lock:
        if not _calls:
            _saved[:] = [library.get_num_threads() for library in libraries]
        _calls += 1
        _set(libraries, [threads] * len(libraries))
    try:
        yield
    finally:
        with _lock:
            _calls -= 1
            if not _calls:
                _set(libraries, _saved)


def _set(libraries: list[Any], counts: list[int]) -> None:
    for library, count in zip(libraries, counts):
        if library.get_num_threads() != count:
            library.set_num_threads(count)


@functools.cache
def _libraries() -> list[Any]:
    """Looking takes milliseconds, and NumPy's BLAS is loaded by now."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)

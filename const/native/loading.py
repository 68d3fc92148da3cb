"""Keeps only the latest libraries in memory. A process can map just so many, and a server may compile for ever."""

from __future__ import annotations

import ctypes
import os
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from const.dialects.diagnostics import Error
from const.native import cache, threads

MOST_LOADED = 64

_close = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(("dlclose", ctypes.CDLL(None)))


class Mapped:
    """A library in memory. It is unloaded once nothing holds this object, so whoever uses the handle must."""

    def __init__(self, binary: bytes) -> None:
        self.handle = _opened(binary)
        weakref.finalize(self, _close, self.handle._handle).atexit = False
        for name in threads.RUNTIMES:  # OpenMP's idle threads run its code, so it must stay.
            with suppress(OSError):
                ctypes.CDLL(name, os.RTLD_NOLOAD | os.RTLD_NODELETE)

    def kernel(self, *arguments: object) -> int:
        status: int = self.handle.kernel_compute(*arguments)
        return status


_latest = deque[Mapped](maxlen=MOST_LOADED)


class MachineCode:
    """A library's bytes. A plan holds these, and a call holds what it has loaded, so running code is never unloaded."""

    def __init__(self, binary: bytes) -> None:
        self._binary = binary
        self._loaded: Callable[[], Mapped | None] = lambda: None
        self.loaded()

    def loaded(self) -> Mapped:
        if (found := self._loaded()) is None:
            _latest.append(found := Mapped(self._binary))
            self._loaded = weakref.ref(found)
        return found


def _opened(binary: bytes) -> ctypes.CDLL:
    """Loads a copy of the checked bytes, so that nothing which later befalls the cache can reach running code."""
    failures = []
    for place in (cache.folder, cache.temporary_folder):
        try:
            path = cache.write_draft(place(), binary)
            try:
                return ctypes.CDLL(path)
            finally:
                os.unlink(path)
        except OSError as error:
            failures.append(str(error))
    advice = "CONST_CACHE_DIR or TMPDIR must name a folder that has free space and allows execution"
    raise Error(f"cannot load compiled code: {'; '.join(failures)}. {advice}")

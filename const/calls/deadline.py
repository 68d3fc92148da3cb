"""Stops work that takes too long. A kernel listens for nothing but SIGINT, so that is what a timer sends."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Overdue(BaseException):
    """Like KeyboardInterrupt, it is no Exception, so that nothing on its way takes it for a failure of its own."""


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Raises Overdue in the block after so long, and leaves Ctrl-C its meaning. Only the main thread can be stopped."""
    before = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or before is None:
        yield
        return
    rung, is_over = threading.Event(), False

    def ring() -> None:
        rung.set()
        signal.raise_signal(signal.SIGINT)

    def hear(number: int, frame: FrameType | None) -> None:
        if rung.is_set():
            rung.clear()
            if not is_over:
                raise Overdue
        elif callable(before):
            before(number, frame)
        elif before != signal.SIG_IGN:
            raise KeyboardInterrupt

    timer = threading.Timer(seconds, ring)
    signal.signal(signal.SIGINT, hear)
    try:
        try:
            timer.start()
            yield
        finally:
            is_over = True
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, before)

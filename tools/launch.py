"""The entry points of the installed tools. Ctrl-C must end a tool quietly during its imports too."""

import signal
from importlib import import_module


def opt() -> int:
    return _launch("opt")


def run() -> int:
    return _launch("run")


def decompose() -> int:
    return _launch("decompose")


def _launch(tool: str) -> int:
    if callable(signal.getsignal(signal.SIGINT)):  # and not ignored, as in a background job
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    status: int = import_module(f"const.tools.{tool}").main()
    return status

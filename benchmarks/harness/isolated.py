"""Measurements that need a fresh process: peak memory, first calls, and runs that may have to be stopped."""

from __future__ import annotations

import ctypes
import json
import os
import re
import resource
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeVar

T = TypeVar("T")

MEASURES_MEMORY = sys.platform == "linux"


class OutOfTime(Exception):
    """The process overran its `time_limit`."""


def call(function: Callable[..., Any], *arguments: object, environment: Mapping[str, str] | None = None) -> Any:
    """Calls a module's function in a new process, with BLAS on one thread. Values travel as JSON."""
    name = f"{function.__module__}:{function.__name__}"
    done = subprocess.run(
        [sys.executable, "-m", __name__, name, json.dumps(arguments)],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", **(environment or {})},
        stdout=subprocess.PIPE,
    )
    if done.returncode == -signal.SIGALRM:
        raise OutOfTime
    if done.returncode:
        raise SystemExit(f"error: {name}{arguments} ended with status {done.returncode}")
    return json.loads(done.stdout.splitlines()[-1])


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """The alarm has no handler, so it ends the process even inside a kernel."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def limit_memory(more: int) -> None:
    """Allocations fail once the address space has grown by this many bytes."""
    resource.setrlimit(resource.RLIMIT_AS, (_status("VmSize") + more, resource.getrlimit(resource.RLIMIT_AS)[1]))


def resident() -> int:
    """The bytes of resident memory, once what has been freed is given back to the system."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # or a call would reuse freed memory unseen
        trim(0)
    return _status("VmRSS")


def with_peak(run: Callable[[], T], above: int | None = None) -> tuple[int, T]:
    """The most that resident memory rose during the call, in bytes, and the call's result.

    The rise counts from the level just before the call, or from `above`, an earlier reading of `resident`.
    """
    before = resident()
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    result = run()
    return max(_status("VmHWM") - (before if above is None else above), 0), result


def _status(key: str) -> int:
    return 1024 * int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    function, arguments = resolve_name(sys.argv[1]), json.loads(sys.argv[2])
    print(json.dumps(function(*arguments)))

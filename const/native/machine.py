"""What this machine has: vector registers, cache and memory, and what its limits leave to this process."""

from __future__ import annotations

import functools
import os
import resource
from collections.abc import Iterator, Sequence
from contextlib import suppress

from const.dialects.settings import Machine

LARGEST_NEAR = 32 << 20  # bytes. A virtual machine may report the caches of all chiplets, and a core reaches only one.
UNLIMITED = 1 << 62
GROUPS, MEMBERSHIP = "/sys/fs/cgroup", "/proc/self/cgroup"


def describe() -> Machine:
    """The machine that kernels are built for. Flags in CC may forbid the widest vectors."""
    return _describe(os.environ.get("CC", ""))


@functools.cache
def _describe(cc: str) -> Machine:
    flags, words = " ".join(processor()).split(), cc.split()
    has_avx = "avx" in flags and "-mno-avx" not in words
    has_avx512 = has_avx and "avx512f" in flags and not {"-mno-avx512f", "-mno-avx2"} & {*words}
    # Only AMD's cores have SSE4a. Those with AVX-512 can wait for many more lines at once.
    near = min(_cache(3), LARGEST_NEAR) if {"avx512f", "sse4a"} <= {*flags} else 0
    second = max(_cache(2) or Machine().cache, 128 << 10)
    return Machine(64 if has_avx512 else 32 if has_avx else 16, second, memory(), near)


@functools.cache
def processor() -> list[str]:
    """The lines that tell one kind of processor from another, if the system has them."""
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as file:
            first = file.read(8192).partition("\n\n")[0].splitlines()
    except OSError:
        return []
    return [line for line in first if line.startswith(("vendor", "cpu family", "model", "flags", "Features", "CPU"))]


def _cache(level: int) -> int:
    """Its bytes, or 0 if the system does not tell."""
    with suppress(OSError, ValueError), open(f"/sys/devices/system/cpu/cpu0/cache/index{level}/size") as file:
        return int(file.read().strip().removesuffix("K")) << 10
    return 0


@functools.cache
def memory() -> int:
    """The bytes of the machine, or of the process's control group if that has fewer."""
    limits = _limits("memory", ("memory.max",), ("memory.limit_in_bytes",))
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *(limit for limit, *_ in limits)])


@functools.cache
def quota() -> int | None:
    """The cores whose time the process's control group may take, if that has a bound."""
    limits = _limits("cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min((-(-time // period) for time, period in limits), default=None)


def free_memory() -> int:
    """How many more of those bytes the process may take, within its limits on address space and on data."""
    return min(memory() - _used()[1], free_addresses())


def free_addresses() -> int:
    """How many more bytes the process may map, whether it touches them or not."""
    space, data = resource.getrlimit(resource.RLIMIT_AS)[0], resource.getrlimit(resource.RLIMIT_DATA)[0]
    if space == data == resource.RLIM_INFINITY:
        return UNLIMITED
    pairs = zip((space, data), _used()[::2])
    return min(limit - used for limit, used in pairs if limit != resource.RLIM_INFINITY)


def _used() -> list[int]:
    """The bytes that are mapped, those that are resident, and those of data."""
    with suppress(OSError, ValueError), open("/proc/self/statm") as file:
        pages = file.read().split()
        return [int(pages[n]) * os.sysconf("SC_PAGE_SIZE") for n in (0, 1, 5)]
    return [0, 0, 0]


def _limits(controller: str, files: Sequence[str], old_files: Sequence[str]) -> Iterator[list[int]]:
    """The numbers in some files of the process's control group, and of each ancestor that has a limit there.

    Version 1 of control groups has a tree for each controller, and other names for the files.
    """
    for controllers, group in _groups():
        if controller in controllers.split(",") or not controllers:
            root, steps = os.path.join(GROUPS, controller if controllers else ""), group.split("/")
            for depth in range(1, len(steps) + 1):
                paths = (os.path.join(root, *steps[:depth], name) for name in (old_files if controllers else files))
                with suppress(OSError, ValueError):  # No limit is "max", or else -1.
                    if min(numbers := [int(word) for path in paths for word in _words(path)]) > 0:
                        yield numbers


def _groups() -> list[list[str]]:
    """The controllers of each tree of control groups, and the process's group in it."""
    with suppress(OSError), open(MEMBERSHIP) as file:
        return [line.strip().split(":", 2)[1:] for line in file]
    return []


def _words(path: str) -> list[str]:
    with open(path) as file:
        return file.read().split()

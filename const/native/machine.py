"""What this machine has: vector registers, cache and memory."""

from __future__ import annotations

import functools
import os
import resource
from contextlib import suppress

from const.dialects.settings import Machine

LARGEST_NEAR = 32 << 20  # bytes. A virtual machine may report the caches of all chiplets, and a core reaches only one.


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
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError), open(path) as file:  # "max" means no limit
            limits.append(int(file.read()))
    return min(limits)


def free_memory() -> int:
    """How many more of those bytes the process may take, within its limits on address space and on data."""
    mapped = resident = data = 0
    with suppress(OSError, ValueError), open("/proc/self/statm") as file:
        mapped, resident, _, _, _, data, _ = (int(pages) * os.sysconf("SC_PAGE_SIZE") for pages in file.read().split())
    limits = ((resource.getrlimit(resource.RLIMIT_AS)[0], mapped), (resource.getrlimit(resource.RLIMIT_DATA)[0], data))
    return min([memory() - resident, *(limit - used for limit, used in limits if limit != resource.RLIM_INFINITY)])


def _cgroup_limit_files() -> list[str]:
    """Those of the process's control group and of its ancestors, in version 2 and in version 1."""
    places = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}
    paths = []
    with suppress(OSError), open("/proc/self/cgroup") as file:
        for _, controller, group in (line.strip().split(":", 2) for line in file):
            if controller in places:
                (root, name), steps = places[controller], group.split("/")
                paths += [os.path.join(root, *steps[:depth], name) for depth in range(1, len(steps) + 1)]
    return paths

"""The limits that a batch system or a container puts on a process."""

import os
import sys
import threading
from collections import deque
from pathlib import Path

import numpy as np
import pytest
from processes import script

import const
from const.native import loading, machine, threads, toolchain

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/a/b", {"a/cpu.max": "150000 100000", "a/b/cpu.max": "max 100000"}, 2),
        ("0::/a", {"cpu.max": "400000 100000", "a/cpu.max": "5000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 7),
        ("3:cpu,cpuacct:/a\n2:cpuset:/", {"cpu/a/cpu.cfs_quota_us": "300000", "cpu/a/cpu.cfs_period_us": "100000"}, 3),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 7),
    ],
)
def test_the_default_keeps_to_a_quota(membership, files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "GROUPS", str(tmp_path))
    monkeypatch.setattr(machine, "MEMBERSHIP", str(tmp_path / "membership"))
    monkeypatch.setattr(machine, "quota", machine.quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(7))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (threads.count(None), threads.count(5)) == (cores, 5)


def test_no_more_threads_are_asked_for_than_can_start(monkeypatch):
    start, before = threading.Thread.start, threading.active_count()

    def limited(thread):
        if threading.active_count() - before >= 8:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threads, "_proven", 1)
    monkeypatch.setattr(threading.Thread, "start", limited)
    assert [threads.count(n) for n in (64, 9, 64)] == [5, 9, 5]


@pytest.mark.skipif("sanitize" in os.environ.get("CC", ""), reason="a sanitizer maps terabytes")
@pytest.mark.parametrize(("limit", "stack"), [("RLIMIT_AS", ""), ("RLIMIT_DATA", "100M")])
def test_a_limit_on_memory_ends_no_process(limit, stack):
    text = f"""
        import resource, numpy as np, scipy.sparse as sp, const
        from const.native import machine
        A, B = const.Tensor(sp.eye_array(50_000)), np.ones((50_000, 64))
        used = machine._used()[0 if "{limit}" == "RLIMIT_AS" else 2]
        resource.setrlimit(resource.{limit}, (used + (300 << 20),) * 2)
        print(const.einsum("ij,jk->ik", A, B, threads=64).sum())
        huge = np.broadcast_to(1.0, (9000, 9000))
        for request in (lambda: const.Tensor(huge), A[:9000, :9000].to_numpy, lambda: const.einsum("i,j", *huge[:2])):
            try:
                request()
            except const.Error:
                print("refused")
    """
    assert script(text, **{"OMP_STACKSIZE": stack} if stack else {}).split() == ["3200000.0", *["refused"] * 3]


def test_a_library_or_a_thread_without_room_is_an_error():
    text = """
        import resource, numpy as np, const
        from const.native import machine
        decompose, x = const.cp_als, np.eye(3)
        resource.setrlimit(resource.RLIMIT_AS, (machine._used()[0] + (40 << 20),) * 2)
        for request in (lambda: decompose(x, 1), lambda: const.from_table({"k": [1]}, ["k"])):
            try:
                request()
            except const.Error as error:
                print(str(error)[:13])
    """
    assert script(text).splitlines() == ["out of memory"] * 2


def test_old_kernels_are_unloaded_and_come_back(monkeypatch):
    def mapped():
        return {line.split()[5] for line in Path("/proc/self/maps").read_text().splitlines() if ".tmp " in line}

    monkeypatch.setattr(loading, "_latest", deque(maxlen=3))
    kernel, T = const.compile("ij,jk->ik", threads=2), const.Tensor(np.eye(4))
    assert kernel(T, np.ones((4, 2))).sum() == 8
    binary = toolchain.library("int kernel_compute(void) { return 42; }")._binary
    running = loading.MachineCode(binary).loaded().kernel
    before, libraries = mapped(), [loading.MachineCode(binary) for _ in range(20)]
    assert [library.loaded().kernel() for library in libraries] == [42] * 20
    assert len(mapped() - before) == 3
    assert running() == libraries[0].loaded().kernel() == 42 and kernel(T, np.ones((4, 2))).sum() == 8

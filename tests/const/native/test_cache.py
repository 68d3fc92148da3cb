"""The cache, and the compiler that fills it."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import platformdirs
import pytest

from const import Error
from const.native import cache, toolchain

SOURCE = "int answer(void) { return 42; }"


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setenv("CONST_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(toolchain, "_built", {})
    return tmp_path / "cache"


@pytest.fixture
def compiler(home, tmp_path, monkeypatch):
    """Installs a compiler that refuses some flags, and returns a function that counts its runs."""

    def install(*refused):
        script, log = tmp_path / "a compiler", tmp_path / "log"
        refusals = "".join(f'case "$*" in *{flag}*) exit 1;; esac\n' for flag in refused)
        script.write_text(f'#!/bin/sh\necho >> "{log}"\n{refusals}exec cc "$@"\n')
        script.chmod(0o700)
        monkeypatch.setenv("CC", f"'{script}'")
        return lambda: len(log.read_text())

    return install


def python(program):
    return subprocess.run([sys.executable, "-c", program], check=True, timeout=60, stdout=subprocess.PIPE).stdout


def test_blobs_come_back_and_are_private(home):
    assert cache.get("key") is None
    for key, data in [("key", b"old"), ("key", b"new"), ("../μ\0", b"")]:
        cache.put(key, data)
        assert cache.get(key) == data
    assert [path.stat().st_mode & 0o777 for path in (home, *home.iterdir())] == [0o700, 0o600, 0o600]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:99] + b"\xff" * 9 + b[108:]])
def test_a_damaged_library_is_rebuilt_and_running_code_is_unharmed(home, compiler, damage):
    runs, first = compiler(), toolchain.load(SOURCE)
    (entry,) = home.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        toolchain._built.clear()
        assert (toolchain.load(SOURCE).answer(), first.answer(), runs()) == (42, 42, 2)


def test_the_least_recently_used_go_first_and_other_files_stay(home, monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 350_000)
    for age, key in enumerate("abc"):
        cache.put(key, bytes(100_000))
        os.utime(home / cache._name(key), (age + 1, age + 1))
    (home / "notes.txt").write_bytes(bytes(500_000))
    os.utime(left_by_a_kill := cache.write_draft(str(home), b"half"), (0, 0))
    cache.get("a")
    cache.put("d", bytes(100_000))
    assert [key for key in "abcd" if cache.get(key)] == ["a", "c", "d"]
    assert (home / "notes.txt").exists() and not os.path.exists(left_by_a_kill)


@pytest.mark.parametrize("mode, used", [(0o755, "cache/private"), (0o777, "tmp/const-"), (0o500, "tmp/const-")])
def test_only_a_private_writable_folder_is_used(home, mode, used):
    home.mkdir()
    home.chmod(mode)
    assert toolchain.load(SOURCE).answer() == 42
    assert cache.folder().startswith(str(home.parent / used)) and len(os.listdir(cache.folder())) == 1
    assert home.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("variable", ["HOME", "XDG_CACHE_HOME"])
def test_the_default_folder_is_the_platform_s(tmp_path, monkeypatch, variable):
    for name in ("CONST_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv(variable, str(tmp_path / "elsewhere"))
    assert cache.folder() == platformdirs.user_cache_dir("const")


def test_a_foreign_folder_is_not_used(home, monkeypatch):
    cache.put("key", b"theirs")
    monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    assert cache.get("key") is None
    cache.put("key", b"ours")
    assert cache.get("key") == b"ours"
    cache._last_resort.cache_clear()


def test_a_full_disk_is_only_a_miss(home, monkeypatch):
    write = cache.write_draft

    def full(folder, data):
        if folder == str(home):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(folder, data)

    monkeypatch.setattr(cache, "write_draft", full)
    assert toolchain.load(SOURCE).answer() == 42 and not list(home.iterdir())


def test_a_write_cut_short_leaves_nothing(home):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    python(f"from const.native import cache; {limit}; cache.put('key', bytes(5000)); assert cache.get('key') is None")
    assert not list(home.iterdir())


def test_concurrent_processes_see_whole_entries(home):
    program = """
from const.native import cache, toolchain
for i in range(100):
    cache.put("key", bytes([i]) * 50_000)
    assert len(set(cache.get("key"))) == 1
print(toolchain.load("int answer(void) { return 42; }").answer())
"""
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(python, [program] * 3)) == [b"42\n"] * 3


def test_concurrent_threads_build_once_and_a_hit_starts_no_process(compiler):
    runs = compiler()
    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(toolchain.load, [SOURCE] * 6))) == 1
    assert python(f"from const.native import toolchain; print(toolchain.load({SOURCE!r}).answer())") == b"42\n"
    assert runs() == 1


def test_the_key_has_source_arguments_compiler_and_cpu(compiler, monkeypatch):
    runs, source = compiler(), "int answer(void) { return N; }"
    cc = os.environ["CC"]
    for n in (1, 2):
        monkeypatch.setenv("CC", f"{cc} -DN={n}")
        assert (toolchain.load(source).answer(), toolchain.load(source.replace("N", "-N")).answer()) == (n, -n)
    for change in (lambda: os.utime(cc.strip("'"), (0, 0)), lambda: monkeypatch.setattr(toolchain, "_cpu", str)):
        before = runs()
        change()
        toolchain._built.clear()
        assert toolchain.load(source).answer() == 2 and runs() > before


@pytest.mark.parametrize("refused", [("-fopenmp",), ("-march=native", "-fcx-limited-range")])
def test_flags_that_the_compiler_lacks_are_left_out(compiler, refused):
    runs = compiler(*refused)
    library = toolchain.load("int threaded(void) {\n#ifdef _OPENMP\nreturn 1;\n#endif\nreturn 0; }")
    assert library.threaded() == ("-fopenmp" not in refused)
    before = runs()
    assert toolchain.load(SOURCE).answer() == 42 and runs() == before + 1


@pytest.mark.skipif(not shutil.which("clang"), reason="no clang")
def test_clang(home, monkeypatch):
    monkeypatch.setenv("CC", "clang")
    assert toolchain.load("int is_clang(void) { return __clang__; }").is_clang() == 1


@pytest.mark.parametrize(
    "name, value, message",
    [
        ("PATH", "", "no C compiler found; install gcc or clang"),
        ("CC", "no-such-compiler -O1", "was not found; install gcc or clang"),
        ("CC", "'cc", "cannot read the compiler command"),
        ("CC", "false", "failed with status 1"),
        ("CC", "true", "cannot build with the C compiler"),
    ],
)
def test_a_missing_or_broken_compiler_is_explained(home, monkeypatch, name, value, message):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(name, value)
    with pytest.raises(Error, match=message):
        toolchain.load(SOURCE)


def test_a_compile_error_is_quoted(home):
    with pytest.raises(Error, match="undeclared_name"):
        toolchain.load("int f(void) { return undeclared_name; }")


def test_a_forked_child_hangs_neither_on_openmp_nor_on_a_build_lock():
    program = """
import multiprocessing, os, threading, numpy as np
from const.native import threads, toolchain
from const.libraries import kept
from const.dialects.levels import COMPRESSED
from const.storage import Format

def work(_):
    format = Format((1, 0), (COMPRESSED,) * 2, np.dtype("f8"), np.dtype("i4"))
    return threads.count(2), len(kept(np.ones((400, 400))).packed(format, 2).values)

def build(source):
    return toolchain.load(source).one()

assert work(0) == (2, 160_000)
source = "int one(void) { return 1; }"
toolchain._building.setdefault((os.environ.get("CC", ""), source), threading.Lock()).acquire()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work, [0]).get(20), pool.apply_async(build, [source]).get(20), threads.count(2))
"""
    assert python(program) == b"(1, 160000) 1 2\n"

"""Builds C with the system compiler. A cache hit starts no process and imports next to nothing."""

import ctypes
import functools
import os
import shlex
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

from const.dialects.diagnostics import Error
from const.native import cache, machine
from const.native.loading import MOST_LOADED, MachineCode, Mapped

Words = tuple[str, ...]

_REQUIRED = ("-std=gnu11", "-O2", "-ffp-contract=fast", "-fwrapv", "-fno-math-errno", "-shared", "-fPIC", "-pipe")
_OPTIONAL = ("-march=native", "-fopenmp", "-fcx-limited-range")
_PROBE = "#ifdef _OPENMP\n#include <omp.h>\nint probe(void) { return omp_get_max_threads(); }\n#endif\nint unused;\n"
_ADVICE = (
    "install gcc or clang (`apt install gcc`, `dnf install gcc`, or `xcode-select --install` on macOS), "
    "or name a compiler in the CC environment variable"
)

_built: dict[tuple[str, str], MachineCode] = {}  # the latest ones, by compiler and source
_lasting: set[Mapped] = set()
_building: dict[tuple[str, str], threading.Lock] = {}
while_waiting: list[Callable[[], None]] = []  # work that is best done while the compiler builds support code
_accepted: dict[Words, Words] = {}  # the optional flags of each compiler that has refused some
os.register_at_fork(after_in_child=_building.clear)  # the threads that hold these locks do not live on in a child


def library(source: str) -> MachineCode:
    """The shared library that `source` compiles to."""
    key = os.environ.get("CC", ""), source
    if (found := _built.get(key)) is None:
        with _building.setdefault(key, threading.Lock()):
            if (found := _built.get(key)) is None:
                found = _built[key] = MachineCode(_binary(_compiler(key[0]), source))
        _building.pop(key, None)
        for old in list(_built)[:-MOST_LOADED]:
            _built.pop(old, None)
    return found


def load(source: str) -> ctypes.CDLL:
    """The same, loaded for good, as the few files of C that ship with the package are. Calls release the GIL."""
    _lasting.add(loaded := library(source).loaded())
    return loaded.handle


def load_resource(package: str, *names: str) -> ctypes.CDLL:
    """Loads some files of C that ship in `package`, as one."""
    if while_waiting:
        builder = prepare_resource(package, *names)
        if builder.is_alive():
            builder.join(0.05)  # far longer than a cache hit takes
        with suppress(IndexError):  # another thread may have taken the last
            while builder.is_alive():
                while_waiting.pop()()
    return load(resource(package, *names))


def prepare_resource(package: str, *names: str) -> threading.Thread:
    return prepare(resource(package, *names))


def prepare(source: str) -> threading.Thread:
    """Starts to build it on another thread, so that its compiler runs while this one does other work."""

    def quietly() -> None:
        with suppress(Error, MemoryError):  # whoever needs the library meets the error again
            library(source)

    builder = threading.Thread(target=quietly, name="const-build")
    with suppress(RuntimeError):  # With no thread to spare, whoever needs it builds it.
        builder.start()
    return builder


def resource(package: str, *names: str) -> str:
    texts = []
    for name in names:
        with open(os.path.join(import_module(package).__path__[0], name), encoding="utf-8") as file:
            texts.append(file.read())
    return "\n".join(texts)


def _binary(compiler: Words, source: str) -> bytes:
    key = repr(("library", compiler, _identity(compiler), _REQUIRED, _OPTIONAL, _cpu(), source))
    binary = cache.get(key)
    if binary is None:
        binary = _build(compiler, source)
        cache.put(key, binary)
    return binary


def _compiler(cc: str) -> Words:
    try:
        words = shlex.split(cc)
    except ValueError as error:
        raise Error(f"cannot read the compiler command CC={cc!r}: {error}") from None
    for name in words[:1] or ("cc", "gcc", "clang"):
        if path := _which(name):
            return (path, *words[1:])
    raise Error(f"the C compiler CC={cc!r} was not found; {_ADVICE}" if words else f"no C compiler found; {_ADVICE}")


def _which(name: str) -> str | None:
    # Importing shutil for this would take a tenth of a cached first call.
    paths = [name] if os.sep in name else [os.path.join(folder, name) for folder in os.get_exec_path()]
    return next((os.path.abspath(path) for path in paths if os.path.isfile(path) and os.access(path, os.X_OK)), None)


def _identity(compiler: Words) -> list[tuple[str, int, int]]:
    """Every program that the command names counts, as in `ccache gcc`."""
    paths = [os.path.realpath(path) for word in compiler if (path := _which(word))]
    return [(path, os.path.getsize(path), os.stat(path).st_mtime_ns) for path in paths]


@functools.cache
def _cpu() -> str:
    """What -march=native depends on. A home folder may be shared by unlike machines."""
    system = os.uname()
    return repr((sys.platform, system.machine, machine.processor() or system.nodename))


def _build(compiler: Words, source: str) -> bytes:
    """Tries every flag at once, and asks the compiler which it lacks only after a failure."""
    try:
        return _compile(compiler, _accepted.get(compiler, _OPTIONAL), source)
    except Error:
        if compiler in _accepted:
            raise
        flags = tuple(flag for flag in _OPTIONAL if _accepts(compiler, flag))
        if flags == _OPTIONAL:
            raise
    binary = _compile(compiler, flags, source)
    _accepted[compiler] = flags
    return binary


def _accepts(compiler: Words, flag: str) -> bool:
    try:
        _compile(compiler, (flag,), _PROBE)
    except Error:
        return False
    return True


def _compile(compiler: Words, flags: Words, source: str) -> bytes:
    import subprocess

    try:
        with _scratch() as folder:
            c_file, library = os.path.join(folder, "kernel.c"), os.path.join(folder, "kernel.so")
            with open(c_file, "w", encoding="utf-8") as text:
                text.write(source)
            command = [*compiler, *_REQUIRED, *flags, c_file, "-o", library, "-lm"]
            env = os.environ | {"TMPDIR": folder}  # the compiler's own temporary files go with ours
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", env=env
            )
            if done.returncode:
                status = f"the C compiler `{shlex.join(compiler)}` failed with status {done.returncode}"
                raise Error(f"{status}\n{done.stderr[:4000]}".rstrip())
            with open(library, "rb") as file:
                return file.read()
    except OSError as error:
        raise Error(f"cannot build with the C compiler `{shlex.join(compiler)}`: {error}") from None


@contextmanager
def _scratch() -> Iterator[str]:
    """A temporary folder. If a signal ends this process first, a shell sees its input close and removes the folder."""
    import shutil
    import subprocess

    folder = os.path.join(cache.temporary_folder(), f"const-{os.urandom(12).hex()}")
    command = ["/bin/sh", "-c", 'read -r line; command -p rm -rf -- "$0"', folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as sweeper:
        try:
            os.mkdir(folder, 0o700)
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            sweeper.kill()  # a forked child may hold its input open

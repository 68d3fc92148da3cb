"""A private, bounded disk cache of blobs. Whatever goes wrong with it is a miss, never an error.

An entry is one file: a checksum, then the blob. It appears by a rename, so readers and writers need no lock.
"""

import atexit
import functools
import hashlib
import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import suppress

CAPACITY = 128 << 20  # bytes
_LEAST_CHARGE = 32 << 10  # bounds the number of entries too, and so the time that eviction takes
_OURS = r"[0-9a-f]{64}(\.[0-9a-f]{16}\.tmp)?"


def get(key: str) -> bytes | None:
    name = _name(key)
    try:
        with open(os.path.join(folder(), name), "rb") as file:
            checksum, data = file.read(32), file.read()
            with suppress(OSError):
                os.utime(file.fileno())
    except OSError:
        return None
    return data if checksum == _checksum(name, data) else None


def put(key: str, data: bytes) -> None:
    name = _name(key)
    with suppress(OSError):
        home = folder()
        draft = write_draft(home, _checksum(name, data) + data)
        try:
            os.replace(draft, os.path.join(home, name))
        except OSError:
            os.unlink(draft)
        _evict(home)


def write_draft(home: str, data: bytes) -> str:
    """Writes a new private file, whole or not at all. If a kill leaves it in the cache, it is evicted in its turn."""
    path = os.path.join(home, f"{hashlib.sha256(data).hexdigest()}.{os.urandom(8).hex()}.tmp")
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with open(descriptor, "wb") as file:
            file.write(data)
    except BaseException:
        os.unlink(path)
        raise
    return path


def folder() -> str:
    """The first candidate that only this user can enter. Raises OSError if not even a temporary one can be made."""
    for path in _candidates():
        with suppress(OSError):
            os.makedirs(path, 0o700, exist_ok=True)
            if _owned_mode(path) & 0o777 == 0o700 and os.access(path, os.W_OK):
                return path
    return _last_resort()


def _candidates() -> Iterator[str]:
    chosen = os.environ.get("CONST_CACHE_DIR")
    chosen = os.path.realpath(os.path.expanduser(chosen) if chosen else _default())
    yield chosen
    # The user's own folder may serve other ends, so its permissions stay as they are.
    if _owned_mode(chosen) & (stat.S_IWUSR | stat.S_IWOTH) == stat.S_IWUSR:
        yield os.path.join(chosen, "private")
    yield os.path.join(temporary_folder(), f"const-{os.geteuid()}")


def temporary_folder() -> str:
    import tempfile

    return tempfile.gettempdir()


def _default() -> str:
    if sys.platform == "linux":  # the same as platformdirs, whose import would take a quarter of a cached first call
        base = os.environ.get("XDG_CACHE_HOME", "")
        return os.path.join(base if os.path.isabs(base) else os.path.expanduser("~/.cache"), "const")
    import platformdirs

    return platformdirs.user_cache_dir("const")


def _owned_mode(path: str) -> int:
    """The permissions of a real folder that this user owns, else none."""
    try:
        status = os.lstat(path)
    except OSError:
        return 0
    return status.st_mode if stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid() else 0


@functools.cache
def _last_resort() -> str:
    import shutil
    import tempfile

    path, owner = tempfile.mkdtemp(prefix="const-"), os.getpid()
    atexit.register(lambda: shutil.rmtree(path, ignore_errors=True) if os.getpid() == owner else None)
    return path


def _name(key: str) -> str:
    return hashlib.sha256(key.encode(errors="surrogatepass")).hexdigest()


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()


def _evict(home: str) -> None:
    """Keeps the most recently used entries that fit. Files that the cache did not write stay."""
    entries = []
    for name in filter(re.compile(_OURS).fullmatch, os.listdir(home)):
        with suppress(OSError):
            status = os.stat(path := os.path.join(home, name))
            entries.append((status.st_mtime_ns, max(status.st_size, _LEAST_CHARGE), path))
    used = 0
    for _, size, path in sorted(entries, reverse=True):
        used += size
        if used > CAPACITY:
            with suppress(OSError):
                os.unlink(path)

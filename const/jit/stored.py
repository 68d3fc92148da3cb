"""What the passes give, and how it is kept in the cache on disk. A hit needs no parser, solver or template."""

from __future__ import annotations

import dataclasses
import functools
import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from const import dialects
from const.dialects.catalogue import Catalogued, named
from const.dialects.diagnostics import Location
from const.dialects.extents import Mode
from const.dialects.notation import Assign, Declaration, Extent, Ref, Slice, Term
from const.dialects.operators.given import Given, given
from const.dialects.sched import Schedule
from const.dialects.settings import Machine, Settings
from const.dialects.tn import Network
from const.native import cache


class Source(NamedTuple):
    code: str
    inputs: tuple[Declaration, ...]  # as the C function takes them, each with its index type
    results: tuple[Declaration, ...]
    polls: bool  # whether the function takes `listens`
    pads: bool = False  # whether it is known to store absent entries as zeros


class Routed(NamedTuple):
    network: Network  # each statement has what computes it
    held: float  # about how many bytes its intermediates take at once
    pads: bool | None  # whether absent entries pass between its steps as zeros. None if zeros could do no harm.


class Parsed(NamedTuple):
    """A user's text. If it is a dump, it has its plan already, and the network only tells how it is called."""

    network: Network
    dump: Source | Schedule | None = None  # the latter is over tiles


def cached(key: str, build: Callable[[], object]) -> Any:
    import json

    key = _compiler_version() + key
    if (data := cache.get(key)) is not None:
        return _decoded(json.loads(data))
    with without_collection():
        value = build()
    cache.put(key, json.dumps(_encoded(value)).encode())
    return value


@contextmanager
def without_collection() -> Iterator[None]:
    """Planning makes up to millions of nodes, which Python's collector would look at again and again for nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def _compiler_version() -> str:
    """Changes whenever a file of the compiler does, so that no stale entry is ever used."""
    root = os.path.dirname(dialects.__path__[0])
    stamps, folders = [], [os.path.join(root, name) for name in ("dialects", "passes")] + [os.path.dirname(__file__)]
    while folders:
        for entry in os.scandir(folders.pop()):
            if entry.is_file():
                stamps.append((entry.path, entry.stat().st_size, entry.stat().st_mtime_ns))
            elif entry.name != "__pycache__":
                folders.append(entry.path)
    return repr(sorted(stamps))


_KINDS: dict[str, Callable[..., object]] = {
    kind.__name__: kind
    for kinds in (
        (Assign, Declaration, Extent, Location, Machine, Mode, Network, Ref, Schedule, Settings, Slice, Term),
        (Parsed, Routed, Source),
    )
    for kind in kinds
} | {"Catalogued": named, "Given": given, "complex": complex}


def _encoded(value: Any) -> object:
    if isinstance(value, complex):
        return {"": "complex", "real": value.real, "imag": value.imag}
    if isinstance(value, Given):
        return {"": "Given", "whole": _encoded(value.whole), "place": value.place, "number": _encoded(value.number)}
    if isinstance(value, Catalogued):
        return {"": "Catalogued", "package": value.package, "name": value.name}
    if (kind := type(value).__name__) in _KINDS:
        fields = ((name, getattr(value, name), default) for name, default in _defaults(kind).items())
        return {"": kind} | {name: _encoded(each) for name, each, default in fields if each is not default}
    return list(map(_encoded, value)) if isinstance(value, tuple) else value


@functools.cache
def _defaults(name: str) -> dict[str, object]:
    """The fields of a kind of node. One that has its default value is left out of the cache."""
    kind: Any = _KINDS[name]
    if dataclasses.is_dataclass(kind):
        return {field.name: field.default for field in dataclasses.fields(kind)}
    return {field: kind._field_defaults.get(field, dataclasses.MISSING) for field in kind._fields}


def _decoded(value: object) -> Any:
    if isinstance(value, dict):
        return _KINDS[value[""]](**{name: _decoded(each) for name, each in value.items() if name})
    return tuple(map(_decoded, value)) if isinstance(value, list) else value

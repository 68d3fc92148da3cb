"""Compiles a network to C, or finds it compiled in the cache. A hit needs no parser, solver or template."""

from __future__ import annotations

import dataclasses
import functools
import json
import os
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from const import dialects
from const.dialects.diagnostics import Error, Location
from const.dialects.notation import Assign, Declaration, Extent, Ref, Term
from const.dialects.settings import Machine, Settings
from const.dialects.tn import Network
from const.native import cache

if TYPE_CHECKING:
    from const.dialects.loop import LoopKernel

OBJECTIVES = {"auto": "time", "paper": "order", "unfused": "unfused", "nary": "nary"}


class Source(NamedTuple):
    code: str
    inputs: tuple[Declaration, ...]  # as the C function takes them, each with its index type
    result: Declaration


def network(text: str, file: str) -> Network:
    def parse() -> Network:
        from const.dialects import parser

        module = parser.parse(text, file)
        if not isinstance(module, Network):
            raise Error(f"expected a network, but this is the {module.dialect} dialect", module.at)
        return module

    found: Network = _cached(repr(("network", text, file)), parse)
    return found


def source(network: Network, schedule: str) -> Source:
    def build() -> Source:
        from const.passes import manager, pipelines

        def remark(text: str) -> None:
            warnings.warn(text, stacklevel=2)

        network.verify()
        return emitted(manager.run(pipelines.whole(objective=OBJECTIVES[schedule]), network, remark))

    found: Source = _cached(repr(("source", str(network), schedule)), build)
    return found


def explanation(network: Network, schedule: str) -> str:
    from const.passes.planning.explain import explain

    return explain(network, OBJECTIVES[schedule])


def emitted(kernel: LoopKernel) -> Source:
    from const.passes.emit_c import EmitC
    from const.passes.emit_c.names import assembled_index_type, index_type

    inputs = tuple(dataclasses.replace(t, index=index_type(t)) for t in kernel.inputs)
    return Source(
        EmitC().run(kernel, print), inputs, dataclasses.replace(kernel.result, index=assembled_index_type(kernel))
    )


def _cached(key: str, build: Callable[[], object]) -> Any:
    key = _compiler_version() + key
    if (data := cache.get(key)) is not None:
        return _decoded(json.loads(data))
    value = build()
    cache.put(key, json.dumps(_encoded(value)).encode())
    return value


@functools.cache
def _compiler_version() -> str:
    """Changes whenever a file of the compiler does, so that no stale entry is ever used."""
    root = os.path.dirname(dialects.__path__[0])
    stamps, folders = [], [os.path.join(root, name) for name in ("dialects", "passes")]
    while folders:
        for entry in os.scandir(folders.pop()):
            if entry.is_file():
                stamps.append((entry.path, entry.stat().st_size, entry.stat().st_mtime_ns))
            elif entry.name != "__pycache__":
                folders.append(entry.path)
    return repr((sorted(stamps), os.stat(__file__).st_mtime_ns))


_KINDS: dict[str, Callable[..., object]] = {
    kind.__name__: kind
    for kind in (Assign, Declaration, Extent, Location, Machine, Network, Ref, Settings, Source, Term)
}


def _encoded(value: Any) -> object:
    if type(value).__name__ in _KINDS:
        names: Sequence[str] = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {"": type(value).__name__} | {name: _encoded(getattr(value, name)) for name in names}
    return list(map(_encoded, value)) if isinstance(value, tuple) else value


def _decoded(value: object) -> Any:
    if isinstance(value, dict):
        return _KINDS[value[""]](**{name: _decoded(each) for name, each in value.items() if name})
    return tuple(map(_decoded, value)) if isinstance(value, list) else value

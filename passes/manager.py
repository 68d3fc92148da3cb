"""The pass manager: finds passes by name, adds the lowerings that they need, and verifies after each."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import Field, dataclass, fields
from functools import cache
from importlib import import_module
from typing import Any, ClassVar

from const.dialects import limits
from const.dialects.diagnostics import Error, suggestion
from const.dialects.modules import DIALECTS, verify
from const.dialects.notation import listed

Remark = Callable[[str], None]


@dataclass(frozen=True)
class Pass:
    """A pass's fields are its options, and its docstring is its help."""

    name: ClassVar[str]
    source: ClassVar[str]  # the dialect that it reads
    target: ClassVar[str]
    needs: ClassVar[tuple[type[Pass], ...]] = ()  # the passes on that dialect that must have run before it

    def run(self, module: Any, remark: Remark) -> Any:
        raise NotImplementedError

    def expand(self) -> Sequence[Pass]:
        """A pipeline stands for its passes."""
        return [self]


@cache
def registry() -> dict[str, type[Pass]]:
    """Every pass that a module of these packages defines, in the order of the dialects."""
    import pkgutil

    found = []
    for package in ("const.passes", "const.passes.optimize", "const.passes.rewrites"):
        for each in pkgutil.iter_modules(import_module(package).__path__):
            names = vars(import_module(f"{package}.{each.name}")).values()
            found += [
                kind for kind in names if isinstance(kind, type) and issubclass(kind, Pass) and "name" in vars(kind)
            ]
    return {kind.name: kind for kind in sorted(found, key=lambda k: (DIALECTS.index(k.source), k.target != k.source))}


def create(name: str, options: str = "") -> Pass:
    """`options` are key=value pairs, apart by spaces or commas. A value that is a list goes on up to the next pair."""
    if name not in registry():
        raise Error(f"unknown pass '{name}'{suggestion(name, registry())}")
    known = {option.name.replace("_", "-"): option for option in fields(registry()[name])}
    values: dict[str, object] = {}
    key = ""
    for pair in options.replace(",", " ").split():
        if key and isinstance(before := values[known[key].name], tuple) and "=" not in pair:
            values[known[key].name] = (*before, pair)
            continue
        key, _, text = pair.partition("=")
        if key not in known:
            hint = suggestion(key, known) or f"; it takes {listed(known) or 'none'}"
            raise Error(f"--{name} has no option '{key}'{hint}")
        values[known[key].name] = _value(known[key], key, text)
    return registry()[name](**values)


def _value(option: Field[object], key: str, text: str) -> object:
    if isinstance(option.default, bool):
        if text not in ("", "true", "false"):
            raise Error(f"{key} must be true or false, not '{text}'")
        return text != "false"
    if isinstance(option.default, tuple):
        return (text,)
    if not isinstance(option.default, str):
        if not re.fullmatch("[0-9]{1,18}", text):
            raise Error(f"{key} must be a whole number, not '{text}'")
        return int(text)
    if text not in (choices := option.metadata.get("choices", [text])):
        raise Error(f"{key} must be one of {listed(choices)}, not '{text}'{suggestion(text, choices)}")
    return text


def parse_pipeline(text: str) -> list[Pass]:
    """Reads `binarize,solve-fusion{objective=time}`, bare or inside `builtin.module(...)`."""
    if wrapped := re.fullmatch(r"\s*(?:builtin\.module|any)\((.*)\)\s*", text, re.DOTALL):
        text = wrapped[1]
    passes = []
    for item in re.split(r",(?![^{}]*\})", text) if text.strip() else ():
        if not (match := re.fullmatch(r"\s*([\w-]+)\s*(?:\{([^{}]*)\})?\s*", item)):
            raise Error(f"cannot read '{item.strip()}' in the pipeline: expected name or name{{option=value}}")
        passes.append(create(match[1], match[2] or ""))
    return passes


def completed(passes: Iterable[Pass], dialect: str) -> Iterator[Pass]:
    """The passes, each after the lowerings and rewrites that its input still needs."""
    for wanted in (each for pipeline in passes for each in pipeline.expand()):
        if dialect not in DIALECTS or DIALECTS.index(dialect) > DIALECTS.index(wanted.source):
            raise Error(f"--{wanted.name} reads the {wanted.source} dialect, but its input is already {dialect}")
        while dialect != wanted.source:
            following = DIALECTS[DIALECTS.index(dialect) + 1]
            yield next(p() for p in registry().values() if (p.source, p.target) == (dialect, following))
            dialect = following
        yield from (needed() for needed in wanted.needs)
        yield wanted
        dialect = wanted.target


def apply(each: Pass, module: Any, remark: Remark) -> Any:
    sys.setrecursionlimit(max(sys.getrecursionlimit(), limits.RECURSION))
    if module.dialect == "tn":  # Slices hold for one tree and one partition, which any pass may change.
        module = module.unsliced()
    result = each.run(module, remark)
    if each.target in DIALECTS and result is not module and result != module:
        verify(result)
    return result


def run(passes: Iterable[Pass], module: Any, remark: Remark) -> Any:
    for each in completed(passes, module.dialect):
        module = apply(each, module, remark)
    return module

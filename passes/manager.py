"""The pass manager: finds passes by name, adds the lowerings that they need, and verifies after each."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import Field, dataclass, fields
from functools import cache
from importlib import import_module
from typing import Any, ClassVar

from const.dialects import limits
from const.dialects.diagnostics import Error, Location, suggestion
from const.dialects.modules import DIALECTS, verify
from const.dialects.notation import listed

Warn = Callable[[str], object]
Tell = Callable[[str, Location | None], object]


class Remark:
    """How a pass speaks. A call says what it did, or which condition failed, and is heard under --remarks.

    It is false if nobody listens, so that a pass can skip the work of finding a reason. `warn` is always heard.
    """

    def __init__(self, warn: Warn = lambda text: None, tell: Tell | None = None) -> None:
        self.warn, self._tell, self.said = warn, tell, set[tuple[str, Location | None]]()

    def __bool__(self) -> bool:
        return self._tell is not None

    def __call__(self, text: str, at: Location | None = None) -> None:
        if self._tell and (text, at) not in self.said:
            self.said.add((text, at))
            self._tell(text, at)


QUIET = Remark()  # for a pass that another one only tries out


def failed(obstacles: Mapping[str, object]) -> str | None:
    """The first that holds of some reasons against a change."""
    return next((reason for reason, holds in obstacles.items() if holds), None)


class PassFault(Error):
    """A fault of a pass, and not of its input. `produced` is the invalid IR, if it got so far."""

    def __init__(self, cause: str, produced: object = None) -> None:
        super().__init__(cause)
        self.produced = produced


@dataclass(frozen=True)
class Pass:
    """A pass's fields are its options, and its docstring is its help."""

    name: ClassVar[str]
    source: ClassVar[str]  # the dialect that it reads
    target: ClassVar[str]
    needs: ClassVar[tuple[type[Pass], ...]] = ()  # the passes on that dialect that must have run before it
    switches: ClassVar[str] = ""  # the signs that its name may have in a module's line of passes
    idle: ClassVar[str] = "there is nothing for it to change"  # its remark, if it has no other and changes nothing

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
    if isinstance(option.default, float) or re.search(r"\bfloat\b", str(option.type)):
        if not re.fullmatch(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|inf)", text):
            raise Error(f"{key} must be a number, not '{text}'")
        return float(text)
    if not isinstance(option.default, str) and not re.search(r"\bstr\b", str(option.type)):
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


def apply(each: Pass, module: Any, warn: Warn, tell: Tell | None = None) -> Any:
    """Runs one pass, unless the module leaves it out, and verifies what it gives. `tell` hears its remarks."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), limits.RECURSION))
    if module.dialect == "tn":  # Slices hold for one tree and one partition, which any pass may change.
        module = module.unsliced()
    remark = Remark(warn, tell and (lambda text, at: tell(f"{each.name}: {text}", at or _last_place(module))))
    _check_switches(module)
    if module.settings.leaves_out(each.name):
        remark("the line of passes leaves it out")
        return module
    try:
        result = each.run(module, remark)
    except RecursionError:
        raise PassFault(f"the pass --{each.name} calls itself without end") from None
    is_changed = result is not module and result != module
    if each.target in DIALECTS and (is_changed or each.target != each.source):
        _verify(each, result)
    if not remark.said and each.source == each.target:
        remark("it changed the IR, and gives no reasons" if is_changed else each.idle)
    return result


def _last_place(module: Any) -> Location | None:
    """That of the last statement, at which a remark on the whole module stands."""
    body = getattr(module, "statements", None) or module.body
    places = (node.at for node in (*(body[::-1] if isinstance(body, tuple) else [body]), module))
    return next(filter(None, places), None)


def _check_switches(module: Any) -> None:
    for sign, name in ((switch[0], switch[1:]) for switch in module.settings.passes):
        if name not in (known := [name for name, kind in registry().items() if sign in kind.switches]):
            hint = suggestion(name, known) if name not in registry() else ""
            cause = f"the line of passes cannot {'force' if sign == '+' else 'leave out'} '{name}'"
            raise Error(cause + (hint or f"; it can be any of {listed(known)}"), module.at)


def flag(each: Pass) -> str:
    """What asks const-opt for it."""
    given = ((f.name.replace("_", "-"), value) for f in fields(each) if (value := getattr(each, f.name)) != f.default)
    options = listed((key if value is True else f"{key}={value}" for key, value in given), ",")
    return f"--{each.name}" + f"={options}" * bool(options)


def _verify(each: Pass, result: Any) -> None:
    """The input was valid, so the place that the verifier names in the user's text is not the one at fault."""
    blame = f"the pass --{each.name} produced invalid IR"
    if getattr(result, "dialect", None) != each.target:
        raise PassFault(f"{blame}: it returned a {type(result).__name__}, which is no module of {each.target}")
    try:
        verify(result)
    except Error as error:
        raise PassFault(f"{blame}: {error.cause}", result) from None


def run(passes: Iterable[Pass], module: Any, warn: Warn, tell: Tell | None = None) -> Any:
    for each in completed(passes, module.dialect):
        module = apply(each, module, warn, tell)
    return module

"""Jinja templates, and names from a network made safe for C and C++."""

from __future__ import annotations

import os
import pickle
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from const.dialects.notation import fresh

if TYPE_CHECKING:
    from jinja2 import Environment, Template


@cache
def template(name: str) -> Template:
    return _environment().get_template(name)


@cache
def macro(file: str, name: str) -> Callable[..., str]:
    """One macro of a file of them. Compiling a whole file takes longer than planning, and a kernel needs few."""
    found: Callable[..., str] = getattr(template(f"{file}#{name}").module, name)
    return found


def _source(name: str) -> str:
    """A file's text, or for `file#name` its imports, that macro, and those that it calls."""
    file, _, wanted = name.partition("#")
    with open(os.path.join(os.path.dirname(__file__), "templates", file), encoding="utf-8") as stream:
        text = stream.read()
    if not wanted:
        return text
    macros = {each[1]: each[0] for each in re.finditer(r"(?s)\{% macro (\w+)\(.*?\{% endmacro %\}\n", text)}
    needed = [wanted]
    for each in needed:
        needed += [
            other for other in macros if other not in needed and re.search(rf"(?<![\w.]){other}\(", macros[each])
        ]
    return "".join(re.findall(r"\{% import .*\n", text) + [macros[each] for each in needed])


@cache
def _environment() -> Environment:
    import jinja2
    from jinja2 import Environment, FileSystemBytecodeCache, FunctionLoader, StrictUndefined
    from jinja2.bccache import Bucket

    class Bytecode(FileSystemBytecodeCache):
        """Compiled templates lie in __pycache__ as compiled modules do, and like those only if they can be written."""

        def load_bytecode(self, bucket: Bucket) -> None:
            with suppress(OSError, EOFError, ValueError, pickle.PickleError):
                super().load_bytecode(bucket)

        def dump_bytecode(self, bucket: Bucket) -> None:
            with suppress(OSError):
                if not sys.dont_write_bytecode:
                    super().dump_bytecode(bucket)

    here = os.path.dirname(__file__)
    return Environment(
        loader=FunctionLoader(_source),
        bytecode_cache=Bytecode(os.path.join(here, "__pycache__"), f"%s.jinja-{jinja2.__version__}"),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )


def stems(names: Iterable[str]) -> list[str]:
    """Distinct runs of ASCII letters and digits. With no underscore in them, a suffix can never make two alike."""
    found: list[str] = []
    for name in names:
        spelled = "".join(c if c.isascii() else unicodedata.name(c, "u").split()[-1].lower() for c in name)
        stem = re.sub("[^A-Za-z0-9]", "", spelled)[:32]
        found.append(fresh(stem if stem[:1].isalpha() else f"x{stem}", found))
    return found


def variable(stem: str) -> str:
    """Keywords, macros and our own names are all longer than a letter, and none of them looks like `Rsum`."""
    return stem if re.fullmatch("[A-Za-z][0-9]*|[A-Z][A-Z0-9]*[a-z][A-Za-z0-9]*", stem) and stem != "I" else f"{stem}_"


def words(code: str) -> Counter[str]:
    """The names in some C, outside its comments."""
    return Counter(re.findall(r"\w+", re.sub("//.*", "", code)))


def indented(code: str) -> str:
    """Indents C by its braces, so that templates can be nested without counting spaces."""
    lines, depth = [], 0
    for line in filter(None, map(str.strip, code.splitlines())):
        outdent = line.startswith("}") or line.endswith(":")
        lines.append("  " * (depth - outdent) + line)
        depth += line.count("{") - line.count("}")
    return "\n".join(lines)

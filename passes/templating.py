"""Jinja templates, and the names and types of a network made fit for C and C++."""

from __future__ import annotations

import os
import pickle
import re
import sys
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from const.dialects.notation import fresh

if TYPE_CHECKING:
    from jinja2 import Environment, Template

C_TYPES = {
    "i32": "int32_t", "i64": "int64_t", "u64": "uint64_t", "f32": "float", "f64": "double",
    "c64": "float _Complex", "c128": "double _Complex",
}  # fmt: skip
_TAKEN = r"I|(PRI|SCN)[a-z]\w*|Access|Assignment|IndexExpr"  # The last three are TACO's.


@cache
def template(name: str) -> Template:
    return _environment().get_template(name)


@cache
def _environment() -> Environment:
    import jinja2
    from jinja2 import Environment, FileSystemBytecodeCache, FileSystemLoader, StrictUndefined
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
    environment = Environment(
        loader=FileSystemLoader(os.path.join(here, "templates")),
        bytecode_cache=Bytecode(os.path.join(here, "__pycache__"), f"%s.jinja-{jinja2.__version__}"),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )
    environment.filters["c_type"] = c_type
    return environment


def c_type(name: str) -> str:
    return C_TYPES.get(name, name)


def stems(names: Iterable[str]) -> list[str]:
    """Distinct runs of ASCII letters and digits. With no underscore in them, a suffix can never make two alike."""
    found: list[str] = []
    for name in names:
        spelled = "".join(c if c.isascii() else unicodedata.name(c, "u").split()[-1].lower() for c in name)
        stem = re.sub("[^A-Za-z0-9]", "", spelled)[:32]
        found.append(fresh(stem if stem[:1].isalpha() else f"x{stem}", found))
    return found


def variable(stem: str) -> str:
    """No keyword, macro or name of ours looks like `j1` or `Rsum`, but for a few such as `I`, `f64` and `PRId64`."""
    is_plain = re.fullmatch("[A-Za-z][0-9]*|[A-Z][A-Z0-9]*[a-z][A-Za-z0-9]*", stem)
    return stem if is_plain and stem not in C_TYPES and not re.fullmatch(_TAKEN, stem) else f"{stem}_"

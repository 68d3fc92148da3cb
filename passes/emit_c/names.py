"""The public names of a file of C. Each joins the prefix to a word, and gets a `_` if that is taken, as `size_t` is."""

from __future__ import annotations

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

from const.dialects.imp.module import ImpKernel
from const.dialects.imp.routines import routines

STATUSES = ("OUT_OF_MEMORY", "BAD_SHAPE", "INTERRUPTED")


class PublicNames(NamedTuple):
    own: dict[str, str]  # by their words, those that do not depend on the network
    type: dict[str, str]  # these three by the stem of an operand
    pack: dict[str, str]
    free: dict[str, str]
    guard: str


def public_names(kernel: ImpKernel, prefix: str) -> PublicNames:
    """They are the same for the header and the source, whatever support code the source needs."""
    taken = {operand.name for operand in kernel.operands} | {function.name for function in kernel.functions}

    def name(*words: str) -> str:
        found = "_".join(words)
        while found in taken or _is_reserved(found):
            found += "_"
        taken.add(found)
        return found

    own = {word: name(prefix, word) for word in ("compute", "profile_counts", "profile_statement")}
    own |= {word: name(prefix.upper(), word) for word in STATUSES}
    stems = [operand.stem for operand in kernel.operands]
    types, packs, frees = ({stem: name(prefix, *verb, stem) for stem in stems} for verb in ((), ("pack",), ("free",)))
    return PublicNames(own, types, packs, frees, name(prefix.upper(), "H_INCLUDED" if "H" in stems else "H"))


def _is_reserved(name: str) -> bool:
    """The support code numbers some of its routines, as in `pack_level32`."""
    return name in routines() or name in _words() or f"{name.rstrip('0123456789')}#" in _words()


@cache
def _words() -> set[str]:
    """Those of the support code, and of the list of C's own beside it. A '#' stands for what a template fills in."""
    texts = (path.read_text("utf-8") for path in (Path(__file__).parents[1] / "templates" / "support").iterdir())
    code = re.sub(r"(?m)\{%.*?%\}|//.*|^# .*", " ", "\n".join(texts))
    return {*re.findall(r"\w+#?", re.sub(r"\{\{.*?\}\}", "#", code))}

"""Fortran's formats for input: where each field lies, and how its digits are meant."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, cycle

from const.files.rows import FixedField

_MAX_EDITS = 1 << 16  # in one pass through a format, once its repeats are written out
_EDIT = re.compile(
    r"(?P<scale>[-+]?\d{1,3})P"
    r"|(?P<repeat>\d{0,5})(?:(?P<mark>[(/X])"
    r"|(?P<letter>I|E[SN]?|[DFG])(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,3})(?:E\d+)?)?)"
    r"|(?P<tab>T[LR]?)(?P<columns>[1-9]\d{0,4})"
    r"|(?P<blanks>B[NZ])"
    r"|S[PS]?|RN|DP|[,:)]"  # these change no number that is read
)


@dataclass(frozen=True, slots=True)
class FortranFormat:
    """The fields of the first pass through a format, and those of the second, which later passes repeat."""

    first: list[FixedField]
    again: list[FixedField]
    period: int  # the lines of each pass after the first

    def field(self, n: int) -> FixedField:
        if n < len(self.first):
            return self.first[n]
        passes, n = divmod(n - len(self.first), len(self.again))
        return self.again[n]._replace(line=self.again[n].line + passes * self.period)

    def scales(self) -> Iterator[int]:
        return (field.scale for field in chain(self.first, cycle(self.again)))


def split(text: str) -> list[str]:
    """The formats in a line, each with its outer parentheses. One that is not closed runs to the end."""
    formats, depth = [], 0
    for character in text:
        if character == "(" and not depth:
            formats.append("")
        if character == "(" or depth:
            formats[-1] += character
            depth += (character == "(") - (character == ")")
    return formats


def parse(text: str) -> FortranFormat | None:
    """None if it is no format for numbers."""
    if not (written_out := _written_out("".join(text.upper().split()))):
        return None
    edits, reversion = written_out
    # At its end, a format goes to the next line and back to its last group. P and BZ stay in force.
    start = FixedField(line=0, column=0, width=0, decimals=0, scale=0, zeros=False)
    first, middle = _walk(edits, start)
    again, end = _walk(edits[reversion:], middle)
    return FortranFormat(first, again, end.line - middle.line) if again else None


def _written_out(text: str) -> tuple[list[re.Match[str]], int] | None:
    """The edits without groups and repeats, and the place among them of the last outermost group."""
    tokens = list(_EDIT.finditer(text))
    if "".join(token[0] for token in tokens) != text or text.count("(") != text.count(")"):
        return None
    edits: list[re.Match[str]] = []
    groups: list[tuple[int, int]] = []  # where each open one starts, and how often it is repeated
    reversion = 0
    for token in tokens[1:-1]:
        start, repeat = len(edits), int(token["repeat"] or 1) or 1
        if token["mark"] == "(":
            reversion = reversion if groups else start
            groups.append((start, repeat))
            continue
        if token[0] == ")":
            start, repeat = groups.pop()
        elif token[0] != ",":
            edits.append(token)
        if start + (len(edits) - start) * repeat > _MAX_EDITS:
            return None
        edits[start:] *= repeat
    return edits, reversion


def _walk(edits: list[re.Match[str]], at: FixedField) -> tuple[list[FixedField], FixedField]:
    """The fields of one pass that starts as `at` says, and how the next pass starts."""
    fields = []
    for edit in edits:
        if edit["letter"] == "I":  # the m of Iw.m is for output, and P is for reals
            fields.append(at._replace(width=int(edit["width"]), scale=0))
        elif edit["letter"]:
            fields.append(at._replace(width=int(edit["width"]), decimals=int(edit["decimals"] or 0)))
        elif edit["scale"]:
            at = at._replace(scale=int(edit["scale"]))
        elif edit["blanks"]:
            at = at._replace(zeros=edit["blanks"] == "BZ")
        elif edit["mark"] == "/":
            at = at._replace(line=at.line + 1, column=0)
        elif edit["tab"]:
            n = int(edit["columns"])
            at = at._replace(column={"T": n - 1, "TL": max(at.column - n, 0), "TR": at.column + n}[edit["tab"]])
        at = at._replace(column=at.column + int(edit["width"] or edit["mark"] == "X"))
    return fields, at._replace(line=at.line + 1, column=0)

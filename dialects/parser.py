"""Text to IR, for every dialect. A module's first line names its dialect, and tn needs none."""

from __future__ import annotations

import re
import sys
from dataclasses import replace
from functools import cache
from importlib.resources import files

from lark import Lark, UnexpectedCharacters, UnexpectedToken

from const.dialects import kinds, limits, operators
from const.dialects.builder import Builder
from const.dialects.diagnostics import Error, Location, suggestion
from const.dialects.modules import DIALECTS, Module, verify
from const.dialects.notation import listed
from const.dialects.tn import Statements

_BLANK = re.compile(r"(?:\s|//[^\n]*+)*+")
_HEADER = re.compile(_BLANK.pattern + r"dialect[ \t]+(\w+)")
_OPENING = re.compile(r"[^=]*=|\s*tensor\s+\S+\s*:")  # a line that is no continuation, even after an unfinished one
_TERMINALS = {
    "NAME": "a name", "WORD": "a name", "INT": "a whole number", "NUMBER": "a number", "_NL": "the end of the line",
    "SIGN": "'+', '-'", "_TENSOR": "'tensor'", "_MACHINE": "'machine'", "NOTE": "'#'",
    "_PATTERN": "'pattern'", "_WINDOW": "'window'", "_SEMIRING": "'semiring'", "_CHECK": "'check'",
    "_POLL": "'poll'", "_SCREEN": "'screen'", "_COMPUTES": "'computes'", "FRACTION": "a number",
    "_RESULTS": "'results'", "_FEWER": "'fewer'", "INFINITY": "a number", "_PASSES": "'passes'",
    "_PADDING": "'padding'",
    "_COUNT": "'count'", "_ENTER": "'enter'", "SWITCH": "a pass after '+' or '-'",
    "FUNCTION": "a function", "_DIALECT": "'dialect'", "$END": "the end of the file",
    "STRATEGY": "'vector', 'unroll', 'gallop', 'probe', 'jam', 'once'", "MERGE": "'disjoint', 'sum', 'concatenate'",
}  # fmt: skip


@cache
def _parser(dialect: str) -> Lark:
    grammars = files("const.dialects") / "grammars"
    text = "".join((grammars / f"{name}.lark").read_text("utf-8") for name in (dialect, "notation"))
    return Lark(text.replace("%FUNCTIONS%", "|".join(operators.functions())), parser="lalr", propagate_positions=True)


def _builder(dialect: str) -> type[Builder]:
    if dialect != "imp":
        return Builder
    from const.dialects.imp.builder import ImpBuilder  # only a dump needs it

    return ImpBuilder


def parse(text: str, file: str = "<text>") -> Module:
    """Parses and verifies."""
    limits.check(len(text), limits.TEXT_BYTES, "characters", Location(file, 1, 1))
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    dialect = header[1] if (header := _HEADER.match(text)) else "tn"
    builder = _builder(dialect)(file, text.split("\n"))
    if header and dialect not in DIALECTS:
        at = builder.location(text.count("\n", 0, header.end()) + 1, 1)
        raise Error(f"unknown dialect '{dialect}'{suggestion(dialect, DIALECTS)}", at)
    if dialect == "tn":
        text = _continued(builder.lines)
        _check_size(text, builder)
    parser = _parser(dialect)
    try:
        tree = parser.parse(text + "\n")
    except (UnexpectedToken, UnexpectedCharacters) as error:
        raise Error(_complaint(error, parser), builder.location(error.line, error.column)) from None
    start = _BLANK.match(text)
    sys.setrecursionlimit(max(sys.getrecursionlimit(), limits.RECURSION))
    module: Module = replace(builder.build(tree), at=builder.location(start[0].count("\n") + 1 if start else 1, 1))
    if builder.arithmetic and not module.settings.ring.is_arithmetic:  # even 1 * A(i), whose 1 leaves no trace
        cause = f"the semiring {module.settings.semiring} has no numbers and no subtraction"
        raise Error(f"{cause}; pass a constant as an operand of order 0", builder.arithmetic)
    verify(module)
    if isinstance(module, Statements):
        kinds.verify(module)
    return module


def _continued(lines: list[str]) -> str:
    """The text with a mark at the end of each line that its statement goes on after, in the place of any comment."""
    codes, last, depth = [line.partition("//")[0].rstrip() for line in lines], None, 0
    marked = list(lines)
    for n, code in enumerate(codes):
        if not code:
            continue
        is_open = last is not None and (depth > 0 or codes[last][-1] in "+-*/=,") and not _OPENING.match(code)
        if last is not None and (is_open or code.lstrip()[0] in "+-"):
            marked[last:n] = (f"{each}\v" for each in codes[last:n])
        else:
            depth = 0
        last, depth = n, depth + sum(map(code.count, "([")) - sum(map(code.count, ")]"))
    return "\n".join(marked)


def _check_size(text: str, builder: Builder) -> None:
    """A rough count, never too high, so that a network far past the limits is refused without being parsed."""
    sides = (line.partition("//")[0].partition("=") for line in builder.lines)
    statements = [(n, left, right) for n, (left, equals, right) in enumerate(sides, 1) if equals]
    if statements and len(text) > limits.OPERANDS:
        at = builder.location(statements[-1][0], 1)
        limits.check(len(statements), limits.STATEMENTS, "statements", at)
        others = {"by", "loops", "fuses", "pattern", "reduce", *operators.functions()}.union(
            *(re.findall(r"^\W*(\w+)", left) for _, left, _ in statements)
        )
        used = (name for _, _, right in statements for name in re.findall(r"(?<!\w)(\w+)\s*[(\[]", right))
        limits.check(sum(name not in others for name in used), limits.OPERANDS, "operands", at)


def _complaint(error: UnexpectedToken | UnexpectedCharacters, parser: Lark) -> str:
    if isinstance(error, UnexpectedToken):
        expected = error.accepts or error.expected
        found = _TERMINALS[error.token.type] if error.token.type in ("_NL", "$END") else repr(error.token.value[:40])
    else:
        expected = error.interactive_parser.accepts()  # type: ignore[no-untyped-call]
        found = repr(error.char) + "; a comment starts with '//'" * (error.char in "#%")
    *some, last = sorted({_TERMINALS.get(name) or repr(parser.get_terminal(name).pattern.value) for name in expected})
    return f"expected {listed(some) + ' or ' if some else ''}{last}, found {found}"

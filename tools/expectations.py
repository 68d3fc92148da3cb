"""--verify-diagnostics: comments such as `// expected-error @+1 {{text}}` say what a module must be told."""

from __future__ import annotations

import re
from collections.abc import Iterator

from const.dialects.diagnostics import Error, Location

Diagnostic = tuple[str, Error]  # its severity, and what it says

_EXPECTED = re.compile(
    r"//.*?expected-(error|remark|warning|note)(-re)?\s*(?:@([+-]\d{1,9}|above|below))?\s*\{\{(.*)\}\}"
)


def unmet(text: str, file: str, diagnostics: list[Diagnostic]) -> Iterator[Error]:
    """An error for each expectation that nothing met, and for each diagnostic that nothing expected."""
    lines, left = text.split("\n"), list(diagnostics)
    for number, line in enumerate(lines, 1):
        if expected := _EXPECTED.search(line):
            severity, is_regex, offset, words = expected.groups()
            here, target = Location(file, number, expected.start() + 1, line), _target(lines, number, offset)
            pattern = _pattern(words, here) if is_regex else re.compile(re.escape(words))
            met = [
                (kind, e)
                for kind, e in left
                if kind == severity and e.at and e.at.line == target and pattern.search(e.cause)
            ]
            if met:
                left.remove(met[0])
            else:
                yield Error(f'expected {severity} "{words}" was not produced', here)
    for severity, error in left:
        yield Error(f"unexpected {severity}: {error.cause}", error.at)


def _target(lines: list[str], number: int, offset: str | None) -> int:
    if offset not in ("above", "below"):
        return number + int(offset or 0)
    step = 1 if offset == "below" else -1
    number += step
    while 0 < number <= len(lines) and _EXPECTED.search(lines[number - 1]):
        number += step
    return number


def _pattern(words: str, at: Location) -> re.Pattern[str]:
    """Only what stands in inner double braces is a regular expression."""
    pieces = re.split(r"\{\{(.*?)\}\}", words)
    try:
        return re.compile("".join(piece if n % 2 else re.escape(piece) for n, piece in enumerate(pieces)))
    except re.error as error:
        raise Error(f"invalid regular expression: {error}", at) from None

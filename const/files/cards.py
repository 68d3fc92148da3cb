"""The numbers in lines that a Fortran format describes, from writers that keep to its widths and from the others."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from const.dialects.diagnostics import Error, Location
from const.files import rows
from const.files.fortran import FortranFormat
from const.files.rows import State
from const.files.sample import not_a_number
from const.files.streams import Source
from const.libraries.caller import warn
from const.storage.arrays import Array

_WITH_EXPONENT = re.compile(rb"(?i)[-+]?\d*\.\d*[ed][-+]?\d+")
_SIGN_OF_NEXT = re.compile(rb"(?<=\d)(?=[-+]\d*\.)")  # no exponent has a point


@dataclass(frozen=True, slots=True)
class Section:
    """Lines that hold `count` numbers under one format."""

    source: Source
    start: int  # the number of the first line
    lines: Sequence[bytes]
    format: FortranFormat
    count: int
    integers: bool
    has_zeros: bool  # if not, a blank field is a sign that the widths are wrong

    def at(self, field: int) -> Location:
        line = min(self.format.field(field).line, len(self.lines) - 1)
        return location(self.source, self.start + max(line, 0), self.lines[line] if self.lines else b"")


def location(source: Source, number: int, line: bytes) -> Location:
    return Location(str(source), number, 1, line.decode(errors="replace").rstrip())


def numbers(section: Section) -> Array:
    """As Fortran reads them, unless the lines do not fit the widths and have a word for each number."""
    if not section.count:
        return np.empty(0, np.int64 if section.integers else np.float64)
    format, lines = section.format, section.lines
    used = format.field(section.count - 1).line + 1
    # A count that the lines cannot hold must not decide how much is allocated.
    held = _fields_in(section, len(lines))
    values, states = rows.parse_fields(lines, format.first, format.again, format.period, held, section.integers)
    fits = used <= len(lines) and not b"".join(lines[used:]).strip()
    if fits and states.max() <= (State.BLANK if section.has_zeros else State.FILLED):
        return values
    if not any(field.zeros for field in format.first + format.again) and (found := _by_blanks(section)):
        words, spaced = found
        if (bare := _without_point(section, words, spaced)) is None:
            return spaced
        # Such a word may be a piece of a field with blanks in it, so Fortran's reading goes first if there is one.
        if not fits or np.isin(states, (State.ABSENT, State.FAULTY)).any():
            doubt = f"the numbers do not keep to the format's widths, so '{words[bare].decode()}' gets no implied point"
            warn(section.at(bare).message("warning", f"{doubt}; write the points, or correct the format in line 4"))
            return spaced
    _check_fields(section, states)
    # A short line ends in zeros, but a last line that is short cannot be told from a file that was cut off.
    if used > len(lines) or states[-1] == State.ABSENT or not fits:
        read = int((states != State.ABSENT).sum())
        cause = f"the header promises {section.count} numbers in the lines from {section.start} on, but there are "
        raise Error(cause + (f"{read}; the file is truncated" if read < section.count else "more"), section.at(read))
    return values


def _fields_in(section: Section, lines: int) -> int:
    """How many of the needed fields the format puts in the first lines."""
    return bisect_left(range(section.count), lines, key=lambda n: section.format.field(n).line)


def _check_fields(section: Section, states: Array) -> None:
    for n in np.flatnonzero(states >= State.CUT).tolist():
        field = section.format.field(n)
        line, end = section.lines[field.line], field.column + field.width
        if states[n] == State.FAULTY:
            text = line[field.column : end].decode(errors="replace").strip()
            cause = f"expected an integer, found {text!r}" if section.integers else not_a_number(text)
            raise Error(cause, section.at(n))
        if _WITH_EXPONENT.fullmatch(word := line[:end].split()[-1] + line[end:].split()[0]):
            cause = f"'{word.decode()}' runs past its field, which ends in column {end}; correct the format in line 4"
            raise Error(cause, section.at(n))


def _by_blanks(section: Section) -> tuple[list[bytes], Array] | None:
    """The words and their values, if they are numbers and as many as needed. Only the last line may have more."""
    text, count = b"\n".join(section.lines), section.count
    if (values := _parsed(section, words := text.split())) is None:
        text = _SIGN_OF_NEXT.sub(b" ", text)  # SciPy's fields are one too narrow, so a minus may touch
        if (values := _parsed(section, words := text.split())) is None:
            return None
    if len(words) > count:
        above = len(words) - len(text.rpartition(b"\n")[2].split())
        if above >= count or above != _fields_in(section, len(section.lines) - 1):
            return None
    return words, values


def _parsed(section: Section, words: list[bytes]) -> Array | None:
    """The values of as many words as are needed, if there are enough and all are numbers."""
    words = words[: section.count] if len(words) > section.count else words
    if not section.integers and any(field.scale for field in section.format.first + section.format.again):
        scaled = zip(words, section.format.scales())
        words = [b"%se%d" % (w, -scale) if w.lstrip(b"+-").replace(b".", b"").isdigit() else w for w, scale in scaled]
    parsed = rows.parse(b"\n".join(words) + b"\n", rows.Columns(integers=section.integers))
    return parsed.values.ravel() if len(parsed.values) == section.count else None


def _without_point(section: Section, words: list[bytes], values: Array) -> int | None:
    """The first word whose value depends on whether the format's implied point is meant."""
    if section.integers or b"".join(section.lines).count(b".") == len(words):
        return None
    ordinary = np.flatnonzero(np.isfinite(values) & (values != 0)).tolist()
    return next((n for n in ordinary if b"." not in words[n] and section.format.field(n).decimals), None)

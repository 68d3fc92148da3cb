"""Source locations, the one exception that every refusal uses, and how figures are put into messages."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Location:
    file: str
    line: int
    column: int
    text: str = ""  # the whole source line

    def message(self, severity: str, text: str) -> str:
        head = f"{self.file}:{self.line}:{self.column}: {severity}: {text}"
        if not self.text:
            return head
        start = max(0, self.column - 120)
        shown = self.text[start : start + 200].replace("\t", " ")
        return f"{head}\n{shown}\n{' ' * (self.column - 1 - start)}^"


@dataclass(frozen=True)
class Located:
    """Base of every IR node. Where a node came from is no part of its value."""

    at: Location | None = field(default=None, compare=False, repr=False, kw_only=True)


class Error(ValueError):
    """A refusal. The message names the cause and, where there is one, the place."""

    __module__ = "const"

    def __init__(self, cause: str, at: Location | None = None) -> None:
        super().__init__(at.message("error", cause) if at else cause)
        self.cause, self.at = cause, at


def is_exhaustion(error: Exception) -> bool:
    """Whether the process had no room for an array, a library or a thread. Only the first has a type of its own."""
    signs = ("failed to map segment", "can't start new thread", "Failed to launch worker thread")
    return isinstance(error, MemoryError) or (not isinstance(error, Error) and any(s in str(error) for s in signs))


def require(holds: object, cause: str, node: Located) -> None:
    if not holds:
        raise Error(cause, node.at)


def suggestion(name: str, known: Iterable[str]) -> str:
    """The tail of a message about a mistyped name, or nothing if no known name is near."""
    import difflib

    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.6)
    return f"; did you mean '{folded[nearest[0]]}'?" if nearest else ""


def in_bytes(size: float) -> str:
    """An amount of memory, for a message."""
    if size >= 1 << 64:
        return f"at least 2^{int(size).bit_length() - 1} bytes"
    for unit, shift in (("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if size >= 1 << shift:
            return f"{size / 2**shift:,.1f} {unit}"
    return f"{size:.0f} B"


def amount(count: float, unit: str = "") -> str:
    """An estimate or a count, to three figures."""
    for prefix in ("", "k", "M", "G", "T"):
        if count < 999.5 or prefix == "T":
            break
        count /= 1000
    return f"{count:.3g} {prefix}{unit}".strip()


def duration(nanoseconds: float) -> str:
    if nanoseconds >= 999.5e6:
        return f"{nanoseconds / 1e9:.3g} s"
    return f"{nanoseconds / 1e6:.3g} ms" if nanoseconds >= 1e4 else "under 0.01 ms"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table whose columns are aligned."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]

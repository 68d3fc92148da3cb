"""The loops that `slices(...)` puts around some statements of a network, so that they hold less at once.

They are shared as the paper's fused loops are. Each turn takes a window of its index, and the statements within see
only that window of their operands. The last of them gathers what the turns give: side by side if it keeps the index,
and else as a sum. A statement that lacks the index is computed again on every turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from const.dialects.diagnostics import Error, Location, in_bytes
from const.dialects.notation import Assign, Slice, leading

STORED = 4  # A sparse intermediate may take one in so many of the bytes allowed, since repacking it takes the rest.


def width(extent: int, parts: int) -> int:
    """That of each window but the last."""
    return max(-(-extent // parts), 1)


def too_large(needed: float, memory: int, at: Location | None, in_slices: float = math.inf) -> Error:
    least = f", or about {in_bytes(in_slices)} in slices" if in_slices < needed else ""
    cause = f"the best contraction tree that was found needs {in_bytes(needed)} of memory{least}"
    return Error(f"cannot allocate the intermediates of this network: {cause}; {in_bytes(memory)} is allowed", at)


def shared(a: Sequence[Slice], b: Sequence[Slice]) -> int:
    """How many loops two statements share."""
    return leading(x == y for x, y in zip(a, b))


def loops(statements: Iterable[Assign], depth: int = 0) -> Iterator[tuple[Slice, list[Assign]]]:
    """Every loop, with all the statements within it."""
    for own, run in groupby(statements, lambda statement: statement.slices[depth : depth + 1]):
        if own:
            yield own[0], (body := list(run))
            yield from loops(body, depth + 1)


def obstacle(body: Sequence[Assign], index: str) -> tuple[str, Assign] | None:
    """Why the turns of a loop around these statements would not add up to the last one's tensor, and where."""
    inside, partial = {statement.target.tensor: statement.target for statement in body}, set[str]()
    for statement in body:
        term, *others = statement.terms
        for ref in (ref for ref in statement.operands if ref.tensor in inside):
            own = inside[ref.tensor].indices
            if own != ref.indices and any((a == index) != (b == index) for a, b in zip(ref.indices, own)):
                return f"{ref} must name its sliced mode as {inside[ref.tensor]} does", statement
        has_index = any(index in ref.indices for ref in statement.operands)
        places = [n for n, ref in enumerate(statement.operands) if ref.tensor in partial]
        if places and (others or places[1:] or not term.is_linear(places[0]) or has_index):
            return f"this statement needs the whole sum over '{index}', and one slice has a part of it", statement
        if places or (has_index and index not in statement.target.indices):
            if term.extreme:
                return f"{term.operator.described} needs all of '{index}' at once", statement
            if others:
                return f"a sum of several terms must keep the sliced index '{index}'", statement
            partial.add(statement.target.tensor)
    if index not in body[-1].target.indices and body[-1].target.tensor not in partial:
        return f"the last statement in the slices of '{index}' must keep that index or sum over it", body[-1]
    return None


def verify(statements: Sequence[Assign], results: Iterable[str]) -> None:
    seen: set[str] = set()
    last_reader = {ref.tensor: n for n, statement in enumerate(statements) for ref in statement.operands}
    last_reader |= dict.fromkeys(results, len(statements))
    position = {statement.target.tensor: n for n, statement in enumerate(statements)}
    for (index, parts), body in loops(statements):
        if index in seen or not parts:
            raise Error(f"the slices of '{index}' need one run of statements, and one positive count", body[0].at)
        seen.add(index)
        for statement in body[:-1]:
            if last_reader[name := statement.target.tensor] > position[body[-1].target.tensor]:
                raise Error(f"'{name}' is read outside the slices of '{index}', but is not their last", statement.at)
        if found := obstacle(body, index):
            raise Error(found[0], found[1].at)

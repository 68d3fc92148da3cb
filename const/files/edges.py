"""Edge lists: what their columns must be, and the signs of one in a file that is about to be read as something else."""

from __future__ import annotations

import re
from itertools import pairwise

from const.dialects.diagnostics import Error
from const.files.sample import Hints, Sample, is_coordinate, is_number, number
from const.libraries.tables import FROM_TABLE

ADVICE = 'for the edges of a graph, give format="edges" or end the file\'s name in .edges'

_ENDS = (
    re.compile(r"(?i)(source|src|from)[ _]?(node)?[ _]?(id)?"),
    re.compile(r"(?i)(target|dst|to)[ _]?(node)?[ _]?(id)?"),
)
# The comments of SNAP and of KONECT.
_COMMENT = re.compile(r"(?i)nodes: *\d+\W+edges: *\d+|\b(un)?directed graph|FromNodeId|^% *(a?sym|bip) ")
_NETWORKX = re.compile(r"\d+\W+\d+\W+\{.*\}\s*")


def check_columns(sample: Sample, width: int) -> None:
    """Refuses what is no source, target and weight, in that order."""
    if width not in (2, 3):
        cause = f"an edge is a source, a target and perhaps a weight, but these rows have {width} column"
        raise Error(cause + f"s; to choose columns, {FROM_TABLE}" * (width > 1), sample.lines[0].at)
    full = [line for line in sample.titles if len(sample.fields(line)) == width]
    if not full or sample.columns.labels:
        return
    places = [
        (n, end, line)
        for line in full
        for n, name in enumerate(sample.fields(line))
        for end, known in enumerate(_ENDS)
        if known.fullmatch(name)
    ]
    if wrong := [line for n, end, line in places if n != end]:
        cause = f"the source must be the first column and the target the second; in any order, {FROM_TABLE}"
        raise Error(cause, wrong[0].at)
    # Edges between names look like titles, but must not be dropped as such.
    if not places and (len(full) > 1 or any(is_number(name, ".") for name in sample.fields(full[0]))):
        raise Error(f"expected the numbers of two nodes; for names, {FROM_TABLE}", full[0].at)


def starts_plainly(sample: Sample) -> bool:
    """Whether a first row `0 1` is as most edge lists begin: between blanks or under comments, and listed once."""
    top, *rest = map(sample.fields, sample.lines)
    spelt_alike = any(row[-1].isdigit() for row in rest)
    return (sample.columns.separator == " " or bool(sample.comments)) and spelt_alike and top not in rest


def refuse_attributes(sample: Sample) -> None:
    for line in (*sample.titles, *sample.lines[:1]):
        if _NETWORKX.fullmatch(line.text):
            raise Error(f"this row ends in attributes, as networkx writes them; {ADVICE}", line.at)


def doubt(sample: Sample, hints: Hints, dense: bool, named_entries: bool) -> str:
    """A warning if rows that are to be a vector, or else a `dense` matrix, are likely to be edges.

    `named_entries` says that the extension is that of a coordinate list. What cannot be meant is refused.
    """
    if not (pairs := _pairs(sample)):
        return ""
    at, shape = sample.lines[0].at, hints.shape
    if shape and len(shape) == 2 and not (dense and shape[1] == 2):
        raise Error(f"two columns are no matrix of the shape {shape}, unless they are edges; {ADVICE}", at)
    if shape is not None or hints.dense or (hints.order == 1 and not dense):
        return ""
    repeats, stated = len({i for i, _ in pairs}) < len(set(pairs)), _says_so(sample)
    if dense:
        likely = stated or hints.dense is False or (len({(i, j) for i, j in pairs if i != j}) > 2 and _linked(pairs))
        cause = f"these rows are read as a dense matrix of two columns, but may be an edge list; {ADVICE}"
        return f"{cause}; for a matrix, give its shape (shape= or --shape), or declare it dense" * likely
    advice = f'{ADVICE}; for a vector, give format="tns" or its shape (shape= or --shape)'
    if stated and repeats:
        raise Error(f"this is an edge list, but would be read as a vector; {advice}", at)
    likely = stated or repeats or (not named_entries and _linked(pairs))
    return f"these rows are read as a vector's coordinates and values, but may be an edge list; {advice}" * likely


def _pairs(sample: Sample) -> list[tuple[float, float]]:
    """The rows, if each could be two nodes. Values with points beside coordinates without are no nodes."""
    rows = list(map(sample.fields, sample.lines))
    if all(len(row) == 2 and all(map(is_coordinate, row)) and row[0].isdigit() == row[1].isdigit() for row in rows):
        return [(number(source), number(target)) for source, target in rows]
    return []


def _says_so(sample: Sample) -> bool:
    named = any(len(line.words) == 2 and all(map(re.Pattern.fullmatch, _ENDS, line.words)) for line in sample.titles)
    return named or any(_COMMENT.search(line.text) for line in sample.comments + sample.titles)


def _linked(pairs: list[tuple[float, float]]) -> bool:
    """A vector lists rising coordinates, beside values that are not 0 and have nothing to do with them."""
    sources, targets = [i for i, _ in pairs], {j for _, j in pairs}
    if any(left >= right for left, right in pairwise(sources)):
        return True
    return len(pairs) > 1 and all(i != j for i, j in pairs) and 2 * len(targets & {0, *sources}) >= len(targets)

"""What the rows of a file without a header look like: how wide they are, and whether they are a dense matrix."""

from __future__ import annotations

import math
import re
from collections import Counter
from itertools import pairwise

import numpy as np

from const.dialects.diagnostics import Error
from const.files import edges
from const.files.sample import Hints, Sample, counts_up, is_coordinate, is_number, is_whole, number
from const.libraries import tables
from const.libraries.tables import FROM_TABLE

_COORDINATE_NAMES = ("i j", "i j k", "i j k l", "row col", "row column")
_VALUE_NAMES = {"val", "vals", "value", "values"}
_ROWS_THAT_TELL = 5  # in fewer rows without names, a column of whole numbers may well be chance
_FOR_COORDINATES = "for coordinates, give their base (base= or --base), or declare the tensor sparse"
_FOR_A_MATRIX = 'for a matrix, give format="dense" or its shape (shape= or --shape), or declare the tensor dense'


def width(sample: Sample) -> int:
    """That of most rows, so that a faulty first row gets the blame itself. Empty last cells count up to the widest."""
    filled = [len(sample.fields(line)) for line in sample.lines]
    widest = max(filled)
    widths = [widest if sample.cells(line) >= widest else n for line, n in zip(sample.lines, filled)]
    return Counter(widths).most_common(1)[0][0]


def check_filled(sample: Sample, width: int) -> None:
    """Refuses a last column that has a name but no numbers."""
    names = sample.fields(sample.titles[-1]) if sample.titles else []
    if width < len(names) <= sample.cells(sample.lines[0]):
        rows = f"the first {len(sample.lines)} rows" if sample.end.text else "every row"
        raise Error(f"the column '{names[width]}' is empty in {rows}", sample.lines[0].at)


def column_names(sample: Sample, width: int) -> list[str]:
    """Columns count by their position, so names that say otherwise are refused."""
    if not sample.titles:
        return []
    check_filled(sample, width)
    # A line of units may follow the names.
    title, *above = reversed(sample.titles[-2:])
    if above and len(sample.fields(above[0])) == width and name_entries(sample.fields(above[0])):
        title = title if name_entries(sample.fields(title)) else above[0]
    names = sample.fields(title)
    if len(names) != width or width == 1:
        return []
    lower = [name.lower() for name in names]
    if " ".join(lower) in _COORDINATE_NAMES:
        cause = f"these columns are all coordinates; add a last column of values, or else {FROM_TABLE}"
        raise Error(cause + f"; {edges.ADVICE}" * (width == 2), title.at)
    if _VALUE_NAMES.intersection(lower) and lower[-1] not in _VALUE_NAMES:
        cause = f"the values must be the last column, after the coordinates, but that is '{names[-1]}'"
        raise Error(f"{cause}; in any order, {FROM_TABLE}", title.at)
    return names


def name_entries(names: list[str]) -> bool:
    """Whether these column names are those of coordinates and a value."""
    lower = [name.lower() for name in names]
    return bool(_VALUE_NAMES.intersection(lower)) or " ".join(lower[:-1]) in _COORDINATE_NAMES


def has_numbered_top(sample: Sample) -> bool:
    """Whether the first of several rows is the 0,1,2 that pandas puts above unnamed columns, or a row just like it."""
    top, *rest = map(sample.fields, sample.lines)
    named = any(len(sample.fields(title)) == len(top) > 1 for title in sample.titles[-1:])
    return bool(rest) and counts_up(top) and len(top) == len(rest[0]) and not named and not sample.columns.labels


def is_top_apart(sample: Sample) -> bool:
    """Whether the first row has several fields, and is alone in being spelt as integers."""
    top, *rest = map(sample.fields, sample.lines)
    others = (field.lstrip("+-−").isdigit() for row in rest for field in row)
    return len(top) > 1 and bool(rest) and all(map(str.isdigit, top)) and not any(others)


def spells_points(sample: Sample) -> bool:
    """Whether a whole number is spelt with a point, as the same writer would then spell every number."""
    return any(re.search(r"[.,]0+(e|$)", field, re.I) for line in sample.lines for field in sample.fields(line))


def is_dense(sample: Sample, names: list[str], hints: Hints) -> tuple[bool, str]:
    """Tells a dense matrix from a coordinate list: by what is possible, then by what is given, then by looks.

    The second result is a warning if the other reading is likely too.
    """
    shape, dense, based = hints.shape, hints.dense, hints.base is not None
    order, columns = hints.order, width(sample)
    if (order or 0) > 2 or name_entries(names):
        return False, ""
    if columns == 1 or order not in (None, columns - 1):
        return True, ""
    rows = list(map(sample.fields, sample.lines))
    if any(len(row) != columns for row in rows):
        return True, ""  # a ragged row is refused in either reading, and its own message tells more
    leading, last = [field for row in rows for field in row[:-1]], [row[-1] for row in rows]
    if not all(map(is_coordinate, leading)):
        return dense is not False, _doubt_of_dense(sample, names) if shape is None and dense is None else ""
    exceeded = any(number(field) > extent for row in rows for field, extent in zip(row[:-1], shape or ()))
    heights = (len(rows), len(rows) - (exceeded and has_numbered_top(sample)))
    may_be_table = not shape or (shape[-1] == columns and (sample.end.text or math.prod(shape) / columns in heights))
    if (order == 1 and len(rows) > 1) or not may_be_table:
        return False, ""
    if dense is not None:
        return dense, ""
    if exceeded:
        return True, ""
    spelt_apart = all(map(str.isdigit, leading)) and not all(field.lstrip("+-").isdigit() for field in last)
    if based or spelt_apart or not all(map(is_whole, last)):
        return False, "" if based or shape or not all(is_number(f, ".,") for f in last) else _doubt_of_coordinates(
            names
        )
    if shape:
        return True, ""
    cause = f"these rows may be a dense matrix or a coordinate list; {_FOR_A_MATRIX}; {_FOR_COORDINATES}"
    cause += f"; {edges.ADVICE}" * (columns <= 3)
    raise Error(cause + f"; for identifiers, {FROM_TABLE}" * bool(names), sample.lines[0].at)


def _doubt_of_dense(sample: Sample, names: list[str]) -> str:
    """A long table whose values are not last, or a coordinate list with a few faulty rows."""
    rows = list(map(sample.fields, sample.lines))
    if not all(is_number(field, ".,") for row in rows for field in row):
        return ""
    numbers = np.array([list(map(number, row)) for row in rows])
    whole = [tables.is_whole(column) for column in numbers.T]
    many = len(rows) >= _ROWS_THAT_TELL
    if not names and is_top_apart(sample) and all(left < right for left, right in pairwise(numbers[0])):  # as years
        doubt = f"'{' '.join(rows[0])}' is read as the first row of a matrix, but may be the names of its columns"
        return f"{doubt}; for names, put # before them; {_FOR_A_MATRIX}"
    one_with_fractions = whole.count(False) == 1 and 3 <= len(whole) <= tables.MAX_COLUMNS
    named_so = names and (one_with_fractions or tables.names_tell_of_keys(names, whole))
    if named_so or (many and tables.looks_like_keys(list(numbers.T))):
        advice = f"{FROM_TABLE}, and a coordinate list has its values last"
    elif many and not whole[-1] and 5 * sum(not tables.is_whole(row[:-1]) for row in numbers) <= len(rows):
        faulty = next(row for row, parsed in zip(rows, numbers) if not tables.is_whole(parsed[:-1]))
        advice = f"for coordinates, mend rows such as '{' '.join(faulty)}'"
    else:
        return ""
    return f"these rows are read as a dense matrix, but may be a list of entries; {advice}; {_FOR_A_MATRIX}"


def _doubt_of_coordinates(names: list[str]) -> str:
    """Named columns that count things, such as age and height, look like coordinates too."""
    if not names or tables.names_tell_of_keys(names, [True] * (len(names) - 1) + [False]):
        return ""
    read = f"these rows are read as coordinates and a value '{names[-1]}', but may be a dense matrix"
    return f"{read}; {_FOR_COORDINATES}; {_FOR_A_MATRIX}"

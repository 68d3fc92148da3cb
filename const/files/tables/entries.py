"""What becomes of rows that have the same keys. The entries that come back share no values with the table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from const.files.tables.columns import BadColumn
from const.storage import columns
from const.storage.arrays import INT64, Array, value_type
from const.storage.formats import Coo


def _summed(rows: Coo) -> Coo:
    """A tensor adds them up itself, so they only need a type in which the sums are right."""
    numbers = rows.values
    if numbers.dtype.kind in "fc":
        return replace(rows, values=np.array(numbers, _floating(numbers)))
    lowest, highest = int(numbers.min(initial=0)), int(numbers.max(initial=0))
    if highest >= 1 << 63:
        raise BadColumn(f"{highest} is too large for int64; convert the column to floats", int(numbers.argmax()))
    if max(highest, -lowest) * len(numbers) >= 1 << 63:
        order, starts = _groups(rows)
        sums = np.add.reduceat(numbers[order].astype(object), starts)
        if (wrong := (sums >= 1 << 63) | (sums < -(1 << 63))).any():
            cause = "the values of this row's keys add up to more than int64 holds; convert the column to floats"
            raise BadColumn(cause, int(np.minimum.reduceat(order, starts)[wrong].min()))
    return replace(rows, values=np.array(numbers, INT64))


def _averaged(rows: Coo) -> Coo:
    dtype = _floating(rows.values)
    order, starts = _groups(rows)
    # In extended precision no sum overflows, and every integer of 64 bits is exact.
    wide = rows.values[order].astype(np.promote_types(dtype, np.longdouble))
    with np.errstate(invalid="ignore"):  # Infinities of both signs give NaN, as they do in a sum.
        means = np.add.reduceat(wide, starts) / np.diff(starts, append=len(order))
    return Coo(rows.shape, tuple(column[order[starts]] for column in rows.coords), means.astype(dtype))


def _floating(numbers: Array) -> np.dtype[np.generic]:
    return value_type(numbers.dtype if numbers.dtype.kind in "fc" else np.float64)


def _groups(rows: Coo) -> tuple[Array, Array]:
    """An order of the rows in which those with the same keys are neighbours, and where each such group starts."""
    cells = columns.keys(rows.coords, rows.shape, len(rows.values))
    order = cells.argsort()
    return order, np.flatnonzero(columns.starts(cells[order]))


COMBINATIONS: dict[str, Callable[[Coo], Coo]] = {"sum": _summed, "mean": _averaged}

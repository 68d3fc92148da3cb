"""Keys and values from cells of text, as a CSV file and the paths of a Parquet folder have them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from const.files import sample
from const.files.tables import arrow, objects
from const.files.tables.columns import BadColumn, Gaps, Keys, TableColumn, check_present, placed, renumbered
from const.files.tables.sheets import BLANKS
from const.storage.arrays import Array

# What R, databases and spreadsheets write for a value that is missing. As a key, each is a word like any other.
_NO_VALUE = re.compile(r"#?n/a|<?na>?|null|none|\\n", re.I)
_INTEGER = r"[-+]?\d+"


def of_fields(text: Any, separator: str) -> TableColumn:
    """The separator tells which decimal mark is usual."""
    return TableColumn(text, partial(_keys, tidied=_trimmed), partial(_numbers, separator=separator), pc.filter)


def of_paths(text: Any) -> TableColumn:
    """A program wrote these, so keys that differ in a blank are meant to."""
    return TableColumn(text, partial(_keys, tidied=lambda text: text), partial(_numbers, separator=","), pc.filter)


def _trimmed(text: Any) -> Any:
    """With one spelling for each accent, no blanks around it, and null if nothing is left."""
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pa.array([unicodedata.normalize("NFC", each) for each in text.to_pylist()], text.type)
    text = pc.utf8_trim(text, BLANKS)
    return pc.if_else(pc.equal(text, ""), None, text)


def _keys(column: Any, tidied: Callable[[Any], Any]) -> Keys:
    codes, spellings = arrow.encoded(column)
    text = arrow.plain_keys(pa.chunked_array([tidied(spellings)]))
    if (parsed := _as_numbers(text.labels)) is None:
        return Keys(renumbered(codes, text.codes), text.labels)
    labels, ranks = np.unique(parsed, return_inverse=True)
    return Keys(renumbered(codes, renumbered(text.codes, ranks)), labels)


def _as_numbers(labels: Array) -> Array | None:
    """Numbers sort as numbers, provided that nothing of their spelling is lost: 01234, 1.10 and 1e5 are text."""
    if not len(labels):
        return None
    if all(map(re.compile(r"0|-?[1-9][0-9]{0,999}").fullmatch, labels)):
        integers = [int(label) for label in labels]
        return np.array(integers, np.int64 if -(1 << 63) <= min(integers) <= max(integers) < 1 << 63 else object)
    with suppress(ValueError):
        floats = labels.astype(float)
        spelt_alike = all(label in (repr(x), repr(x).removesuffix(".0")) for label, x in zip(labels, floats.tolist()))
        if spelt_alike and np.isfinite(floats).all() and len(np.unique(floats)) == len(floats):
            return floats
    return None


def _numbers(column: Any, separator: str) -> Array:
    """int64 if all are integers, and else float64. They are spelt as in a file of coordinates."""
    if separator != ";" and (plain := _plain_numbers(column)) is not None:
        return plain
    codes, spellings = arrow.encoded(column)
    fields = _trimmed(spellings).to_pylist()
    are_empty = [field is None or field.lower().lstrip("+-−") == "nan" for field in fields]
    check_present(np.array([*are_empty, True])[codes], "value")
    if (absent := np.array([bool(_NO_VALUE.fullmatch(field)) for field in fields], bool)[codes]).any():
        raise Gaps(absent, sample.not_a_number(fields[codes[absent.argmax()]]))
    point = "," if any("," in field and sample.is_number(field, ",") for field in fields) else "."
    with placed(codes):
        for n, field in enumerate(fields):
            if not sample.is_number(field, point):
                raise BadColumn(sample.not_a_number(field), n)
        if doubtful := sample.doubtful_mark(fields, point, separator):
            raise BadColumn(sample.ambiguous_mark(doubtful, point), fields.index(doubtful))
        numbers = objects.exactly([_number(field.replace("−", "-")) for field in fields])
    return np.asarray(numbers[codes])


def _number(field: str) -> int | float:
    # `int` alone refuses text of some thousand digits.
    return int(Decimal(field)) if re.fullmatch(_INTEGER, field) else sample.number(field)


def _plain_numbers(column: Any) -> Array | None:
    """Arrow's own conversion, which is fast, if it gives the same."""
    if not len(column) or column.null_count or pc.any(pc.match_substring(column, "x", ignore_case=True)).as_py():
        return None  # Arrow takes 0x1F.
    with suppress(pa.ArrowInvalid):
        return np.asarray(column.cast(pa.int64()).to_numpy())
    with suppress(pa.ArrowInvalid):
        floats: Array = column.cast(pa.float64()).to_numpy()
        # Integers come here too, if they have a plus sign, are too large, or stand beside fractions.
        are_large = abs(floats) >= 1 << 53
        if not are_large.any() and (floats != np.floor(floats)).any():
            return floats
        are_integers = pc.match_substring_regex(column, f"^{_INTEGER}$").to_numpy()
        if not are_integers.all() and not (are_integers & are_large).any():
            return floats
    return None

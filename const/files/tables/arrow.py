"""Keys and values that Arrow holds. A column is a list of pieces: chunked arrays whose types may differ."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from const.files.tables import categories, objects
from const.files.tables.columns import (
    BadColumn,
    Keys,
    TableColumn,
    check_present,
    close_integers,
    in_order,
    placed,
    renumbered,
)
from const.storage.arrays import Array


def column(pieces: Sequence[Any]) -> TableColumn:
    return TableColumn([_unpacked(piece) for piece in pieces], _keys, _numbers, _filtered)


def piece_of(table: Any, which: Hashable) -> Any:
    """A column, by name or position. Polars may tell the order of an enum only in a note, such as 3;low4;high."""
    piece, notes = table.column(which), table.field(which).metadata or {}
    note = notes.get(b"_PL_ENUM_VALUES2") or notes.get(b"_PL_ENUM_VALUES")
    if not (note and pa.types.is_dictionary(piece.type) and piece.num_chunks):
        return piece
    with suppress(ValueError, TypeError):  # A note may be damaged, or outlive the column that it was made for.
        levels, chunks = pa.array(_counted_words(note), pa.large_string()), []
        for chunk in piece.chunks:
            places = pc.index_in(chunk.dictionary.cast(levels.type), levels).to_numpy()  # which refuses a null
            chunks.append(pa.DictionaryArray.from_arrays(pa.array(places).take(chunk.indices), levels, ordered=True))
        return pa.chunked_array(chunks)
    return piece


def _counted_words(text: bytes) -> Iterator[str]:
    start = 0
    while start < len(text):
        mark = text.index(b";", start)
        start = mark + 1 + abs(int(text[start:mark]))
        yield text[mark + 1 : start].decode()


def _unpacked(piece: Any) -> Any:
    """Without the layouts for which Arrow has few functions."""
    if pa.types.is_run_end_encoded(piece.type):
        piece = pc.run_end_decode(piece)
    if pa.types.is_string_view(piece.type):
        return piece.cast(pa.large_string())
    return piece.cast(pa.large_binary()) if pa.types.is_binary_view(piece.type) else piece


def _filtered(pieces: Sequence[Any], kept: Array) -> list[Any]:
    masks = np.split(kept, list(accumulate(map(len, pieces))))
    return [piece.filter(mask) for piece, mask in zip(pieces, masks)]


def _keys(pieces: Sequence[Any]) -> Keys:
    if len(pieces) == 1 and not pa.types.is_dictionary(pieces[0].type):
        return plain_keys(pieces[0])
    found = [_categories(piece) if pa.types.is_dictionary(piece.type) else (plain_keys(piece), []) for piece in pieces]
    if len(found) == 1:
        return categories.arranged(*found[0])
    starts = list(accumulate((len(keys.labels) for keys, _ in found), initial=0))
    codes = np.concatenate([_shifted(keys.codes, start) for (keys, _), start in zip(found, starts)])
    with placed(codes):
        union = _union([keys.labels for keys, _ in found if len(keys.labels)])
    orders = [renumbered(_shifted(o, start), union.codes) for (_, own), start in zip(found, starts) for o in own]
    return categories.arranged(Keys(renumbered(codes, union.codes), union.labels), orders)


def _union(labels: Sequence[Array]) -> Keys:
    """The labels of several pieces as one column. Where their types differ, none need hold them all."""
    if len({each.dtype for each in labels}) == 1 and labels[0].dtype != object:
        distinct, codes = np.unique(np.concatenate(labels), return_inverse=True)
        return Keys(codes, distinct)
    return objects.typed_keys([label for each in labels for label in each])


def _shifted(codes: Array, start: int) -> Array:
    return np.where(codes < 0, -1, codes.astype(np.intp) + start) if start else codes


def _categories(piece: Any) -> tuple[Keys, list[Array]]:
    """Its keys, with a label for every category, and the codes of each dictionary whose order counts."""
    runs = [list(chunks) for _, chunks in groupby(piece.chunks, lambda chunk: chunk.dictionary)]
    dictionaries = [run[0].dictionary for run in runs]
    listed = plain_keys(_unpacked(pa.chunked_array(dictionaries, piece.type.value_type)))
    own = np.split(listed.codes, list(accumulate(map(len, dictionaries))))
    indices = (pa.chunked_array([chunk.indices for chunk in run]).cast(pa.int64()) for run in runs)
    codes = [renumbered(each.fill_null(-1).to_numpy(), numbers) for each, numbers in zip(indices, own)]
    return Keys(np.concatenate([np.empty(0, np.int32), *codes]), listed.labels), own[:-1] * piece.type.ordered


def encoded(piece: Any) -> tuple[Array, Any]:
    """For each row the position of its key, or -1, among the distinct keys, which come in no order."""
    chunks = pc.dictionary_encode(piece).chunks  # they share one dictionary
    if not chunks:
        return np.empty(0, np.int32), pa.array([], piece.type)
    return np.concatenate([chunk.indices.fill_null(-1).to_numpy() for chunk in chunks]), chunks[-1].dictionary


def plain_keys(piece: Any) -> Keys:
    """Those of a piece that holds no categories."""
    kind = piece.type
    if pa.types.is_null(kind):
        return Keys(np.full(len(piece), -1, np.int32), np.empty(0, object))
    if getattr(kind, "extension_name", "").startswith("pandas."):  # periods and intervals
        codes = np.full(len(piece), -1)  # pandas would make an interval of a null.
        codes[piece.is_valid().to_numpy()], distinct = piece.drop_null().to_pandas().factorize()
        return in_order(codes, np.asarray(distinct), distinct.argsort())
    if pa.types.is_integer(kind) and not piece.null_count and (close := close_integers(piece.to_numpy())):
        return close
    try:
        codes, distinct = encoded(_hashable(piece))
        order = pc.sort_indices(distinct).to_numpy()
    except pa.ArrowException:
        raise BadColumn(f"values of type {kind} cannot be keys; convert them to text or numbers") from None
    return in_order(codes, _labels(distinct, kind), order)


def _hashable(piece: Any) -> Any:
    """In a type that Arrow can hash and sort, and with one spelling for each key."""
    kind = piece.type
    if isinstance(kind, pa.BaseExtensionType):
        return piece.cast(kind.storage_type)
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return piece.cast(pa.decimal128(kind.precision, kind.scale))
    if pa.types.is_floating(kind):
        floats = piece.to_numpy() + 0.0  # -0.0 is 0.0
        return pa.chunked_array([pa.array(floats.astype(np.promote_types(floats.dtype, "f4")), from_pandas=True)])
    return piece


def _labels(distinct: Any, kind: Any) -> Array:
    if isinstance(kind, pa.BaseExtensionType):  # such as a UUID
        return np.fromiter(pa.ExtensionArray.from_storage(kind, distinct).to_pylist(), object)
    if getattr(kind, "tz", None):  # NumPy's dates have no time zone.
        return np.fromiter(distinct.to_pylist(), object)
    if kind == pa.time64("ns") and ((nanoseconds := distinct.cast(pa.int64()).to_numpy()) % 1000).any():
        return np.array(nanoseconds, "m8[ns]")  # Python's times of day end at microseconds.
    labels: Array = distinct.to_numpy(zero_copy_only=False)
    return labels


def _numbers(pieces: Sequence[Any]) -> Array:
    pieces = [_decoded(piece) for piece in pieces if len(piece)]
    if any(piece.null_count for piece in pieces):
        check_present(np.concatenate([piece.is_null().to_numpy() for piece in pieces]), "value")
    arrays: list[Array] = []
    for piece in pieces:
        try:
            arrays.append(_plain_numbers(piece))
        except BadColumn as fault:
            raise BadColumn(fault.cause, sum(map(len, arrays)) + (fault.row or 0)) from None
    if len(arrays) < 2:
        return arrays[0] if arrays else np.empty(0)
    kinds = {array.dtype.kind for array in arrays}
    if np.result_type(*arrays).kind == "f" and kinds != {"f"}:  # NumPy would round large integers.
        return objects.numbers([cell for array in arrays for cell in array.tolist()])
    return np.concatenate(arrays)


def _decoded(piece: Any) -> Any:
    if not pa.types.is_dictionary(piece.type):
        return piece
    return pa.chunked_array([_unpacked(chunk.dictionary).take(chunk.indices) for chunk in piece.chunks])


def _plain_numbers(piece: Any) -> Array:
    kind = piece.type
    if pa.types.is_decimal(kind):  # by way of text, since Arrow's own conversion does not give the nearest double
        array: Array = piece.cast(pa.string()).cast(pa.float64()).to_numpy()
        objects.check_unrounded(array, lambda row: piece[row].as_py())
        return array
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return np.asarray(piece.to_numpy())
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    found = f"{piece[0].as_py()!r:.60}" if is_text else f"a value of type {kind}"
    raise BadColumn(f"expected a number, found {found}", 0)

"""Reads what `numpy.einsum` takes, and spells out its implicit output, its ellipses and its broadcasting."""

from __future__ import annotations

import re
import string
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any

from const.dialects.diagnostics import Error
from const.dialects.notation import fresh, fresh_names

Indices = tuple[str, ...]
ELLIPSIS = "..."
_LETTERS = string.ascii_uppercase + string.ascii_lowercase  # what NumPy's labels 0 to 51 stand for
_IDEOGRAPHS = 0x4E00  # where a long run of Unicode letters starts
_FENCE = "\0"  # around a label of the interleaved form that is no single letter
_BLANKS = dict.fromkeys(map(ord, string.whitespace + "\x85\xa0"))  # later blanks of Unicode are opt_einsum's symbols


def letters(numbers: Iterable[int]) -> str:
    """Subscripts for numbered indices."""
    return "".join(string.ascii_letters[n] if n < len(string.ascii_letters) else chr(_IDEOGRAPHS + n) for n in numbers)


def from_interleaved(arguments: Sequence[Any]) -> tuple[str, Sequence[Any]]:
    """`A, [0, 1], B, [1, 2], [0, 2]` as subscripts and operands. A label is anything that can be hashed."""
    if len(arguments) < 2:
        raise Error("expected subscripts such as 'ij,jk->ik' and then the operands")
    pairs = len(arguments) // 2
    try:
        inputs, outputs = [list(each) for each in arguments[1 : 2 * pairs : 2]], [*map(list, arguments[2 * pairs :])]
        counts = Counter(label for labels in inputs for label in labels if label is not Ellipsis)
        symbols = _symbols([*dict.fromkeys([*counts, *(x for each in outputs for x in each if x is not Ellipsis)])])
    except TypeError:
        raise Error("expected subscripts first, or after each operand a list of integers or other labels") from None
    if not outputs:
        try:
            outputs = [[Ellipsis, *sorted(label for label, count in counts.items() if count == 1)]]
        except TypeError:
            raise Error("these labels cannot be sorted, so the last argument must list those of the output") from None
    *terms, output = ("".join([symbols[label] for label in labels]) for labels in (*inputs, *outputs))
    return f"{','.join(terms)}->{output}", arguments[0 : 2 * pairs : 2]


def _symbols(labels: Sequence[Hashable]) -> dict[Hashable, str]:
    """Names that messages can show, and that are as near to the labels as identifiers can be."""
    if all(hasattr(label, "__index__") and 0 <= int(label) < len(_LETTERS) for label in labels):  # type: ignore[call-overload]
        return {Ellipsis: ELLIPSIS} | {label: _LETTERS[int(label)] for label in labels}  # type: ignore[call-overload]
    names: dict[str, Hashable] = {}
    for n, label in enumerate(labels):
        name = re.sub(r"\W+", "_", str(label)[:40], flags=re.ASCII)
        name = name if name.isidentifier() else f"_{name}"
        names[fresh(f"{name}_{n}", names) if name in names else name] = label
    return {Ellipsis: ELLIPSIS} | {label: f"{_FENCE}{name}{_FENCE}" for name, label in names.items()}


@lru_cache(256)
def split(subscripts: str) -> tuple[list[Indices], Indices | None]:
    """The labels of each operand, and of the output if it is explicit."""
    text = subscripts.translate(_BLANKS)
    inputs, arrow, output = text.partition("->")
    terms, start = [], 0
    for term in inputs.split(","):
        terms.append(_labels(term, text, start))
        start += len(term) + 1
    return terms, _labels(output, text, start + 1) if arrow else None


def _labels(term: str, text: str, start: int) -> Indices:
    """`term` stands at `start` in the whole `text`."""
    labels = []
    for match in re.finditer(rf"\.\.\.|{_FENCE}\w+{_FENCE}|.", term):
        if len(label := match[0]) == 1 and not _is_index(label):
            at = start + match.start()
            place = f" at character {at + 1}" if len(text) > 60 else ""
            cause = (
                f"the subscripts {_excerpt(text, at)} hold {label!r}{place}, but an index must be a letter or a digit"
            )
            raise Error(f"{cause}; statements go in a .tn file, or to const.compile" if "=" in text else cause)
        labels.append(label.strip(_FENCE))
    if labels.count(ELLIPSIS) > 1:
        raise Error(f"{_excerpt(term)} in the subscripts has more than one ellipsis")
    return tuple(labels)


def _is_index(symbol: str) -> bool:
    """Past the 52 letters, opt_einsum and cotengra number their indices with every character from À on."""
    return symbol >= "À" or symbol in string.digits or (symbol.isalpha() and symbol.isidentifier())


def _excerpt(text: str, at: int = 0) -> str:
    start = max(at - 30, 0) if len(text) > 60 else 0
    shown = repr(text[start : start + 60].replace(_FENCE, " "))
    return ("…" if start else "") + shown + ("…" if len(text) > start + 60 else "")


def explicit(subscripts: str, shapes: Sequence[Sequence[int]]) -> tuple[list[Indices], Indices]:
    """The indices of each operand and of the result. An axis that broadcasts gets an index of its own, to sum over."""
    inputs, output = split(subscripts)
    if len(inputs) != len(shapes):
        raise Error(
            f"the subscripts {_excerpt(subscripts)} are for {len(inputs)} operands, but {len(shapes)} were given"
        )
    spare = [len(shape) - len(labels) + (ELLIPSIS in labels) for labels, shape in zip(inputs, shapes)]
    for n, (labels, shape) in enumerate(zip(inputs, shapes)):
        if spare[n] < 0 or (spare[n] and ELLIPSIS not in labels):
            raise Error(f"operand {n} has {len(shape)} axes, which its subscripts '{''.join(labels)}' do not match")
    counts = Counter(label for labels in inputs for label in labels if label != ELLIPSIS)
    dots = tuple(fresh(f"e{n}_", counts) for n in range(max(spare)))
    if output is None:
        output = (ELLIPSIS, *sorted(label for label, count in counts.items() if count == 1))
    for label, count in Counter(output).items():
        if count > 1 or not (label in counts or label == ELLIPSIS):
            raise Error(f"output index '{label}' {'is repeated' if count > 1 else 'is in no operand'}")
    named = [_expanded(labels, dots[len(dots) - count :]) for labels, count in zip(inputs, spare)]
    _check_extents(named, shapes, dots)
    spread, kept = _broadcast(named, shapes), _expanded(output, dots)
    odd = {label: fresh(_name(label), counts) for label in counts if not label.isidentifier()}
    return [tuple([odd.get(i, i) for i in indices]) for indices in spread], tuple([odd.get(i, i) for i in kept])


def _name(label: str) -> str:
    """Digits and symbols such as × are labels here, but no names in the language."""
    return f"_{label}" if label in string.digits else f"u{ord(label[0]):x}_"


def _expanded(labels: Indices, dots: Indices) -> Indices:
    return tuple(index for label in labels for index in (dots if label == ELLIPSIS else (label,)))


def _check_extents(inputs: list[Indices], shapes: Sequence[Sequence[int]], dots: Indices) -> None:
    """In the user's terms: the network has made-up names for the dots, and one name for an operand given twice."""
    found: dict[str, tuple[int, str]] = {}
    for n, (indices, shape) in enumerate(zip(inputs, shapes)):
        for mode, (index, size) in enumerate(zip(indices, shape)):
            if size != 1:
                other, there = found.setdefault(index, (size, here := f"in mode {mode} of operand {n}"))
                if size != other:
                    what = "an axis under '...'" if index in dots else f"index '{index}'"
                    raise Error(f"{what} has extent {size} {here}, but {other} {there}")


def _broadcast(inputs: list[Indices], shapes: Sequence[Sequence[int]]) -> list[Indices]:
    stretched = {index for indices, shape in zip(inputs, shapes) for index, n in zip(indices, shape) if n != 1}
    spare, result = fresh_names("one", {index for indices in inputs for index in indices}), []
    for indices, shape in zip(inputs, shapes):
        own = {index for index, n in zip(indices, shape) if n != 1}
        names: dict[str, str] = {}
        for index in indices:
            if index in stretched and index not in own and index not in names:
                names[index] = next(spare)
        result.append(tuple(names.get(index, index) for index in indices))
    return result

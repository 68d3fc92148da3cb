"""Reads what `numpy.einsum` takes, and spells out its implicit output, its ellipses and its broadcasting."""

from __future__ import annotations

import operator
import re
import string
from collections import Counter
from collections.abc import Sequence
from typing import Any

from const.dialects.diagnostics import Error
from const.dialects.notation import fresh

Indices = tuple[str, ...]
ELLIPSIS = "..."


def from_interleaved(arguments: Sequence[Any]) -> tuple[str, Sequence[Any]]:
    """`A, [0, 1], B, [1, 2], [0, 2]` as subscripts and operands."""
    if len(arguments) < 2:
        raise Error("expected subscripts such as 'ij,jk->ik' and then the operands")
    pairs = len(arguments) // 2
    output = f"->{_letters(arguments[-1])}" if len(arguments) % 2 else ""
    return ",".join(map(_letters, arguments[1 : 2 * pairs : 2])) + output, arguments[0 : 2 * pairs : 2]


def _letters(sublist: Any) -> str:
    letters = string.ascii_uppercase + string.ascii_lowercase
    try:
        numbers = [None if item is Ellipsis else operator.index(item) for item in sublist]
    except TypeError:
        raise Error("expected subscripts first, or after each operand a list of integers and Ellipsis") from None
    if not all(n is None or 0 <= n < len(letters) for n in numbers):
        raise Error(f"the subscript list {list(sublist)} must hold integers from 0 to {len(letters) - 1}")
    return "".join(ELLIPSIS if n is None else letters[n] for n in numbers)


def split(subscripts: str) -> tuple[list[Indices], Indices | None]:
    inputs, arrow, output = "".join(subscripts.split()).partition("->")
    return [_labels(term, subscripts) for term in inputs.split(",")], _labels(output, subscripts) if arrow else None


def _labels(term: str, subscripts: str) -> Indices:
    labels = tuple(re.findall(r"\.\.\.|.", term))
    for label in labels:
        if label != ELLIPSIS and not (label.isalpha() and label.isidentifier()):
            raise Error(f"the subscripts {subscripts!r} hold {label!r}, but an index must be a letter")
    if labels.count(ELLIPSIS) > 1:
        raise Error(f"'{term}' in the subscripts has more than one ellipsis")
    return labels


def explicit(subscripts: str, shapes: Sequence[Sequence[int]]) -> tuple[list[Indices], Indices]:
    """The indices of each operand and of the result. An axis that broadcasts gets an index of its own, to sum over."""
    inputs, output = split(subscripts)
    if len(inputs) != len(shapes):
        raise Error(f"the subscripts {subscripts!r} are for {len(inputs)} operands, but {len(shapes)} were given")
    spare = [len(shape) - len(labels) + (ELLIPSIS in labels) for labels, shape in zip(inputs, shapes)]
    for n, (labels, shape) in enumerate(zip(inputs, shapes)):
        if spare[n] < 0 or (spare[n] and ELLIPSIS not in labels):
            raise Error(f"operand {n} has {len(shape)} axes, which its subscripts '{''.join(labels)}' do not match")
    dots = tuple(f"e{n}" for n in range(max(spare)))
    counts = Counter(label for labels in inputs for label in labels if label != ELLIPSIS)
    if output is None:
        output = (ELLIPSIS, *sorted(label for label, count in counts.items() if count == 1))
    for label, count in Counter(output).items():
        if count > 1 or not (label in counts or label == ELLIPSIS):
            raise Error(f"output index '{label}' {'is repeated' if count > 1 else 'is in no operand'}")
    if dots and ELLIPSIS not in output:
        raise Error("the operands have axes under '...', so the output needs '...' too")
    named = [_expanded(labels, dots[len(dots) - count :]) for labels, count in zip(inputs, spare)]
    _check_extents(named, shapes, dots)
    return _broadcast(named, shapes), _expanded(output, dots)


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
    taken, result = {index for indices in inputs for index in indices}, []
    for indices, shape in zip(inputs, shapes):
        own = {index for index, n in zip(indices, shape) if n != 1}
        names: dict[str, str] = {}
        for index in indices:
            if index in stretched - own:
                taken.add(names.setdefault(index, fresh(f"{index}1", taken)))
        result.append(tuple(names.get(index, index) for index in indices))
    return result

"""Which tensors are complex, and does each operator have a meaning for its operands?

A network computes in one type. If that is complex, some tensors are still known to be real: those of real operands
alone, and what `abs`, `real` and `imag` give. Only they can be compared, and only they fit a real result.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from const.dialects.declarations import fractions
from const.dialects.diagnostics import Error, Location
from const.dialects.notation import Term
from const.dialects.tn import Statements


class Cause(NamedTuple):
    """Why a tensor is of some kind."""

    text: str
    type: str | None
    at: Location | None


def complex_tensors(network: Statements) -> dict[str, Cause]:
    """The tensors that may have an imaginary part."""
    return _spread(network, "c", lambda term: term.is_imaginary and "a number is imaginary")


def _fractional_tensors(network: Statements) -> dict[str, Cause]:
    return _spread(
        network,
        "fc",
        lambda term: ("i" not in term.operator.kinds or fractions(term)) and "a value may have a fraction",
    )


def _spread(network: Statements, kinds: str, own: Callable[[Term], Any]) -> dict[str, Cause]:
    """The inputs of some kinds, and the tensors computed from them or from a term with a cause of its `own`."""
    found = {
        ref.tensor: Cause(f"'{t.name}' is {t.type}", t.type, ref.at)
        for ref in reversed(network.refs)
        if (t := network.tensors[ref.tensor]).type and t.type[0] in kinds and t.name not in network.producers
    }
    for name, statement in network.producers.items():
        for term in statement.terms:
            is_real = kinds == "c" and term.operator.real_valued
            if cause := (not is_real and _inherited(term, found)) or (own(term) and Cause(own(term), None, term.at)):
                found.setdefault(name, cause)
    return found


def _inherited(term: Term, found: Mapping[str, Cause]) -> Cause | None:
    return next((found[ref.tensor] for ref in term.factors if ref.tensor in found and not ref.pattern), None)


def verify(network: Statements) -> None:
    found = complex_tensors(network)
    for term in (
        term for statement in network.statements for term in statement.terms if "c" not in term.operator.kinds
    ):
        if (cause := _inherited(term, found)) or any(number.imag for number in term.numbers):
            what = (
                f"{term.operator.described} has no meaning for complex values{f', and {cause.text}' if cause else ''}"
            )
            raise Error(f"{what}; take real(...), imag(...) or abs(...) first", term.at)
    for result in (tensor for tensor in network.results if not tensor.is_complex):
        cause, needed = found.get(result.name), "c128"
        if not cause and result.value_type[0] == "i":
            cause, needed = _fractional_tensors(network).get(result.name), "f64"
        if cause and (cause.type or result.type):  # An imaginary number makes a result complex by default.
            advice = f"declare '{result.name}' with type({cause.type or needed})"
            raise Error(f"{cause.text}, which the {result.value_type} result cannot hold; {advice}", cause.at)

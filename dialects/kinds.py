"""Which tensors are complex, and does each operator have a meaning for its operands?

A network computes in one type. If that is complex, some tensors are still known to be real: those of real operands
alone, and what `abs`, `real` and `imag` give. Only they can be compared, and only they fit a real result.
"""

from __future__ import annotations

from const.dialects.declarations import is_whole
from const.dialects.diagnostics import Error
from const.dialects.notation import KINDS, Term
from const.dialects.tn import Statements


def complex_tensors(network: Statements) -> dict[str, str]:
    """The tensors that may have an imaginary part, each with the cause."""
    found = {t.name: f"'{t.name}' is {t.type}" for t in network.inputs if t.is_complex}
    for name, statement in network.producers.items():
        for term in statement.terms:
            own = [] if term.operator.real_valued else _causes(term, found)
            if own := own + ["a number is imaginary"] * bool(term.coefficient.imag):
                found.setdefault(name, own[0])
    return found


def _causes(term: Term, found: dict[str, str]) -> list[str]:
    """Why some operand of a term is complex."""
    numbers = ["a number is imaginary" for number in term.numbers if number.imag]
    return [found[ref.tensor] for ref in term.factors if ref.tensor in found and not ref.pattern] + numbers


def verify(network: Statements) -> None:
    found = complex_tensors(network)
    for statement in network.statements if found or network.is_complex else ():
        for term in statement.terms:
            if "c" not in term.operator.kinds and (causes := _causes(term, found)):
                advice = "take real(...), imag(...) or abs(...) first"
                raise Error(
                    f"{term.operator.described} has no meaning for complex values, and {causes[0]}; {advice}", term.at
                )
    floating = {t.name: f"'{t.name}' is {t.type}" for t in network.inputs if t.type and t.type[0] != "i"}
    for name, statement in network.producers.items() if any(t.value_type[0] == "i" for t in network.results) else ():
        for term in statement.terms:
            causes = [floating[ref.tensor] for ref in term.factors if ref.tensor in floating]
            if causes or "i" not in term.operator.kinds or not all(map(is_whole, (term.coefficient, *term.numbers))):
                floating.setdefault(name, causes[0] if causes else f"'{name}' need not be whole")
    for result in network.results:
        cause = found.get(result.name) or floating.get(result.name)
        if cause and KINDS.index(result.value_type[0]) < KINDS.index("c" if result.name in found else "f"):
            advice = f"declare '{result.name}' with type({network.value_type})"
            at = next((r.at for r in network.refs if f"'{r.tensor}' is" in cause), network.producers[result.name].at)
            raise Error(f"{cause}, which the {result.value_type} result cannot hold; {advice}", at)

"""tn to tn: checks that every statement is binary, and changes nothing."""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects.diagnostics import Error
from const.dialects.notation import Assign
from const.dialects.tn import Network
from const.passes.manager import Pass, Remark


@dataclass(frozen=True)
class CheckBinarization(Pass):
    """Check that each statement multiplies or adds at most two tensors."""

    name, source, target = "check-binarization", "tn", "tn"
    idle = "every statement is binary"

    def run(self, module: Network, remark: Remark) -> Network:
        for statement in module.statements:
            if fault := _fault(statement):
                raise Error(f"{fault}; run --binarize to split it into binary statements", statement.at)
        return module


def _fault(statement: Assign) -> str | None:
    count = max(len(statement.operands), len(statement.terms))
    if statement.terms[0].extreme:  # Its patterns only tell its range.
        return None
    if len(statement.terms) == 1:
        return f"this is a product of {count} tensors" if count > 2 else None
    if count > 2:
        return f"this sum has {count} {'tensors' if count == len(statement.operands) else 'terms'}"
    if any(len(term.factors) > 1 for term in statement.terms):
        return "this sum has a product"
    return "this sum also sums over an index" if set(statement.indices) > set(statement.target.indices) else None

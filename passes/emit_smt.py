"""tn to SMT-LIB: the paper's constraints, for any solver."""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects.tn import Network
from const.passes.check_binarization import CheckBinarization
from const.passes.manager import QUIET, Pass, Remark
from const.passes.planning.forest import forest
from const.passes.planning.solver import check_size
from const.passes.templating import template


@dataclass(frozen=True)
class EmitSmt(Pass):
    """Print the paper's constraints in SMT-LIB, each with a name, for workspaces of at most some order."""

    name, source, target = "emit-smt", "tn", "SMT-LIB"
    order: int | None = None  # by default the smallest that can be met, which --solve-fusion finds

    def run(self, module: Network, remark: Remark) -> str:
        from const.passes.planning import bounds  # Z3 is slow to import

        check_size(CheckBinarization().run(module, QUIET))
        system = bounds.system_of(network := forest(module))
        order = bounds.smallest_order(system, None, remark.warn)[0] if self.order is None else self.order
        declarations, constraints = system.in_smtlib(bounds.fused(network, order))
        remark(f"{len(constraints)} constraints hold workspaces to order {order}")
        return template("constraints.smt2.j2").render(
            order=order, statements=network.statements, declarations=declarations, constraints=constraints
        )

"""tn to tn: common subexpression elimination."""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects.tn import Network
from const.passes.manager import Pass, Remark
from const.passes.planning.repeats import without_repeats


@dataclass(frozen=True)
class Cse(Pass):
    """Compute a repeated intermediate once, unless storing it would cost more than computing it again."""

    name, source, target = "cse", "tn", "tn"

    def run(self, module: Network, remark: Remark) -> Network:
        return without_repeats(module)

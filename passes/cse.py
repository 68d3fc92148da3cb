"""tn to tn: common subexpression elimination."""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects.tn import Network
from const.passes.manager import Pass, Remark
from const.passes.planning.repeats import Numbering, without_repeats


@dataclass(frozen=True)
class Cse(Pass):
    """Compute a repeated intermediate once, unless storing it would cost more than computing it again."""

    name, source, target = "cse", "tn", "tn"
    switches, idle = "-", "no two statements compute the same"

    def run(self, module: Network, remark: Remark) -> Network:
        result = without_repeats(module)
        numbers, first = Numbering(module).computed if remark else {}, dict[int, str]()
        for name, value in numbers.items():
            if (twin := first.setdefault(value.number, name)) != name:
                is_kept = name in result.producers and twin in result.producers
                verdict = (
                    "but storing it would cost more than computing it again" if is_kept else "and is computed once"
                )
                remark(f"'{name}' is the same as '{twin}', {verdict}", module.producers[name].at)
        return result

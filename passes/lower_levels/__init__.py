"""loop to imp: tensors become arrays, fibers become ranges of positions, and strategies become directives.

naming     what everything is called, and where an entry lies
steps      what each step becomes, with iteration, terms, assembly, batches and threads for the larger ones
frame      what stands before and after those: sizes, checks, and the life of the workspaces
tidying    drops what nothing reads, so that the others may declare whatever might be needed
"""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects.imp.module import ImpKernel
from const.dialects.loop import LoopKernel
from const.dialects.notation import listed
from const.passes.lower_levels import frame, steps
from const.passes.lower_levels.naming import Naming, Site
from const.passes.lower_levels.tidying import tidied
from const.passes.manager import Pass, Remark


@dataclass(frozen=True)
class LowerLevels(Pass):
    """Lower loops over fibers to positions, arrays and plain loops."""

    name, source, target = "lower-levels", "loop", "imp"

    def run(self, module: LoopKernel, remark: Remark) -> ImpKernel:
        naming = Naming(module)
        site = Site(naming, naming.tensors)
        body = tidied(frame.around(steps.block(site, module.body), site))
        inputs, results = (tuple(frame.formal(naming, t) for t in each) for each in (module.inputs, module.results))
        functions, settings = tuple(naming.functions), module.settings.with_results(())
        for tensor in module.inputs:
            remark(f"'{tensor.name}' is passed with levels({listed(tensor.formats, ',')})", tensor.at)
        return ImpKernel(inputs, results, functions, body, module.computes, at=module.at, settings=settings)

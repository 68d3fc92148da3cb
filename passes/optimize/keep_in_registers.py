from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.levels import DENSE, REGISTER
from const.dialects.loop import VECTOR, Clear, Compress, For, If, LoopKernel, Parallel, Push, refs_in, refs_of, walk
from const.dialects.notation import Declaration, Ref
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass, fits_registers


@dataclass(frozen=True)
class KeepInRegisters(LoopPass):
    """Hold in vector registers each short workspace that only vector loops touch."""

    name = "keep-in-registers"

    def run(self, module: LoopKernel, remark: Remark) -> LoopKernel:
        declared = (replace(t, levels=(REGISTER,)) if _suits(module, t) else t for t in module.declared)
        return replace(module, declared=tuple(declared))


def _suits(kernel: LoopKernel, tensor: Declaration) -> bool:
    whole = Ref(tensor.name, ())
    if tensor.formats != (DENSE,) or kernel.is_result(tensor.name) or tensor.name not in kernel.cleared:
        return False
    fine = 0
    for step in walk(kernel.body):
        if isinstance(step, Parallel) and whole in refs_of(step):
            return False
        if isinstance(step, For) and VECTOR in step.strategies:
            fine += refs_in(step.body).count(Ref(tensor.name, (step.index,)))
        elif isinstance(step, Push | Compress):
            fine += sum(ref.tensor == tensor.name for ref in refs_of(step))
        elif isinstance(step, Clear | If | For):
            fine += refs_of(step).count(whole)
    uses = sum(ref.tensor == tensor.name for ref in refs_in(kernel.body))
    return fine == uses and fits_registers(kernel.fixed.get(kernel.levels(tensor.name)[0]), kernel.value_type)

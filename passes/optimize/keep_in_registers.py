from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.levels import DENSE, REGISTER
from const.dialects.loop import VECTOR, Clear, Compress, For, If, LoopKernel, Parallel, Push, refs_in, refs_of, walk
from const.dialects.notation import Declaration, Ref
from const.passes.manager import Remark
from const.passes.optimize.base import REGISTER_BYTES, LoopPass, fits_registers


@dataclass(frozen=True)
class KeepInRegisters(LoopPass):
    """Hold in vector registers each short workspace that only vector loops touch."""

    name, idle = "keep-in-registers", "no workspace is one dense row"

    def run(self, module: LoopKernel, remark: Remark) -> LoopKernel:
        def kept(t: Declaration) -> Declaration:
            if t.formats != (DENSE,) or module.is_result(t.name) or t.name not in module.cleared:
                return t
            obstacle = _obstacle(module, t)
            remark(f"'{t.name}' {f'stays in memory, since {obstacle}' if obstacle else 'is held in registers'}", t.at)
            return t if obstacle else replace(t, levels=(REGISTER,))

        return replace(module, declared=tuple(map(kept, module.declared)))


def _obstacle(kernel: LoopKernel, tensor: Declaration) -> str | None:
    whole, fine = Ref(tensor.name, ()), 0
    for step in walk(kernel.body):
        if isinstance(step, Parallel) and whole in refs_of(step):
            return "threads share it"
        if isinstance(step, For) and VECTOR in step.strategies:
            fine += refs_in(step.body).count(Ref(tensor.name, (step.index,)))
        elif isinstance(step, Push | Compress):
            fine += sum(ref.tensor == tensor.name for ref in refs_of(step))
        elif isinstance(step, Clear | If | For):
            fine += refs_of(step).count(whole)
    if fine != sum(ref.tensor == tensor.name for ref in refs_in(kernel.body)):
        return "it is used outside vector loops"
    fits = fits_registers(kernel.fixed.get(kernel.levels(tensor.name)[0]), kernel.value_type)
    return None if fits else f"its extent is not fixed, or it has over {REGISTER_BYTES:,} bytes"

"""imp to C: one self-contained file, or its header."""

from __future__ import annotations

import re
from dataclasses import dataclass

from const.dialects.diagnostics import Error
from const.dialects.imp.module import ImpKernel
from const.passes.emit_c.names import public_names
from const.passes.emit_c.spelling import Spelling
from const.passes.emit_c.support import support
from const.passes.manager import Pass, Remark
from const.passes.rewrites.keep_in_registers import ImpKeepInRegisters
from const.passes.rewrites.prefetch import ImpPrefetch
from const.passes.rewrites.unroll import ImpUnroll
from const.passes.rewrites.unroll_and_jam import ImpUnrollAndJam
from const.passes.rewrites.vectorize import ImpVectorize
from const.passes.templating import template


@dataclass(frozen=True)
class EmitC(Pass):
    """Print the kernel as one C99 file, or with `header` its declarations. `prefix` names its functions and types."""

    name, source, target = "emit-c", "imp", "C"
    # Each rewrite leaves work for the next: a sum in a variable is jammed into an array, which then holds vectors.
    needs = (ImpPrefetch, ImpKeepInRegisters, ImpUnrollAndJam, ImpVectorize, ImpUnroll)
    header: bool = False
    prefix: str = "kernel"
    bare: bool = False  # leaves out the functions that pack and free operands, for a caller that has its own

    def run(self, module: ImpKernel, remark: Remark) -> str:
        if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", self.prefix):
            raise Error(f"prefix '{self.prefix}' is not a C identifier that starts with a letter")
        return template("kernel.h.j2" if self.header else "kernel.c.j2").render(
            support(module, self.bare),
            kernel=module,
            operands=module.operands,
            value_type=module.value_type,
            coordinate_type=module.coordinate_type,
            ring=module.settings.ring,
            directives=module.directives,
            c=Spelling(module),
            names=public_names(module, self.prefix),
            bare=self.bare,
        )

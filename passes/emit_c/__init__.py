"""loop to C: one self-contained file, or its header."""

from __future__ import annotations

import re
from dataclasses import dataclass

from const.dialects.diagnostics import Error
from const.dialects.loop import LoopKernel
from const.passes.emit_c.comments import owners
from const.passes.emit_c.names import Names
from const.passes.emit_c.steps import Emitter
from const.passes.manager import Pass, Remark
from const.passes.templating import indented, template, words

_SUPPORT_FUNCTION = re.compile(
    r"^(?://.*\n)*(?:INLINE|STATIC|RARE) [\w *]+?(\w+)\((?:.*\}\n|(?:.*\n)+?\}\n)", re.MULTILINE
)


@dataclass(frozen=True)
class EmitC(Pass):
    """Print the kernel as one C99 file, or with `header` its declarations. `prefix` names its functions and types."""

    name, source, target = "emit-c", "loop", "C"
    header: bool = False
    prefix: str = "kernel"
    bare: bool = False  # leaves out the functions that pack and free operands, for a caller that has its own

    def run(self, module: LoopKernel, remark: Remark) -> str:
        if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", self.prefix):
            raise Error(f"prefix '{self.prefix}' is not a C identifier")
        names = Names(module)
        emitter = Emitter(module, names, owners(module))
        function = indented("{\n" + emitter.function() + "\n}")
        context = {"c": names, "function": function, "words": words(function), "batches": emitter.batches}
        context |= {"bare": self.bare, "statements": module.computes}
        if self.header:
            return template("kernel.h.j2").render(context, prefix=self.prefix)
        return _without_dead_code(template("kernel.c.j2").render(context, prefix=self.prefix))


def _without_dead_code(source: str) -> str:
    """The templates bring whole families of support functions, and a kernel calls only some."""
    uses = words(source)
    kept = _SUPPORT_FUNCTION.sub(lambda function: function[0] if uses[function[1]] > 1 else "", source)
    return re.sub(r"\n{3,}", "\n\n", source) if kept == source else _without_dead_code(kept)

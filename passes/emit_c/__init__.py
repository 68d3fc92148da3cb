"""loop to C: one self-contained file, or its header."""

from __future__ import annotations

import re
from dataclasses import dataclass

from const.dialects.diagnostics import Error
from const.dialects.loop import Kernel
from const.passes.emit_c.names import Names
from const.passes.emit_c.steps import Emitter
from const.passes.manager import Pass, Remark
from const.passes.templating import indented, template


@dataclass(frozen=True)
class EmitC(Pass):
    """Print the kernel as one C99 file, or with `header` its declarations. `prefix` names its functions and types."""

    name, source, target = "emit-c", "loop", "C"
    header: bool = False
    prefix: str = "kernel"

    def run(self, module: Kernel, remark: Remark) -> str:
        if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", self.prefix):
            raise Error(f"prefix '{self.prefix}' is not a C identifier")
        names = Names(module)
        emitter = Emitter(module, names)
        function = indented("{\n" + emitter.function() + "\n}")
        words = set(re.findall(r"\w+", function))
        context = {"c": names, "function": function, "words": words, "batches": emitter.batches}
        if self.prefix != EmitC.prefix and re.search(
            rf"\b{self.prefix}\b", _code(template("kernel.c.j2").render(context, prefix=EmitC.prefix))
        ):
            raise Error(f"prefix '{self.prefix}' is a name that the emitted C already uses")
        return template("kernel.h.j2" if self.header else "kernel.c.j2").render(context, prefix=self.prefix)


def _code(source: str) -> str:
    return re.sub("//.*", "", source)

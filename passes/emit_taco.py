"""cin to C++: a program that hands the same concrete index notation to the TACO library, as the paper's system does."""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects import cin
from const.dialects.notation import Assign, Ref, Term, indices_of
from const.passes.manager import Pass, Remark
from const.passes.templating import stems, template, variable

TACO_TYPES = {
    "i32": "Int32",
    "i64": "Int64",
    "f32": "Float32",
    "f64": "Float64",
    "c64": "Complex64",
    "c128": "Complex128",
}


@dataclass(frozen=True)
class EmitTaco(Pass):
    """Print a C++ program that builds the same concrete index notation with TACO, and prints TACO's C for it."""

    name, source, target = "emit-taco", "cin", "C++"

    def run(self, module: cin.Program, remark: Remark) -> str:
        indices = indices_of(ref for assign, _ in module.placed.values() for ref in assign.refs)
        found = list(map(variable, stems([*module.tensors, *indices])))
        tensors, variables = dict(zip(module.tensors, found)), dict(zip(indices, found[len(module.tensors) :]))
        return template("taco.cpp.j2").render(program=module, tensors=tensors, variables=variables, types=TACO_TYPES)

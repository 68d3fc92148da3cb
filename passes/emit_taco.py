"""cin to C++: a program that hands the same concrete index notation to the TACO library, as the paper's system does."""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects import cin
from const.dialects.diagnostics import Error
from const.dialects.levels import DENSE, Level
from const.dialects.notation import Declaration, indices_of
from const.passes.manager import Pass, Remark
from const.passes.templating import stems, template, variable

TYPES = {"i32": "Int32", "i64": "Int64", "f32": "Float32", "f64": "Float64", "c64": "Complex64", "c128": "Complex128"}


@dataclass(frozen=True)
class EmitTaco(Pass):
    """Print a C++ program that builds the same concrete index notation with TACO, and prints TACO's C for it."""

    name, source, target = "emit-taco", "cin", "C++"

    def run(self, module: cin.Program, remark: Remark) -> str:
        refs = [ref for assign, _ in module.placed.values() for ref in assign.refs]
        terms = (term for assign, _ in module.placed.values() for term in assign.terms)
        applied = [term for term in terms if not term.is_real_product]
        if odd := next(iter([*(ref for ref in refs if ref != ref.plain), *applied]), None):
            raise Error("TACO has no conjugates, patterns, functions, or quotients at a numerator's entries", odd.at)
        if any(tensor.threshold for tensor in module.declared) or not module.settings.ring.is_arithmetic:
            raise Error("TACO has no thresholds, and no semiring but plus_times", module.results[0].at)
        if len(module.results) > 1:
            raise Error("TACO computes one result", module.results[1].at)
        names = [variable(stem) for stem in stems([*module.tensors, *indices_of(refs)])]
        return template("taco.cpp.j2").render(
            program=module,
            tensors=dict(zip(module.tensors, names)),
            indices=dict(zip(indices_of(refs), names[len(module.tensors) :])),
            refs={ref.tensor: ref for ref in refs},
            levels={tensor.name: _levels(module, tensor) for tensor in module.declared},
            types=TYPES,
        )


def _levels(program: cin.Program, tensor: Declaration) -> tuple[Level, ...]:
    """TACO's workspaces are dense. Its sparse results are silently wrong unless the outermost loops follow them."""
    if tensor.name not in program.placed:
        return tensor.formats
    assign, loops = program.placed[tensor.name]
    in_order = tensor in program.results and assign.target.indices == tuple(
        loop.index for loop in loops[: tensor.order]
    )
    return tensor.formats if in_order else (DENSE,) * tensor.order

"""Which support code does a kernel need? Its calls tell, and the templates include just that."""

from __future__ import annotations

import re

from const.dialects import imp, limits, operators
from const.dialects.imp.expressions import Call, Number, Variable
from const.dialects.imp.module import ImpKernel
from const.dialects.imp.routines import libraries, routines, with_needs
from const.dialects.imp.walks import parts_in, walk

LONG = 16  # statements, past which a kernel without vectors is compiled with less effort
PACKING = ("allocate", "zeroed", "sooner")  # what the functions that pack operands call


def support(kernel: ImpKernel, bare: bool) -> dict[str, object]:
    """What the templates ask about it."""
    statements, parts = list(walk(kernel.statements)), parts_in(kernel.statements)
    packs = [] if bare else [operand for operand in kernel.inputs if operand.tensor.depth]
    lets = [statement for statement in statements if isinstance(statement, imp.Let)]
    has_vectors = any(let.kind == imp.VECTOR for let in lets)
    named = [
        part.function if isinstance(part, Call) else part.name for part in parts if isinstance(part, Call | Variable)
    ]
    named += [*(PACKING if packs else ()), *(["LANES"] if has_vectors else [])]
    if "add_copies" in named:
        named.append(kernel.settings.ring.addition.routine)
    if kernel.settings.ring.absent:
        named.append("ABSENT")  # an operator may need it
    scalar = [each for each in operators.every().values() if each.routine in named]
    vector = [each for each in operators.every().values() if each.vector_routine in named]
    scalar, vector = ([each for each in found if each.routine.isidentifier()] for found in (scalar, vector))
    texts = [each.c(kernel.value_type) for each in scalar] + [each.c_on_vectors(kernel.value_type) for each in vector]
    words = re.findall(r"\w+", " ".join(texts))  # An operator's C may call routines too.
    calls = with_needs([*named, *words])
    used = {library.name for name in calls if (library := routines()[name].library)}
    used |= {library.name for library in libraries() if any(let.type in library.records for let in lets)}
    used |= {"basics", "operators"} if scalar or vector else {"basics"}
    depths = [part.arguments[0] for part in parts if isinstance(part, Call) and part.function == "csf_new"]
    return {
        "calls": calls,
        "libraries": [library.name for library in libraries() if library.name in used],
        "operators": scalar,
        "vector_operators": vector,
        "packs": packs,
        "needs_libm": bool(used & {"elementary", "squaring"}) or any(word.startswith("__builtin_c") for word in words),
        "has_threads": "threads" in used or any(isinstance(statement, imp.Threads) for statement in statements),
        "is_long": bare and len(kernel.computes) > LONG and not has_vectors,
        "most_levels": max((n.value if isinstance(n, Number) else limits.ORDER for n in depths), default=1),
    }

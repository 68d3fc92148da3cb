"""Prints a module at each limit of dialects/limits.py, or with `past` just beyond it."""

import sys

from const.dialects import limits

extra = int("past" in sys.argv)


def indices(start, stop):
    return ",".join(f"i{n}" for n in range(start, stop))


statements = [f"X{n + 1}(i) = X{n}(i)" for n in range(limits.STATEMENTS + extra)]
operands = [f"A{n}(i)" for n in range(limits.OPERANDS + extra)]
spread = [f"A{n}(i{n})" for n in range(limits.INDICES + extra)]
depth = limits.NESTING if extra else limits.NESTING // 4  # a bracket is two levels of the parse tree
pieces = [
    "\n".join(statements),
    "R(i) = " + " * ".join(operands),
    f"R() = A({indices(0, limits.ORDER + extra)})",
    "R() = " + " * ".join(spread),
    f"tensor A : sparse({limits.EXTENT + extra})\nR(i) = A(i)",
    "dialect loop\ntensor a : sparse(?)\ntensor R : dense()\nclear R[]\n"
    f"for i in {'(' * depth}a[i]{')' * depth} {{\nR[] += a[i]\n}}",
    "R(i) = A(i) // " + "." * (limits.TEXT_BYTES if extra else limits.TEXT_BYTES - 1000),
]
print(*pieces, sep="\n// -----\n")

"""Prints a module at each limit of dialects/limits.py, or with `past` just beyond it.

At their limits the statements, operands and indices take long to parse, so 10,000 of each stand in there.
"""

import sys

from const.dialects import limits

extra = int("past" in sys.argv)


def indices(start, stop):
    return ",".join(f"i{n}" for n in range(start, stop))


statements = [f"X{n + 1}(i) = X{n}(i)" for n in range(limits.STATEMENTS + 1 if extra else 10_000)]
operands = [f"A{n}(i)" for n in range(limits.OPERANDS + 1 if extra else 10_000)]
spread = [f"A{n}({indices(n, n + 50)})" for n in range(0, limits.INDICES + 1 if extra else 10_000, 50)]
depth = limits.NESTING if extra else limits.NESTING // 4  # a bracket is two levels of the parse tree
pieces = [
    "\n".join(statements),
    "R(i) = " + " * ".join(operands),
    f"R() = A({indices(0, limits.ORDER + extra)})",
    "R() = " + " * ".join(spread),
    f"tensor A : sparse({limits.EXTENT + extra})\nR(i) = A(i)",
    "dialect loop\ntensor a : sparse(?)\ntensor R : dense()\nclear R[]\n"
    f"for i in {'(' * depth}a[i]{')' * depth} {{\nR[] += a[i]\n}}",
    "R(i) = A(i) // " + "." * (limits.TEXT_BYTES if extra else limits.TEXT_BYTES - 20_000),
]
print(*pieces, sep="\n// -----\n")

"""Where can a statement of concrete index notation be nonzero? That tells which coordinates its loops must visit."""

from __future__ import annotations

from collections.abc import Callable

from const.dialects import cin
from const.dialects.conditions import Condition, join, meet
from const.dialects.notation import Assign, Ref


class Presence:
    def __init__(self, program: cin.Program) -> None:
        self.program = program
        self.readers = {name: set[str]() for name in program.placed}
        self.full = {tensor.name for tensor in program.declared if not tensor.depth and tensor.name not in self.readers}
        self.groups: dict[str, tuple[tuple[Ref, ...], ...]] = {}  # each statement needs all operands in one of them
        for name, (assign, loops) in program.placed.items():
            for ref in (ref for ref in assign.operands if ref.tensor in self.readers):
                self.readers[ref.tensor].add(name)
            self.groups[name] = groups = assign.supports_in([loop.index for loop in loops[program.scopes[name] :]])
            if any(self.full.issuperset(ref.tensor for ref in group) for group in groups):
                self.full |= set() if program.tensors[name].depth else {name}

    def passes_over_zeros(self, assign: Assign) -> bool:
        """Whether it is a reduction over every cell whose loops visit only the entries of its operand."""
        (needed, *_), term = self.groups[assign.target.tensor], assign.terms[0]
        return bool(term.extreme) and any(not ref.pattern and ref.tensor not in self.full for ref in needed)

    def of(self, statement: cin.Statement, present: Callable[[Ref], Condition]) -> Condition:
        """Where it computes anything that is read outside it, given where each tensor from outside is present."""
        inside: dict[str, Condition] = {}
        for assign, _ in cin.assignments(statement):
            name = assign.target.tensor
            groups = self.groups[name]
            inside[name] = join(meet(inside.get(ref.tensor) or present(ref) for ref in group) for group in groups)
            if self.program.tensors[name].mirrors:  # The same, in the terms of the fibers that give it its positions.
                inside[name] = meet([present(assign.target), inside[name]])
        return join(each for name, each in inside.items() if not self.readers[name] or self.readers[name] - {*inside})

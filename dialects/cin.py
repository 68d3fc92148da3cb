"""The cin dialect: TACO's concrete index notation. References list their indices in stored order."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from textwrap import indent
from typing import ClassVar, TypeAlias

from const.dialects import declarations, levels
from const.dialects.diagnostics import Error, Located
from const.dialects.extents import Mode, dimensions
from const.dialects.notation import Assign, Declaration, Ref, listed, spelled, with_operands
from const.dialects.operators.diagonal import DIAGONAL
from const.dialects.settings import Configured


@dataclass(frozen=True)
class Forall(Located):
    index: str
    body: Statement

    def __str__(self) -> str:
        return f"forall({spelled(self.index)}, {self.body})"


@dataclass(frozen=True)
class Where(Located):
    consumer: Statement
    producer: Statement

    def __str__(self) -> str:
        return "where(\n" + indent(f"{self.consumer},\n{self.producer})", "  ")


Statement: TypeAlias = Forall | Where | Assign


def sequence(statement: Statement) -> list[Forall | Assign]:
    """What a nest of wheres runs, in order."""
    if isinstance(statement, Where):
        return sequence(statement.producer) + sequence(statement.consumer)
    return [statement]


def perfect_nest(statement: Statement) -> tuple[list[str], Statement]:
    """The outermost loops that have nothing between them, and what is inside those."""
    indices: list[str] = []
    while isinstance(statement, Forall):
        indices, statement = [*indices, statement.index], statement.body
    return indices, statement


def assignments(statement: Statement, loops: tuple[Forall, ...] = ()) -> Iterator[tuple[Assign, tuple[Forall, ...]]]:
    """Each assignment in the order that they run, with the loops around it."""
    for step in sequence(statement):
        if isinstance(step, Assign):
            yield step, loops
        else:
            yield from assignments(step.body, (*loops, step))


@dataclass(frozen=True)
class Program(Configured):
    dialect: ClassVar[str] = "cin"
    declared: tuple[Declaration, ...]
    body: Statement

    @cached_property
    def tensors(self) -> dict[str, Declaration]:
        return {tensor.name: tensor for tensor in self.declared}

    @cached_property
    def placed(self) -> dict[str, tuple[Assign, tuple[Forall, ...]]]:
        """The assignment to each computed tensor, and the loops around it."""
        return {assign.target.tensor: (assign, loops) for assign, loops in assignments(self.body)}

    @property
    def results(self) -> list[Declaration]:
        return [self.tensors[name] for name in self.settings.results or list(self.placed)[-1:]]

    @cached_property
    def scopes(self) -> dict[str, int]:
        """For each computed tensor, how many loops its producer shares with its consumers. It lives inside those."""
        depths = {tensor.name: 0 for tensor in self.results}
        for assign, loops in self.placed.values():
            for ref in assign.operands:
                if ref.tensor in self.placed:
                    depth = sum(a is b for a, b in zip(loops, self.placed[ref.tensor][1]))
                    if depths.setdefault(ref.tensor, depth) != depth:
                        raise Error(f"the consumers of '{ref.tensor}' share different loops with its producer", ref.at)
        return depths

    def source(self, ref: Ref) -> Ref:
        """The reference whose compressed levels tell where an entry lies: for a mirror, one to its input."""
        tensor = self.tensors[ref.tensor]
        if not tensor.mirrors:
            return ref
        shared = (loop.index for loop in self.placed[ref.tensor][1][: self.scopes[ref.tensor]])
        return Ref(tensor.mirrors, (*shared, *ref.indices[: tensor.depth]), at=ref.at)

    def network(self) -> tuple[Assign, ...]:
        """The statements as the tn dialect has them: with their fused indices, and with modes in their own order."""

        operands = (ref for assign, _ in self.placed.values() for ref in assign.operands)
        blocks = {ref.indices[0] for ref in operands if self.tensors[ref.tensor].blocks}

        def whole(ref: Ref) -> Ref:
            tensor = self.tensors[ref.tensor]
            shared = self.placed[ref.tensor][1][: self.scopes[ref.tensor]] if ref.tensor in self.placed else ()
            own = (index for _, index in sorted(zip(tensor.modes, ref.indices)))
            indices = (*(loop.index for loop in shared), *own)
            return Ref(tensor.copy or tensor.name, tuple(index for index in indices if index not in blocks))

        statements = (assign for assign, _ in self.placed.values())
        return tuple(Assign(whole(each.target), with_operands(each, whole).terms) for each in statements)

    def __str__(self) -> str:
        return f"dialect cin\n{self.settings}" + listed(self.declared, "\n") + f"\n\n{self.body}\n"

    def verify(self) -> None:
        placed = list(assignments(self.body))
        refs = [ref for assign, _ in placed for ref in assign.refs]
        declarations.verify(self.declared, refs, levels.PACKED)
        assigned: set[str] = set()
        for assign, loops in placed:
            self._verify_assignment(assign, loops, assigned)
            declarations.verify_operators(assign.terms)
            assigned.add(assign.target.tensor)
        declarations.verify_results(self.settings.results, assigned, self.at)
        declarations.verify_unread([tensor.name for tensor in self.results], (assign for assign, _ in placed))
        declarations.verify_types(
            [term for assign, _ in placed for term in assign.terms], self.tensors, self.results, self.settings
        )
        declarations.verify_inputs(refs, self.tensors, assigned, self.settings)
        dimension = dimensions(self.tensors, [refs], stored=True)
        known = {
            index
            for ref in refs
            for index, mode in zip(ref.indices, self.tensors[ref.tensor].modes)
            if any(m.tensor not in assigned for m in dimension[Mode(ref.tensor, mode)].modes)
        }
        for assign, loops in placed:
            for loop in loops:
                if loop.index not in known:
                    raise Error(f"no input gives index '{loop.index}' its extent", loop.at)
            if (name := assign.target.tensor) not in self.scopes:
                raise Error(f"intermediate '{name}' is never used", assign.at)
            if not assign.accumulates and len(loops) - self.scopes[name] > len({*assign.target.indices}):
                raise Error(f"a loop comes back to the same entry of '{name}', so this needs +=", assign.at)
            if (tensor := self.tensors[name]).mirrors:
                declarations.lookup(self.source(assign.target), self.tensors)
                if tensor in self.results or not tensor.depth or any(each.tracked for each in tensor.workspace or ()):
                    raise Error(
                        "only an intermediate whose compressed levels are written in order can mirror", tensor.at
                    )
            for loop in loops[: self.scopes[name]]:
                if loop.index in assign.target.indices:
                    raise Error(f"'{name}' lives inside the loop over '{loop.index}', so lacks that mode", assign.at)

    def _verify_assignment(self, assign: Assign, loops: tuple[Forall, ...], assigned: set[str]) -> None:
        bound: set[str] = set()
        for loop in loops:
            if loop.index in bound:
                raise Error(f"index '{loop.index}' is already bound", loop.at)
            bound.add(loop.index)
        for ref in assign.refs:
            declarations.lookup(ref, self.tensors)
            for index in ref.indices:
                if index not in bound:
                    raise Error(f"no forall binds index '{index}'", ref.at)
        target = assign.target
        if target.tensor in assigned:
            raise Error(f"'{target.tensor}' is assigned twice", target.at)
        if len(set(target.indices)) < len(target.indices) and assign.terms[0].operator is not DIAGONAL:
            raise Error(f"{target} repeats an index on the left", target.at)
        for ref in assign.operands:
            if ref.tensor in self.placed and ref.tensor not in assigned:
                raise Error(f"'{ref.tensor}' is used before it is assigned", ref.at)
        declarations.verify_assembled(self.tensors[target.tensor])

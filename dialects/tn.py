"""The tn dialect: a tensor network as its user writes it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

from const.dialects import declarations, levels, limits, slices
from const.dialects.diagnostics import Error, suggestion
from const.dialects.extents import Dimension, Mode, dimensions
from const.dialects.levels import Level
from const.dialects.notation import Assign, Declaration, Extent, Ref, listed
from const.dialects.settings import Configured


@dataclass(frozen=True)
class Statements(Configured):
    """Declarations, then assignments in an order that they can run in: the shape of both tn and sched."""

    declared: tuple[Declaration, ...]
    statements: tuple[Assign, ...]

    @cached_property
    def tensors(self) -> dict[str, Declaration]:
        """Every tensor. An undeclared one is sparse, with extents known at run time."""
        table = {tensor.name: tensor for tensor in self.declared}
        for ref in self.refs:
            if ref.tensor not in table:
                table[ref.tensor] = Declaration(ref.tensor, True, (Extent(),) * len(ref.indices), at=ref.at)
        return table

    @cached_property
    def producers(self) -> dict[str, Assign]:
        return {statement.target.tensor: statement for statement in self.statements}

    @cached_property
    def dimensions(self) -> dict[Mode, Dimension]:
        return dimensions(self.tensors, [(*s.operands, s.target) for s in self.statements])

    @cached_property
    def consumers(self) -> dict[str, tuple[Assign, Ref]]:
        """The edges of the contraction tree: intermediates of which one term reads one entry, with no index twice.

        It may read that entry more than once, as in W(i,j) * W(i,j).
        """
        uses = Counter(ref.tensor for s in self.statements for t in s.terms for ref in {f.plain for f in t.factors})
        return {
            ref.tensor: (s, ref.plain)
            for s in self.statements
            for ref in s.operands
            if ref.tensor in self.producers and uses[ref.tensor] == 1 and len(set(ref.indices)) == len(ref.indices)
        }

    @cached_property
    def refs(self) -> list[Ref]:
        return [ref for statement in self.statements for ref in statement.refs]

    @property
    def result(self) -> Declaration:
        return self.tensors[self.statements[-1].target.tensor]

    @cached_property
    def inputs(self) -> list[Declaration]:
        """In the order of their first use, but those that are declared keep the order of their declarations."""
        used = dict.fromkeys(ref.tensor for ref in self.refs if ref.tensor not in self.producers)
        declared = dict.fromkeys(tensor.name for tensor in self.declared if tensor.name in used)
        turn = iter(declared)
        return [self.tensors[next(turn) if name in declared else name] for name in used]

    def text(self) -> str:
        blocks = (self.declared, self.statements)
        return str(self.settings) + "\n".join(listed(block, "\n") + "\n" for block in blocks if block)

    def verify_statements(self, known: tuple[Level, ...]) -> None:
        if not self.statements:
            raise Error("expected a statement, such as R(i,j) = A(i,k) * B(k,j)", self.at)
        last = self.statements[-1].at
        limits.check(len(self.statements), limits.STATEMENTS, "statements", last)
        limits.check(sum(ref.tensor not in self.producers for ref in self.refs), limits.OPERANDS, "operands", last)
        declarations.verify(list(self.declared), self.refs, known)
        assigned: set[str] = set()
        for statement in self.statements:
            self._verify_statement(statement, assigned)
            assigned.add(statement.target.tensor)
        read = {ref.tensor for statement in self.statements for ref in statement.operands}
        for statement in self.statements[:-1]:
            if (name := statement.target.tensor) not in read:
                hint = suggestion(name, read - assigned)
                raise Error(f"intermediate '{name}' is never used{hint}", statement.at)
        declarations.verify_types(
            [term for s in self.statements for term in s.terms], self.tensors, self.result, self.settings
        )
        declarations.verify_inputs(self.refs, self.tensors, self.producers, self.settings)
        _ = self.dimensions  # extents that disagree are found here

    def _verify_statement(self, statement: Assign, assigned: set[str]) -> None:
        target = statement.target
        for ref in statement.refs:
            if ref.tensor not in self.producers or ref.tensor == self.result.name:
                limits.check(len(ref.indices), limits.ORDER, f"modes in '{ref.tensor}'", ref.at)
            declarations.lookup(ref, self.tensors)
        limits.check(len(statement.indices), limits.INDICES, "indices in one statement", statement.at)
        declarations.verify_operators(statement.terms)
        if target.tensor in assigned:
            raise Error(f"'{target.tensor}' is assigned twice; write the sum in one statement", target.at)
        for ref in statement.operands:
            if ref.tensor in self.producers and ref.tensor not in assigned:
                raise Error(f"'{ref.tensor}' is used before it is assigned", ref.at)
        for index, count in Counter(target.indices).items():
            if count > 1:
                raise Error(f"index '{index}' is repeated on the left", target.at)
            if not any(index in ref.indices for ref in statement.operands):
                raise Error(f"index '{index}' is on the left but not on the right", target.at)
        if statement.loops is not None and sorted(statement.loops) != sorted(statement.indices):
            cause = f"loops({listed(statement.loops, ',')}) must list each index of the statement once"
            raise Error(f"{cause}: {listed(statement.indices)}", statement.at)


@dataclass(frozen=True)
class Network(Statements):
    dialect: ClassVar[str] = "tn"

    def __str__(self) -> str:
        return self.text()

    def verify(self) -> None:
        self.verify_statements(levels.PACKED)
        slices.verify(self.statements)
        for tensor in self.declared:
            if tensor.copy or tensor.workspace is not None:
                raise Error("copy(...) and workspace(...) belong to a schedule, which --solve-fusion makes", tensor.at)
            if tensor.blocks:
                raise Error("blocks(...) belongs to a schedule, and --tile adds it", tensor.at)
            if tensor.levels is not None and tensor.name in self.producers:
                raise Error(f"only an input's levels can be pinned, and '{tensor.name}' is computed", tensor.at)
            if tensor.symmetric is not None and tensor.name in self.producers and not tensor.tiles:
                raise Error(f"only an input can be declared symmetric, and '{tensor.name}' is computed", tensor.at)

    def unsliced(self) -> Network:
        if not any(statement.slices for statement in self.statements):
            return self
        return replace(self, statements=tuple(replace(statement, slices=()) for statement in self.statements))

    def with_inputs_of(self, original: Network) -> Network:
        """Operands are passed by position. If their first uses have changed order, declarations keep the old one."""
        if self.inputs == original.inputs:
            return self
        inputs = {tensor.name for tensor in original.inputs}
        others = (tensor for tensor in self.declared if tensor.name not in inputs)
        return replace(self, declared=(*original.inputs, *others))

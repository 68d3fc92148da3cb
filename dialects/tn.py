"""The tn dialect: a tensor network as its user writes it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

from const.dialects import declarations, levels, limits, slices
from const.dialects.diagnostics import Error, suggestion
from const.dialects.extents import Dimension, Mode, dimensions
from const.dialects.levels import Level
from const.dialects.notation import Assign, Declaration, Extent, Ref, listed, promoted
from const.dialects.settings import Configured

SLIGHT = 4096  # entries in all operands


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
        once = {name: uses[0] for name, uses in self.readers.items() if len(uses) == 1 and not self.is_result(name)}
        return {
            name: (statement, ref)
            for name, (statement, ref) in once.items()
            if len({*ref.indices}) == len({*self.producers[name].target.indices}) == len(ref.indices)
        }

    @cached_property
    def readers(self) -> dict[str, list[tuple[Assign, Ref]]]:
        """For each computed tensor that is read, the entry that each term reads, with its statement."""
        found: dict[str, list[tuple[Assign, Ref]]] = {}
        for statement in self.statements:
            for term in statement.terms:
                for ref in dict.fromkeys(ref.plain for ref in term.factors if ref.tensor in self.producers):
                    found.setdefault(ref.tensor, []).append((statement, ref))
        return found

    def dependents(self, names: Iterable[str]) -> set[str]:
        """These tensors, and all that are computed from any of them."""
        found = set(names)
        for name, statement in self.producers.items():
            if any(ref.tensor in found for ref in statement.operands):
                found.add(name)
        return found

    @cached_property
    def refs(self) -> list[Ref]:
        return [ref for statement in self.statements for ref in statement.refs]

    @cached_property
    def results(self) -> list[Declaration]:
        return [self.tensors[name] for name in self.settings.results or [self.statements[-1].target.tensor]]

    def is_result(self, name: str) -> bool:
        return name in (self.settings.results or [self.statements[-1].target.tensor])

    @cached_property
    def value_type(self) -> str:
        """The type that it computes in. It holds every result, and is complex if any operand or number is."""
        is_complex = any(t.is_complex for t in self.inputs) or any(
            t.is_imaginary for s in self.statements for t in s.terms
        )
        return promoted([*(tensor.value_type for tensor in self.results), *["c64"] * is_complex])

    @property
    def is_complex(self) -> bool:
        return self.value_type.startswith("c")

    @cached_property
    def inputs(self) -> list[Declaration]:
        """In the order of their first use, but those that are declared keep the order of their declarations."""
        used = dict.fromkeys(ref.tensor for ref in self.refs if ref.tensor not in self.producers)
        declared = dict.fromkeys(tensor.name for tensor in self.declared if tensor.name in used)
        turn = iter(declared)
        return [self.tensors[next(turn) if name in declared else name] for name in used]

    @cached_property
    def is_large(self) -> bool:
        """Whether it has too many statements to look for fusion. A function of a sparse tensor cannot do without."""
        must_fuse = any(t.sparse for t in self.inputs) and any(t.fills for s in self.statements for t in s.terms)
        return len(self.statements) > (limits.FUSED // 2 if must_fuse else limits.SEARCHED)

    @cached_property
    def measured(self) -> dict[Dimension, int]:
        """The extents that `measured(...)` gives."""
        return {self.dimensions[Mode(t.name, m)]: n for t in self.declared for m, n in enumerate(t.measured or ())}

    @property
    def is_slight(self) -> bool:
        """Whether the operands are so small that no choice in a kernel matters."""
        sizes = (t.nnz or 0 if t.sparse else math.prod(e.size or 1 for e in t.shape) for t in self.inputs if not t.copy)
        return sum(sizes) < SLIGHT

    @property
    def pins_loops(self) -> bool:
        return any(statement.loops is not None for statement in self.statements)

    @property
    def pins_schedule(self) -> bool:
        """Whether a loop order or a layout is pinned."""
        return self.pins_loops or any(tensor.layout for tensor in self.declared)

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
        declarations.verify_results(self.settings.results, self.producers, self.at)
        assigned: set[str] = set()
        for statement in self.statements:
            self._verify_statement(statement, assigned)
            assigned.add(statement.target.tensor)
        read = {ref.tensor for statement in self.statements for ref in statement.operands}
        for name, statement in self.producers.items():
            if name not in read and not self.is_result(name):
                hint = suggestion(name, read - assigned) or "; to have it returned, list it in a line of results"
                raise Error(f"intermediate '{name}' is never used{hint}", statement.at)
        if not self.inputs:
            raise Error("a network needs at least one input", last)
        terms, results = [term for s in self.statements for term in s.terms], [t.name for t in self.results]
        declarations.verify_terms(terms, self.tensors, results, self.value_type, self.settings)
        declarations.verify_inputs(self.refs, self.tensors, self.producers, self.settings)
        _ = self.dimensions  # extents that disagree are found here

    def _verify_statement(self, statement: Assign, assigned: set[str]) -> None:
        target = statement.target
        for ref in statement.refs:
            if ref.tensor not in self.producers or self.is_result(ref.tensor):
                limits.check(len(ref.indices), limits.ORDER, f"modes in '{ref.tensor}'", ref.at)
            declarations.lookup(ref, self.tensors)
        limits.check(len(statement.indices), limits.INDICES, "indices in one statement", statement.at)
        declarations.verify_operators(statement.terms)
        if target.tensor in assigned:
            raise Error(f"'{target.tensor}' is assigned twice; write the sum in one statement", target.at)
        for ref in statement.operands:
            if ref.tensor in self.producers and ref.tensor not in assigned:
                raise Error(f"'{ref.tensor}' is used before it is assigned", ref.at)
        declarations.verify_target(statement)
        if statement.terms[0].extreme and not statement.operands:
            raise Error(f"{statement.terms[0].operator.described} needs a tensor", statement.at)
        for index in target.indices:
            if not any(index in ref.indices for ref in statement.operands):
                raise Error(f"index '{index}' is on the left but not on the right", target.at)
        if statement.loops is not None and sorted(statement.loops) != sorted(statement.indices):
            cause = f"loops({listed(statement.loops, ',')}) must list each index of the statement once"
            raise Error(f"{cause}: {listed(statement.indices)}", statement.at)
        if not {*(statement.loops or ())[: statement.fuses or 0]} <= {*target.indices} or (
            (statement.fuses or 0) > len(target.indices)
        ):
            raise Error(f"fuses({statement.fuses}) needs as many outer loops over indices of {target}", statement.at)


@dataclass(frozen=True)
class Network(Statements):
    dialect: ClassVar[str] = "tn"

    def __str__(self) -> str:
        return self.text()

    def verify(self) -> None:
        self.verify_statements(levels.PACKED)
        slices.verify(self.statements, (tensor.name for tensor in self.results))
        for tensor in self.declared:
            if tensor.copy or tensor.workspace is not None:
                raise Error("copy(...) and workspace(...) belong to a schedule, which --solve-fusion makes", tensor.at)
            if tensor.mirrors:
                raise Error("mirrors(...) belongs to a schedule, and --mirror-intermediates adds it", tensor.at)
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


def substituted(network: Network, pieces: Mapping[str, Sequence[Assign]]) -> Network:
    """The network with other statements in the place of those that assign some tensors."""
    statements = (piece for name, old in network.producers.items() for piece in pieces.get(name, [old]))
    return replace(network, statements=tuple(statements))


def needed_for(network: Network, results: Sequence[str]) -> Network:
    """The network that has only these results."""
    end = max(network.statements.index(network.producers[name]) for name in results) + 1
    part = without_unread(Network((), network.statements[:end], settings=network.settings.with_results(results)))
    return replace(part, declared=tuple(t for t in network.declared if t.name in part.tensors))


def without_unread(network: Network) -> Network:
    """Without the statements that nothing reads any more."""
    needed, kept = {tensor.name for tensor in network.results}, []
    for statement in reversed(network.statements):
        if statement.target.tensor in needed:
            needed.update(ref.tensor for ref in statement.operands)
            kept.append(statement)
    return replace(network, statements=tuple(reversed(kept)))

"""The sched dialect: the solver's answer.

Statements stand in the order that they run in, each with its loop order. Every tensor has a layout and level formats.
An intermediate's outermost levels are `fused`: their loops are shared with all that reads it. A statement may also
share loops with the one before it for their own sake. An index name means the same thing in every statement.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

from const.dialects import declarations, levels, masks
from const.dialects.diagnostics import Error
from const.dialects.extents import Dimension, Mode, dimensions
from const.dialects.levels import FUSED
from const.dialects.notation import Assign, Ref, leading, listed
from const.dialects.tn import Statements


@dataclass(frozen=True)
class Schedule(Statements):
    dialect: ClassVar[str] = "sched"

    @cached_property
    def dimensions(self) -> dict[Mode, Dimension]:
        return dimensions(self.tensors, [self.refs])

    def fused(self, name: str) -> int:
        return self.tensors[name].formats.count(FUSED)

    def stored(self, ref: Ref) -> Ref:
        """The reference with its indices level by level."""
        return replace(ref, indices=tuple(ref.indices[mode] for mode in self.tensors[ref.tensor].modes))

    def span(self, name: str) -> range:
        """The positions of the statements after the producer of an intermediate, up to the last that reads it."""
        return range(self.positions[name] + 1, self.positions[self.readers[name][-1][0].target.tensor] + 1)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: n for n, name in enumerate(self.producers)}

    @cached_property
    def shared(self) -> list[int]:
        """For each statement, how many loops it shares with the one before it."""
        depths = [statement.shares for statement in self.statements]
        for name in filter(self.fused, self.readers):
            for position in self.span(name):
                depths[position] = max(depths[position], self.fused(name))
        return depths

    @property
    def workspace_order(self) -> int:
        """The paper's l."""
        return max([1, *(self.tensors[name].order - self.fused(name) for name in self.consumers)])

    def __str__(self) -> str:
        return f"dialect sched\n// workspace order: {self.workspace_order}\n{self.text()}"

    def verify(self) -> None:
        self.verify_statements((*levels.PACKED, FUSED))
        declared = {tensor.name: tensor for tensor in self.declared}
        terms = [term for statement in self.statements for term in statement.terms]
        declarations.verify_types(terms, self.tensors, self.results, self.settings)
        for statement in self.statements:
            if statement.loops is None:
                raise Error("a scheduled statement needs loops(...)", statement.at)
            for ref in statement.refs:
                declarations.lookup(ref, declared)
            declarations.verify_assembled(declared[statement.target.tensor])
        for tensor in self.declared:
            if FUSED in tensor.formats[self.fused(tensor.name) :]:
                raise Error(f"the fused levels of '{tensor.name}' must be its outermost", tensor.at)
            if self.fused(tensor.name) and tensor.name not in self.readers:
                raise Error(f"'{tensor.name}' has fused levels, but is no intermediate", tensor.at)
            if tensor.mirrors and tensor.mirrors not in self.mirror_sources(tensor.name):
                raise Error(f"'{tensor.name}' does not have the entries and levels of '{tensor.mirrors}'", tensor.at)
        for before, statement in zip([(), *(s.loops or () for s in self.statements)], self.statements):
            if leading(a == b for a, b in zip(before, statement.loops or ())) < statement.shares:
                raise Error(f"shares({statement.shares}) needs as many loops of the statement before", statement.at)
        for name, uses in self.readers.items():
            for consumer, ref in uses:
                self._verify_fusion(self.producers[name], consumer, ref)
        declarations.verify_unread([tensor.name for tensor in self.results], self.statements)

    @cached_property
    def mirrored(self) -> dict[str, Ref]:
        return masks.mirrored(self)

    def mirror_sources(self, name: str) -> list[str]:
        """The inputs whose compressed levels an intermediate could use as its own, since they would be equal."""
        tensor, mask = self.tensors[name], self.mirrored.get(name)
        is_in_order = tensor.depth and not any(level.tracked for level in tensor.workspace or ())
        if not mask or not is_in_order or name not in self.readers:
            return []
        own = self.stored(self.producers[name].target).indices[: tensor.depth]
        copies = (t for t in self.inputs if mask.tensor in (t.name, t.copy) and t.depth == t.order == len(own))
        alike = (t for t in copies if self.stored(replace(mask, tensor=t.name)).indices == own)
        return [t.name for t in alike if all(level.walked for level in t.formats[1:])]

    def _verify_fusion(self, producer: Assign, consumer: Assign, ref: Ref) -> None:
        depth = self.fused(ref.tensor)
        span = range(self.positions[ref.tensor] + 1, self.positions[consumer.target.tensor] + 1)
        loops = self.stored(producer.target).indices[:depth]
        if self.stored(ref).indices[:depth] != loops:
            raise Error(f"{ref} must name its fused modes as {producer.target} does", ref.at)
        for statement in self.statements[span.start - 1 : span.stop]:
            if (statement.loops or ())[:depth] != loops:
                raise Error(f"fusing '{ref.tensor}' needs loops that start with {listed(loops)} here", statement.at)
        if min(self.shared[position] for position in span) > depth:
            raise Error(f"'{ref.tensor}' shares more loops with its consumer than it has fused levels", consumer.at)

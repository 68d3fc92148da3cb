"""The sched dialect: the solver's answer.

Statements stand in the order that they run in, each with its loop order. Every tensor has a layout and level formats.
An intermediate's outermost levels are `fused`: their loops are shared with its consumer. An index name means the same
thing in every statement.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

from const.dialects import declarations, levels
from const.dialects.diagnostics import Error
from const.dialects.extents import Dimension, Mode, dimensions
from const.dialects.levels import FUSED
from const.dialects.notation import Assign, Ref, listed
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
        """The positions of the statements after the producer of an intermediate, up to its consumer."""
        return range(self.positions[name] + 1, self.positions[self.consumers[name][0].target.tensor] + 1)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: n for n, name in enumerate(self.producers)}

    @cached_property
    def shared(self) -> list[int]:
        """For each statement, how many loops it shares with the one before it."""
        depths = [0] * len(self.statements)
        for name in self.consumers:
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
        for statement in self.statements:
            if statement.loops is None:
                raise Error("a scheduled statement needs loops(...)", statement.at)
            for ref in statement.refs:
                declarations.lookup(ref, declared)
            declarations.verify_assembled(declared[statement.target.tensor])
        for tensor in self.declared:
            if FUSED in tensor.formats[self.fused(tensor.name) :]:
                raise Error(f"the fused levels of '{tensor.name}' must be its outermost", tensor.at)
            if self.fused(tensor.name) and tensor.name not in self.consumers:
                raise Error(f"'{tensor.name}' has fused levels, but is no intermediate with one use", tensor.at)
        for name, (consumer, ref) in self.consumers.items():
            self._verify_fusion(self.producers[name], consumer, ref)

    def _verify_fusion(self, producer: Assign, consumer: Assign, ref: Ref) -> None:
        depth, span = self.fused(ref.tensor), self.span(ref.tensor)
        loops = self.stored(producer.target).indices[:depth]
        if self.stored(ref).indices[:depth] != loops:
            raise Error(f"{ref} must name its fused modes as {producer.target} does", ref.at)
        for statement in self.statements[span.start - 1 : span.stop]:
            if (statement.loops or ())[:depth] != loops:
                raise Error(f"fusing '{ref.tensor}' needs loops that start with {listed(loops)} here", statement.at)
        if min(self.shared[position] for position in span) > depth:
            raise Error(f"'{ref.tensor}' shares more loops with its consumer than it has fused levels", consumer.at)

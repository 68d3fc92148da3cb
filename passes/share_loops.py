"""sched to sched: loop fusion between the trees of a network.

The paper fuses a producer with its one consumer. A program has tensors that several statements read, and several
results, and so is a forest. Here neighbouring loop nests become one, from the outermost loop in, if they walk the same
data or pass an intermediate. That intermediate then loses the mode, just as it would to a single consumer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from const.dialects.levels import FUSED
from const.dialects.notation import Assign, Ref, indices_of, listed, renamed
from const.dialects.sched import Schedule
from const.passes.manager import Pass, Remark
from const.passes.planning.costs import FIRST_CACHE, VALUE


@dataclass(frozen=True)
class ShareLoops(Pass):
    """Fuse the loops of statements that walk the same operand, and of a tensor with all the statements that read it."""

    name, source, target = "share-loops", "sched", "sched"
    switches, idle = "-", "the network is one tree, which the schedule has fused already"

    def run(self, module: Schedule, remark: Remark) -> Schedule:
        if len(module.statements) - len(module.consumers) < 2:
            return module
        sharing = _Sharing(module)
        statements = sharing.arranged([replace(s, shares=n) for s, n in zip(module.statements, module.shared)], 0)
        declared = (replace(t, **sharing.storage(t.name)) for t in module.declared)
        shared = replace(module, declared=tuple(declared), statements=tuple(replace(s, shares=0) for s in statements))
        marked = (replace(s, shares=s.shares * (s.shares > n)) for s, n in zip(statements, shared.shared))
        result = replace(shared, statements=tuple(marked))
        for n, s in enumerate(result.statements) if remark else ():
            name, before = s.target.tensor, result.statements[n - 1].target.tensor
            if (depth := result.shared[n]) > module.shared[module.positions[name]]:
                remark(f"'{name}' now shares the loops over {listed((s.loops or ())[:depth])} with '{before}'", s.at)
            elif n and not depth:
                cause = "they would not walk the same fibers, or it reads what a turn of that loop leaves unfinished"
                remark(f"'{name}' shares no loop with '{before}', since {cause}", s.at)
        return result


@dataclass(frozen=True, eq=False)
class Subnest:
    """The statements inside one loop, or one statement that has no loop left. Each has the loops that it shares."""

    statements: list[Assign]
    depth: int

    @property
    def index(self) -> str | None:
        return ((self.statements[0].loops or ())[self.depth :] or (None,))[0]

    @property
    def writes(self) -> dict[str, Ref]:
        return {statement.target.tensor: statement.target for statement in self.statements}

    @property
    def reads(self) -> list[Ref]:
        """Those of the tensors from outside it."""
        own = self.writes
        return [ref.plain for statement in self.statements for ref in statement.operands if ref.tensor not in own]

    @property
    def is_innermost(self) -> bool:
        return all(len(statement.loops or ()) == self.depth + 1 for statement in self.statements)

    def needs(self, other: Subnest) -> bool:
        return not other.writes.keys().isdisjoint(ref.tensor for ref in self.reads)


class _Sharing:
    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.fused = {name: schedule.fused(name) for name in schedule.producers}
        self.layouts = {name: schedule.tensors[name].modes for name in schedule.producers}

    def storage(self, name: str) -> dict[str, Any]:
        """The attributes of a tensor that have changed."""
        tensor, fused = self.schedule.tensors[name], self.fused.get(name, 0)
        if fused == self.schedule.fused(name):
            return {}
        levels = (FUSED,) * fused + tensor.formats[fused:]
        if any(level.walked for level in levels):
            return {"layout": self.layouts[name], "levels": levels, "nnz": None}
        changed = {"layout": self.layouts[name], "levels": levels, "sparse": False}
        return changed | dict.fromkeys(["nnz", "workspace", "threshold", "mirrors"])

    def arranged(self, statements: list[Assign], depth: int) -> list[Assign]:
        """Statements that share `depth` loops, in the order that they are to run in."""
        waiting: list[Subnest] = []
        for statement in statements:
            if statement.shares <= depth or not waiting:
                waiting.append(Subnest([], depth))
            waiting[-1].statements.append(statement)
        done: list[Assign] = []
        while waiting:
            earlier, group, waiting = self._group(waiting)
            if earlier:  # They may form groups of their own. The first is no longer among them, so this ends.
                done += self.arranged([s for nest in earlier for s in nest.statements], depth)
            merged = self._merged(group)
            inner = self.arranged(merged.statements, depth + 1) if merged.index else merged.statements
            done += [replace(inner[0], shares=depth), *inner[1:]]
        return done

    def _group(self, nests: list[Subnest]) -> tuple[list[Subnest], list[Subnest], list[Subnest]]:
        """The nests that must run before the first, those that share its loop, and those that are left."""
        barred: list[Subnest] = []
        while True:
            earlier, group, later = list[Subnest](), nests[:1], list[Subnest]()
            for nest in nests[1:]:
                if any(map(nest.needs, later)):
                    later.append(nest)
                elif nest not in barred and self._may_join(nest, group):
                    group.append(nest)
                else:
                    (later if any(map(nest.needs, group)) else earlier).append(nest)
            # A tensor lives inside a loop for all that read it, or for none.
            inside, uses = {name for nest in group for name in nest.writes}, self.schedule.readers
            torn = {name for name in inside if any(s.target.tensor not in inside for s, _ in uses.get(name, ()))}
            if not (readers := [nest for nest in group if any(ref.tensor in torn for ref in nest.reads)]):
                break
            barred += readers
        needed: list[Subnest] = []
        for nest in reversed(earlier):
            needed += [nest] * any(other.needs(nest) for other in (*group, *needed))
        return needed[::-1], group, [nest for nest in nests if nest not in group and nest not in needed]

    def _may_join(self, nest: Subnest, group: list[Subnest]) -> bool:
        first = group[0]
        if not (nest.index and first.index):
            return False
        if nest.index != first.index and first.index in indices_of(ref for s in nest.statements for ref in s.refs):
            return False
        passed = [(ref, other) for other in group for ref in nest.reads if ref.tensor in other.writes]
        if not all(self._is_complete(ref, nest, other) for ref, other in passed):
            return False
        own, theirs = self._walks(nest), [self._walks(other) for other in group]
        fibers = {key for key, is_sparse in own.items() if is_sparse}
        others = {key for each in theirs for key, is_sparse in each.items() if is_sparse}
        if fibers != others and not (passed and not fibers):  # Their loop would have to merge its fibers.
            return False
        # A row that stays in the cache is passed for next to nothing, and each statement keeps its vector loop.
        innermost = [nest.is_innermost, first.is_innermost]
        if not others and any(innermost) and (nest.depth or not all(innermost)):
            return False
        return bool(passed) or any(key in each for key in own for each in theirs)

    def _is_complete(self, ref: Ref, reader: Subnest, writer: Subnest) -> bool:
        """Whether each turn of the writer's loop finishes just what that turn of the reader's reads."""
        name, target, depth = ref.tensor, writer.writes[ref.tensor], writer.depth
        tensor, layout = self.schedule.tensors[name], self.layouts[name]
        if writer.index not in target.indices or self.fused[name] != depth or len({*target.indices}) < tensor.order:
            return False
        mode = target.indices.index(writer.index)
        is_appended = layout[depth] == mode and depth < tensor.order - len(tensor.workspace or ())
        return ref.indices[mode] == reader.index and (not tensor.depth or tensor.depth <= depth or is_appended)

    def _walks(self, nest: Subnest) -> dict[tuple[object, ...], bool]:
        """The parts of large tensors that its loop goes through, each with whether the loop walks a fiber of it."""
        return dict(pair for ref in nest.reads for pair in self._walk(ref, nest))

    def _walk(self, ref: Ref, nest: Subnest) -> Iterator[tuple[tuple[object, ...], bool]]:
        schedule, tensor = self.schedule, self.schedule.tensors[ref.tensor]
        layout = self.layouts.get(ref.tensor, tensor.modes)
        indices = tuple(ref.indices[mode] for mode in layout)
        if nest.index not in indices or (n := indices.index(nest.index)) < self.fused.get(ref.tensor, 0):
            return
        if not {*indices[:n]} <= {*(nest.statements[0].loops or ())[: nest.depth]}:
            return
        key: tuple[object, ...] = (tensor.copy or tensor.name, layout[: n + 1], indices[:n])
        if n < tensor.depth and (sources := schedule.mirror_sources(tensor.name)):
            tensor = schedule.tensors[sources[0]]
            key = (tensor.copy or tensor.name, tensor.modes[: n + 1], indices[:n])
        cells = math.prod(extent.size or math.inf for extent in tensor.shape)
        if tensor.depth or cells * VALUE > FIRST_CACHE or tensor.name in schedule.producers:
            yield key, tensor.formats[n].walked

    def _merged(self, group: Sequence[Subnest]) -> Subnest:
        """One nest with the statements of all, in which the tensors that they pass are fused."""
        statements, depth, index = group[0].statements, group[0].depth, group[0].index
        read = {ref.tensor for nest in group for ref in nest.reads}
        for nest in group:
            for name, target in ((name, target) for name, target in nest.writes.items() if name in read):
                mode, layout = target.indices.index(nest.index), self.layouts[name]
                self.layouts[name] = (*layout[:depth], mode, *(other for other in layout[depth:] if other != mode))
                self.fused[name] += 1
        for nest in group[1:]:
            names = {i: index if i == nest.index and index else i for s in nest.statements for i in s.indices}
            first, *rest = (renamed(statement, names) for statement in nest.statements)
            statements = [*statements, replace(first, shares=depth + 1), *rest]
        return Subnest(statements, depth)

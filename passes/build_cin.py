"""sched to cin: the paper's Algorithm 1."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from const.dialects.cin import Forall, Program, Statement, Where
from const.dialects.notation import Assign, Declaration, Ref, listed, with_operands
from const.dialects.sched import Schedule
from const.passes.manager import Pass, Remark


@dataclass(frozen=True)
class BuildCin(Pass):
    """Build concrete index notation, and remove the fused indices from the intermediates."""

    name, source, target = "build-cin", "sched", "cin"

    def run(self, module: Schedule, remark: Remark) -> Program:
        pairs = [
            Pair(_reduced(module, s), s.loops or (), shared) for s, shared in zip(module.statements, module.shared)
        ]
        declared = tuple(_workspace(module, tensor) for tensor in module.declared)
        for t in (t for t in declared if t.name in module.readers and remark):
            indices = module.stored((statement := module.producers[t.name]).target).indices
            fused, left = (listed(each) for each in (indices[: module.fused(t.name)], indices[module.fused(t.name) :]))
            what = f"loses {fused}, and is {f'a workspace over {left}' if left else 'a scalar'}"
            remark(f"'{t.name}' {what if fused else 'is stored whole'}", statement.at)
        return Program(declared, generate(pairs), at=module.at, settings=module.settings)


class Pair(NamedTuple):
    """The paper's <A, π>. Loops fuse because the schedule shares them, never because their names match."""

    assignment: Assign
    loops: tuple[str, ...]
    shared: int  # with the pair before it


def generate(pairs: list[Pair]) -> Statement:
    # The paper's L and M in one: each run of pairs that share their outermost loop is one element of L.
    last = max((n for n, pair in enumerate(pairs) if n and not pair.shared), default=0)
    assignment, loops, _ = pairs[-1]
    if last:
        return Where(generate(pairs[last:]), generate(pairs[:last]), at=assignment.at)
    if not loops:
        return assignment
    return Forall(loops[0], generate([remove(pair) for pair in pairs]), at=assignment.at)


def remove(pair: Pair) -> Pair:
    return Pair(pair.assignment, pair.loops[1:], max(pair.shared - 1, 0))


def _reduced(schedule: Schedule, statement: Assign) -> Assign:
    def reduced(ref: Ref) -> Ref:
        return replace(ref, indices=schedule.stored(ref).indices[schedule.fused(ref.tensor) :])

    terms = with_operands(statement, reduced).terms
    accumulates = len(statement.indices) > len({*statement.target.indices})
    return Assign(reduced(statement.target), terms, accumulates=accumulates, at=statement.at)


def _workspace(schedule: Schedule, tensor: Declaration) -> Declaration:
    """What is left of an intermediate, with its modes in stored order."""
    if tensor.name not in schedule.consumers and not schedule.fused(tensor.name):
        return tensor
    fused = schedule.fused(tensor.name)
    shape = tuple(tensor.shape[mode] for mode in tensor.modes[fused:])
    levels = tensor.formats[fused:] if tensor.depth else None
    left = Declaration(tensor.name, bool(tensor.depth), shape, nnz=tensor.nnz, levels=levels, at=tensor.at)
    return replace(left, workspace=tensor.workspace, mirrors=tensor.mirrors, threshold=tensor.threshold)

"""The two passes behind a profile. No other kernel has their steps, and so none pays for them.

Fused statements take turns too quickly for any clock. So a kernel only notes which of them it is in, and another thread
samples that. Counting would change the times, and has a kernel of its own.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from const.dialects import loop as ir
from const.dialects.conditions import TRUE
from const.dialects.diagnostics import Error
from const.dialects.levels import REGISTER
from const.dialects.loop_owners import owners
from const.dialects.notation import Assign
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass, dense_nest


@dataclass(frozen=True)
class CountWork(LoopPass):
    """Count the operations of each statement, and the nonzeros of each intermediate."""

    name, switches = "count-work", ""
    idle = "the kernel names no statement that it computes, or counts already"

    def run(self, module: ir.LoopKernel, remark: Remark) -> ir.LoopKernel:
        if not is_plain(module):
            raise Error("--count-work takes loops as --lower-taco leaves them, before --optimize", module.at)
        if any(isinstance(step, ir.Count) for step in ir.walk(module.body)):
            return module
        for statement in module.computes:
            remark(f"the work of '{statement.target.tensor}' is counted", module.tensors[statement.target.tensor].at)
        return replace(module, body=_counted(module, owners(module), module.body))


def is_plain(kernel: ir.LoopKernel) -> bool:
    """Whether each update is still one of a statement's own, and runs on one thread."""
    steps, computed = list(ir.walk(kernel.body)), ir.written(kernel.body)
    is_rewritten = any(isinstance(step, ir.Parallel | ir.Batch) for step in steps) or any(
        REGISTER in t.formats or t.uniform for t in kernel.declared if t.name in computed
    )
    return not is_rewritten and not any(isinstance(s, ir.For) and s.strategies - {ir.ONCE} for s in steps)


def _counted(kernel: ir.LoopKernel, known: Mapping[str, Assign], block: ir.Block) -> ir.Block:
    inner = {s.target.tensor for s in kernel.computes if not kernel.is_result(s.target.tensor)}
    born = {step.ref.tensor for step in block if isinstance(step, ir.Clear)} & inner
    steps: list[ir.Step] = []
    for n, step in enumerate(block):
        nest = dense_nest(step)
        is_appended = nest and (name := nest[1].target.tensor) in inner and kernel.tensors[name].depth
        if nest and (isinstance(step, ir.Update) or not is_appended):  # A dense nest is counted at once.
            steps += [*_operations(known, *nest), step]
            steps += [ir.Count(name, cell=nest[1].target, at=step.at)] if is_appended else []
        elif isinstance(step, ir.Nested):
            steps.append(replace(step, body=_counted(kernel, known, step.body)))
        else:
            steps.append(step)
        finished = born & ir.written([step]) - ir.written(block[n + 1 :])
        steps += (_nonzeros(step, name) for name in sorted(finished) if not kernel.tensors[name].depth)
    return tuple(steps)


def _operations(known: Mapping[str, Assign], indices: tuple[str, ...], update: ir.Update) -> list[ir.Step]:
    """Nothing if the update only moves a value: out of a workspace, into a variable, or to the start of a reduction."""
    if not (statement := known.get(update.target.tensor)):
        return []
    name, term = statement.target.tensor, update.term
    is_flush = term.is_product and [known.get(ref.tensor) for ref in term.factors] == [statement]
    if not update.adds and (is_flush or not term.factors or update.target.tensor != name):
        return []
    return [ir.Count(name, max(len(term.factors), 1), indices, at=update.at)]


def _nonzeros(last: ir.Step, name: str) -> ir.Step:
    """The loops that count those of a dense intermediate, once its last write is over."""
    cell = next(ref for ref in ir.refs_in([last]) if ref.tensor == name)
    step: ir.Step = ir.Count(name, cell=cell, at=last.at)
    for index in reversed(dict.fromkeys(cell.indices)):
        step = ir.For(index, TRUE, (step,), at=last.at)
    return step


@dataclass(frozen=True)
class MarkStatements(LoopPass):
    """Note which statement the kernel is in, wherever that changes."""

    name, switches = "mark-statements", ""
    idle = "the kernel names no statement that it computes, or is marked already"

    def run(self, module: ir.LoopKernel, remark: Remark) -> ir.LoopKernel:
        if any(isinstance(step, ir.Enter) for step in ir.walk(module.body)):
            return module
        body = _marked(owners(module), module.body, "")
        for step in (step for step in ir.walk(body) if isinstance(step, ir.Enter)):
            remark(f"the time of '{step.statement}' is told apart", step.at)
        return replace(module, body=body)


def _marked(known: Mapping[str, Assign], block: ir.Block, batch: str) -> ir.Block:
    """`batch` is the tensor that a push adds to. A vector loop stays whole, and counts for its last statement."""
    steps, current = list[ir.Step](), ""
    for step in block:
        written = [name for inner in ir.walk([step]) for name in ir.written([_alone(inner)])]
        written += [batch] * len(ir.pushes((step,)))
        names = [known[name].target.tensor for name in written if name in known]
        is_whole = isinstance(step, ir.For) and step.strategies & {ir.VECTOR, ir.ONCE}
        if isinstance(step, ir.Nested) and len({*names}) > 1 and not is_whole:
            inside = step.target.tensor if isinstance(step, ir.Batch) else batch
            step, current = replace(step, body=_marked(known, step.body, inside)), ""
        elif names and names[-1] != current:
            steps.append(ir.Enter(current := names[-1], at=step.at))
        steps.append(step)
    return tuple(steps)


def _alone(step: ir.Step) -> ir.Step:
    return replace(step, body=()) if isinstance(step, ir.Nested) else step

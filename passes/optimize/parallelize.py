from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from const.dialects import loop as ir
from const.dialects.diagnostics import amount
from const.dialects.loop_scope import Scope, anchor, is_local
from const.dialects.notation import Declaration, Ref, listed
from const.passes.optimize.base import Edit, LoopPass, dense_nest, size, substitute
from const.passes.optimize.work import work

FEW_TURNS = 64  # a loop that is this short cannot be shared out evenly
HEAVY = 1 / 8  # nor can one with this much of the work in one turn
CHEAP_COPIES = 32  # a private copy is taken for a better balance only if the work would pay for so many


@dataclass(frozen=True)
class Parallelize(LoopPass):
    """Share each outermost loop nest among threads, by its work."""

    name, idle = "parallelize", "the kernel has no loop, or is parallel already"
    least_work: int = 400_000  # multiplications, below which starting threads costs more than it saves

    def block(self, edit: Edit, block: ir.Block, scope: Scope) -> ir.Block:
        kernel = edit.kernel
        if any(isinstance(step, ir.Parallel) for step in ir.walk(block)):
            return block
        steps = list(block)
        for n, step in reversed(list(enumerate(block))):
            if not isinstance(step, ir.For):
                continue
            if (whole := work(kernel, (step,))) < self.least_work:
                edit.say(
                    step, f"stays on one thread, since its work of {amount(whole)} is below {amount(self.least_work)}"
                )
                continue
            others = {ref.tensor for ref in ir.refs_in(block[:n] + block[n + 1 :])}
            written = ir.written([step])
            escaping = [t for t in kernel.declared if t.name in written and (t.name in others or t in kernel.results)]
            if len(escaping) != 1:
                steps[n] = _several(kernel, step, escaping, self.least_work) if escaping and not scope.indices else step
            elif _is_in_place(kernel, tensor := escaping[0]) and not scope.indices:
                steps[n] = _dense(kernel, step, tensor.name, self.least_work) or step
            elif tensor.depth and _appends(step, tensor.name):
                steps[n] = self._in_order(edit, step, tensor.name, scope)
            elif block[n + 1 :] and isinstance(drain := block[n + 1], ir.Drain) and drain.ref.tensor == tensor.name:
                steps[n : n + 2] = _out_of_order(step, drain)
            if edit.remark:
                edit.say(step, _verdict(steps[n]))
        return tuple(steps)

    def _in_order(self, edit: Edit, loop: ir.For, target: str, scope: Scope) -> ir.Step:
        """Each part appends to a piece of its own. Under a short loop, the threads share each of its turns instead."""
        kernel = edit.kernel
        if size([kernel.ranges[loop.index]]) < FEW_TURNS and all(isinstance(s, ir.For | ir.Drain) for s in loop.body):
            inner = replace(loop, body=self.block(edit, loop.body, scope.inside(loop)))
            if inner != loop and isinstance(inner.body[0], ir.Parallel | ir.For) and len(inner.body) == 1:
                return inner
        split = replace(loop, split=ir.Split(_driver(kernel, loop, scope)))
        return ir.Parallel(_outputs({target: ir.CONCATENATE}), None, (split,), at=loop.at)


def _verdict(nest: ir.Step) -> str:
    for region in (step for step in ir.walk([nest]) if isinstance(step, ir.Parallel)):
        index = next(step.index for step in ir.walk(region.body) if isinstance(step, ir.For) and step.split)
        merges = listed(f"'{target.tensor}' ({merge})" for target, merge in region.outputs)
        return f"is shared among threads along '{index}', which write to {merges}"
    return "stays on one thread, since its turns write the same cells, and copies of those would cost too much"


def _outputs(merges: Mapping[str, str]) -> tuple[ir.Output, ...]:
    return tuple(ir.Output(Ref(name, ()), merge) for name, merge in merges.items())


def _is_in_place(kernel: ir.LoopKernel, tensor: Declaration) -> bool:
    """Whether its cells are in memory before the loops that write to them start."""
    return (not tensor.depth or tensor.name in kernel.mirrored) and not is_local(kernel, tensor)


def _may_copy(nest: ir.For, tensor: Declaration) -> bool:
    """Whether each part can add to a copy of its own."""
    return not tensor.depth and ir.only_sums([nest], tensor.name)


def _most_copies(kernel: ir.LoopKernel, nest: ir.For, names: Iterable[str], least_work: int) -> int | None:
    """A private copy of these tensors for each thread must cost little beside the work."""
    cells = max(sum(size(kernel.levels(name)) for name in names), 1.0)
    copies = work(kernel, (nest,)) / (8 * cells) if least_work else math.inf
    return None if math.isnan(copies) or copies > 1024 else int(copies)


def _several(kernel: ir.LoopKernel, loop: ir.For, tensors: list[Declaration], least_work: int) -> ir.Step:
    """A loop that writes several tensors is split itself, if the parts of each can come together."""
    merges: dict[str, str] = {}
    for t in tensors:
        writes = [s.target for s in ir.walk([loop]) if isinstance(s, ir.Update) and s.target.tensor == t.name]
        if not _is_in_place(kernel, t):
            merges[t.name] = ir.CONCATENATE if t.depth and _appends(loop, t.name) else ""
        elif writes and all(loop.index in ref.indices for ref in writes):
            merges[t.name] = ir.DISJOINT
        else:
            merges[t.name] = ir.SUM if _may_copy(loop, t) else ""
    summed = [name for name, merge in merges.items() if merge == ir.SUM]
    limit = _most_copies(kernel, loop, summed, least_work) if summed else None
    if not all(merges.values()) or limit in (0, 1) or ir.VECTOR in loop.strategies:
        return loop
    split = replace(loop, split=ir.Split(_driver(kernel, loop, Scope())))
    return ir.Parallel(_outputs(merges), limit, (split,), at=loop.at)


def _appends(loop: ir.For, target: str) -> bool:
    return target in ir.written(step for step in ir.walk(loop.body) if isinstance(step, ir.Append | ir.Compress))


def _out_of_order(nest: ir.For, drain: ir.Drain) -> ir.Block:
    """Under a reduction, each part takes a range of the workspace's first index, and drains a workspace of its own."""
    (target,) = ir.written(drain.body)
    if not ir.only_sums([nest], drain.ref.tensor):  # A maximum starts from what an earlier loop has left there.
        return nest, drain
    for loop, _ in _around(nest, drain.ref.tensor, Scope()):
        if loop.index == drain.ref.indices[0]:
            body = ir.rewrite((nest,), substitute(loop, replace(loop, split=ir.Split(None))))
            return (ir.Parallel(_outputs({target: ir.CONCATENATE}), None, (*body, drain), at=nest.at),)
    return nest, drain


def _dense(kernel: ir.LoopKernel, nest: ir.For, target: str, least_work: int) -> ir.Step | None:
    loops = list(_around(nest, target, Scope()))
    writes = [step.target for step in ir.walk([nest]) if isinstance(step, ir.Update) and step.target.tensor == target]
    kept = {index for ref in writes for index in ref.indices if all(index in other.indices for other in writes)}
    limit = _most_copies(kernel, nest, [target], least_work) if _may_copy(nest, kernel.tensors[target]) else 0

    def region(loop: ir.For, split: ir.Split, merge: str) -> ir.Parallel:
        body = ir.rewrite((nest,), substitute(loop, replace(loop, split=split)))
        return ir.Parallel(_outputs({target: merge}), limit if merge == ir.SUM else None, body, at=nest.at)

    best: ir.Parallel | None = None
    for loop, scope in loops:
        disjoint = kept >= {kernel.follows.get(index, index) for index in (*scope.indices, loop.index)}
        if (
            not disjoint
            and limit is not None
            and limit < (CHEAP_COPIES if best and best.outputs[0].merge == ir.DISJOINT else 2)
        ):
            break
        best = region(loop, ir.Split(driver := _driver(kernel, loop, scope)), ir.DISJOINT if disjoint else ir.SUM)
        if len(loop.body) > 1 or _is_balanced(kernel, loop, driver):
            break
    return best or next((region(loop, ir.Split(None), ir.DISJOINT) for loop, _ in loops if loop.index in kept), None)


def _around(step: ir.Step, target: str, scope: Scope) -> list[tuple[ir.For, Scope]]:
    """The loops around every write to a tensor, outermost first. A dense nest is left whole, for its vectors."""
    nest = dense_nest(step)
    if not isinstance(step, ir.Nested) or (nest and (scope.indices or len(nest[0]) == 1)):
        return []
    if isinstance(step, ir.For) and step.strategies & {ir.VECTOR, ir.ONCE}:
        return []
    writers = [inner for inner in step.body if target in ir.written([inner])]
    deeper = _around(writers[0], target, scope.inside(step)) if len(writers) == 1 else []
    return [(step, scope), *deeper] if isinstance(step, ir.For) else deeper


def _driver(kernel: ir.LoopKernel, loop: ir.For, scope: Scope) -> Ref | None:
    """The fiber of the largest sparse input that the loop moves along."""
    fibers = []
    for ref in ir.refs_in([loop]):
        tensor = kernel.tensors[ref.tensor]
        if tensor in kernel.inputs and tensor.depth and loop.index in ref.indices:
            fiber = ref.prefix(ref.indices.index(loop.index) + 1)
            parent = anchor(tensor, fiber.prefix(-1))
            if scope.indices >= {*fiber.indices[:-1]} and (not parent.indices or parent in scope.facts):
                fibers.append(fiber)
    return max(fibers, key=lambda ref: kernel.tensors[ref.tensor].nnz or math.inf, default=None)


def _is_balanced(kernel: ir.LoopKernel, loop: ir.For, driver: Ref | None) -> bool:
    tensor = kernel.tensors[driver.tensor] if driver and len(driver.indices) == 1 else None
    if tensor and tensor.heaviest and tensor.nnz and tensor.heaviest[tensor.modes[0]] > HEAVY * tensor.nnz:
        return False
    return size([kernel.ranges[loop.index]]) >= FEW_TURNS

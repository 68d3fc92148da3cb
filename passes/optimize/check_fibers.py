from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from const.dialects.conditions import TRUE
from const.dialects.levels import COMPRESSED, DENSE
from const.dialects.loop import (
    JAM,
    Block,
    Check,
    Clear,
    For,
    LoopKernel,
    Parallel,
    Poll,
    Prefetch,
    Step,
    Update,
    Window,
    refs_of,
    rewrite,
    walk,
)
from const.dialects.notation import Declaration, Ref
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass


@dataclass(frozen=True)
class CheckFibers(LoopPass):
    """Check the indices of a matrix that is declared `unchecked` as the loops come to them, if any order will do.

    Where it cannot, it drops that attribute, and so leaves the check to the caller.
    """

    name, switches = "check-fibers", ""
    idle = "no input is unchecked"

    def run(self, module: LoopKernel, remark: Remark) -> LoopKernel:
        body, checked = module.body, set[str]()
        for tensor in module.inputs:
            if any(isinstance(step, Check) and step.ref.tensor == tensor.name for step in walk(body)):
                checked.add(tensor.name)
            elif tensor.unchecked and (found := _walk(module, tensor)):
                entries, fiber = found
                checking = replace(entries, body=(Check(fiber), *entries.body), strategies=entries.strategies - {JAM})
                body = rewrite(body, partial(_replaced, entries, (Check(fiber.prefix(1)), checking)))
                checked.add(tensor.name)
                remark(f"the indices of '{tensor.name}' are checked as the loops come to them", entries.at)
            elif tensor.unchecked:
                remark(f"'{tensor.name}' is left to the caller, since the order of its entries matters", tensor.at)
        declared = (t if t.name in checked else replace(t, unchecked=None) for t in module.declared)
        return replace(module, declared=tuple(declared), body=body)


def _replaced(old: Step, new: Block, step: Step) -> Block:
    return new if step == old else (step,)


def _walk(kernel: LoopKernel, tensor: Declaration) -> tuple[For, Ref] | None:
    """The loop over a row's entries and its fiber, if each entry is visited once, and only adds to dense tensors.

    Then it makes no difference whether coordinates ascend or repeat, and it is enough that they lie within bounds.
    """
    steps, others = list(walk(kernel.body)), [t for t in kernel.declared if t is not tensor]
    if tensor.formats != (DENSE, COMPRESSED) or any(t.depth for t in others) or not kernel.settings.ring.is_arithmetic:
        return None
    if tensor.stored != tensor.modes or any(isinstance(step, Window) for step in steps):  # Packing trusts indices too.
        return None
    outermost = [inner for step in kernel.body for inner in (step.body if isinstance(step, Parallel) else [step])]
    uses = [step for step in steps if any(ref.tensor == tensor.name for ref in refs_of(step))]
    # The prefetch of a later row only loads where that row starts, and so needs no check.
    uses = [step for step in uses if not isinstance(step, Prefetch) or step.cursor]
    for rows in (step for step in outermost if isinstance(step, For) and step.domain == TRUE):
        for entries in (step for step in rows.body if isinstance(step, For)):
            if isinstance(fiber := entries.domain, Ref) and fiber == Ref(tensor.name, (rows.index, entries.index)):
                is_only_use = all(step is rows or step in walk([entries]) for step in uses)
                return (entries, fiber) if is_only_use and not entries.split and _is_linear(entries, fiber) else None
    return None


def _is_linear(entries: For, fiber: Ref) -> bool:
    """Whether all that a turn leaves behind is a term that is linear in the entry's value."""
    scaled, own = (
        {fiber.tensor},
        {s.ref.tensor for s in walk(entries.body) if isinstance(s, Clear) and not s.ref.indices},
    )
    for step in walk(entries.body):
        if isinstance(step, Update):
            term, name = step.term, step.target.tensor
            places = [n for n, ref in enumerate(term.factors) if ref.tensor in scaled]
            if len(places) > 1 or any(term.factors[n].pattern or not term.is_linear(n) for n in places):
                return False
            if name not in own and not (places and step.adds):
                return False
            scaled |= {name} if places else set()
        elif not (step.domain == TRUE if isinstance(step, For) else isinstance(step, Clear | Prefetch | Poll)):
            return False
    return True

"""What the loop passes share."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from const.dialects.conditions import TRUE
from const.dialects.diagnostics import amount
from const.dialects.extents import Dimension
from const.dialects.levels import REGISTER
from const.dialects.loop import (
    JAM,
    Block,
    For,
    LoopKernel,
    Nested,
    Parallel,
    Step,
    Update,
    refs_in,
    refs_of,
    walk,
    written,
)
from const.dialects.loop_owners import owners
from const.dialects.loop_scope import Scope, anchor, can_jam, is_local
from const.dialects.notation import VALUE_BYTES, Declaration, Ref, fresh
from const.passes.manager import Pass, PassFault, Remark, failed

REGISTER_BYTES = 2048  # all 32 registers of AVX-512. What does not fit spills, and is no worse off than in memory.


@dataclass
class Edit:
    """A kernel as it was, and the local variables that a pass has added to it."""

    kernel: LoopKernel
    added: dict[str, Declaration]
    remark: Remark
    wrapped: list[Step] = field(default_factory=list)  # the steps that the pass has put inside others

    def say(self, step: Step, text: str) -> None:
        """Remarks on a step, at the statement that it works for. The text goes on from the step's name."""
        if self.remark:
            self.remark(f"{described(self.kernel, step)} {text}", step.at)

    def decides(self, step: Step, change: str, obstacles: Mapping[str, object]) -> bool:
        """Whether none of the obstacles to a change holds. It remarks on the first that does, or else on the change."""
        reason = failed(obstacles)
        self.say(step, f"is not {change}, since {reason}" if reason else f"is {change}")
        return not reason

    def local(self, like: Ref, suffix: str, row: tuple[str, ...] = ()) -> Ref:
        name = fresh(like.tensor + suffix, [*self.kernel.tensors, *self.added])
        shape = tuple(self.kernel.ranges[index].extent for index in row)
        self.added[name] = Declaration(name, False, shape, levels=(REGISTER,) if row else None, at=like.at)
        return Ref(name, row, at=like.at)


@dataclass(frozen=True)
class LoopPass(Pass):
    source, target = "loop", "loop"
    switches = "-"

    def run(self, module: LoopKernel, remark: Remark) -> LoopKernel:
        edit = Edit(module, {}, remark)
        body = self.block(edit, module.body, Scope())
        others = module.declared[: -len(module.results)]
        return replace(module, declared=(*others, *edit.added.values(), *module.results), body=body)

    def block(self, edit: Edit, block: Block, scope: Scope) -> Block:
        """Offers each step to `step` once, outermost first, and goes on into whatever comes back."""
        steps: list[Step] = []
        for old in block:
            for new in [old] if any(old is each for each in edit.wrapped) else self._offered(edit, old, scope):
                if isinstance(new, Nested):
                    edit.wrapped += _stand_ins(old, new)
                    new = replace(new, body=self.block(edit, new.body, scope.inside(new)))
                if isinstance(new, For) and JAM in new.strategies and not can_jam(new):  # Its body has changed.
                    new = replace(new, strategies=new.strategies - {JAM})
                steps.append(new)
                scope = scope.after(new)
        return tuple(steps)

    def step(self, edit: Edit, step: Step, scope: Scope) -> Iterable[Step]:
        return [step]

    def _offered(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        found = self.step(edit, step, scope)
        steps = list(found) if isinstance(found, Iterable) else None
        if steps is None or not all(isinstance(new, Step) for new in steps):
            raise PassFault(f"the pass --{self.name} produced invalid IR: its `step` must return a list of steps")
        return steps


def _stand_ins(old: Step, new: Nested) -> list[Step]:
    """The steps within a new one that take the place of an old one, and so must not be offered again."""
    if new is old:
        return []
    if not isinstance(old, Nested):
        return list(walk(new.body))
    alike: list[Step] = [step for step in walk(new.body) if type(step) is type(old)]
    if isinstance(old, For):
        return [step for step in alike if isinstance(step, For) and step.index == old.index]
    return alike[: len(alike) - sum(type(step) is type(old) for step in walk(old.body))]


def is_innermost(step: Step) -> bool:
    return not any(isinstance(inner, For) for inner in walk([step]) if inner is not step)


def entries(count: float) -> str:
    """The length of a fiber, for a remark."""
    return "an unknown number of entries" if math.isinf(count) else f"about {amount(count)} entries"


def described(kernel: LoopKernel, step: Step) -> str:
    """What a remark calls a step. One line of a network may have become several statements, so it names the target."""
    if not isinstance(step, For):
        return f"the {type(step).__name__.lower()} of {refs_of(step)[0].spelled('[]')}"
    names, known = [inner.target.tensor for inner in walk(step.body) if isinstance(inner, Update)], owners(kernel)
    targets = [known[name].target.tensor if name in known else name for name in names]
    return f"the loop over '{step.index}'" + (f" for '{targets[-1]}'" if targets else "")


def size(dimensions: Iterable[Dimension]) -> float:
    """The cells in a block, by the hints. An unknown extent is as large as can be."""
    sizes = [math.inf if d.extent.size is None else float(d.extent.size) for d in dimensions]
    return 0.0 if 0 in sizes else math.prod(sizes)


def fits_registers(fixed: int | None, value_type: str, room: int = REGISTER_BYTES) -> bool:
    """Whether a row does, if that is its fixed extent."""
    return fixed is not None and fixed * VALUE_BYTES[value_type] <= room


def is_in_memory(edit: Edit, ref: Ref) -> bool:
    return ref.tensor not in edit.added and not is_local(edit.kernel, edit.kernel.tensors[ref.tensor])


def is_invariant(edit: Edit, ref: Ref, loop: For, scope: Scope) -> bool:
    """Whether a reference in a loop's body can be read before the loop instead."""
    fiber = scope.source(anchor((edit.kernel.tensors | edit.added)[ref.tensor], ref))
    present = not fiber.indices or fiber in scope.facts
    return present and loop.index not in ref.indices and ref.tensor not in written(loop.body)


def dense_nest(step: Step) -> tuple[tuple[str, ...], Update] | None:
    """The indices and the update of a perfect nest of whole dense loops."""
    match step:
        case Update():
            return (), step
        case For(index, domain, (inner,), split=None) if domain == TRUE and (nest := dense_nest(inner)):
            return (index, *nest[0]), nest[1]
    return None


def stays(target: tuple[str, ...], around: Collection[str], nest: tuple[str, ...]) -> bool:
    """Whether a nest covers the same block of its target on every turn of a loop, which has these indices around it."""
    return target == (*(index for index in target if index in around), *nest)


def reductions(loop: Step, scope: Scope) -> list[tuple[Step, tuple[str, ...], Update]]:
    """The dense nests inside a loop that add to the same block on every turn of it, and are alone in using it."""
    if not isinstance(loop, For) or any(isinstance(step, Parallel) for step in walk(loop.body)):
        return []
    uses, found = [ref.tensor for ref in refs_in([loop])], []
    for step in walk(loop.body):
        if nest := dense_nest(step):
            indices, update = nest
            is_alone = uses.count(update.target.tensor) == 1
            if (
                update.adds
                and not update.term.extreme
                and is_alone
                and stays(update.target.indices, scope.indices, indices)
            ):
                found.append((step, indices, update))
    return found


def substitute(old: Step, new: Step) -> Callable[[Step], list[Step]]:
    return lambda step: [new if step == old else step]

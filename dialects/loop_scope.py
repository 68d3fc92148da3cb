"""What is known at a place in a kernel. --lower-taco, the verifier and --lower-levels all follow it the same way."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from const.dialects.conditions import TRUE, Condition, implied, leaves
from const.dialects.levels import REGISTER, depth_of
from const.dialects.loop import (
    ONCE,
    UNROLL,
    VECTOR,
    Append,
    Clear,
    Drain,
    Find,
    For,
    If,
    Insert,
    LoopKernel,
    Mirror,
    Screen,
    Step,
    Update,
    refs_of,
)
from const.dialects.notation import Declaration, Ref, Term
from const.dialects.settings import Settings

LARGEST_EXPRESSION = 128  # operators and operands. Repeated squaring would double its size at every step.


@dataclass(frozen=True)
class Scope:
    indices: frozenset[str] = frozenset()
    positions: frozenset[Ref] = frozenset()
    facts: frozenset[Condition] = frozenset()  # a position that is not among these may be absent
    cleared: frozenset[str] = frozenset()
    mirrors: tuple[Mirror, ...] = ()

    def mirror(self, name: str) -> Mirror | None:
        return next((each for each in self.mirrors if each.target.tensor == name), None)

    def source(self, fiber: Ref) -> Ref:
        """The fiber whose position and presence are those of this one: itself, unless it is a mirror's."""
        mirror = self.mirror(fiber.tensor)
        return replace(mirror.part, indices=mirror.part.indices + fiber.indices) if mirror and fiber.indices else fiber

    def inside(self, step: Step) -> Scope:
        match step:
            case For(index, domain):
                positions, facts = self.positions | {*cursors(step)}, self.facts | implied(domain)
                return replace(self, indices=self.indices | {index}, positions=positions, facts=facts)
            case If(condition):
                return replace(self, facts=self.facts | implied(condition))
            case Drain(ref):
                return replace(self.after(Insert(ref)), indices=self.indices | {*ref.indices})
        return self

    def after(self, step: Step) -> Scope:
        match step:
            case Find(ref):
                return replace(self, positions=self.positions | {ref})
            case Insert(ref) | Append(ref):
                return replace(self, positions=self.positions | {ref}, facts=self.facts | {ref})
            case Screen(ref):
                return replace(self, positions=self.positions - {ref}, facts=self.facts - {ref})
            case Mirror():
                return replace(self, mirrors=(step, *self.mirrors))
            case Clear(Ref(name, ())):
                return replace(self, cleared=self.cleared | {name})
        return self


def cursors(loop: For) -> list[Ref]:
    """The fibers that a loop walks."""
    return [leaf for leaf in leaves(loop.domain) if loop.index in leaf.indices]


def anchor(tensor: Declaration, ref: Ref) -> Ref:
    """The longest prefix of a reference that ends in a level that is not full. The rest is arithmetic."""
    return ref.prefix(depth_of(tensor.formats[: len(ref.indices)]))


def is_local(kernel: LoopKernel, tensor: Declaration) -> bool:
    """Whether it is a C variable, which its `clear` declares."""
    return tensor.formats in ((), (REGISTER,)) and not kernel.is_result(tensor.name) and tensor not in kernel.inputs


class Access(NamedTuple):
    """How a reference reaches its values. The planner knows this much before there are loops, and asks passes by it."""

    indices: tuple[str, ...]  # level by level
    depth: int  # the levels down to the last that is not addressed by arithmetic
    is_input: bool = False
    is_converted: bool = False  # whether its values have another type than the kernel computes in

    @classmethod
    def of(cls, kernel: LoopKernel, ref: Ref) -> Access:
        tensor = kernel.tensors[ref.tensor]
        is_input = tensor in kernel.inputs
        return cls(ref.indices, tensor.depth, is_input, is_input and tensor.value_type != kernel.value_type)

    def is_row(self, indices: tuple[str, ...]) -> bool:
        """Whether these indices run over contiguous values of the type that the kernel computes in."""
        start = len(self.indices) - len(indices)
        is_last = self.depth <= start and self.indices[start:] == indices
        return is_last and not self.is_converted and {*indices}.isdisjoint(self.indices[:start])


def can_mirror(kernel: LoopKernel, target: Ref, source: Ref) -> bool:
    """Whether a tensor's compressed levels can be those of an input, less the empty slices of a dense root.

    A result gets a copy of the input's outermost levels. An intermediate only borrows levels, which may be any.
    """
    own, tensor, depth = kernel.tensors[target.tensor], kernel.tensors[source.tensor], len(source.indices)
    alike = target.indices == source.indices[0 if kernel.is_result(own.name) else -own.depth :]
    is_walked = 0 < len(target.indices) == own.depth and own.formats[0].walked
    if not (alike and is_walked) or own.threshold or tensor not in kernel.inputs:
        return False
    copied = tensor.formats[1:depth] if depth > 1 else tensor.formats[:1]  # a root above other levels may be dense
    return bool(copied) and all(level.walked for level in copied)


def can_jam(loop: For) -> Ref | None:
    """The row that each turn of a loop over one fiber adds to, if it does nothing else."""
    match loop.body:
        case (For(index, _, (Update(target, term, True),), strategies),) if VECTOR in strategies and not term.extreme:
            is_row = index in target.indices and loop.index not in target.indices
            return target if is_row and [loop.domain] == cursors(loop) and UNROLL not in loop.strategies else None
    return None


def computes_in_vectors(term: Term, accesses: Iterable[Access], index: str, value_type: str) -> bool:
    """Whether a term can be computed for several coordinates of an index at once, given how its tensors are reached."""
    if not term.operator.vectorizes or value_type.startswith("c"):
        return False
    has_pattern = any(ref.pattern and index in ref.indices for ref in term.factors)
    return not has_pattern and all(access.is_row((index,)) for access in accesses if index in access.indices)


def compresses_in_vectors(target: Declaration, value_type: str, settings: Settings) -> bool:
    """Whether vector compares can tell which cells of a row are entries."""
    return value_type in ("f32", "f64") and not target.threshold and not settings.ring.absent


def vector_obstacle(kernel: LoopKernel, loop: For) -> str | None:
    """Why a loop cannot run on vectors, if it cannot.

    It may also hold scalars that live for one turn. Each is written out as an expression wherever it is read.
    """
    updates = [step for step in loop.body if isinstance(step, Update)]
    sizes = dict.fromkeys(temporaries(kernel, loop), 0)
    stores = [update for update in updates if update.target.tensor not in sizes]
    if loop.domain != TRUE:
        return "it walks a compressed level"
    if loop.split or not stores or len(updates) + len(sizes) < len(loop.body):
        return "it is split among threads" if loop.split else "it does more than update cells"
    read = {ref.tensor for update in updates for ref in update.term.factors}
    if ONCE in loop.strategies or any(store.target.tensor in read for store in stores):
        return "a turn may depend on the one before"
    moving: set[str] = set()  # the scalars that differ from turn to turn
    for update in updates:
        target, term, accesses = update.target, update.term, {ref: Access.of(kernel, ref) for ref in refs_of(update)}
        size = 1 + sum(sizes.get(ref.tensor, 1) for ref in term.factors)
        moves = loop.index in term.indices or any(ref.tensor in moving for ref in term.factors)
        if size > LARGEST_EXPRESSION or not computes_in_vectors(term, (), loop.index, kernel.value_type):
            return "its values are complex, or its expression has no form in vectors"
        for ref, access in accesses.items():
            if not computes_in_vectors(term, [access], loop.index, kernel.value_type):
                fault = "has another type than the result" if access.is_converted else "is not contiguous along it"
                return f"{ref.spelled('[]')} {fault}"
        if target.tensor in sizes:
            sizes[target.tensor] += size
            moving = moving | {target.tensor} if moves else moving if update.adds else moving - {target.tensor}
        elif loop.index not in target.indices and not (update.adds and moves):
            return f"its turns would all write the same to '{target.tensor}'"
    return None


def temporaries(kernel: LoopKernel, loop: For) -> list[str]:
    """The scalar variables that each turn of a loop starts anew."""
    cleared = (kernel.tensors.get(step.ref.tensor) for step in loop.body if isinstance(step, Clear))
    return [t.name for t in cleared if t and not t.order and is_local(kernel, t)]

"""What is known at a place in a kernel. --lower-taco, the verifier and --lower-levels all follow it the same way."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from const.dialects.conditions import TRUE, Condition, implied, leaves
from const.dialects.levels import REGISTER, depth_of
from const.dialects.loop import (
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


@dataclass(frozen=True)
class Scope:
    indices: frozenset[str] = frozenset()
    positions: frozenset[Ref] = frozenset()
    facts: frozenset[Condition] = frozenset()  # a position that is not among these may be absent
    cleared: frozenset[str] = frozenset()
    mirror: Mirror | None = None

    def inside(self, step: Step) -> Scope:
        match step:
            case For(index, domain):
                mirrored = {self.mirror.target} if self.mirror and self.mirror.source == domain else set()
                positions, facts = self.positions | {*cursors(step)} | mirrored, self.facts | implied(domain) | mirrored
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
                return replace(self, mirror=step)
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
    return tensor.formats in ((), (REGISTER,)) and tensor is not kernel.result and tensor not in kernel.inputs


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
    """Whether the result's compressed levels can be copied from an input, less the empty slices of a dense root."""
    result, tensor, depth = kernel.result, kernel.tensors[source.tensor], len(target.indices)
    alike = target.tensor == result.name and target.indices == source.indices and 0 < depth == result.depth
    if not alike or result.threshold or tensor not in kernel.inputs:
        return False
    copied = tensor.formats[1:depth] if depth > 1 else tensor.formats[:1]  # a root above other levels may be dense
    return bool(copied) and all(level.walked for level in copied)


def can_jam(loop: For) -> Ref | None:
    """The row that each turn of a loop over one fiber adds to, if it does nothing else."""
    match loop.body:
        case (For(index, _, (Update(target, _, True),), strategies),) if VECTOR in strategies:
            is_row = index in target.indices and loop.index not in target.indices
            return target if is_row and [loop.domain] == cursors(loop) and UNROLL not in loop.strategies else None
    return None


def computes_in_vectors(term: Term, accesses: Iterable[Access], index: str, result: Declaration) -> bool:
    """Whether a term can be computed for several coordinates of an index at once, given how its tensors are reached."""
    if not term.operator.vectorizes or result.is_complex:
        return False
    has_pattern = any(ref.pattern and index in ref.indices for ref in term.factors)
    return not has_pattern and all(access.is_row((index,)) for access in accesses if index in access.indices)


def compresses_in_vectors(result: Declaration, settings: Settings) -> bool:
    """Whether vector compares can tell which cells of a row are entries."""
    return result.value_type in ("f32", "f64") and not result.threshold and not settings.ring.absent


def is_vectorizable(kernel: LoopKernel, loop: For) -> bool:
    updates = [step for step in loop.body if isinstance(step, Update)]
    if loop.domain != TRUE or loop.split or not updates or len(updates) < len(loop.body):
        return False
    apart = {u.target.tensor for u in updates}.isdisjoint(ref.tensor for u in updates for ref in u.term.factors)
    moves = all(loop.index in u.target.indices or (u.adds and loop.index in u.term.indices) for u in updates)

    def suits(update: Update) -> bool:
        accesses = (Access.of(kernel, ref) for ref in refs_of(update))
        return computes_in_vectors(update.term, accesses, loop.index, kernel.result)

    return apart and moves and all(map(suits, updates))

"""The names of a kernel's tensors, indices and positions in the imp dialect, and where each entry lies."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from const.dialects import imp
from const.dialects import loop as ir
from const.dialects.conditions import TRUE, Condition, Meet
from const.dialects.extents import Dimension
from const.dialects.imp.expressions import ONE, VALUE, ZERO, Cast, Expression, Number, Variable, chained, choice
from const.dialects.imp.module import Function
from const.dialects.imp.routines import routines
from const.dialects.levels import DENSE, Level
from const.dialects.levels.base import Fiber, Stored
from const.dialects.loop_owners import owners
from const.dialects.loop_scope import Scope, anchor, is_local
from const.dialects.notation import ONES, VALUE_BYTES, Assign, Declaration, Ref, fresh
from const.dialects.settings import Machine
from const.passes.planning.costs import LINE
from const.passes.templating import stems, variable


class Naming:
    """What holds throughout one kernel."""

    def __init__(self, kernel: ir.LoopKernel) -> None:
        self.kernel, self.owners, self.functions = kernel, owners(kernel), list[Function]()
        _, *found = stems(["compute", *kernel.tensors, *kernel.ranges])  # a struct must not take the function's name
        self.stems = dict(zip(kernel.ranges, found[len(kernel.tensors) :]))  # of the indices
        self.sizes: dict[Dimension, Variable] = {}  # each goes by the name of the first index over it
        for index, dimension in kernel.ranges.items():
            self.sizes.setdefault(dimension, Variable(f"{self.stems[index]}_size"))
        steps = list(ir.walk(kernel.body))
        self.sums = _sums(kernel.body)
        self._batched = {ref.tensor for s in steps if isinstance(s, ir.Batch | ir.Push) for ref in ir.refs_of(s)}
        self.tensors = {name: self._stored(tensor, stem) for (name, tensor), stem in zip(kernel.tensors.items(), found)}
        self._cursors: dict[Ref, Variable] = {}
        self._taken: set[str] = set()

    def _stored(self, tensor: Declaration, stem: str) -> Stored:
        kernel, is_input = self.kernel, tensor in self.kernel.inputs
        strides: list[Expression] = [self.sizes[dimension] for dimension in kernel.levels(tensor.name)]
        # A vector that straddles two cache lines costs double, so a workspace's rows each start on a line.
        is_workspace = not is_input and not kernel.is_result(tensor.name)
        if is_workspace and tensor.order > max(tensor.depth, 1) and tensor.name not in self._batched:
            length, line = kernel.fixed.get(kernel.levels(tensor.name)[-1], 0), LINE // VALUE_BYTES[kernel.value_type]
            if length > 2 * line and length % line:
                strides[-1] = Number(length + -length % line)
        index_type = tensor.index_type if is_input else kernel.coordinate_type
        is_taken = any(name.startswith(f"{stem}_") for name in routines())  # as `copy_cells` is, for a tensor `copy`
        name, stem = Variable(variable(stem)), f"{stem}_" if is_taken else stem
        memory = kernel.settings.machine.memory
        room = memory if is_workspace and memory < Machine().memory else tensor.room
        return Stored(stem, name, tuple(strides), tensor.depth, index_type, is_input, room, tensor.threshold)

    def unique(self, name: str) -> str:
        self._taken.add(new := fresh(name, self._taken))
        return new

    def cursor(self, ref: Ref) -> Variable:
        """The variable that holds the position of a fiber."""
        if ref not in self._cursors:
            indices = "".join(self.stems[index] for index in ref.indices)
            self._cursors[ref] = Variable(self.unique(f"{self.tensors[ref.tensor].stem}_at_{indices}"))
        return self._cursors[ref]


def _sums(block: ir.Block, scope: frozenset[str] = frozenset()) -> set[str]:
    """The tensors that a loop keeps adding to. `scope` has those that were cleared within the innermost loop."""
    found: set[str] = set()
    for step in block:
        if isinstance(step, ir.Nested):
            adds_once = isinstance(step, ir.If) or (isinstance(step, ir.For) and ir.VECTOR in step.strategies)
            found |= _sums(step.body, scope if adds_once else frozenset())
        elif isinstance(step, ir.Clear):
            scope |= {step.ref.tensor}
        elif isinstance(step, ir.Update) and step.adds and not step.term.extreme:
            found |= {step.target.tensor} - scope
    return found


@dataclass(frozen=True)
class Site:
    """A place in the kernel."""

    naming: Naming
    tensors: Mapping[str, Stored]  # within a parallel region, the target may be a thread's own piece or copy
    scope: Scope = field(default_factory=Scope)
    scratch: list[imp.Let] = field(default_factory=list)  # the arrays that this thread allocates for its steps
    failure: str = "clean_up"  # the label to go to when memory runs out
    batch: tuple[ir.Batch, str] | None = None  # with the stem of its names
    window: ir.Window | None = None
    noted: Assign | None = None  # the statement that a note further out has named

    @property
    def kernel(self) -> ir.LoopKernel:
        return self.naming.kernel

    @property
    def zero(self) -> Expression:
        """What an absent entry stands for."""
        return Variable("ABSENT") if self.kernel.settings.ring.absent else ZERO

    def inside(self, step: ir.Step) -> Site:
        return replace(self, scope=self.scope.inside(step))

    def failing(self, condition: Expression) -> imp.Statement:
        return imp.Branch(condition, (imp.Goto(self.failure),))

    # Indices

    def index(self, index: str) -> Variable:
        return Variable(variable(self.naming.stems[index]))

    def indices(self, indices: Iterable[str]) -> tuple[Expression, ...]:
        return tuple(map(self.index, indices))

    def beside(self, index: str, suffix: str) -> Variable:
        """Another variable that belongs to an index."""
        return Variable(f"{self.naming.stems[index]}_{suffix}")

    def size(self, index: str) -> Variable:
        return self.naming.sizes[self.kernel.ranges[index]]

    # Levels

    def level(self, ref: Ref) -> Level:
        """The one that a reference ends in."""
        return self.kernel.tensors[ref.tensor].formats[len(ref.indices) - 1]

    def holder(self, name: str) -> Level:
        """The level that answers for the whole of a computed tensor."""
        return (*self.kernel.tensors[name].formats, DENSE)[0]

    def cursor(self, ref: Ref) -> Variable:
        return self.naming.cursor(self.scope.source(ref.plain))

    def count(self, ref: Ref) -> Expression:
        """The positions in the level that a reference ends in."""
        tensor, n = self.tensors[ref.tensor], len(ref.indices) - 1
        return tensor.named(f"count{n}") if tensor.is_input else self.level(ref).positions(tensor, n, ONE)

    def fiber(self, ref: Ref) -> Fiber:
        """The one that the reference's last index runs along. It is empty if its parent is absent."""
        parent = ref.prefix(-1)
        fiber = self.level(ref).fiber(self.tensors[ref.tensor], len(parent.indices), self.position(parent))
        above = anchor(self.kernel.tensors[ref.tensor], parent)
        if not above.indices or above in self.scope.facts or self.level(ref).full:
            return fiber
        present = self.test(above)
        return fiber._replace(begin=choice(present, fiber.begin, 0), end=choice(present, fiber.end, 0))

    def position(self, ref: Ref) -> Expression:
        if not ref.indices:
            return ZERO
        if not self.level(ref).full:
            mirror = self.scope.mirror(ref.tensor)  # That of a part counts from the part's first entry.
            is_part = mirror and mirror.part.indices
            return self.cursor(ref) - self.tensors[ref.tensor].named("first") if is_part else self.cursor(ref)
        return self.level(ref).locate(self.fiber(ref), self.index(ref.indices[-1]))

    def test(self, condition: Condition) -> Expression:
        if not isinstance(condition, Ref):
            symbol = "&&" if isinstance(condition, Meet) else "||"
            return ONE if condition == TRUE else chained(symbol, map(self.test, condition.parts))
        if condition.indices:
            return self.cursor(condition) >= 0
        tensor = self.tensors[condition.tensor]
        return self.holder(condition.tensor).positions(tensor, 0, ONE) > 0 if tensor.depth else tensor.named("live")

    # Values

    def is_scalar(self, name: str) -> bool:
        """Whether a tensor is a plain variable."""
        tensor = self.kernel.tensors[name]
        return not tensor.order and is_local(self.kernel, tensor)

    def values(self, name: str) -> Expression:
        tensor = self.tensors[name]
        return tensor.named("vals") if tensor.is_input else self.holder(name).values(tensor)

    def uniform(self, name: str) -> str | None:
        """What is promised of all its values, unless a dense level has zeros among them."""
        tensor = self.kernel.tensors[name]
        return tensor.uniform if tensor.depth == tensor.order else None

    def element(self, ref: Ref) -> Expression:
        if uniform := self.uniform(ref.tensor):
            return Cast(VALUE, ONE) if uniform == ONES else self.values(ref.tensor)[0]
        if self.is_scalar(ref.tensor):
            return self.tensors[ref.tensor].variable
        return self.values(ref.tensor)[self.position(ref)]

    def address(self, ref: Ref) -> Expression:
        """That of the dense block under a reference."""
        offset = self.position(ref)
        for stride in self.tensors[ref.tensor].strides[len(ref.indices) :]:
            offset *= stride
        return self.values(ref.tensor) + offset

    def written(self, name: str) -> imp.Block:
        """What follows a write to a tensor. A dense one that is tested has a flag, as it has no entries to count."""
        tensor = self.tensors[name]
        is_flagged = name in self.kernel.tested and not tensor.depth
        return (imp.Store(self.naming.tensors[name].named("live"), ONE),) if is_flagged else ()

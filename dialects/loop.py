"""The loop dialect: loops over levels, workspaces and result assembly.

A reference may stop short: `T[i,j]` is the fiber of T under coordinates i and j. Dense levels are addressed by
arithmetic. Any other level needs a *position*, which a `for`, `find`, `insert`, `append` or `drain` binds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from textwrap import indent
from typing import ClassVar, NamedTuple, TypeAlias

from const.dialects.conditions import TRUE, Condition, condition_text, leaves
from const.dialects.diagnostics import Located
from const.dialects.extents import Dimension, Mode, dimensions
from const.dialects.notation import Assign, Declaration, Ref, Term, expression, listed, spelled
from const.dialects.settings import Configured

VECTOR, UNROLL, GALLOP, PROBE, JAM, ONCE = STRATEGIES = "vector", "unroll", "gallop", "probe", "jam", "once"
DISJOINT, SUM, CONCATENATE = "disjoint", "sum", "concatenate"


@dataclass(frozen=True)
class Split:
    """Each part of the enclosing `parallel` takes a range of coordinates: of equal work in `by`, or of equal length."""

    by: Ref | None


@dataclass(frozen=True)
class For(Located):
    """Visits, in order, the coordinates at which `domain` holds."""

    index: str
    domain: Condition
    body: Block
    strategies: frozenset[str] = frozenset()  # what the passes have decided, and --lower-levels passes on
    split: Split | None = None

    def using(self, strategy: str) -> For:
        return replace(self, strategies=self.strategies | {strategy})


@dataclass(frozen=True)
class If(Located):
    condition: Condition
    body: Block


@dataclass(frozen=True)
class Fewer(Located):
    """Runs the body if the scalar `count` is zero, or less than the number of coordinates over some indices."""

    count: Ref
    indices: tuple[str, ...]
    body: Block


@dataclass(frozen=True)
class Find(Located):
    """Searches a compressed level for a coordinate that is already bound. It may be absent."""

    ref: Ref


@dataclass(frozen=True)
class Insert(Located):
    """Makes sure that a marked or hashed workspace has an entry here. A new one is zero."""

    ref: Ref


@dataclass(frozen=True)
class Append(Located):
    """Adds an entry after all others in a compressed tensor."""

    ref: Ref


@dataclass(frozen=True)
class Screen(Located):
    """Takes back the entry that was just appended, if its value is below the tensor's threshold."""

    ref: Ref


@dataclass(frozen=True)
class Mirror(Located):
    """Gives a tensor an entry wherever an input has one. A loop over the input then binds positions in both.

    The source may start with indices that the target lacks. Those are bound, and pick the part of it that is mirrored.
    """

    target: Ref
    source: Ref

    @property
    def part(self) -> Ref:
        return self.source.prefix(len(self.source.indices) - len(self.target.indices))


@dataclass(frozen=True)
class Check(Located):
    """Ends the kernel, as for a bad shape, unless a row of an input lies within its arrays, or an entry its extent."""

    ref: Ref


@dataclass(frozen=True)
class Clear(Located):
    ref: Ref


@dataclass(frozen=True)
class Drain(Located):
    """Visits the entries of a marked or hashed workspace in order, and leaves it empty."""

    ref: Ref
    body: Block


@dataclass(frozen=True)
class Compress(Located):
    """Appends the nonzeros of a dense row, if they reach the threshold. The last index ranges over the row."""

    target: Ref
    source: Ref
    strategy: str | None = None


@dataclass(frozen=True)
class Update(Located):
    target: Ref
    term: Term
    adds: bool = True


@dataclass(frozen=True)
class Prefetch(Located):
    """Fetches the row that `ref` will be when `cursor` has moved on by `distance` entries.

    Without a cursor, it is the row whose last index is that much higher. If `ref` is the cursor, it is that entry.
    """

    ref: Ref
    distance: int
    cursor: Ref | None = None


@dataclass(frozen=True)
class Batch(Located):
    """Sums the outer products that the body pushes into a dense block, many at a time."""

    target: Ref
    adds: bool
    body: Block


@dataclass(frozen=True)
class Push(Located):
    rows: Ref
    columns: Ref


class Output(NamedTuple):
    """A tensor that the parts of a parallel region write to, and how their writes come together."""

    target: Ref
    merge: str


@dataclass(frozen=True)
class Parallel(Located):
    """Runs the body once for each part."""

    outputs: tuple[Output, ...]
    limit: int | None  # on the number of threads
    body: Block


@dataclass(frozen=True)
class Window(Located):
    """Runs the body once for each run of `size` coordinates. The loop over `index` within it visits only those."""

    index: str
    size: int
    body: Block


@dataclass(frozen=True)
class Poll(Located):
    """Ends the kernel, with all that it holds freed, if its caller listens for Ctrl-C and that has come."""


@dataclass(frozen=True)
class Count(Located):
    """Adds to a statement's counts: operations for each coordinate of some indices, or an entry if a cell has one."""

    statement: str  # the tensor that it assigns
    operations: int = 0
    indices: tuple[str, ...] = ()
    cell: Ref | None = None


@dataclass(frozen=True)
class Enter(Located):
    """Notes that the work which follows is a statement's."""

    statement: str


Nested: TypeAlias = For | If | Fewer | Drain | Batch | Parallel | Window
Simple: TypeAlias = Find | Insert | Append | Screen | Mirror | Check | Clear | Compress | Update | Prefetch | Push
Step: TypeAlias = Nested | Simple | Poll | Count | Enter
Block: TypeAlias = tuple[Step, ...]


@dataclass(frozen=True)
class LoopKernel(Configured):
    """The results are the last tensors declared. Inputs are the tensors that are never written."""

    dialect: ClassVar[str] = "loop"
    declared: tuple[Declaration, ...]
    constants: tuple[tuple[str, int], ...]  # indices whose extent is fixed at compile time
    body: Block
    computes: tuple[Assign, ...] = ()  # the network that it came from, for readers of the dump and of the C

    @cached_property
    def tensors(self) -> dict[str, Declaration]:
        return {tensor.name: tensor for tensor in self.declared}

    @cached_property
    def results(self) -> tuple[Declaration, ...]:
        return self.declared[-max(len(self.settings.results), 1) :]

    def is_result(self, name: str) -> bool:
        return any(tensor.name == name for tensor in self.results)

    @property
    def value_type(self) -> str:
        """The type that it computes in."""
        return self.declared[-1].value_type

    @property
    def is_complex(self) -> bool:
        return self.declared[-1].is_complex

    @cached_property
    def coordinate_type(self) -> str:
        """That of the coordinates in every tensor that it computes. Their positions always have 64 bits."""
        return max(tensor.index_type for tensor in self.declared)

    @cached_property
    def inputs(self) -> list[Declaration]:
        computed, used = written(self.body), {ref.tensor for ref in refs_in(self.body)}
        return [tensor for tensor in self.declared if tensor.name in used - computed]

    @cached_property
    def dimensions(self) -> dict[Mode, Dimension]:
        return dimensions(self.tensors, [refs_in(self.body)], stored=True)

    @cached_property
    def ranges(self) -> dict[str, Dimension]:
        """The dimension that each index ranges over."""
        refs = refs_in(self.body)
        return {i: dimension for ref in refs for i, dimension in zip(ref.indices, self.levels(ref.tensor))}

    @cached_property
    def fixed(self) -> dict[Dimension, int]:
        return {self.ranges[index]: size for index, size in self.constants}

    @cached_property
    def cleared(self) -> set[str]:
        """The tensors that some step clears whole."""
        return {step.ref.tensor for step in walk(self.body) if isinstance(step, Clear) and not step.ref.indices}

    @cached_property
    def mirrored(self) -> set[str]:
        return {step.target.tensor for step in walk(self.body) if isinstance(step, Mirror)}

    @cached_property
    def tested(self) -> set[str]:
        """The tensors W for which a condition `W[]` is asked."""
        conditions = (step for step in walk(self.body) if isinstance(step, For | If))
        return {ref.tensor for step in conditions for ref in refs_of(step) if not ref.indices}

    @cached_property
    def follows(self) -> dict[str, str]:
        """For each index over the blocks of an input, the one whose coordinate tells the block."""
        tensors = ((ref, self.tensors[ref.tensor]) for ref in refs_in(self.body))
        whole = ((ref, t) for ref, t in tensors if len(ref.indices) == t.order)
        return {
            ref.indices[t.modes.index(t.order - 1)]: ref.indices[t.modes.index(t.blocks[0])]
            for ref, t in whole
            if t.blocks
        }

    @cached_property
    def polls(self) -> bool:
        return Poll() in walk(self.body)

    def levels(self, name: str) -> list[Dimension]:
        return [self.dimensions[Mode(name, mode)] for mode in self.tensors[name].modes]

    def __str__(self) -> str:
        head = [*(f"computes {statement}" for statement in self.computes), *map(str, self.declared)]
        head += [f"extent {spelled(index)} = {size}" for index, size in self.constants]
        return f"dialect loop\n{self.settings}" + listed(head, "\n") + f"\n\n{_block(self.body)}"


def walk(block: Iterable[Step]) -> Iterator[Step]:
    for step in block:
        yield step
        if isinstance(step, Nested):
            yield from walk(step.body)


def rewrite(block: Block, change: Callable[[Step], Iterable[Step]]) -> Block:
    """Replaces each step, innermost first."""
    inner = (replace(step, body=rewrite(step.body, change)) if isinstance(step, Nested) else step for step in block)
    return tuple(new for step in inner for new in change(step))


def refs_of(step: Step) -> tuple[Ref, ...]:
    """The references in the step itself, without its body."""
    match step:
        case For(_, domain, _, _, split):
            return (*leaves(domain), *([split.by] if split and split.by else []))
        case If(condition):
            return leaves(condition)
        case Find(ref) | Insert(ref) | Append(ref) | Screen(ref) | Clear(ref) | Drain(ref) | Batch(ref) | Fewer(ref):
            return (ref,)
        case Check(ref):
            return (ref,)
        case Parallel(outputs):
            return tuple(target for target, _ in outputs)
        case Mirror(a, b) | Compress(a, b) | Push(a, b):
            return a, b
        case Prefetch(ref, _, cursor):
            return (ref, cursor) if cursor else (ref,)
        case Update(target, term):
            return (target, *(ref.plain for ref in term.factors))
        case Count(cell=cell):
            return (cell,) if cell else ()
        case Poll() | Window() | Enter():
            return ()


def refs_in(block: Iterable[Step]) -> list[Ref]:
    return [ref for step in walk(block) for ref in refs_of(step)]


def written(block: Iterable[Step]) -> set[str]:
    writers = (Insert, Append, Mirror, Clear, Drain, Compress, Update, Batch)
    return {refs_of(step)[0].tensor for step in walk(block) if isinstance(step, writers)}


def only_sums(block: Iterable[Step], name: str) -> bool:
    """Whether no maximum or minimum is taken in a tensor, nor is it set to a number for one to start from."""
    updates = (step for step in walk(block) if isinstance(step, Update) and step.target.tensor == name)
    return not any(update.term.extreme or not (update.adds or update.term.factors) for update in updates)


def pushes(block: Block) -> list[Push]:
    """Those that no batch within the block takes."""
    nested = (step for step in block if isinstance(step, Nested) and not isinstance(step, Batch))
    inner = (push for step in nested for push in pushes(step.body))
    return [*(step for step in block if isinstance(step, Push)), *inner]


def _block(block: Block) -> str:
    return "".join(
        f"{_head(step)} {{\n{indent(_block(step.body), '  ')}}}\n" if isinstance(step, Nested) else f"{_head(step)}\n"
        for step in block
    )


def _head(step: Step) -> str:
    refs = [ref.spelled("[]") for ref in refs_of(step)]
    match step:
        case For(index, domain, _, strategies, split):
            words = ["for", spelled(index)] + ([] if domain == TRUE else ["in", condition_text(domain)])
            words += [strategy for strategy in STRATEGIES if strategy in strategies]
            if split:
                words.append(f"split by {refs[-1]}" if split.by else "split")
            return listed(words, " ")
        case If(condition):
            return f"if {condition_text(condition)}"
        case Find() | Insert() | Append() | Screen() | Check() | Clear() | Drain():
            return f"{type(step).__name__.lower()} {refs[0]}"
        case Mirror():
            return f"mirror {refs[0]} = {refs[1]}"
        case Compress(strategy=strategy):
            return f"compress {refs[0]} = {refs[1]} {strategy or ''}".rstrip()
        case Update(_, term, adds):
            return f"{refs[0]} {'+=' if adds else '='} {expression([term], '[]')}"
        case Prefetch(distance=distance):
            return " of ".join([f"prefetch {refs[0]} ahead {distance}", *refs[1:]])
        case Batch(adds=adds):
            return f"batch {refs[0]} {'+=' if adds else '='}"
        case Push():
            return f"push {refs[0]} * {refs[1]}"
        case Window(index, size):
            return f"window {spelled(index)} of {size}"
        case Poll():
            return "poll"
        case Count(statement, operations, indices):
            what = f"if {refs[0]}" if refs else listed([operations, *map(spelled, indices)], " * ")
            return f"count {spelled(statement)} {what}"
        case Enter(statement):
            return f"enter {spelled(statement)}"
        case Fewer(_, indices):
            return f"fewer {refs[0]} than {listed(map(spelled, indices), ',')}"
        case Parallel(outputs, limit):
            each = listed(f"{ref} {merge}" for ref, (_, merge) in zip(refs, outputs))
            return f"parallel {each}" + (f" limit {limit}" if limit is not None else "")

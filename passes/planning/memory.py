"""How many bytes does a partitioned network hold at once, and how long does it take, if some indices are sliced?

Slicing an index puts a loop around the steps that have it, and no others. Where two such loops share a step, the one
that ends later goes around the other, whose steps are then repeated. That is all the work that slices add, beside the
calls themselves and their passes over windows.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from const.dialects import slices
from const.dialects.notation import BLAS, JOIN, JOIN_BYTES, VALUE_BYTES, Assign, Ref, Slice, indices_of
from const.dialects.outline import outlined, outputs, units
from const.dialects.tn import Network
from const.passes.manager import QUIET
from const.passes.planning import costs
from const.passes.planning.forest import with_global_names
from const.passes.planning.sparsity import IndexSet, Sparsity

SLIGHT = 32 << 20  # bytes of a step's scratch that do not count, so that a small bound is about intermediates alone

Parts = Mapping[str, int]  # for each sliced index


class Amount(NamedTuple):
    """Bytes, operations or nanoseconds, which shrink with the windows of some indices."""

    whole: float
    indices: IndexSet


class StepBytes(NamedTuple):
    """What one call computes: a kernel's statements, or one other."""

    statements: list[Assign]
    reads: list[Ref]
    stored: Amount  # the bytes of its tensor
    others: list[Amount]  # those of a kernel's other tensors that later steps read
    workspaces: list[Amount]
    scratch: list[Amount]  # for copies of its operands, and for sorting


class StepWork(NamedTuple):
    """That of one step."""

    operations: list[Amount]
    nanoseconds: list[Amount]


Workspaces = Callable[[Network], Mapping[str, tuple[float, tuple[int, ...]]]]


def planned_workspaces(objective: str) -> Workspaces:
    """Gives the bytes and the fused modes of each intermediate of a kernel, by the schedule that it will have."""

    def find(kernel: Network) -> dict[str, tuple[float, tuple[int, ...]]]:
        from const.passes.planning.solver import solve
        from const.passes.share_loops import ShareLoops

        outcome, found = solve(kernel, objective, None, lambda _: None), {}
        schedule = ShareLoops().run(outcome.schedule, QUIET) if objective == "time" else outcome.schedule
        for plan in outcome.plans:
            if tensor := schedule.tensors.get(plan.nest.statement.target.tensor):
                fused, turns = schedule.fused(tensor.name), plan.nest.useful
                found[tensor.name] = plan.bytes * turns[plan.storage.fused] / turns[fused], tensor.modes[:fused]
        return found

    return find


class MemoryModel:
    def __init__(self, network: Network, workspaces: Workspaces | None, margin: float = 1.0) -> None:
        """Without `workspaces`, no kernel is taken to fuse. Sparse tensors count `margin` times their estimate."""
        self.network, self.margin = with_global_names(network), margin
        self.sparsity, self.unfused = Sparsity(self.network), set[str]()
        self.steps = [self._step(statements, workspaces) for statements in units(self.network)]
        self.having: dict[str, list[int]] = defaultdict(list)  # the steps with each index
        for n, step in enumerate(self.steps):
            for index in indices_of(ref for statement in step.statements for ref in statement.refs):
                self.having[index].append(n)

    def _step(self, statements: list[Assign], workspaces: Workspaces | None) -> StepBytes:
        last, inside = statements[-1], {statement.target.tensor for statement in statements}
        reads = list(dict.fromkeys(r.plain for s in statements for r in s.operands if r.tensor not in inside))
        scratch = [self._copy(ref, last.by) for ref in reads]
        if last.by == JOIN:
            products = self.sparsity.products(last.target.tensor) * self.margin
            scratch.append(Amount(products * JOIN_BYTES, frozenset(last.indices)))
        given = outputs(self.network, statements)
        passed = (
            s.target for s in statements[:-1] if s.target.tensor in given and s.target.tensor in self.network.readers
        )
        held = list(self._workspaces(statements, given, workspaces))
        return StepBytes(statements, reads, self._stored(last.target), [*map(self._stored, passed)], held, scratch)

    @cached_property
    def work(self) -> list[StepWork]:
        return list(map(self._work, self.steps))

    def _work(self, step: StepBytes) -> StepWork:
        sparsity, last = self.sparsity, step.statements[-1]

        def products(statement: Assign) -> float:
            if last.by == BLAS:
                return sparsity.cells(statement.indices)
            name = statement.target.tensor
            return sparsity.products(name) * (1.0 if statement is last else sparsity.unmasked(name))

        operations = [Amount(products(statement), frozenset(statement.indices)) for statement in step.statements]
        each = {BLAS: costs.MULTIPLICATION / 2, JOIN: costs.JOIN_ENTRY}.get(last.by or "", costs.MERGE_STEP)
        multiplying = (amount._replace(whole=amount.whole * each) for amount in operations)
        return StepWork(operations, [*multiplying, *map(self._passing, (*step.reads, last.target))])

    def _bytes(self, ref: Ref, sparse: bool) -> Amount:
        value = VALUE_BYTES[self.network.value_type]
        margin = self.margin if ref.tensor in self.network.producers else 1.0
        entries = min(self.sparsity.size(ref) * margin, cells := self.sparsity.cells(ref.indices))
        return Amount(entries * (value + 4 * len(ref.indices)) if sparse else cells * value, frozenset(ref.indices))

    def least(self, name: str) -> float:
        """The bytes of a computed tensor in whichever form is smaller."""
        return min(self._bytes(self.network.producers[name].target, sparse).whole for sparse in (False, True))

    def _stored(self, ref: Ref) -> Amount:
        return self._bytes(ref, self.network.tensors[ref.tensor].sparse)

    def _passing(self, ref: Ref) -> Amount:
        """The time to bring a tensor into the form that a step wants."""
        if not self.network.tensors[ref.tensor].sparse:
            return Amount(self.sparsity.cells(ref.indices) * costs.TRANSPOSE, frozenset(ref.indices))
        each = costs.REPACK if ref.tensor in self.network.producers else costs.TRANSPOSE
        return Amount(self.sparsity.size(ref) * each, frozenset(ref.indices))

    def _copy(self, ref: Ref, by: str | None) -> Amount:
        """The bytes for that. The packings of an input count as part of it, and BLAS takes a matrix as it lies."""
        is_sparse, is_input = self.network.tensors[ref.tensor].sparse, ref.tensor not in self.network.producers
        if by == BLAS:
            copies = is_sparse + (len(ref.indices) > 2)
        else:
            copies = 0 if is_input else slices.STORED - 1 if is_sparse or by == JOIN else 1
        whole, indices = self._bytes(ref, is_sparse and by != BLAS)
        return Amount(copies * whole, indices)

    def _workspaces(
        self, statements: list[Assign], given: list[str], workspaces: Workspaces | None
    ) -> Iterator[Amount]:
        targets = {s.target.tensor: s.target for s in statements if s.target.tensor not in given}
        if not (workspaces and targets):
            yield from (self._bytes(ref, not self.sparsity.is_dense(ref)) for ref in targets.values())
            return
        kernel, names = outlined(self.network, statements)
        for name, (size, fused) in workspaces(kernel).items():
            if target := targets.get(names.get(name, "")):
                own = frozenset(index for mode, index in enumerate(target.indices) if mode not in fused)
                full = self.sparsity.cells(own) * costs.VALUE
                yield Amount(size if size >= full else min(size * self.margin, 2 * full), own)
                self.unfused |= set() if fused else {target.tensor}

    # Under some slices

    def within(self, amount: Amount, parts: Parts) -> float:
        """Its share in the largest window."""
        extents = self.sparsity.extents
        own = (index for index in parts if index in amount.indices)
        return amount.whole * math.prod(slices.width(int(extents[i]), parts[i]) / extents[i] for i in own)

    def around(self, parts: Parts) -> dict[int, tuple[Slice, ...]]:
        """The loops around each step that has any, outermost first."""
        found: dict[int, tuple[Slice, ...]] = {}
        for index in sorted(parts, key=lambda index: (-self.having[index][-1], -len(self.having[index]), index)):
            own = (*found.get(self.having[index][-1], ()), Slice(index, parts[index]))
            found |= dict.fromkeys(self.having[index], own)
        return found

    def added(self, parts: Parts, amounts: Callable[[StepWork], Sequence[Amount]], call: float = 0.0) -> float:
        """What slices add to a total over all steps, if each call adds `call` too."""
        total = 0.0
        for n, loops in self.around(parts).items():
            for whole, indices in (*amounts(self.work[n]), Amount(call, frozenset())):
                total += whole * (math.prod(float(count) for index, count in loops if index not in indices) - 1)
        return total

    def in_order(self, parts: Parts) -> list[tuple[StepBytes, tuple[Slice, ...]]]:
        """Each loop runs where its last step stands."""
        around = self.around(parts)

        def place(n: int) -> tuple[float, ...]:
            return (*(self.having[index][-1] for index, _ in around.get(n, ())), n, math.inf)

        return [(self.steps[n], around.get(n, ())) for n in sorted(range(len(self.steps)), key=place)]

    def peak(self, parts: Parts) -> float:
        """The most bytes that it holds at once, beside its operands and its results."""
        placed = self.in_order(parts)
        first = {loop: n for n, (_, loops) in reversed(list(enumerate(placed))) for loop in loops}
        last = {loop: n for n, (_, loops) in enumerate(placed) for loop in loops}
        readers: dict[str, list[int]] = defaultdict(list)
        for n, (step, _) in enumerate(placed):
            for ref in step.reads:
                readers[ref.tensor].append(n)
        changes = [0.0] * (len(placed) + 1)

        def hold(size: float, start: int, stop: int) -> None:
            changes[start] += size
            changes[stop + 1] -= size

        for n, (step, loops) in enumerate(placed):
            own, name = dict(loops), step.statements[-1].target.tensor
            depth = min((slices.shared(loops, placed[m][1]) for m in readers[name]), default=0)
            if readers[name]:  # It waits for the whole of any loop that only its reader is in.
                stop = max(last[placed[m][1][depth]] if placed[m][1][depth:] else m for m in readers[name])
                hold(self.within(step.stored, dict(loops[:depth])), first[loops[depth]] if loops[depth:] else n, stop)
            hold(sum(each.whole for each in step.others), n, len(placed) - 1)
            if loops[depth:]:  # One turn's part of it, and the room to add that to a sparse tensor.
                is_merged = self.network.tensors[name].sparse and not dict(loops[depth:]).keys() <= step.stored.indices
                hold(self.within(step.stored, own) * (2 * slices.STORED if is_merged else 1), n, n)
            scratch = sum(self.within(each, own) for each in step.scratch)
            hold(sum(self.within(each, own) for each in step.workspaces) + max(scratch - SLIGHT, 0), n, n)
        return max(accumulate(changes))


def held(network: Network, objective: str) -> float:
    """The bytes that a partitioned network holds at once, or a bound on those if that is far below the memory."""
    is_unfused = len(units(network)) == len(network.statements)
    if (
        bound := _declared_peak(network) if is_unfused else MemoryModel(network, None).peak({})
    ) < network.settings.machine.memory / 16:
        return bound
    return MemoryModel(network, planned_workspaces(objective)).peak({})


def _declared_peak(network: Network) -> float:
    """A quick bound, where each intermediate passes from one step to another, and so is declared with its size."""
    value, waiting, total, peak = VALUE_BYTES[network.value_type], dict[str, float](), 0.0, 0.0
    for statement in reversed(network.statements):
        for t in (network.tensors[ref.tensor] for ref in statement.operands):
            if t.name in network.producers and t.name not in waiting:
                cells = math.prod(float(extent.size or 1) for extent in t.shape)
                waiting[t.name] = (t.nnz or cells) * (value + 4 * t.order) if t.sparse else cells * value
                total += waiting[t.name]
        peak, total = max(peak, total), total - waiting.pop(statement.target.tensor, 0.0)
    return slices.STORED * peak

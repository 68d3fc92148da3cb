"""Which schedules are legal? The paper's constraint system (its section 3.2), in Z3.

    ap[C]      the position of assignment C
    dp[T][d]   the position of mode d in the layout of tensor T
    lp[C][k]   the position of loop k around assignment C

An assignment goes by the name of its target. Each reference to an input may have a layout of its own, as a second copy.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise, permutations

import z3

from const.dialects.notation import Assign, Ref, fresh, listed
from const.dialects.tn import Network

# Z3's own count of work, which unlike time is the same on every run.
BUDGET = 3_000_000


@dataclass(frozen=True)
class Solution:
    """The loop order of each assignment, in the order of the assignments, and the layouts of what they compute."""

    loops: dict[str, tuple[str, ...]]
    layouts: dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class Constraint:
    name: str
    formulas: list[z3.BoolRef]
    pin: Assign | Ref | None = None  # where the user asked for it, if it is none of the paper's


@dataclass(frozen=True)
class Conflict:
    pins: tuple[Constraint, ...]


class System:
    def __init__(self, network: Network, ordered: bool) -> None:
        """With `ordered`, the assignments keep the order that they have."""
        self.network, self.context, self.variables = network, z3.Context(), list[z3.ArithRef]()
        self.ap = {name: self._variable("ap", name) for name in network.producers}
        self.lp = {name: {k: self._variable("lp", name, k) for k in c.indices} for name, c in network.producers.items()}
        self.dp: dict[str, list[z3.ArithRef]] = {}
        self.constraints = [*self._assignment_order(ordered), *self._loop_orders(), *self._mode_orders()]
        self.pins: dict[z3.BoolRef, Constraint] = {}
        self.solver = z3.SimpleSolver(ctx=self.context)
        self.solver.set(rlimit=BUDGET, ctrl_c=False)
        for each in self.constraints:
            if each.pin:  # It holds under a flag, so that Z3 can tell which pins are in the way.
                self.pins[flag := z3.Bool(f"pin {len(self.pins)}", self.context)] = each
            self.solver.add(*([z3.Implies(flag, self._all(each))] if each.pin else each.formulas))

    def solve(self, fused: Mapping[str, int], trial: Solution | None = None) -> Solution | Conflict | None:
        """A schedule that fuses as many modes of each intermediate, or the pins in its way, or None past the budget."""
        self.solver.push()
        self.solver.add(*(formula for each in self._fusion(fused) for formula in each.formulas))
        if trial:
            self.solver.add(*_is(self.ap, trial.loops))
            for name, loops in trial.loops.items():
                self.solver.add(*_is(self.lp[name], loops))
        verdict = self.solver.check(*self.pins)
        answer = self._solution() if verdict == z3.sat else self._conflict() if verdict == z3.unsat else None
        self.solver.pop()
        return answer

    def in_smtlib(self, fused: Mapping[str, int]) -> tuple[list[str], list[tuple[str, str]]]:
        """What `solve` asks, as text: the declarations, and each constraint after its name."""
        named: dict[str, Constraint] = {}
        for each in (each for each in (*self.constraints, *self._fusion(fused)) if each.formulas):
            named[fresh(f"pin: {each.name}" if each.pin else each.name, named)] = each
        declarations = [f"(declare-const {variable.sexpr()} Int)" for variable in self.variables]
        return declarations, [(name, self._all(each).sexpr()) for name, each in named.items()]

    def _assignment_order(self, ordered: bool) -> Iterator[Constraint]:
        yield Constraint("assignment order: each has a position of its own", _permutation(self.ap.values()))
        for parent, c in self.network.producers.items():
            for child in (ref.tensor for ref in c.operands if ref.tensor in self.ap):
                yield Constraint(f"assignment order: {child} before {parent}", [self.ap[child] < self.ap[parent]])
        if ordered:
            yield Constraint("assignment order: as written", [a < b for a, b in pairwise(self.ap.values())])

    def _loop_orders(self) -> Iterator[Constraint]:
        for name, c in self.network.producers.items():
            yield Constraint(f"loop order: each of {name} has a position", _permutation(self.lp[name].values()))
            if c.loops:
                yield Constraint(f"the loops of '{name}'", _is(self.lp[name], c.loops), pin=c)
            if c.fuses and name in self.network.consumers:
                yield Constraint(f"fuses({c.fuses}) of '{name}'", [*self._producer_consumer(name, c.fuses)], pin=c)

    def _mode_orders(self) -> Iterator[Constraint]:
        """Loops follow the layout of a sparse tensor. A dense one, or a workspace, takes any order."""
        network = self.network
        for name, c in network.producers.items():
            for number, ref in enumerate(c.refs):
                tensor = network.tensors[ref.tensor]
                workspace = ref.tensor in network.consumers and (ref is c.target or tensor.layout is None)
                if workspace or not (tensor.sparse or ref.tensor in network.consumers):
                    continue
                use = f"{ref.tensor} in {name}.{number}"
                if (key := ref.tensor if ref.tensor in network.producers else use) not in self.dp:
                    dp = self.dp[key] = [self._variable("dp", key, d) for d in range(tensor.order)]
                    yield Constraint(f"mode order: each of {key} has a position", _permutation(dp))
                    if tensor.layout:
                        pin = f"layout({listed(tensor.layout, ',')}) of '{tensor.name}'"
                        yield Constraint(pin, [dp[d] == p for p, d in enumerate(tensor.layout)], pin=ref)
                consistent = [*self._consistency(self.dp[key], self.lp[name], ref)]
                yield Constraint(f"consistency: the loops follow the modes of {use}", consistent)

    def _fusion(self, fused: Mapping[str, int]) -> Iterator[Constraint]:
        for i, depth in fused.items():
            j, pinned = self.network.consumers[i][0].target.tensor, self.network.producers[i].fuses
            is_barred = [z3.BoolVal(False, self.context)] * (pinned is not None and pinned < depth)
            name = f"producer and consumer: {i} shares its outer {depth} with {j}"
            yield Constraint(name, [*self._producer_consumer(i, depth), *is_barred])

    def _consistency(self, dp: list[z3.ArithRef], lp: dict[str, z3.ArithRef], ref: Ref) -> Iterator[z3.BoolRef]:
        """dp[d] < dp[d'] implies lp[k] < lp[k']. An index that is repeated counts at its outermost mode."""
        modes = {k: [d for d, index in enumerate(ref.indices) if index == k] for k in ref.indices}
        for k, later in permutations(modes, 2):
            for d in modes[k]:
                before = [dp[d] < dp[other] for other in modes[later]]
                yield z3.Implies(z3.And(before) if before[1:] else before[0], lp[k] < lp[later])

    def _producer_consumer(self, i: str, depth: int) -> Iterator[z3.BoolRef]:
        """The outermost `depth` = n - l loops of producer i range over its modes, and hold its consumer j too."""
        ap, lp = self.ap, self.lp
        j, modes = self.network.consumers[i][0].target.tensor, self.network.producers[i].target.indices
        for s in range(depth):
            yield z3.Or([lp[i][k] == s for k in modes])
        for k in modes if depth else ():
            yield z3.Implies(lp[i][k] < depth, lp[j][k] == lp[i][k])
        for r in self._unrelated(i) if depth else ():
            # A statement in between that lacks index k cannot stand inside its loop.
            inside = [z3.Implies(lp[i][k] < depth, lp[r][k] == lp[i][k] if k in lp[r] else False) for k in modes]
            yield z3.Implies(z3.And(ap[i] < ap[r], ap[r] < ap[j]), z3.And(inside))

    def _unrelated(self, name: str) -> list[str]:
        """The assignments that are neither above nor below this one in the tree: only they can come in between."""
        related, consumers = {name}, self.network.consumers
        for other in reversed(self.ap):
            if other in consumers and consumers[other][0].target.tensor in related:
                related.add(other)
        while name in consumers:
            related.add(name := consumers[name][0].target.tensor)
        return [other for other in self.ap if other not in related]

    def _variable(self, kind: str, *subscripts: object) -> z3.ArithRef:
        self.variables.append(z3.Int(kind + "".join(f"[{each}]" for each in subscripts), self.context))
        return self.variables[-1]

    def _all(self, constraint: Constraint) -> z3.BoolRef:
        return constraint.formulas[0] if len(constraint.formulas) == 1 else z3.And(*constraint.formulas, self.context)

    def _solution(self) -> Solution:
        model = self.solver.model()

        def position(variable: z3.ArithRef) -> int:
            return int(model.eval(variable, model_completion=True).as_long())

        names = sorted(self.ap, key=lambda name: position(self.ap[name]))
        loops = {
            name: tuple(k for _, k in sorted((position(v), k) for k, v in self.lp[name].items())) for name in names
        }
        layouts = {
            name: tuple(d for _, d in sorted((position(v), d) for d, v in enumerate(self.dp[name])))
            for name in names
            if name in self.dp
        }
        return Solution(loops, layouts)

    def _conflict(self) -> Conflict:
        found = {flag.get_id() for flag in self.solver.unsat_core()}
        core = [flag for flag in self.pins if flag.get_id() in found]
        for flag in list(core):  # Z3's core may hold pins that play no part
            if self.solver.check(*(rest := [other for other in core if other is not flag])) == z3.unsat:
                core = rest
        return Conflict(tuple(self.pins[flag] for flag in core))


def _permutation(variables: Iterable[z3.ArithRef]) -> list[z3.BoolRef]:
    positions = list(variables)
    bounds = [bound for p in positions for bound in (p >= 0, p < len(positions))]
    return [*bounds, z3.Distinct(positions)] if len(positions) > 1 else bounds


def _is(variables: Mapping[str, z3.ArithRef], order: Iterable[str]) -> list[z3.BoolRef]:
    return [variables[name] == position for position, name in enumerate(order)]

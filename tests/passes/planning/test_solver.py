"""--solve-fusion against an enumeration of every statement order and loop order of small trees.

The enumeration follows section 3 of the paper, and shares no code with the compiler. In it a loop is a number, and two
statements have the same loop only where it ranges over one mode of an intermediate. The compiler gets the same tree
with each statement's loops named anew from a few letters, so that names match by accident and differ by accident.
"""

import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from itertools import count, permutations

import numpy as np
import pytest
from strategies import pick, some

import const
from const.dialects.levels import FUSED
from const.dialects.parser import parse
from const.passes import manager
from const.passes.planning import constraints

CASES = int(os.environ.get("CONST_TEST_CASES", "40")) * 2
SEED = int(os.environ.get("CONST_TEST_SEED", "0"))

MOST = 5  # loops around a statement
# Each statement's producers, as a nest of tuples: chains, and trees with two siblings.
SHAPES = [((),), (((),),), ((), ()), ((), ()), (((), ()),), (((),), ())]
# The shares of the loop orders and of the layouts that are pinned.
PINNED = [(0, 0), (0, 0), (0, 0.2), (0, 0.5), (0.4, 0), (0.3, 0.2), (1, 0), (1, 0.1)]


@dataclass(frozen=True)
class Tree:
    statements: dict  # the tensors of each statement, target first, in an order that they can run in
    modes: dict  # the loop over each mode of a tensor
    dense: frozenset
    loops: dict  # pinned loop orders
    layouts: dict  # pinned mode orders

    def indices(self, name):
        return sorted({loop for tensor in self.statements[name] for loop in self.modes[tensor]})

    def consumer(self, name):
        return next((other for other, tensors in self.statements.items() if name in tensors[1:]), None)


def random_tree(rng):
    statements, modes, dense, loops, tensors = {}, {}, set(), count(), count()

    def grow(shape, kept):
        name = f"X{next(tensors)}"
        indices = [*kept, *(next(loops) for _ in range(min(pick(rng, [0, 1, 2, 2, 3]), MOST - len(kept))))]
        # The left operand has a loop, the right one, or both.
        sides = [pick(rng, [0, 1, 0, 1, 2] if index in kept else [0, 1, *[2] * 8]) for index in indices]
        operands = []
        for side in (0, 1):
            own = some(rng, [index for index, where in zip(indices, sides) if where in (side, 2)], MOST)
            operands.append(grow(shape[side], own) if side < len(shape) else f"A{next(tensors)}")
            modes[operands[-1]] = tuple(own)
            if side >= len(shape) and rng.random() < 0.2:
                dense.add(operands[-1])
        statements[name], modes[name] = (name, *some(rng, operands, 2)), tuple(kept)
        return name

    result = grow(pick(rng, SHAPES), [next(loops) for _ in range(rng.integers(1, 4))])
    tree = Tree(statements, modes, frozenset(dense | ({result} if rng.random() < 0.3 else set())), {}, {})
    loop_share, layout_share = pick(rng, PINNED)
    return replace(
        tree,
        loops={name: tuple(some(rng, tree.indices(name), MOST)) for name in statements if rng.random() < loop_share},
        layouts={
            name: tuple(some(rng, range(len(own)), MOST))
            for name, own in modes.items()
            if own and rng.random() < layout_share
        },
    )


def text(tree, rng):
    lines = [
        f"tensor {name} : {'dense' if name in tree.dense else 'sparse'}({', '.join('?' * len(own))})"
        + (f" layout({','.join(map(str, tree.layouts[name]))})" if name in tree.layouts else "")
        for name, own in tree.modes.items()
    ]
    for name, tensors in tree.statements.items():
        letter = dict(zip(tree.indices(name), some(rng, "ijklm", MOST)))
        target, left, right = (f"{t}({','.join(map(letter.get, tree.modes[t]))})" for t in tensors)
        pin = f" loops({','.join(map(letter.get, tree.loops[name]))})" if name in tree.loops else ""
        lines.append(f"{target} = {left} * {right}{pin}")
    return "\n".join(lines)


# The enumeration


def follows(loops, modes, layout):
    return [loop for loop in loops if loop in modes] == [modes[mode] for mode in layout]


def loop_orders(tree, name):
    """Those that keep the pins. A dense tensor takes any order, and so does the workspace that a producer fills."""
    walked = [t for t in tree.statements[name] if t not in tree.dense and not (t == name and tree.consumer(name))]
    return [
        loops
        for loops in permutations(tree.indices(name))
        if tree.loops.get(name, loops) == loops
        and all(follows(loops, tree.modes[t], tree.layouts[t]) for t in walked if t in tree.layouts)
    ]


def statement_orders(tree):
    if tree.loops.keys() == tree.statements.keys():
        return [tuple(tree.statements)]
    return [
        order
        for order in permutations(tree.statements)
        if all(order.index(name) < order.index(tree.consumer(name)) for name in order if tree.consumer(name))
    ]


def fuses(tree, nests, depths):
    """Whether the outermost loops of each producer are over its modes, and stay open until its consumer has run."""
    names = list(nests)
    for n, name in enumerate(names):
        if consumer := tree.consumer(name):
            outer = nests[name][: depths[name]]
            inside = names[n : names.index(consumer) + 1 if consumer in nests else None]
            if not {*outer} <= {*tree.modes[name]} or any(nests[other][: len(outer)] != outer for other in inside):
                return False
    return True


def completes(tree, nests, rest, choices, depths):
    return fuses(tree, nests, depths) and (
        not rest
        or any(completes(tree, nests | {rest[0]: loops}, rest[1:], choices, depths) for loops in choices[rest[0]])
    )


def smallest_order(tree):
    """The paper's l, or None if no schedule keeps the pins."""
    choices = {name: loop_orders(tree, name) for name in tree.statements}
    for l in range(1, MOST + 1) if all(choices.values()) else ():
        depths = {name: max(len(tree.modes[name]) - l, 0) for name in tree.statements if tree.consumer(name)}
        outermost = {name: {loops[: max(depths.values())] for loops in each} for name, each in choices.items()}
        if any(completes(tree, {}, order, outermost, depths) for order in statement_orders(tree)):
            return l
    return None


# The compiler's answer


def solved(source, options="", remark=pytest.fail):
    return manager.run([manager.create("solve-fusion", options)], parse(source), remark)


def checked_order(tree, schedule):
    """Asserts that a schedule is legal, and returns the order of its largest workspace."""
    nests = {}
    for statement in schedule.statements:
        name = statement.target.tensor
        assert tuple(ref.tensor for ref in statement.refs) == tree.statements[name]
        loop = {index: n for ref in statement.refs for index, n in zip(ref.indices, tree.modes[ref.tensor])}
        nests[name] = tuple(map(loop.get, statement.loops))
        assert nests[name] in loop_orders(tree, name)
        for ref in statement.operands:
            tensor = schedule.tensors[ref.tensor]
            assert not tensor.depth or follows(nests[name], tree.modes[ref.tensor], tensor.modes)
    assert tuple(nests) in statement_orders(tree)
    assert {name: schedule.tensors[name].modes for name in tree.layouts} == tree.layouts
    depths = {name: schedule.tensors[name].formats.count(FUSED) for name in nests}
    assert fuses(tree, nests, depths)
    order = max(1, *(len(tree.modes[name]) - depths[name] for name in nests if tree.consumer(name)))
    assert f"// workspace order: {order}\n" in str(schedule)
    return order


def with_pins(tree, pins):
    return replace(
        tree,
        loops={name: pin for name, pin in tree.loops.items() if ("loops", name) in pins},
        layouts={name: pin for name, pin in tree.layouts.items() if ("layout", name) in pins},
    )


def check_conflict(tree, source):
    """The pins that the error names conflict, and each of them is needed for that."""
    with pytest.raises(const.Error, match="these pins conflict") as raised:
        solved(source)
    assert raised.value.at
    pins = set(re.findall(r"(loops|layout)[(\d,)]* of '(\w+)'", raised.value.cause))
    assert smallest_order(with_pins(tree, pins)) is None
    assert all(smallest_order(with_pins(tree, pins - {pin})) for pin in pins)


@cache
def case(number):
    rng = np.random.default_rng([SEED, number])
    tree = random_tree(rng)
    return tree, text(tree, rng), smallest_order(tree)


@pytest.mark.parametrize("number", range(CASES))
def test_smallest_order(number):
    tree, source, l = case(number)
    print(source)
    if l is None:
        check_conflict(tree, source)
        return
    assert checked_order(tree, solved(source)) == l
    assert checked_order(tree, solved(source, f"objective=time max-order={l}")) == l
    if l > 1:
        with pytest.raises(const.Error, match=rf"workspaces? of order (at most|above) {l - 1}"):
            solved(source, f"max-order={l - 1}")


def test_the_trees_are_varied():
    cases = list(map(case, range(CASES)))
    assert {l for tree, _, l in cases if 2 in Counter(map(tree.consumer, tree.statements)).values()} >= {None, 1, 2, 3}
    assert {l for tree, _, l in cases if not tree.loops and not tree.layouts} >= {1, 2}


# The budget

RUNNING = """
X(i,j,q,r) = A(i,p,q) * B(j,p,r)
Y(i,j,k,r) = X(i,j,q,r) * C(k,q,r)
R(i,j,k) = Y(i,j,k,r) * D(j,k,r)
"""


def test_past_the_budget_it_remarks(monkeypatch):
    assert solved(RUNNING).workspace_order == 1
    monkeypatch.setattr(constraints, "BUDGET", 1)
    remarks = []
    schedule = solved(RUNNING, remark=remarks.append)
    assert "budget ran out at workspace order 1, so the order found may not be the smallest" in remarks[0]
    assert solved(RUNNING, remark=remarks.append) == schedule


@pytest.mark.parametrize("budget", [1, 1000, 3000])
def test_past_the_budget_the_schedule_is_legal(monkeypatch, budget):
    monkeypatch.setattr(constraints, "BUDGET", budget)
    for tree, source, l in map(case, range(20)):
        if not tree.loops and not tree.layouts:
            remarks = []
            order = checked_order(tree, solved(source, remark=remarks.append))
            assert remarks or order == l


def test_past_the_budget_pins_are_not_called_a_conflict(monkeypatch):
    monkeypatch.setattr(constraints, "BUDGET", 1)
    with pytest.raises(const.Error, match="budget ran out before it found a schedule that keeps every pin") as raised:
        solved("tensor A : sparse(?, ?, ?) layout(2,1,0)" + RUNNING)
    assert raised.value.at

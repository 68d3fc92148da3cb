"""Which contraction trees of a product are worth a schedule?

A tree's cost here is a count: its multiplications, and the entries that they leave. That is too rough to choose by,
since it knows nothing of memory, so for a small network a few trees go on to the search for a schedule.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from const.dialects.notation import Assign, Ref, indices_of
from const.passes.planning import paths
from const.passes.planning.repeats import Numbering, Value, is_worth_storing
from const.passes.planning.sparsity import FEW_CELLS, Filter, Filters, IndexSet, Sparsity
from const.passes.planning.splitting import Tree

RIVALS, SLACK = 3, 3.0  # how many trees compete, and how far behind in arithmetic they may be
SLIGHT = 20_000  # a tree that costs less than this runs in less time than a second one takes to plan
FEW = 6  # with no more factors than this, every tree is considered
SOME = 64  # up to this many, the best subtrees of each size are. Larger products, and dense ones, go to paths.py.
MANY = 16  # products, which are looked at for steps in common
BRANCH = 2  # factors on the short side of a step, in a product of more than a dozen


class Rival(NamedTuple):
    tree: Tree
    sums_early: bool = True
    risk: float = 1.0  # a factor on its estimated time
    is_tight: bool = False  # whether it is its time in slices that counts


class _Subtree(NamedTuple):
    """A tree over some of the factors, with what it takes to cost a larger one."""

    tree: Tree
    factors: frozenset[int]  # their places in the product
    indices: IndexSet  # those still needed outside it
    filter: Filter  # where it has entries
    value: Value | None
    steps: dict[object, float]  # the cost of each, where a step that can be computed once for two uses counts once
    cost: float = 0.0


def promising(sparsity: Sparsity, factors: Sequence[Ref], target: Ref, count: int, fuses: bool) -> list[Rival]:
    """About so many trees that are worth a schedule and an estimate of its time.

    Whoever asks for more than RIVALS is looking for other plans than the best, and gets them however far behind.
    """
    is_dense = all(not sparsity.of(ref)[1] or sparsity.is_dense(ref, FEW_CELLS) for ref in factors)
    few, several, is_curious = len(factors) <= FEW, count > 1, count > RIVALS
    if (is_dense and not (few and is_curious)) or len(factors) > SOME or sparsity.is_large:
        searched, is_tight = paths.search(sparsity, factors, target, is_dense, count if is_curious else 1)
        return [Rival(tree, is_tight=is_tight) for tree in searched]
    numbering = Numbering(sparsity.network)
    best, *others = _subtrees(sparsity, numbering, factors, target, count, few and fuses)[-1]
    if best.cost < SLIGHT and not is_curious:
        return [Rival(best.tree)]
    found = [best, *(each for each in others if each.cost <= SLACK * best.cost or is_curious)]
    if several and few:  # a mask forces a loop order, whose price the count does not know
        found += _subtrees(sparsity, numbering, factors, target, 1, masked=False)[-1]
    rivals = [Rival(each.tree) for each in found]
    products = sparsity.join(tuple(map(sparsity.of, factors)), frozenset(indices_of(factors)))
    if several and products <= best.cost and len(indices_of(factors)) <= FEW:
        # A sum of about one term saves no work, unless by more than it seems to. Without it, fusion can go to scalars.
        rivals.append(Rival(best.tree, sums_early=False, risk=1.25))
    return rivals


def sharing(sparsity: Sparsity, products: Sequence[Assign]) -> dict[str, Tree]:
    """For the products that have a step in common with another, the cheapest trees if each pays its share."""
    numbering, few = Numbering(sparsity.network), [each for each in products if len(each.operands) <= FEW]

    def search(product: Assign, users: Mapping[object, int]) -> list[list[_Subtree]]:
        return _subtrees(sparsity, numbering, product.operands, product.target, 1, True, sharers=users)

    steps = [
        {step for size in search(each, {}) for tree in size for step in tree.steps}
        for each in few[: MANY * bool(few[1:])]
    ]
    users = Counter[object](step for own in steps for step in own if isinstance(step, int))
    best = {
        each.target.tensor: search(each, users)[-1][0]
        for each, own in zip(few, steps)
        if any(users[s] > 1 for s in own)
    }
    taken = Counter[object](step for tree in best.values() for step in tree.steps if isinstance(step, int))
    return {name: tree.tree for name, tree in best.items() if any(taken[step] > 1 for step in tree.steps)}


def least_work(sparsity: Sparsity, factors: Sequence[Ref], target: Ref, outside: Filters, keeping: float) -> Tree:
    """The cheapest by the count alone, within the masks `outside`, if an entry costs `keeping` multiplications."""
    return _subtrees(sparsity, Numbering(sparsity.network), factors, target, 1, True, outside, keeping)[-1][0].tree


def _subtrees(
    sparsity: Sparsity,
    numbering: Numbering,
    factors: Sequence[Ref],
    target: Ref,
    count: int,
    masked: bool,
    outside: Filters = (),
    keeping: float = 1.0,
    sharers: Mapping[object, int] = {},
) -> list[list[_Subtree]]:
    """Builds trees over ever more factors, and keeps the `count` best for each set of them. They come by their size.

    `sharers` tells how many products could use a step, and so divide its cost among them.
    """
    n, everything = len(factors), tuple(map(sparsity.of, factors))
    users = {i: frozenset(k for k, ref in enumerate(factors) if i in ref.indices) for r in factors for i in r.indices}
    width = 100 if n <= FEW else max(200 // n, 2)

    def joined(left: _Subtree, right: _Subtree) -> _Subtree:
        members, loops = left.factors | right.factors, left.indices | right.indices
        kept = frozenset(i for i in loops if i in target.indices or not users[i] <= members)
        is_square = bool(left.value and right.value and left.value.equals(right.value))
        filters: Filters = (left.filter,) if is_square else (left.filter, right.filter)
        support, work = sparsity.product(filters), sparsity.join(filters, loops)
        # Once it is fused, a product is only computed where the factors outside it have entries too.
        masks = tuple(each for k, each in enumerate(everything) if k not in members) + outside if masked else ()
        share = min(1.0, sparsity.join(filters + masks, loops) / work) if masks else 1.0
        entries = support.count(kept)
        # Numbering takes as long as all the rest, and a repeat is seldom large.
        is_small = len(members) <= FEW // 2
        value = numbering.of_step((left.value, right.value), kept) if is_small and left.value and right.value else None
        step = value.number if value and is_worth_storing(sparsity, entries, work, share) else members
        steps = (
            left.steps
            | ({} if is_square else right.steps)
            | {step: share * (work + keeping * entries) / max(sharers.get(step, 1), 1)}
        )
        restricted = kept & (left.filter[1] | right.filter[1])
        tree = (left.tree, right.tree) if min(left.factors) < min(right.factors) else (right.tree, left.tree)
        return _Subtree(tree, members, kept, (support, restricted), value, steps, sum(steps.values()))

    leaves = [
        _Subtree(k, frozenset([k]), frozenset(ref.indices), everything[k], numbering.of(ref), {})
        for k, ref in enumerate(factors)
    ]
    by_size = [[], leaves]
    for size in range(2, n + 1):
        pairs = [
            (left, right)
            for small in range(1, min(size // 2, n if n <= 12 else BRANCH) + 1)
            for left in by_size[size - small]
            for right in by_size[small]
            if left.factors.isdisjoint(right.factors) and (2 * small < size or min(left.factors) < min(right.factors))
        ]
        if n > FEW:
            pairs = [pair for pair in pairs if pair[0].indices & pair[1].indices] or pairs[:width]
        best: dict[frozenset[int], list[_Subtree]] = {}
        for tree in sorted((joined(*pair) for pair in pairs), key=lambda tree: tree.cost):
            if len(same := best.setdefault(tree.factors, [])) < count:
                same.append(tree)
        by_size.append([tree for same in list(best.values())[:width] for tree in same])
    return by_size

"""What is each statement of a plan expected to do? The search adds these figures up, and here they come apart again."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import NamedTuple

from const.dialects.notation import BLAS, Assign
from const.passes.planning import routes
from const.passes.planning.nests import Plan
from const.passes.planning.sparsity import Sparsity


class Estimate(NamedTuple):
    entries: float  # that it computes in all, even if they are never held at once
    operations: float  # one for each operand of each term that it adds, so two for a multiplication and its addition
    nanoseconds: float


def of_plans(plans: Sequence[Plan], kept: Container[str]) -> dict[str, Estimate]:
    """For the statements of one kernel, in their order. A copy that is not `kept` counts for the one that reads it."""
    shares, whole = {id(plan): 1.0 for plan in plans}, {id(plan): plan.cost for plan in plans}
    found: dict[str, Estimate] = {}
    for plan in reversed(plans):
        nest, share, below = plan.nest, shares[id(plan)], 0.0
        for producer in (read.producer for read in nest.reads if read.producer):
            # Its consumer's other operands mask the loops that they share.
            left = [share * min(1.0, a / b) for a, b in zip(nest.turns, producer.nest.turns)]
            costs = [*producer.nest.work[: producer.storage.fused], producer.cost]
            shares[id(producer)], whole[id(producer)] = left[len(costs) - 1], sum(a * b for a, b in zip(left, costs))
            below += whole[id(producer)] * (producer.nest.statement.target.tensor in kept)
        if (name := nest.statement.target.tensor) in kept:
            entries = min(
                nest.support.count(frozenset(nest.statement.target.indices)), nest.support.sparsity.entries(name)
            )
            operations = share * nest.useful[-1] * _operands(nest.statement)
            found[name] = Estimate(share * entries, operations, max(whole[id(plan)] - below, 0.0))
    return dict(reversed(found.items()))


def without_a_kernel(sparsity: Sparsity, statement: Assign) -> Estimate:
    """For a statement by BLAS or by a join."""
    name = statement.target.tensor
    if statement.by == BLAS:
        products, time = sparsity.cells(statement.indices), routes.in_blas(sparsity, statement)
    else:
        products, time = sparsity.products(name), routes.in_a_join(sparsity, statement)
    return Estimate(sparsity.entries(name), products * _operands(statement), time)


def _operands(statement: Assign) -> int:
    """A turn of a sum is taken to find one of its terms."""
    return max(len(statement.terms[0].factors), 1)

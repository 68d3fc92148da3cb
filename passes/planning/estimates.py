"""What is each statement of a plan expected to do? The search adds these figures up, and here they come apart again."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from const.dialects.notation import BLAS, Assign
from const.dialects.sched import Schedule
from const.passes.planning import routes
from const.passes.planning.nests import Focus, Nest, Plan, masked_costs
from const.passes.planning.sparsity import Filters, Sparsity, strictest
from const.passes.planning.tiles import route_to_result, sparsity_of


class Estimate(NamedTuple):
    entries: float  # that it computes in all, even if they are never held at once
    operations: float  # one for each operand of each term that it adds, so two for a multiplication and its addition
    nanoseconds: float


def of_plans(plans: Sequence[Plan], kept: Container[str]) -> dict[str, Estimate]:
    """For the statements of one kernel, in their order. A copy that is not `kept` counts for the one that reads it."""
    places = {id(plan): _Context((), [1.0] * len(plan.nest.work), plan.cost) for plan in plans}
    found: dict[str, Estimate] = {}
    for plan in reversed(plans):
        place, below = places[id(plan)], 0.0
        for producer in (read.producer for read in plan.nest.reads if read.producer):
            places[id(producer)] = own = _inside(plan, place, producer)
            below += own.nanoseconds * (producer.nest.statement.target.tensor in kept)
        if (name := plan.nest.statement.target.tensor) in kept:
            found[name] = Estimate(*_counts(plan.nest, place.masks), max(place.nanoseconds - below, 0.0))
    return dict(reversed(found.items()))


class _Context(NamedTuple):
    """What a plan's consumers, all the way to the root, make of it."""

    masks: Filters
    shares: list[float]  # of its cost at each depth
    nanoseconds: float  # with its own producers


def _inside(consumer: Plan, place: _Context, producer: Plan) -> _Context:
    nest, fused = consumer.nest, producer.storage.fused
    left = [cost * share for (cost, _), share in zip(masked_costs(nest.support.sparsity, nest, producer), place.shares)]
    shares = [a / b if b else 1.0 for a, b in zip(left, [*producer.nest.work[:fused], producer.cost])]
    above = ((support, known.intersection(nest.order[:fused])) for support, known in place.masks)
    masks = strictest((*nest.masks(producer.nest, fused), *(each for each in above if each[1])))
    return _Context(masks, shares + shares[-1:] * (len(producer.nest.work) - len(shares)), sum(left))


def _counts(nest: Nest, masks: Filters) -> tuple[float, float]:
    """The entries and the operations. A product that is asked for is taken to have at least one of each."""
    sparsity, target = nest.support.sparsity, nest.statement.target
    share, _ = Focus(0.0, nest.restrictions[-1].useful, frozenset(nest.order)).masked(sparsity, masks)
    terms, modes = max(share * nest.useful[-1], 1.0), frozenset(target.indices)
    entries = min(sparsity.join(((nest.support, modes), *masks), modes), sparsity.entries(target.tensor))
    return max(min(entries, terms) if masks else entries, 1.0), terms * _operands(nest.statement)


def after_tiling(schedule: Schedule, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """--tile cuts fibers into pieces, each of which gets a sum of its own. The times stay those that chose the plan."""
    found = dict(estimates)
    for tensor in (t for t in schedule.inputs if t.blocks):
        sparsity = sparsity_of(schedule)
        for statement in route_to_result(schedule, tensor.name):
            if (name := statement.target.tensor) in found:
                operations = sparsity.products(name) * _operands(statement)
                found[name] = Estimate(sparsity.entries(name), operations, found[name].nanoseconds)
    return found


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

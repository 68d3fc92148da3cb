"""-O takes the search's word for it. Here Z3 checks that word, and the loop passes check what it assumes of them."""

import os
import re
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import strategies
from strategies import pick

import const
from const.dialects import loop
from const.dialects.parser import parse
from const.passes import manager, pipelines
from const.passes.planning import schedules, search
from const.passes.planning.constraints import Conflict, Solution, System
from const.passes.planning.forest import forest

CASES = int(os.environ.get("CONST_TEST_CASES", "40"))
SEED = int(os.environ.get("CONST_TEST_SEED", "0"))


def searched(number):
    """A random network as the search takes it, and its statements as the search plans them."""
    rng = np.random.default_rng([SEED, number])
    network = forest(manager.run(manager.parse_pipeline("binarize,cse"), parse(strategies.network(rng)[0]), print))
    most = pick(rng, [{}, {}, {}, dict.fromkeys(network.consumers, 0), dict.fromkeys(network.consumers, 1)])
    found = search.cheapest(network, search.Bounds(most=most, pad=rng.random() < 0.8))
    return network, schedules.in_order(found.roots)


def verdict(network, plans):
    """Z3's, on the order of the statements, their loops, how far each is fused, and the layouts of sparse inputs."""
    chosen = {plan.nest.statement.target.tensor: plan for plan in plans}
    system = System(network, ordered=False)
    for name, plan in chosen.items():
        layouts = {read.ref: read.storage.layout for read in plan.nest.reads} | {
            plan.nest.statement.target: plan.storage.layout
        }
        for number, ref in enumerate(plan.nest.statement.refs):
            variables = system.dp.get(ref.tensor if ref.tensor in network.producers else (name, number), [])
            system.solver.add(*(variables[mode] == level for level, mode in enumerate(layouts[ref.plain]) if variables))
    trial = Solution({name: plan.nest.order for name, plan in chosen.items()}, {})
    return system.solve({name: chosen[name].storage.fused for name in network.consumers}, trial)


@pytest.mark.parametrize("number", range(2 * CASES))
def test_every_schedule_satisfies_the_paper_s_constraints(number):
    assert isinstance(verdict(*searched(number)), Solution)


def test_z3_refuses_a_schedule_that_is_damaged():
    """A producer whose loops are turned around no longer shares them with its consumer."""
    damaged = 0
    for network, plans in map(searched, range(20)):
        for n, plan in enumerate(plans):
            if plan.storage.fused and len(plan.nest.order) > 1:
                turned = replace(plan, nest=replace(plan.nest, order=plan.nest.order[::-1]))
                assert isinstance(verdict(network, [*plans[:n], turned, *plans[n + 1 :]]), Conflict)
                damaged += 1
    assert damaged > 5


TTMC = """tensor T : sparse(~10000, ~10000, ~10000) nnz(10000000) fibers(0,1: 1000000) type({kind})
tensor B : dense(?, 32) type({kind})
tensor C : dense(?, 32) type({kind})
tensor R : dense(?, 32, 32) type({kind})
W(i,j,z) = T(i,j,k) * C(k,z) loops(i,j,k,z)
R(i,y,z) = {scale} W(i,j,z) * B(j,y) loops(i,j,y,z)"""


def planned(kind="f64", scale=""):
    """The estimate in milliseconds, and the steps of the kernel."""
    text = TTMC.format(kind=kind, scale=scale)
    estimate = float(re.search(r"this plan .* (\S+) ms", const.compile(text).explain())[1])
    return estimate, list(loop.walk(manager.run(pipelines.whole(), parse(text), print).body))


def test_the_estimate_follows_the_batch():
    (plain, steps), (scaled, others) = planned(), planned(scale="2 *")
    assert any(isinstance(step, loop.Batch) for step in steps)
    assert not any(isinstance(step, loop.Batch) for step in others)
    assert scaled > 1.2 * plain


def test_the_estimate_follows_the_vectors():
    (real, _), (complex_, steps) = planned(scale="2 *"), planned("c128", "2 *")
    assert not any(isinstance(step, loop.For) and loop.VECTOR in step.strategies for step in steps)
    assert complex_ > 2 * real


def test_only_the_tree_that_wins_is_searched_thoroughly():
    declared = "".join(f"tensor {name} : sparse(~50, ~50, ~50) nnz(5000)\n" for name in "ABCD")
    network = parse(declared + "R(i,j,k) = A(i,p,q) * B(j,p,r) * C(k,q,r) * D(j,k,r)")
    with mock.patch.object(search, "_Search", wraps=search._Search) as searches:
        manager.run(manager.parse_pipeline("binarize,solve-fusion{objective=time}"), network, print)
    *rivals, winner = (call.args[-1] for call in searches.call_args_list)
    assert (set(rivals), winner) == ({search.QUICK}, search.THOROUGH)

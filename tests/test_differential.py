"""Random networks against NumPy. CONST_TEST_CASES and CONST_TEST_SEED make a longer or another run."""

import os
import re
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import oracle
import pytest
import scipy.sparse
import strategies
from hypothesis import HealthCheck, Phase, given, note, seed, settings
from strategies import generators, pick, some

import const
from const import calls, requests
from const.dialects import loop
from const.dialects.conditions import TRUE
from const.dialects.loop_scope import cursors
from const.dialects.notation import BLAS, JOIN
from const.dialects.parser import parse
from const.jit.hints import DTYPES
from const.native import cache
from const.passes import manager, pipelines
from const.passes.emit_c import EmitC
from const.passes.planning import routes
from const.tensor import wrapped

pytestmark = pytest.mark.filterwarnings("error:@.* is dropped from")  # no rewrite may decline what a pass has asked for
CASES = int(os.environ.get("CONST_TEST_CASES", "40"))
random_cases = settings(
    max_examples=CASES, deadline=None, database=None, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
)
seeded = seed(int(os.environ.get("CONST_TEST_SEED", "0")))


def through(passes, module, remark=note):
    """Runs the passes, and reads each stage back from its text."""
    for each in manager.completed(passes, module.dialect):
        text = str(manager.apply(each, module, remark))
        module = parse(text)
        assert str(module) == text
    note(text)
    return module


def unrolled(rng, step):
    """No pass unrolls a dense loop or a vector loop, but a dump may."""
    counts = isinstance(step, loop.For) and (step.domain == TRUE or [step.domain] == cursors(step))
    is_innermost = counts and not any(isinstance(inner, loop.Nested) for inner in step.body)
    return [step.using(loop.UNROLL) if is_innermost and rng.random() < 0.7 else step]


def check_network(rng, pinned):
    text, arrays = strategies.network(rng)
    note(text)
    network = parse(text)
    want, objective = oracle.evaluate(network, arrays), pick(rng, ["order", "time", "time", "time", "unfused", "nary"])
    arguments = [tensor.name for tensor in network.inputs]
    if objective != "nary":
        network = through(manager.parse_pipeline("binarize,cse"), network)
    if pinned:
        orders = strategies.loop_orders(rng, network)
        network = replace(
            network, statements=tuple(replace(s, loops=orders[s.target.tensor]) for s in network.statements)
        )
    kernel = through(manager.parse_pipeline(f"solve-fusion{{objective={objective}}},lower-taco"), network)
    if rng.random() < 0.75:
        options = {"parallelize": f"least-work={pick(rng, [0, 0, 100])}"}
        names = [*pipelines.LOOP_PASSES, *["poll-signals"] * pick(rng, [0, 1])]
        passes = [manager.create(name, options.get(name, "")) for name in names]
        kernel = through(passes if rng.random() < 0.85 else some(rng, passes, 6), kernel)
    assert list(dict.fromkeys(tensor.copy or tensor.name for tensor in kernel.inputs)) == arguments
    if rng.random() < 0.3:
        kernel = replace(kernel, body=loop.rewrite(kernel.body, partial(unrolled, rng)))
    if rng.random() < 0.5:
        kernel = through([manager.create("lower-levels"), *(each() for each in EmitC.needs)], kernel, pytest.fail)
    for threads in (1, pick(rng, [2, 3, 5])):
        oracle.assert_matches(oracle.run(kernel, arrays, want.shape, threads), want)


@pytest.mark.parametrize("pinned", [False, True], ids=["planned", "random schedule"])
@seeded
@random_cases
@given(generators)
def test_networks(pinned, rng):
    check_network(rng.spawn(2)[pinned], pinned)


@pytest.mark.parametrize("compiled", [False, True], ids=["in NumPy", "compiled"])
@seeded
@random_cases
@given(generators)
def test_einsum(compiled, rng):
    extent = strategies.extents(rng, "ijklmn"[: rng.integers(2, 7)], 1_000_000)
    terms = [[pick(rng, extent) for _ in range(pick(rng, [0, 1, 2, 2, 2, 3, 3, 4]))] for _ in range(rng.integers(1, 6))]
    terms = [term if rng.random() < 0.15 else list(dict.fromkeys(term)) for term in terms]
    output = some(rng, dict.fromkeys(index for term in terms for index in term), rng.integers(0, 5))
    subscripts = ",".join(map("".join, terms)) + ("->" + "".join(output) if rng.random() < 0.9 else "")
    arrays, operands, usual = [], [], pick(rng, DTYPES.values())
    for term in terms:
        squeezed = pick(rng, extent) if rng.random() < 0.1 else None
        shape = [1 if index == squeezed else extent[index] for index in term]
        dtype = usual if rng.random() < 0.8 else pick(rng, DTYPES.values())
        arrays.append(oracle.whole_numbers(rng, shape, pick(rng, [0.02, 0.1, 0.3, 1]), dtype))
        kinds = [np.asarray, np.asfortranarray if term else np.asarray, const.Tensor, const.Tensor]
        kinds += [scipy.sparse.coo_array] * bool(term) + [scipy.sparse.csr_array, scipy.sparse.csc_array] * (
            len(term) == 2
        )
        operands.append(pick(rng, kinds)(arrays[-1]))
    options = {
        "format": pick(rng, ["auto", "dense", "sparse"]),
        "schedule": pick(rng, ["auto", "auto", "auto", "paper", "unfused", "nary"]) if compiled else "auto",
        "threads": pick(rng, [1, 2, 3]),
    }
    note(f"{subscripts} {options} {[(type(x).__name__, x.shape, str(x.dtype)) for x in operands]}")
    got = (
        const.compile(subscripts, **options)(*operands) if compiled else const.einsum(subscripts, *operands, **options)
    )
    oracle.assert_matches(oracle.dense(got), np.asarray(np.einsum(subscripts, *arrays)))


def test_a_scaled_scalar_keeps_its_type_in_numpy():
    text = "tensor R : dense(?) type(f32)\nR(i) = a(i) - 2 * b(j)"
    request, ones = requests.checked(text, "<text>", "auto", "auto"), np.ones(2, "f4")
    oracle.assert_matches(calls.evaluate(request, [ones, ones.copy()], 1), -3 * ones)


@settings(random_cases, max_examples=3 * CASES)
@seeded
@given(generators)
def test_any_mixture_of_routes(rng):
    """Each statement goes to BLAS or to a join at random, and now and then to a kernel of its own."""
    text, arrays = strategies.network(rng)
    network = parse(re.sub(r" (levels|index)\(.*?\)", "", text))
    note(text)
    want, choose = oracle.evaluate(network, arrays), routes.choose

    def at_random(sparsity, always_compile):
        def route(name, statement):
            joins = all({*statement.target.indices} <= {*term.indices} for term in statement.terms)
            return routes.InKernel(name) if rng.random() < 0.03 else pick(rng, [BLAS, JOIN if joins else BLAS])

        return {name: route(name, statement) for name, statement in sparsity.network.producers.items()}

    operands = [const.Tensor(arrays[t.name]) if t.sparse else arrays[t.name] for t in network.inputs]
    with (
        mock.patch.object(routes, "choose", pick(rng, [at_random, at_random, choose])),
        mock.patch.object(cache, "put"),
    ):
        request = requests.checked(str(network), "<random>", "auto", "auto")
        oracle.assert_matches(oracle.dense(wrapped(calls.evaluate(request, operands, 1))), want)

"""Random whole programs against NumPy, and their gradients against PyTorch's. The options are test_differential's."""

from dataclasses import replace
from unittest import mock

import numpy as np
import oracle
import pytest
import strategies
from hypothesis import given, note, settings
from random_programs import program
from strategies import CASES, generators, pick, random_cases, seeded, through

import const
from const import calls, requests
from const.dialects.parser import parse
from const.native import cache
from const.passes import differentiate, manager, pipelines
from const.passes.emit_c import EmitC
from const.tensor import wrapped

pytestmark = pytest.mark.filterwarnings("error:@.* is dropped from")


def is_refused(case):
    """Now and then the parentheses of a term leave its reduction no index."""
    try:
        return not parse(case.text)
    except const.Error as error:
        assert "has no index left" in str(error)
        return True


def drawn(rng, **options):
    while is_refused(case := program(rng, **options)):
        pass
    note(case.text)
    return case, case.evaluate(np, case.arrays)


def operands(case):
    return {name: const.Tensor(x) if name in case.sparse else x for name, x in case.arrays.items()}


def assert_close(got, wanted):
    got = got if isinstance(got, tuple | list) else [got]
    assert len(got) == len(wanted)
    for each, want in zip(map(oracle.dense, got), map(np.asarray, wanted)):
        assert (each.shape, each.dtype) == (want.shape, want.dtype)
        if want.dtype.kind == "i":
            np.testing.assert_array_equal(each, want)
        else:
            np.testing.assert_allclose(each, want, rtol=1e-9, atol=1e-9 * np.abs(want).max(initial=1))


@pytest.mark.parametrize("pinned", [False, True], ids=["planned", "random schedule"])
@settings(random_cases, max_examples=CASES // 2)
@seeded
@given(generators)
def test_every_pass_prints_what_parses_back(pinned, rng):
    case, want = drawn(rng := rng.spawn(2)[pinned])
    objective = pick(rng, ["order", "time", "time", "time", "unfused", "nary"])
    network = parse(case.text)
    if objective != "nary":
        network = through(manager.parse_pipeline(pick(rng, ["push-masks,", ""]) + "binarize,cse"), network)
    if pinned:
        orders = strategies.loop_orders(rng, network)
        statements = tuple(replace(s, loops=orders[name]) for name, s in network.producers.items())
        network = replace(network, statements=statements)
    between = "".join(f",{name}" for name in ("share-loops", "mirror-intermediates") if rng.random() < 0.85)
    kernel = through(manager.parse_pipeline(f"solve-fusion{{objective={objective}}}{between},lower-taco"), network)
    if rng.random() < 0.85:
        names = [*pipelines.LOOP_PASSES, "poll-signals"]
        kernel = through([manager.create(name, "least-work=0" * (name == "parallelize")) for name in names], kernel)
    if rng.random() < 0.3:
        kernel = through([manager.create("lower-levels"), *(each() for each in EmitC.needs)], kernel, pytest.fail)
    shapes = [x.shape for x in want] if want[1:] else want[0].shape
    for threads in (1, 3):
        assert_close(oracle.run(kernel, case.arrays, shapes, threads), want)


@settings(random_cases, max_examples=CASES // 2)
@seeded
@given(generators)
def test_with_the_plans_of_large_operands(rng):
    """The hints exaggerate, which must change no value. The backward network is only compiled."""
    case, want = drawn(rng := rng.spawn(8)[-1], kinds=["f64"], exaggerates=True)
    passes, network = [*pipelines.whole(), manager.create("lower-levels")], parse(case.text)
    shapes = [x.shape for x in want] if want[1:] else want[0].shape
    assert_close(oracle.run(manager.run(passes, network, print), case.arrays, shapes, 3), want)
    results = [t.name for t in network.results]
    if wrt := [name for name in case.arrays if not differentiate.varying(network, [name]).isdisjoint(results)]:
        passes = [manager.create("differentiate", f"wrt={','.join(wrt)}"), *passes, EmitC()]
        assert "kernel_compute" in manager.run(passes, network, print)


@pytest.mark.parametrize("compiled", [False, True], ids=["mostly in NumPy", "compiled"])
@seeded
@random_cases
@given(generators)
def test_calls(compiled, rng):
    case, want = drawn(rng := rng.spawn(4)[2 + compiled])
    schedule = pick(rng, ["auto", "auto", "auto", "paper", "unfused", "nary"]) if compiled else "auto"
    request = requests.checked(case.text, "<random>", "auto", schedule)._replace(always_compile=compiled)
    given = requests.in_order(requests.names(request), (), operands(case))
    with mock.patch.object(cache, "put"):
        assert_close(wrapped(calls.evaluate(request, given, pick(rng, [1, 2]))), want)


@settings(random_cases, max_examples=CASES // 2)
@seeded
@given(generators)
def test_in_any_slices(rng):
    case, want = drawn(rng := rng.spawn(5)[-1])
    with strategies.sliced_at_random(rng):
        assert_close(const.compile(case.text)(**operands(case)), want)


@settings(random_cases, max_examples=CASES // 2)
@seeded
@given(generators)
def test_on_any_tiles(rng):
    case, want = drawn(rng := rng.spawn(6)[-1], kinds=["f64"], blocked=True)
    with strategies.on_any_tiles(rng):
        assert_close(const.compile(case.text, threads=pick(rng, [1, 3]))(**operands(case)), want)


@settings(random_cases, max_examples=CASES // 2)
@seeded
@given(generators)
def test_gradients(rng):
    torch = pytest.importorskip("torch")
    case, want = drawn(rng := rng.spawn(7)[-1], kinds=["f64", "f64", "f64", "c128"])
    dense = {name: torch.tensor(x, requires_grad=rng.random() < 0.8) for name, x in case.arrays.items()}
    ours = {name: x.detach().to_sparse() if name in case.sparse else x.detach() for name, x in dense.items()}
    varied = [name for name, x in dense.items() if ours[name].requires_grad_(x.requires_grad).requires_grad]
    weights = [torch.tensor(oracle.whole_numbers(rng, x.shape, 1, x.dtype)) for x in want]
    used = [n for n in range(len(want)) if not n or rng.random() < 0.8]

    def gradients(results, tensors):
        loss = sum((results[n].to_dense() * weights[n]).sum().real for n in used)
        inputs = [tensors[name] for name in varied]
        found = torch.autograd.grad(loss, inputs, allow_unused=True) if loss.requires_grad else [None] * len(varied)
        arrays = (0 if each is None else each.to_dense().resolve_conj().numpy() for each in found)
        cells = (case.arrays[name] != 0 if name in case.sparse else 1 for name in varied)
        return [np.zeros_like(case.arrays[name]) + x * mask for name, x, mask in zip(varied, arrays, cells)]

    got = const.compile(case.text)(**ours)
    got = got if isinstance(got, tuple) else [got]
    assert_close([x.detach().to_dense().numpy() for x in got], want)
    assert_close(gradients(got, ours), gradients(case.evaluate(torch, dense), dense))

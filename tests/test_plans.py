"""Random programs through what shows and changes their plans: dumps, tn_source, pins, remarks and profiles."""

import re
import shlex
from unittest import mock

import numpy as np
import pytest
import strategies
from hypothesis import given, note, settings
from strategies import CASES, generators, pick, random_cases, seeded, some
from test_programs import assert_close, drawn, operands

import const
from const import calls, requests
from const.calls import profiling
from const.dialects.parser import parse
from const.jit import hints, sources
from const.passes import manager, pipelines
from const.passes.planning import rivals
from const.passes.planning.pins import Steps

pytestmark = pytest.mark.filterwarnings("error:@.* is dropped from")
some_cases = settings(random_cases, max_examples=CASES // 4)


def opt(flags, text, tell=None):
    """What const-opt makes of a text."""
    passes = []
    for word in shlex.split(flags):
        passes += pipelines.whole() if word == "-O" else [manager.create(*word[2:].split("=", 1))]
    return manager.run(passes, parse(text), pytest.fail, tell)


@some_cases
@seeded
@given(generators)
def test_a_dump_in_any_dialect_runs(rng):
    case, want = drawn(rng := rng.spawn(9)[-1], exaggerates=rng.random() < 0.5)
    planning = "--binarize --cse --solve-fusion=objective=time --share-loops --tile --mirror-intermediates"
    flags = pick(rng, [planning, f"{planning} --build-cin", f"{planning} --lower-taco", "-O", "-O --lower-levels"])
    note(dump := str(opt(flags, case.text)))
    got = const.compile(dump, threads=pick(rng, [1, 3]))(**operands(case))
    assert_close(got, want)


@some_cases
@seeded
@given(generators)
def test_a_dump_over_tiles_runs(rng):
    case, want = drawn(rng := rng.spawn(10)[-1], kinds=["f64"], blocked=True)
    flags = f"--split-blocks=size={pick(rng, [2, 3, 8])}" + pick(rng, ["", " --solve-fusion"])
    split = manager.run([manager.create(*flags.split()[0][2:].split("=", 1))], parse(case.text), note)
    is_split = any(t.tiles for t in split.declared)
    note(dump := str(opt(flags, case.text) if is_split else split))
    assert_close(const.compile(dump)(**operands(case)), want)


@some_cases
@seeded
@given(generators)
def test_const_opt_makes_the_kernels_that_ran(rng):
    case, want = drawn(rng := rng.spawn(11)[-1])
    with (
        strategies.rewritten_wherever_possible(),
        mock.patch.object(calls, "_uniform", return_value=()),
        mock.patch.object(hints, "seem_blocked", return_value=False),
    ):
        kernel = const.compile(case.text, schedule=pick(rng, ["auto"] * 5 + ["paper", "unfused", "nary"]))
        kernel(**operands(case))
        note(text := kernel.tn_source)
        stages, finishing = kernel._executable.body, " --widen-sums --check-fibers --poll-signals --emit-c=bare"
        commands = [flags for title, flags in re.findall(r"(?m)^//   (?:(.*): )?(-.*)", text) if title != "the steps"]
        ran = {stages.program.compiled(variant).source.code for variant in stages.variants.values()}
        assert {opt(flags + finishing, text) for flags in commands} == ran
        if kernel._request.schedule == "auto":
            assert opt("-O --emit-c", text) == kernel.c_source
        assert_close(const.compile(text)(**operands(case)), want)


@some_cases
@seeded
@given(generators)
def test_pins_give_their_plan_and_the_same_result(rng):
    case, want = drawn(rng := rng.spawn(12)[-1])
    with strategies.rewritten_wherever_possible():
        kernel = const.compile(case.text)
        kernel(**operands(case))
        assert "Operands" in kernel.explain()
        planned = kernel._executable.planned
        steps = Steps(planned.program.cut)
        chosen = steps.choice(planned.network)
        others = rivals.best(rivals.on_entries(planned.network, steps, 8), chosen.network)
        for choice in [chosen, *some(rng, others, 2)]:
            note(text := str(choice.network))
            assert parse(text) == choice.network
            again = Steps(sources.partitioned(choice.network, "auto", True).network).choice(choice.network)
            assert again.network.statements == choice.network.statements
            request = kernel._request._replace(tuned=(calls.plans.skeleton(planned.network), text))
            given = requests.in_order(requests.names(request), (), operands(case))
            assert_close(const.tensor.wrapped(calls.evaluate(request, given, 2)), want)


@some_cases
@seeded
@given(generators)
def test_every_pass_gives_a_reason_and_is_not_swayed_by_that(rng):
    case, _ = drawn(rng.spawn(13)[-1], kinds=["f64"], exaggerates=True)
    said = []
    flags = "--split-blocks --binarize --merge-modes --partition --slice -O --poll-signals --emit-c"
    assert opt(flags, case.text, lambda text, at: said.append((text, at))) == opt(flags, case.text)
    assert {text.partition(":")[0] for text, _ in said} >= {*pipelines.LOOP_PASSES, "binarize", "solve-fusion", "tile"}
    assert [text for text, at in said if not at or text.endswith("gives no reasons")] == []


@some_cases
@seeded
@given(generators)
def test_any_program_has_a_profile(rng):
    case, want = drawn(rng := rng.spawn(14)[-1], kinds=["f64"], blocked=(way := rng.integers(4)) == 0)
    with (
        [strategies.on_any_tiles, strategies.sliced_at_random, *[lambda _: mock.patch.dict({})] * 2][way](rng),
        mock.patch.multiple("const.jit.profiles", BRIEF=0, SAMPLED=0.001),
    ):
        request = requests.checked(case.text, "<random>", "auto", "auto")._replace(always_compile=True)
        call = calls.prepare(request, requests.in_order(requests.names(request), (), operands(case)))
        assert_close(const.tensor.wrapped(calls.finish(call, 1)), want)
        lines = profiling.measured(request, call)
    assert lines and np.isfinite([line.true for line in lines]).all()
    if way > 1:
        for tensor, array in zip(call.executable.results, want):
            (line,) = (line for line in lines if line.statement.startswith(f"{tensor.name}("))
            assert line.true.entries >= np.count_nonzero(np.abs(array) > 1e-9)

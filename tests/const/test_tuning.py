"""`tune`, with a clock that the tests set, and the plans that `explain` offers."""

import pickle
import re
import time

import numpy as np
import pytest
from oracle import assert_matches, dense, whole_numbers

import const
from const.calls import agreement, tuning
from const.calls.deadline import Overdue, deadline

rng = np.random.default_rng(0)
T, B, C = whole_numbers(rng, (9, 8, 7), 0.2), whole_numbers(rng, (8, 4), 1), whole_numbers(rng, (7, 4), 1)
MTTKRP, WANT = "ijk,jr,kr->ir", np.einsum("ijk,jr,kr->ir", T, B, C)


@pytest.fixture
def times(monkeypatch):
    """Sets the seconds of the first plans to be timed, in their order. Tuning tries no more than those."""

    def set_times(*seconds):
        known, candidates = {}, tuning._Tuner._candidates

        def few(tuner):
            yield from tuning._while(candidates(tuner), lambda: len(tuner.trials) < len(seconds))

        monkeypatch.setattr(tuning._Tuner, "_time", lambda _, request: seconds[known.setdefault(request, len(known))])
        monkeypatch.setattr(tuning._Tuner, "_candidates", few)

    return set_times


def kept(report):
    (place,) = (n for n, row in enumerate(report.splitlines()[1:]) if row.startswith("kept"))
    return place


def code(kernel):
    return re.sub(r"//.*", "", kernel.c_source)


def test_the_fastest_plan_is_kept_and_its_text_and_pickle_give_it_again(times):
    times(3.0, 4.0, 1.0, 2.0)
    kernel, plain = (const.compile(MTTKRP, const.Tensor(T), B, C) for _ in range(2))
    report = kernel.tune(const.Tensor(T), B, C, seconds=600)
    assert kept(report) == 2 and "3.00 times as fast" in report
    assert kernel.tn_source.count("loops(") == 2 and "loops(" not in plain.tn_source
    for again in kernel, const.compile(kernel.tn_source), pickle.loads(pickle.dumps(kernel)):
        assert_matches(again(const.Tensor(T), B, C), WANT)
        assert code(again) == code(kernel) != code(plain)
    assert code(const.compile(MTTKRP, const.Tensor(T), B, C)) == code(plain)


def test_a_gain_within_the_noise_leaves_the_planners_own_plan(times):
    times(1.0, 0.97, 2.0)
    kernel = const.compile(MTTKRP, const.Tensor(T), B, C)
    before = code(kernel)
    assert kept(kernel.tune(const.Tensor(T), B, C, seconds=600)) == 0
    assert code(kernel) == before and "loops(" in kernel.tn_source


def test_a_plan_with_another_result_is_left_out(times, monkeypatch):
    times(3.0, 1.0)
    agree = agreement.agree
    monkeypatch.setattr(agreement, "agree", lambda found, *rest: agree(found * (1 + 1e-6), *rest))
    with pytest.warns(UserWarning, match="another result"):
        report = const.compile(MTTKRP).tune(const.Tensor(T), B, C, seconds=600)
    assert kept(report) == 0 and "its result differs" in report


def test_the_unfused_baseline_of_a_pinned_network_is_not_fused():
    text = "W(i,j,r) = T(i,j,k) * C(k,r){}\nR(i,r) = W(i,j,r) * B(j,r)"
    explained = (
        const.compile(text.format(pin), const.Tensor(T), C, B).explain() for pin in ("", " loops(i,j,k,r) fuses(2)")
    )
    plain, pinned = (re.search(r"unfused +(.*)", each)[1].split() for each in explained)
    assert plain == pinned


def test_the_users_pins_stay(times):
    times(3.0, 2.0, 1.0)
    kernel = const.compile("W(i,j,r) = T(i,j,k) * C(k,r) loops(r,j,i,k)\nR(i,r) = W(i,j,r) * B(j,r)")
    assert kept(kernel.tune(T=const.Tensor(T), B=B, C=C, seconds=600)) == 2
    assert "T(i,j,k) * C(k,r) loops(r,j,i,k)" in kernel.tn_source


def test_a_tuned_kernel_serves_operands_of_another_kind_and_gradients(times):
    times(3.0, 1.0)
    kernel = const.compile(MTTKRP)
    kernel.tune(const.Tensor(T), B, C, seconds=600)
    saved = const.compile(kernel.tn_source)
    assert_matches(dense(kernel(T, const.Tensor(B), C * 1j)), WANT * 1j)
    assert_matches(saved(const.Tensor(T[:5]), B[:, :3], C[:, :3]), WANT[:5, :3])
    torch = pytest.importorskip("torch")
    for each in kernel, saved:
        each(const.Tensor(T), x := torch.tensor(B, requires_grad=True), C).sum().backward()
        assert_matches(x.grad.numpy(), np.einsum("ijk,kr->jr", T, C))


def test_the_sizes_of_tiles_are_tuned_and_saved(times):
    times(3.0, 1.0)
    blocks = np.kron(np.eye(40) + np.eye(40, k=3), np.ones((16, 16))) * (1 + whole_numbers(rng, (640, 640), 1) ** 2)
    kernel, operands = const.compile("ij,jk->ik"), (const.Tensor(blocks), const.Tensor(blocks.T))
    report = kernel.tune(*operands, seconds=600)
    assert kept(report) == 1 and "as planned: tiles" in report and "split(" in kernel.tn_source
    assert_matches(dense((saved := const.compile(kernel.tn_source))(*operands)), blocks @ blocks.T)
    assert saved.explain().split("\n\n")[:3] == kernel.explain().split("\n\n")[:3]


@pytest.mark.parametrize("seconds", [0, -1, np.inf, np.nan, "5", True, None])
def test_the_budget_is_a_positive_number(seconds):
    with pytest.raises(const.Error, match="a positive number of seconds"):
        const.compile(MTTKRP).tune(T, B, C, seconds=seconds)


def test_a_deadline_stops_only_what_overruns_it():
    with pytest.raises(Overdue), deadline(0.01):
        for _ in range(6000):
            time.sleep(0.01)
    with deadline(60):
        finished = True
    assert finished


def test_explain_offers_three_other_plans_whose_pins_give_them():
    kernel = const.compile(MTTKRP, const.Tensor(T), B, C)
    head = kernel.tn_source[: kernel.tn_source.rindex("\n\n")]
    others = re.split(r"(?m)^  \d\. .*\n", kernel.explain().partition("The next best plans")[2])[1:]
    loops = {kernel.explain().split("\n\n")[1]}
    for pins in others:
        assert_matches((other := const.compile(f"{head}\n{pins}"))(const.Tensor(T), B, C), WANT)
        loops.add(other.explain().split("\n\n")[1])
    assert len(others) == 3 and len({frozenset(re.findall(r"for .*|\w\(.*?\)", text)) for text in loops}) == 4

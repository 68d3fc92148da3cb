"""What the manager does for the author of a pass."""

from dataclasses import dataclass, replace

import pytest

import const
from const.dialects import loop
from const.dialects.notation import Ref
from const.dialects.parser import parse
from const.passes import manager
from const.passes.optimize.base import LoopPass
from const.tools import opt

SPMV = """
tensor A : sparse(?, ?) levels(compressed,compressed)
tensor x : dense(?)
tensor R : dense(?)
R(i) = A(i,j) * x(j) loops(i,j)
"""


@dataclass(frozen=True)
class Unnest(LoopPass):
    """Drops the loops, and so leaves their indices unbound."""

    name = "unnest"

    def step(self, edit, step, scope):
        return step.body if isinstance(step, loop.For) else [step]


@dataclass(frozen=True)
class Guard(LoopPass):
    """Wraps each update, or each loop over a fiber, in a test of whether its row of A is there."""

    name = "guard"
    loops: bool = False
    share: float = 0.5

    def step(self, edit, step, scope):
        is_wanted = isinstance(step, loop.For) and step.index == "j" if self.loops else isinstance(step, loop.Update)
        return [loop.If(Ref("A", ("i",)), (step,))] if is_wanted else [step]


@dataclass(frozen=True)
class Forget(LoopPass):
    """Returns 0% of its module."""

    name = "forget"

    def run(self, module, remark):
        replace(module, body=())


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for kind in Unnest, Guard, Forget:
        monkeypatch.setitem(manager.registry(), kind.name, kind)


def test_invalid_ir_is_blamed_on_its_pass_and_can_be_shown(tmp_path, capsys):
    (path := tmp_path / "spmv.tn").write_text(SPMV)
    assert opt._main(["--unnest", "--print-ir-after-failure", str(path)]) == 1
    dump, _, message = capsys.readouterr().err.rstrip().rpartition("\n")
    assert message.startswith("const-opt: error: the pass --unnest produced invalid IR: ") and "spmv" not in message
    assert "IR Dump After unnest Failed" in dump and "R[i] +=" in dump and "for i" not in dump


def test_a_pass_that_returns_no_module_is_named():
    with pytest.raises(const.Error, match="the pass --forget produced invalid IR: it returned a NoneType"):
        manager.run([Forget()], parse(SPMV), print)


@pytest.mark.parametrize("wrong", [lambda step: None, lambda step: step, lambda step: ["poll"]])
def test_a_step_that_returns_no_steps_is_named(wrong, monkeypatch):
    monkeypatch.setattr(Unnest, "step", lambda self, edit, step, scope: wrong(step))
    with pytest.raises(const.Error, match="the pass --unnest produced invalid IR: its `step` must return a list"):
        manager.run([Unnest()], parse(SPMV), print)


@pytest.mark.parametrize("distance", [-8, 19.2])
def test_a_distance_that_would_not_parse_back_is_invalid(distance, monkeypatch):
    def step(self, edit, step, scope):
        entry = Ref("A", ("i", "j"))
        return [loop.Prefetch(entry, distance, entry)] * isinstance(step, loop.Update) + [step]

    monkeypatch.setattr(Unnest, "step", step)
    with pytest.raises(const.Error, match=f"a whole number of entries ahead, not {distance}"):
        manager.run([Unnest()], parse(SPMV), print)


def test_a_docstring_is_the_help_as_it_stands():
    assert "Returns 0% of its module." in opt._parser().format_help()


@pytest.mark.parametrize("loops", [False, True])
def test_a_step_that_is_wrapped_is_not_offered_again(loops):
    kernel = manager.run([Guard(loops)], parse(SPMV), print)
    assert sum(isinstance(step, loop.If) for step in loop.walk(kernel.body)) == 1


@pytest.mark.parametrize(("text", "value"), [("0.25", 0.25), ("2", 2.0), ("-1e-3", -0.001), (".5", 0.5)])
def test_an_option_may_be_a_float(text, value):
    assert manager.create("guard", f"share={text}") == Guard(share=value)


@pytest.mark.parametrize("text", ["", "half", "nan", "1_0"])
def test_a_float_option_refuses_what_is_no_number(text):
    with pytest.raises(const.Error, match=f"share must be a number, not '{text}'"):
        manager.create("guard", f"share={text}")

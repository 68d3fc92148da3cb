"""`tune`: times the likeliest plans of a call, and gives the request that pins the fastest.

Each plan is tried as the text that pins it, by the way of any other call. So the text that a user saves is what won.
"""

from __future__ import annotations

import math
import numbers
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from const import calls, libraries, requests
from const.calls import agreement, plans
from const.calls.deadline import Overdue, deadline
from const.dialects.diagnostics import Error, duration, table
from const.dialects.tn import Network
from const.jit import texts
from const.jit.dumps import DumpExecutable
from const.jit.executable import Executable
from const.jit.stages import Stages
from const.jit.tiled import TiledExecutable
from const.native import machine
from const.native.progress import progress
from const.passes.planning import pins, rivals
from const.passes.planning.pins import Pinned, Steps
from const.requests import Request
from const.storage.sparse import Sparse

GAIN = 1.05  # how much faster a plan must be, so that noise does not choose one
BREADTHS = (4, 16)  # of the rounds in which rivals are looked for
HOPELESS = 100  # times the least estimate, from which a plan is not tried
PATIENCE = 4  # times the fastest time, after which a run is stopped
SPAN = 0.02  # seconds, for which a short call is repeated to get one time
ROUNDS = 5  # in which two plans take turns, if their first times are close or the challenger is ahead
# What is tried on the fastest plan: the passes whose estimates are the least certain.
SWITCHES = (
    *("+tile", "-tile", "+sort-fibers", "-sort-fibers", "+merge-modes", "-merge-modes", "-prefetch", "-jam-fibers"),
    *("-unroll-fibers", "-probe-fibers", "-gallop", "-window-fibers", "-batch-fibers", "-hoist-rows", "-share-loops"),
)


@dataclass
class Trial:
    network: Network
    request: Request
    title: str
    estimate: float  # nanoseconds, or NaN if it is that of another trial
    seconds: float = math.inf
    fault: str = ""  # why it has no time


def tune(request: Request, given: Sequence[Any], threads: int | None, seconds: Any, kept: bool) -> tuple[Request, str]:
    """The request with its pins, and a report."""
    if not isinstance(seconds, numbers.Real) or isinstance(seconds, bool) or not 0 < float(seconds) < math.inf:
        raise Error(f"tuning takes a positive number of seconds, not {seconds!r}")
    if requests.is_dump(request):
        raise Error("a dump has its plan already; tune the network that it came from")
    if request.schedule != "auto":
        raise Error(f"the schedule '{request.schedule}' leaves nothing to tune; use 'auto'")
    with progress("tuning", math.ceil(float(seconds)), "s", 0.0) as advance:
        tuner = _Tuner(request._replace(tuned=None, always_compile=True), given, threads, float(seconds), kept, advance)
        tuner.search(request.tuned)
        return tuner.best.request, tuner.report()


class _Tuner:
    def __init__(
        self,
        request: Request,
        given: Sequence[Any],
        threads: int | None,
        seconds: float,
        kept: bool,
        advance: Callable[[int], object],
    ) -> None:
        self.request, self.given, self.threads, self.kept, self.advance = request, given, threads, kept, advance
        self.start, self.seconds, self.shown = time.perf_counter(), seconds, 0
        call = calls.prepare(request, given, kept)
        self.wanted, self.operands, self.room = calls.finish(call, threads), given, 0
        self.setup = time.perf_counter() - self.start  # which bounds what another plan may need for packing
        assert not isinstance(call.executable, DumpExecutable)
        ran = call.executable
        self.ran = ran.on_entries() if isinstance(ran, TiledExecutable) and ran.fell_back else ran
        self.network = (isinstance(self.ran, TiledExecutable) and self.ran.plan.network) or self.ran.planned.chosen
        self.seen, self.trials = {_code(self.ran)}, list[Trial]()
        self._spare_operands()
        self.first = self.best = self._as_planned()
        self.first.seconds = self._time(self.first.request)
        self.trials.append(self.first)

    def _as_planned(self) -> Trial:
        """The planner's own choice. If pinning all of it would change its code, it is pinned by its tree alone."""
        if isinstance(self.ran, TiledExecutable):
            networks = [(choice := rivals.on_tiles(self.network)[0]).network]
        else:
            steps = Steps(self.ran.planned.program.cut)
            networks = [(choice := steps.choice(self.network)).network, steps.tree(self.network)]
        trials = (
            self._trial(network, f"as planned: {pins.summary(network)}", choice.nanoseconds) for network in networks
        )
        alike = (t for t in trials if _code(calls.prepare(t.request, self.operands, self.kept).executable) in self.seen)
        return next(alike, None) or self._trial(self.network, "as planned")

    def _trial(self, network: Network, title: str, estimate: float = math.nan) -> Trial:
        tuned = plans.skeleton(self.ran.planned.network), str(network)
        return Trial(network, self.request._replace(tuned=tuned), title, estimate)

    @property
    def left(self) -> float:
        """Seconds, less what it takes to try one more plan."""
        spent = time.perf_counter() - self.start
        self.advance((done := min(int(spent), math.ceil(self.seconds))) - self.shown)
        self.shown = done
        return self.seconds - spent - 2 * self.best.seconds

    def search(self, earlier: tuple[str, str] | None) -> None:
        """`earlier` is the outcome of the last tuning, which takes part again."""
        if earlier and earlier[0] == plans.skeleton(self.ran.planned.network):
            self._try(self._trial(plans.pinned(earlier), "as last tuned"))
        trials = self._candidates()
        while self.left > 0 and (trial := next(trials, None)):
            self._try(trial)
        if self.best is not self.first and not self._beats(self.best, self.first):
            self.best = self.first

    def _candidates(self) -> Iterator[Trial]:
        tried: set[Network] = set()
        for breadth in BREADTHS:
            choices = [choice for choice in self._rivals(breadth) if choice.network not in tried]
            for choice in choices[: 2 * breadth]:
                tried.add(choice.network)
                yield self._trial(choice.network, pins.summary(choice.network, self.first.network), choice.nanoseconds)
            for switch in SWITCHES if not any(t.split for t in self.best.network.inputs) else ():
                is_idle = switch[0] == "-" and switch[1:] in ("tile", "sort-fibers", "merge-modes")
                if not is_idle or self.best.network.settings.forces(switch[1:]):
                    yield self._trial(pins.switched(self.best.network, [switch]), f"the fastest so far, with {switch}")

    def _rivals(self, breadth: int) -> list[Pinned]:
        """Tiles that are planned for have far less to fear from a wrong estimate than entries would in their place."""
        on_tiles = rivals.on_tiles(self.network)[: breadth + 1]
        if isinstance(self.ran, TiledExecutable):
            on_entries = rivals.instead_of_tiles(self.network)
            found = rivals.best([*on_tiles, *on_entries], self.first.network)
        else:
            steps = Steps(self.ran.planned.program.cut)
            others = rivals.on_entries(self.network, steps, breadth)
            found = rivals.best([*_while(others, lambda: self.left > 0), *on_tiles[:2]], self.first.network)
        return [choice for choice in found if choice.nanoseconds <= HOPELESS * found[0].nanoseconds]

    def _try(self, trial: Trial) -> None:
        if machine.free_memory() < self.room:
            self._spare_operands()
        try:
            call = calls.prepare(trial.request, self.operands, self.kept)
            if (code := _code(call.executable)) in self.seen:
                return
            self.seen.add(code)
            self.trials.append(trial)
            with deadline(min(PATIENCE * self.best.seconds + self.setup + 1.0, max(self.left, 0.0) + self.setup)):
                result = calls.finish(call, self.threads)
            if not agreement.agree(result, self.wanted, call.executable.results):
                warnings.warn("a plan gave another result than the planner's own, and is left out", stacklevel=2)
                trial.fault = "its result differs"
                return
            del result
            self.warm.add(trial.request)
            with deadline(PATIENCE * self.best.seconds + 10 * SPAN):
                trial.seconds = self._time(trial.request)
        except Overdue:
            trial.fault = "stopped"
        except (Error, MemoryError) as error:
            trial.fault = "out of memory" if isinstance(error, MemoryError) else error.cause.partition("\n")[0][:60]
        if trial.seconds < self.best.seconds and self._beats(trial, self.best):
            self.best = trial

    def _spare_operands(self) -> None:
        """A Tensor keeps each layout that it is packed in, so those of the trials go to twins that can be dropped."""
        twins = {id(x): libraries.adopt(x, "") for x in self.given if isinstance(x, libraries.OURS)}
        twins = {key: x.twin() for key, x in twins.items() if isinstance(x, Sparse)}
        self.operands = [twins.get(id(x), x) for x in self.given]
        self.room, self.warm = machine.free_memory() // 2, set[Request]()  # the plans that they are packed for

    def _time(self, request: Request) -> float:
        """The least seconds of a whole call."""
        if request not in self.warm:
            calls.finish(calls.prepare(request, self.operands, self.kept), self.threads)
            self.warm.add(request)
        times: list[float] = []
        while sum(times) < SPAN:
            start = time.perf_counter()
            calls.finish(calls.prepare(request, self.operands, self.kept), self.threads)
            times.append(time.perf_counter() - start)
        return min(times)

    def _beats(self, challenger: Trial, holder: Trial) -> bool:
        """They take turns, so that the machine's changes of pace befall both. Long calls take fewer."""
        rounds = max(min(ROUNDS, int(self.seconds / 10 / (challenger.seconds + holder.seconds))), 1)
        pairs = [(self._time(challenger.request), self._time(holder.request)) for _ in range(rounds)]
        challenger.seconds, holder.seconds = map(min, zip(*pairs))
        return statistics.median(theirs / ours for ours, theirs in pairs) > GAIN < holder.seconds / challenger.seconds

    def report(self) -> str:
        rows = [
            (
                "kept" * (t is self.best),
                t.fault or duration(t.seconds * 1e9),
                "" if math.isnan(t.estimate) else duration(t.estimate),
                t.title,
            )
            for t in self.trials
        ]
        gain = f"is {self.first.seconds / self.best.seconds:.2f} times as fast as the planner's own"
        verdict = "No plan beat the planner's own" if self.best is self.first else f"The plan that is kept {gain}"
        tried = f"of {len(rows)} that were tried in {time.perf_counter() - self.start:.0f} s"
        return "\n".join([*table([("", "time", "estimate", "plan"), *rows]), "", f"{verdict}, {tried}.", ""])


def _while(choices: Iterator[Pinned], holds: Callable[[], bool]) -> Iterator[Pinned]:
    while holds() and (choice := next(choices, None)):
        yield choice


def _code(ran: plans.Runnable) -> object:
    """What tells whether two plans run alike."""
    if isinstance(ran, TiledExecutable):
        return ran.plan.schedule.statements, tuple(t.tiles for t in ran.plan.schedule.declared)
    assert isinstance(ran, Executable)
    if not isinstance(ran.body, Stages):
        return tuple(s.unpinned for s in ran.body.network.statements), texts.measured(ran).statements
    kernels = tuple(ran.body.program.compiled(variant).source.code for variant in ran.body.variants.values())
    return tuple(s.unpinned for s in ran.body.program.cut.statements), kernels
